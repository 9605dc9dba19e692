"""Step (a) between the fused kernels: it takes the blocks' targets, and gives s with its images."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from ctypes import byref, c_void_p
from typing import Any, Self

import torch
from torch import Tensor

from ..problem import Problem
from ..step import StepParameters
from ..subproblems import Minimiser, Request
from ..subproblems.spectral import Spectral
from .arrays import MOST_TERMS, Array, Scalars, SystemLayout, of_samples, spread
from .blocks import FusedBlock
from .library import Kernels
from .spectra import in_strips, radices, tables


class AnySystem:
    """The problem's own solver does the work."""

    def __init__(self, problem: Problem) -> None:
        self.s = problem.s
        self.problem = problem

    def factor(self, parameters: StepParameters) -> Any:
        return self.s.factor(parameters.of_subproblem(self.problem, 0))

    def solve(
        self, factors: Any, scalars: Scalars, blocks: Sequence[FusedBlock], previous: Tensor
    ) -> Minimiser:
        targets = [
            block.gather(scalars, previous.new_empty(block.space.shape), False, False)
            for block in blocks
        ]
        return self.s.solve(factors, Request(targets, previous, previous))

    def linear_part(self) -> Self:
        """The same system without its data."""
        assert isinstance(self.s, Spectral)
        twin, s = copy.copy(self), copy.copy(self.s)
        twin.s, s.pull = s, None
        return twin


class DiagonalSystem(AnySystem):
    """The kernels transform and divide by the eigenvalues, so that a new β or μ costs nothing.

    Where a block takes differences, its image is s itself.
    """

    s: Spectral

    def __init__(self, problem: Problem, kernels: Kernels) -> None:
        super().__init__(problem)
        assert isinstance(problem.s, Spectral)
        self.kernels, space = kernels, problem.s.space
        cosine = self.s.basis.kind == "cosine"
        self.axes = [tables(length, space.dtype) for length in (1, *space.shape[2:])[-3:]]
        self.kept: list[Tensor] = []

        def described(x: Tensor | None, may_be_constant: bool = False) -> Array:
            if x is None:
                return Array()
            x = (
                x.detach()
                .reshape(spread((1,) * (space.ndim - x.ndim) + x.shape, 2, 1))
                .flatten(2, 3)
            )
            if not (may_be_constant and x[0, 0].numel() == 1):
                x = in_strips(x, self.axes, cosine, kernels.lanes)
            self.kept.append(x)
            pairs = enumerate(zip(x.shape[:4], x.stride(), strict=False))
            constant = x[0, 0].numel() == 1
            strides = [
                step * (size > 1 or (axis == 3 and not constant)) for axis, (size, step) in pairs
            ]
            return Array(x.data_ptr(), tuple(strides))

        eigenvalues = [self.s.basis.eigenvalues(gram, space) for gram in self.s.grams if gram]
        transfer = next((each for each in self.s.transfers if each is not None), None)
        columns = (space.shape[-1] + 1) // 2 if cosine else space.shape[-1] // 2 + 1
        self.layout = SystemLayout(
            *space.shape[:2],
            cosine,
            math.ceil(columns / kernels.lanes),
            len(eigenvalues),
            *(axis.layout for axis in self.axes),
            tuple(described(values.to(space.dtype), True) for values in eigenvalues),
            pull=described(self.s.pull),
            transfer=described(transfer),
        )
        self.right = torch.empty(space.shape, dtype=space.dtype, device=space.device)
        self.blurred = None if transfer is None else torch.empty_like(self.right)
        self.memory, self.threads = self.right.new_empty(0), 0

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Pictures and stacks, with at most one block that is a convolution and one that is not."""
        s = problem.s
        if not isinstance(s, Spectral) or s.basis.kind not in ("fourier", "cosine"):
            return False
        if s.basis.ndim not in (2, 3) or s.basis.ndim != s.space.ndim - 2:
            return False
        convolutions = sum(transfer is not None for transfer in s.transfers)
        few = convolutions <= 1 and convolutions < len(s.transfers) and len(s.grams) <= MOST_TERMS
        return few and all(radices(length) is not None for length in s.space.shape[2:])

    def factor(self, parameters: StepParameters) -> Any:
        return parameters.beta

    def linear_part(self) -> Self:
        twin = super().linear_part()
        twin.layout = SystemLayout.from_buffer_copy(self.layout)
        twin.layout.pull = Array()
        return twin

    def solve(
        self,
        factors: Any,
        scalars: Scalars,
        blocks: Sequence[FusedBlock],
        previous: Tensor,
        more: Tensor | None = None,
    ) -> Minimiser:
        """`more` is added to the right side."""
        self._gather(scalars, blocks, more)
        for index, beta in enumerate(factors):
            self.layout.beta[index] = of_samples(beta)
        given = byref(self.layout), byref(scalars), _address(self.right), _address(self.blurred)
        if (threads := torch.get_num_threads()) != self.threads:
            needed = 2 * self.kernels.lanes * self.kernels.solve(*given, None, threads)
            self.memory, self.threads = self.right.new_zeros(needed), threads
        self.kernels.solve(*given, _address(self.memory), threads)
        s, images = self.right, []
        for block, linear in zip(blocks, self.s.variable.maps, strict=True):
            if linear.transfer is not None and self.blurred is not None:
                images.append(self.blurred)
            else:
                images.append(s if block.differences else linear(s))
        return Minimiser(s, images)

    def _gather(self, scalars: Scalars, blocks: Sequence[FusedBlock], more: Tensor | None) -> None:
        """Σ β₁·D*t into `right`; only the convolution's β₁·t goes into `blurred`."""
        if not (empty := more is None):
            self.right.copy_(more)
        for block, linear in zip(blocks, self.s.variable.maps, strict=True):
            if linear.transfer is not None and self.blurred is not None:
                block.gather(scalars, self.blurred, True, False)
                continue
            if block.differences or linear.scale == 1:
                block.gather(scalars, self.right, True, not empty)
            else:
                target = block.gather(scalars, self.right.new_empty(block.space.shape), True, False)
                (self.right.copy_ if empty else self.right.add_)(linear.transposed(target))
            empty = False


def _address(x: Tensor | None) -> c_void_p | None:
    return None if x is None else c_void_p(x.data_ptr())
