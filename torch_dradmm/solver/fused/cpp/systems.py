"""Step (a) on the functions of `system.h` and `dictionary.h`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from ctypes import byref, c_void_p
from typing import Any

import torch
from torch import Tensor

from ...._tensors import magnitude_squared, ratio
from ....ops.gram import mixed
from ...subproblems.channels import ChannelSystem
from ...subproblems.spectral import Spectral
from ..backend import SystemKernels
from ..blocks import padded
from .arrays import Array, SystemLayout
from .library import Library
from .spectra import in_strips, tables


class _InPlace(SystemKernels):
    """A system that is solved in place, so that a step touches few arrays and they stay in the
    cache.
    """

    kernel: Any
    sides: list[Tensor]
    blocks: list[int]  # for each of the first terms, the block whose β it has

    def __init__(
        self,
        s: Spectral | ChannelSystem,
        library: Library,
        eigenvalues: Sequence[Tensor],
        transfer: Tensor | None,
        pull: Tensor | None,
    ) -> None:
        self.library, self.space, self.cosine = library, s.space, s.basis.kind == "cosine"
        space = s.space
        self.axes = [tables(length, space.dtype) for length in (1, *space.shape[2:])[-3:]]
        self.spectra: list[Tensor] = []  # keeps alive the arrays that the layout points at
        columns = (space.shape[-1] + 1) // 2 if self.cosine else space.shape[-1] // 2 + 1
        self.layout = SystemLayout(
            *space.shape[:2],
            self.cosine,
            math.ceil(columns / library.lanes),
            len(eigenvalues),
            *(axis.layout for axis in self.axes),
            tuple(self._spectrum(x.to(space.dtype), may_be_constant=True) for x in eigenvalues),
            transfer=self._spectrum(transfer),
        )
        self.pull = self._spectrum(pull)
        self.memory, self.threads = torch.empty(0), 0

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
        layout, solve = self.layout, self.kernel
        layout.pull = self.pull if with_data else Array()
        for index, block in enumerate(self.blocks):
            layout.beta[index] = k.beta[block]
        blurred = c_void_p(sides[1].data_ptr()) if len(sides) > 1 else None
        given = byref(layout), k.scalars, c_void_p(sides[0].data_ptr()), blurred
        if (threads := torch.get_num_threads()) != self.threads:
            needed = 2 * self.library.lanes * solve(*given, None, threads)
            self.memory, self.threads = sides[0].new_zeros(needed), threads
        solve(*given, c_void_p(self.memory.data_ptr()), threads)
        return sides


class CppSystem(_InPlace):
    def __init__(self, s: Spectral, library: Library) -> None:
        eigenvalues = [s.basis.eigenvalues(gram, s.space) for gram in s.grams if gram]
        transfer = next((each for each in s.transfers if each is not None), None)
        super().__init__(s, library, eigenvalues, transfer, s.pull)
        self.kernel, self.blocks = library.solve, list(range(len(s.transfers)))
        self.sides = [s.space.empty() for _ in range(1 + (transfer is not None))]


class CppDictionary(_InPlace):
    def __init__(self, s: ChannelSystem, library: Library) -> None:
        index, maps, grams = s.dictionary(), s.variable.maps, [gram for gram in s.grams if gram]
        assert index is not None
        bank = grams.pop(index).values.detach()
        power = magnitude_squared(bank).sum(2)
        # A*b is F* times this.
        pull = (
            None if s.pull is None else mixed(bank, s.pull) * ratio(torch.ones_like(power), power)
        )
        eigenvalues = [s.basis.eigenvalues(gram, s.space) for gram in grams]
        super().__init__(s, library, [*eigenvalues, power], bank[:, 0], pull)
        self.kernel = library.solve_dictionary
        self.blocks = sorted(range(len(maps)), key=lambda block: block == index)
        self.sides = [s.space.empty(), *[linear.codomain.empty() for linear in maps[index:][:1]]]
