"""The back end's interface, on the functions of `kernels.cpp`."""

from __future__ import annotations

from ctypes import byref, c_void_p
from typing import Any

import torch
from torch import Tensor

from ....prox.formulas import FORMULAS
from ...step import StepParameters
from ...subproblems.channels import ChannelSystem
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
from .arrays import (
    MOST_TERMS,
    Array,
    BlockLayout,
    GradientsLayout,
    Scalars,
    address,
    broadcast,
    contiguous,
    of_samples,
)
from .library import Library
from .spectra import radices
from .systems import CppDictionary, CppSystem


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
        return CppSystem(s, self.library) if _can_transform(s) else None

    def dictionary_system(self, s: ChannelSystem) -> SystemKernels | None:
        return CppDictionary(s, self.library) if _can_transform(s) else None


def _can_transform(s: Spectral | ChannelSystem) -> bool:
    """Whether `fft.h` can transform this system: real arrays with small prime factors."""
    space = s.space
    if space.dtype.is_complex or s.basis.ndim not in (2, 3) or s.basis.ndim != space.ndim - 2:
        return False
    return len(s.grams) <= MOST_TERMS and all(radices(n) is not None for n in space.shape[2:])


class CppBlock(BlockKernels):
    """The C++ kernels of one block. Strides are set once, and each call passes only addresses."""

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
