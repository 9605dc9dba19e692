"""The back end's interface, on the functions of `kernels.cpp`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from ctypes import byref, c_void_p
from typing import Any

import torch
from torch import Tensor

from ....prox.formulas import FORMULAS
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
from ..blocks import padded
from .arrays import (
    MOST_TERMS,
    Array,
    BlockLayout,
    GradientsLayout,
    Scalars,
    SystemLayout,
    address,
    broadcast,
    contiguous,
    of_samples,
)
from .library import Library
from .spectra import in_strips, radices, tables


class _Coefficients:
    def __init__(self, parameters: StepParameters) -> None:
        self.parameters = parameters  # keeps the memory alive
        mu, theta = of_samples(parameters.mu), of_samples(parameters.theta)
        self.scalars = byref(Scalars(mu, theta, parameters.relaxation))
        self.beta = [of_samples(beta) for beta in parameters.beta]


class CppBackend(Backend):
    name, reuses_memory = "fused", True

    def __init__(self, library: Library) -> None:
        self.library = library

    def coefficients(self, parameters: StepParameters, samples: int) -> _Coefficients:
        return _Coefficients(parameters)

    def block(self, block: Block) -> BlockKernels:
        return CppBlock(block, self.library)

    def system(self, s: Spectral) -> SystemKernels | None:
        """The transforms of `fft.h` take real pictures and stacks with small prime factors."""
        space = s.space
        if space.dtype.is_complex or s.basis.ndim not in (2, 3) or s.basis.ndim != space.ndim - 2:
            return None
        suits = len(s.grams) <= MOST_TERMS and all(radices(n) is not None for n in space.shape[2:])
        return CppSystem(s, self.library) if suits else None


class CppBlock(BlockKernels):
    """The structures get their strides once, and only addresses in each call."""

    def __init__(self, block: Block, library: Library) -> None:
        self.block, self.library = block, library
        size, differences = block.size, block.differences
        gains = differences.gains if differences else ()
        whole = contiguous(size)
        self.layout = layout = BlockLayout(
            size,
            block.grouped,
            block.parts,
            len(gains),
            bool(differences and differences.periodic),
            gains,
            FORMULAS.index(block.formula),
            False,
            tuple(broadcast(x, size) for x in block.terms),
            Array(),
            *[whole] * 8,
        )
        self.arrays = layout.v, layout.u, layout.v0, layout.x0, layout.r
        self.image_size = (*size[:2], 1, *size[3:]) if differences else size
        self.source = contiguous(self.image_size)
        groups = [1 if joined else n for n, joined in zip(size[1:3], block.grouped, strict=True)]
        of_term = contiguous((size[0], *groups, *size[3:]))
        self.gradients = GradientsLayout(*[whole] * 6, (of_term,) * 4, whole, whole)

    def _arguments(
        self, k: _Coefficients, state: BlockState, r: Tensor | None, source: Tensor | None
    ) -> tuple[Any, ...]:
        layout, (v, u, v0, x0, kept) = self.layout, self.arrays
        layout.beta, layout.adjoint = k.beta[self.block.index], state.adjoint
        v.data, u.data, kept.data = state.v.data_ptr(), address(state.u), address(r)
        v0.data, x0.data, self.source.data = address(state.v0), address(state.x0), address(source)
        return byref(layout), k.scalars, byref(self.source)

    def gather(self, k: Any, state: BlockState, target: Target) -> None:
        given = self._arguments(k, state, None, target.into)
        self.library.gather(*given, target.weighted, target.added, torch.get_num_threads())

    def update(
        self, k: Any, state: BlockState, source: Tensor, r: Tensor | None, ahead: Target | None
    ) -> BlockState:
        self.library.update(*self._arguments(k, state, r, source), None, torch.get_num_threads())
        return state

    def certify(
        self, k: Any, state: BlockState, source: Tensor, r: Tensor | None, into: CertificateArrays
    ) -> Tensor:
        layout, sums = self.layout, self._sums(SUMS, source)
        layout.u_tilde.data, layout.q.data, layout.p.data = map(address, into)
        given = self._arguments(k, state, r, source)
        self.library.update(*given, c_void_p(sums.data_ptr()), torch.get_num_threads())
        return sums

    def reverse(
        self, k: Any, of_h: Tensor, source: Tensor | None, r: Tensor | None, gradients: Gradients
    ) -> None:
        for name, x in zip(gradients._fields, gradients, strict=True):
            if name != "of_terms":
                getattr(self.gradients, name).data = address(x)  # type: ignore[arg-type]
        for array, x in zip(self.gradients.of_term, gradients.of_terms, strict=True):
            array.data = address(x)
        given = self._arguments(k, BlockState(of_h, None), r, source)
        self.library.reverse(*given, byref(self.gradients), torch.get_num_threads())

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
        sums, whole = self._sums(SENSITIVITIES, source), self.layout.v.stride
        arrays = [Array(address(x), whole) for x in (v, of_u, of_h)]
        arrays.append(Array(address(zeta), self.source.stride))
        given = *self._arguments(k, before, None, source), *map(byref, arrays)
        self.library.sensitivities(*given, c_void_p(sums.data_ptr()), torch.get_num_threads())
        return sums

    def _sums(self, count: int, like: Tensor) -> Tensor:
        return like.new_empty(count, self.block.size[0], dtype=like.dtype.to_real())


class CppSystem(SystemKernels):
    """It solves in place, so that a step works on few arrays, which stay in the cache."""

    def __init__(self, s: Spectral, library: Library) -> None:
        self.library, self.space, self.cosine = library, s.space, s.basis.kind == "cosine"
        space = s.space
        self.axes = [tables(length, space.dtype) for length in (1, *space.shape[2:])[-3:]]
        self.spectra: list[Tensor] = []  # at which the layout points
        eigenvalues = [s.basis.eigenvalues(gram, space).to(space.dtype) for gram in s.grams if gram]
        transfer = next((each for each in s.transfers if each is not None), None)
        columns = (space.shape[-1] + 1) // 2 if self.cosine else space.shape[-1] // 2 + 1
        self.layout = SystemLayout(
            *space.shape[:2],
            self.cosine,
            math.ceil(columns / library.lanes),
            len(eigenvalues),
            *(axis.layout for axis in self.axes),
            tuple(self._spectrum(values, may_be_constant=True) for values in eigenvalues),
            transfer=self._spectrum(transfer),
        )
        self.pull = self._spectrum(s.pull)
        self.sides = [space.empty() for _ in range(1 + (transfer is not None))]
        self.memory, self.threads = self.sides[0].new_empty(0), 0

    def _spectrum(self, x: Tensor | None, may_be_constant: bool = False) -> Array:
        if x is None:
            return Array()
        shape = (1,) * (self.space.ndim - x.ndim) + x.shape
        x = x.detach().reshape(padded(shape, 2, 1)).flatten(2, 3)
        constant = may_be_constant and x[0, 0].numel() == 1
        if not constant:
            x = in_strips(x, self.axes, self.cosine, self.library.lanes)
        self.spectra.append(x)
        pairs = enumerate(zip(x.shape[:4], x.stride(), strict=False))
        strides = [
            step * (size > 1 or (axis == 3 and not constant)) for axis, (size, step) in pairs
        ]
        return Array(x.data_ptr(), tuple(strides))

    def right_sides(self) -> Sequence[Tensor]:
        return self.sides

    def solve(self, k: Any, sides: Any, with_data: bool) -> Sequence[Tensor]:
        layout, solve = self.layout, self.library.solve
        layout.pull = self.pull if with_data else Array()
        for index, beta in enumerate(k.beta):
            layout.beta[index] = beta
        blurred = c_void_p(sides[1].data_ptr()) if len(sides) > 1 else None
        given = byref(layout), k.scalars, c_void_p(sides[0].data_ptr()), blurred
        if (threads := torch.get_num_threads()) != self.threads:
            needed = 2 * self.library.lanes * solve(*given, None, threads)
            self.memory, self.threads = sides[0].new_zeros(needed), threads
        solve(*given, c_void_p(self.memory.data_ptr()), threads)
        return sides
