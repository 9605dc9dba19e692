"""The back end's interface, on the Triton kernels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ....prox.formulas import FORMULAS, GroupNorm
from ....prox.function import Function
from ...step import StepParameters
from ...subproblems.spectral import Spectral
from ..backend import (
    SENSITIVITIES,
    SUMS,
    Backend,
    Block,
    BlockKernels,
    BlockState,
    CertificateArrays,
    Gradients,
    SystemKernels,
    Target,
)
from ..gap import GapSums
from . import backward, forward
from .launching import LONG, constants, launch, reals, tile_for
from .per_sample import in_one_kernel
from .system import TritonSystem
from .tiles import BlockShape, Extent, StepScalars

# The 32-bit words of one group that a program holds at once. With more, an update that also works
# out three neighbours would run out of registers.
_MOST_WORDS = 12


class TritonBackend(Backend):
    name = "triton"
    per_sample = staticmethod(in_one_kernel)

    def coefficients(self, parameters: StepParameters, samples: int) -> Tensor:
        """A table (blocks, ROWS, N) on the device, so that new values change no kernel or graph."""
        k, mu = parameters, parameters.mu.expand(samples)
        with torch.no_grad():
            return in_one_kernel(_table, list(k.beta), mu, k.theta, float(k.relaxation))

    def block(self, block: Block) -> BlockKernels:
        return TritonBlock(block)

    def system(self, s: Spectral) -> SystemKernels:
        return TritonSystem(s)


def _table(penalties: Sequence[Tensor], mu: Tensor, theta: Tensor | None, alpha: Any) -> Tensor:
    k, rows = StepParameters(penalties, mu, theta), []
    kappa = k.kappa()
    for beta, anchor in zip(penalties, k.anchor_factors(), strict=True):
        own = StepScalars(
            kappa=kappa,
            alpha_kappa=alpha * kappa,
            mu=mu,
            mu_share=mu / (1 + mu),
            theta=torch.ones_like(mu) if theta is None else theta,
            anchor=anchor,
            step=1 / (beta * (1 + mu)),
            penalty=beta * kappa,
            over_beta=1 / beta,
            alpha_over_beta=alpha / beta,
        )
        rows.append(torch.stack(own))
    return torch.stack(rows)


def _layout(block: Block, terms: Sequence[Tensor | None], dtype: torch.dtype) -> BlockShape:
    _, channels, directions, *grid = block.size
    gains = block.differences.gains if block.differences else ()
    joins_channels, joins_directions = block.grouped
    outer_channels = 1 if joins_channels else channels
    outer_directions = 1 if joins_directions or gains else directions
    own_channels, own_directions = channels // outer_channels, directions // outer_directions
    words = block.parts * dtype.itemsize // 4
    if own_channels * own_directions * words > _MOST_WORDS:
        own_channels, own_directions = 1, len(gains) or 1
    members = own_channels * own_directions * block.parts
    inner_directions = directions // (outer_directions * own_directions)
    extents = [x if x is None else Extent(x.shape[1], x.shape[2], x.shape[3] > 1) for x in terms]
    gain0, gain1, gain2, *_ = *gains, 1.0, 1.0, 1.0
    return BlockShape(
        index=block.index,
        formula=FORMULAS.index(block.formula),
        channels=channels,
        directions=directions,
        parts=block.parts,
        own_channels=own_channels,
        own_directions=own_directions,
        members=members,
        group=members if block.formula is GroupNorm and any(block.grouped) else block.parts,
        chunks=channels // (outer_channels * own_channels) * inner_directions,
        outer_channels=outer_channels,
        outer_directions=outer_directions,
        inner_directions=inner_directions,
        groups=Extent(outer_channels, 1 if joins_directions else directions, True),
        term0=extents[0],
        term1=extents[1],
        term2=extents[2],
        term3=extents[3],
        differences=len(gains),
        gain0=gain0,
        gain1=gain1,
        gain2=gain2,
        periodic=bool(block.differences and block.differences.periodic),
        tiny=torch.finfo(dtype).tiny,
        tile=tile_for(math.prod(grid) // block.parts, members * dtype.itemsize // 4),
        is_long=math.prod(grid) >= LONG,
    )


def _gap_sums(f: Function, layout: BlockShape) -> GapSums | None:
    """The sums that the kernels add up for the gap, or None if torch has to compute it."""
    sums = GapSums(f.value is not None, f.deviation is not None, f.unseen is not None)
    suits = not (sums.is_centred and (layout.members > 1 or layout.differences))
    return sums if f.formula_measures and layout.chunks == 1 and suits else None


def _compact(term: Tensor, size: Sequence[int]) -> Tensor:
    """A term as contiguous `(N or 1, C or 1, directions or 1, values or 1)`, without repeats."""
    term = term[tuple(slice(None if stride else 1) for stride in term.stride())]
    if math.prod(term.shape[3:]) > 1:
        term = term.expand(*term.shape[:3], *size[3:])
    return term.contiguous().flatten(3)


class TritonBlock(BlockKernels):
    def __init__(self, block: Block) -> None:
        terms = [None if x is None else _compact(x, block.size) for x in block.terms]
        assert terms[0] is not None
        self.samples, self.device, self.dtype = block.size[0], terms[0].device, terms[0].dtype
        self.layout = layout = _layout(block, terms, self.dtype)
        self.grid = (*block.size[3:5], block.size[5] // block.parts)
        per_sample = sum(1 << i for i, x in enumerate(terms) if x is not None and len(x) > 1)
        self.terms = (*terms, per_sample)
        tiles = math.ceil(math.prod(self.grid) / layout.tile)
        self.programs = tiles * layout.outer_channels * layout.outer_directions  # of one sample
        self.looks_ahead = layout.chunks == 1
        self.gap_sums = _gap_sums(block.function, layout)

    def _launch(self, kernel: Any, k: Tensor, *arguments: Any) -> None:
        given = [reals(x) if isinstance(x, Tensor) else x for x in arguments]
        shared = k, self.samples, *self.grid, constants(self.layout)
        launch(kernel, self.samples * self.programs, self.device, *shared, *given)

    def _summed(self, count: int, kernel: Any, k: Tensor, *arguments: Any) -> Tensor:
        shares = k.new_empty(count, self.samples, self.programs * self.layout.chunks)
        self._launch(kernel, k, *arguments, shares)
        return shares.sum(2)

    def _inputs(self, state: BlockState, source: Tensor, r: Tensor | None) -> tuple[Any, ...]:
        return *self.terms, state.v, state.u, state.h, state.v0, state.x0, source, r

    def gather(self, k: Any, state: BlockState, target: Target) -> None:
        self._launch(forward.gather, k, state.v, state.u, state.x0, *target, state.adjoint)

    def update(
        self, k: Any, state: BlockState, source: Tensor, r: Tensor | None, ahead: Target | None
    ) -> BlockState:
        if ahead is None:
            self._launch(forward.update, k, *self._inputs(state, source, r), *[None] * 5)
            return state._replace(h=None)
        h = torch.empty_like(state.v)
        self._launch(forward.update_and_gather, k, *self._inputs(state, source, r), h, *ahead)
        return state._replace(h=h)

    def certify(
        self, k: Any, state: BlockState, source: Tensor, r: Tensor | None, into: CertificateArrays
    ) -> Tensor:
        gap, given = self.gap_sums, self._inputs(state, source, r)
        count = SUMS + (gap.rows if gap else 0)
        wanted = gap and constants(gap)
        return self._summed(count, forward.update, k, *given, *into, wanted)

    def reverse(
        self, k: Any, of_h: Tensor, source: Tensor | None, r: Tensor | None, gradients: Gradients
    ) -> None:
        *arrays, _, of_v, of_u = gradients
        given = *self.terms, of_h, source, r, *arrays, *gradients.of_terms, of_v, of_u
        self._launch(backward.reverse, k, *given)

    def sensitivities(
        self,
        k: Any,
        before: BlockState,
        source: Tensor,
        v: Tensor,
        of_u: Tensor | None,
        of_h: Tensor,
        zeta: Tensor | None,
    ) -> Tensor:
        given = *before[:4], source, v, of_u, of_h, zeta
        return self._summed(SENSITIVITIES, backward.sensitivities, k, *given)
