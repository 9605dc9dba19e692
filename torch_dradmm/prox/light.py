"""Non-negativity as the recipes impose it."""

from __future__ import annotations

from dataclasses import replace

from ..ops.space import Space
from .constraints import NonNegative
from .function import Function


class Light(NonNegative):
    """Non-negativity whose block starts at the data.

    From zero, the block would dominate the first residual, and so loosen the relative tolerance.
    """

    def _bind(self, space: Space) -> Function:
        return replace(super()._bind(space), starts_at_data=True)
