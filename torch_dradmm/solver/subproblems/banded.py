"""Linear systems of differences along a signal, which are banded, in time linear in its length.

A CPU has LAPACK for that. Elsewhere the matrix is cut into pieces by short separators. The pieces
are inverted all at once, which leaves a much smaller system of the same kind among the separators:
George's nested dissection, in one dimension.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._tensors import Memo, is_bare, per_sample, total
from ...ops.gram import Gram
from .base import Request, SubproblemParameters, Variable
from .factored import Factored, in_double

Inverse = Callable[[Tensor], Tensor]
_PIECE, _DENSE = 32, 96  # unknowns: of a piece with its separator, and of a system left whole


def is_banded(grams: Sequence[Gram]) -> bool:
    """Whether `Banded` solves a sum of these exact `grams`. Differences alone would be singular."""
    kinds = [gram.kind for gram in grams]
    others = [kind for kind in kinds if kind != "banded"]
    return "banded" in kinds and len(others) > 0 and all(k in ("scalar", "pixel") for k in others)


class Banded(Factored):
    """Weighted differences of any orders along the last axis, and diagonal terms."""

    name = "banded"
    factorises = True

    def __init__(self, variable: Variable, grams: Sequence[Gram | None]) -> None:
        super().__init__(variable, grams)
        width = max(gram.ndim for gram in grams if gram is not None and gram.kind == "banded")
        with torch.no_grad():
            # As "pixel" values the bands themselves scale with a penalty.
            self.grams = [gram and Gram("pixel", self._band(gram, width)) for gram in grams]

    def _band(self, gram: Gram, width: int) -> Tensor:
        """`(..., n, width + 1)`: each row of the matrix, from its diagonal on."""
        order, length = gram.ndim if gram.kind == "banded" else 0, self.space.shape[-1]
        weights = in_double(gram.values)
        weights = per_sample(weights, self.space.ndim) if gram.kind == "scalar" else weights
        weights = weights.expand(*weights.shape[:-1], length - order)
        taps = [(-1) ** i * math.comb(order, i) for i in range(order + 1)]
        shifted = [F.pad(weights, (i, order - i)) for i in range(order + 1)]
        diagonals = [
            total([taps[i] * taps[i + offset] * shifted[i] for i in range(order + 1 - offset)])
            for offset in range(order + 1)
        ]
        return F.pad(torch.stack(diagonals, -1), (0, width - order))

    def _exact_right_side(self, parameters: SubproblemParameters, request: Request) -> Tensor:
        """The right side in float64.

        Rounded differences would not sum to zero, which a large β amplifies.
        """
        targets = [in_double(t.detach()) for t in request.targets]
        return self._right_side(parameters, replace(request, targets=targets)).detach()

    def factor(self, parameters: SubproblemParameters) -> Any:
        band = total([x.values.detach() for x in self._weighted_grams(parameters, self.grams)])
        # A shift at the level of rounding keeps it regular, and an unknown that nothing sees at 0.
        diagonal = torch.where(band[..., :1] > 0, band[..., :1] * (1 + 2e-15), 1)
        band = torch.cat([diagonal, band[..., 1:]], -1)
        if is_bare(band):
            return parameters, _by_lapack(band.expand(*self.space.shape, -1))
        return parameters, _by_dissection(*_blocks(band))

    def _invert(self, factors: Any, right: Tensor) -> Tensor:
        if right.is_complex():
            return torch.complex(factors(right.real), factors(right.imag))
        return factors(right)


def _by_lapack(band: Tensor) -> Inverse:
    """The inverse by LAPACK. The signals of a batch, end to end, form one banded system."""
    from scipy.linalg import lapack

    factor, failed = lapack.dpbtrf(band.flatten(0, -2).numpy().T, lower=1)
    if failed:  # one sample's NaN must not reach the others
        return _by_dissection(*_blocks(band))

    def invert(r: Tensor) -> Tensor:
        if not (is_bare(r) and r.sum().isfinite()):  # autograd, too, needs torch's own operations
            return dissected(lambda: _by_dissection(*_blocks(band)))(r)
        x, _ = lapack.dpbtrs(factor, r.flatten().numpy(), lower=1)
        return torch.from_numpy(x).view(r.shape)

    dissected: Memo[Inverse] = Memo()
    return invert


def _blocks(band: Tensor) -> tuple[Tensor, Tensor]:
    """The matrix as blocks `(..., count, k, k)`: those on its diagonal, and those right of them."""
    k, length = band.shape[-1] - 1, band.shape[-2]
    unit_rows = F.pad(torch.ones_like(band[..., : -length % k, :1]), (0, k))
    rows = torch.cat([band, unit_rows], -2).unflatten(-2, (-1, k))
    # Rows that are one entry too long each begin one place further to the right.
    skewed = F.pad(rows, (0, k)).flatten(-2)[..., : 2 * k * k]
    upper, right = skewed.unflatten(-1, (k, 2 * k)).chunk(2, -1)
    return upper + upper.triu(1).mT, right


def _dense(diagonal: Tensor, right: Tensor) -> Tensor:
    """The symmetric matrix with blocks `(..., count, k, k)` on its diagonal and right of that."""

    def embedded(blocks: Tensor, offset: int) -> Tensor:
        return torch.diag_embed(blocks.movedim(-3, -1), offset, -4, -2).flatten(-2).flatten(-3, -2)

    above = embedded(right[..., :-1, :, :], 1)
    return embedded(diagonal, 0) + above + above.mT


def _by_dissection(diagonal: Tensor, right: Tensor) -> Inverse:
    """The inverse of a block tridiagonal matrix, for vectors of any length up to its own."""
    *_, count, k, _ = diagonal.shape
    if count * k <= max(_DENSE, 4 * k):
        whole = torch.linalg.inv_ex(_dense(diagonal, right)).inverse
        return lambda r: (whole[..., : r.shape[-1], : r.shape[-1]] @ r[..., None])[..., 0]
    per_piece = max(_PIECE // k, 4)
    spare, inner = -count % per_piece, (per_piece - 1) * k
    eye = torch.eye(k, dtype=diagonal.dtype, device=diagonal.device)
    diagonal = torch.cat([diagonal, eye.expand(*diagonal.shape[:-3], spare, k, k)], -3)
    right = F.pad(right, (0, 0, 0, 0, 0, spare)).unflatten(-3, (-1, per_piece))
    pieces = _dense(diagonal.unflatten(-3, (-1, per_piece)), right)
    # How each piece's inner unknowns meet the separator before them, and their own
    before = F.pad(right[..., :-1, -1, :, :].mT, (0, 0, 0, inner - k, 1, 0))
    coupling = torch.cat([before, pieces[..., :inner, inner:]], -1)
    inverses = torch.linalg.inv_ex(pieces[..., :inner, :inner]).inverse
    response = inverses @ coupling
    lost = coupling.mT @ response
    of_next = F.pad(lost[..., 1:, :k, :], (0, 0, 0, 0, 0, 1))
    schur = pieces[..., inner:, inner:] - lost[..., k:, k:] - of_next[..., :k]
    among_separators = _by_dissection(schur, -of_next[..., k:])
    both, length = torch.cat([inverses, response.mT], -2), (count + spare) * k

    def invert(r: Tensor) -> Tensor:
        parts = F.pad(r, (0, length - r.shape[-1])).unflatten(-1, (-1, inner + k))
        alone, to_before, to_own = (both @ parts[..., :inner, None])[..., 0].split(
            [inner, k, k], -1
        )
        left = parts[..., inner:] - to_own - to_before.roll(-1, -2)  # the first piece's is zero
        separators = among_separators(left.flatten(-2)).unflatten(-1, (-1, k))
        around = torch.cat([separators.roll(1, -2), separators], -1)
        inside = alone - (response @ around[..., None])[..., 0]
        return torch.cat([inside, separators], -1).flatten(-2)[..., : r.shape[-1]]

    return invert
