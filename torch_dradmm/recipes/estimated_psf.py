"""How `deblur` knows that a kernel is the very array that `estimate_psf` returned.

A subclass would say so too, but `nn.Parameter` and stored data need the plain types.
"""

from __future__ import annotations

from typing import Any
from weakref import WeakValueDictionary

_ESTIMATES = WeakValueDictionary[int, Any]()


def marked(psf: Any) -> Any:
    _ESTIMATES[id(psf)] = psf
    return psf


def is_estimate(psf: Any) -> bool:
    """One that is being trained has become the caller's own."""
    return id(psf) in _ESTIMATES and not getattr(psf, "requires_grad", False)
