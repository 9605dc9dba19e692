"""Step (a) between the fused kernels: it takes the blocks' targets, and gives s with its images."""

from __future__ import annotations

from collections.abc import Sequence
from ctypes import byref, c_void_p
from typing import Any

import torch
from torch import Tensor

from ..problem import Problem
from ..step import StepParameters
from ..subproblems import Minimiser, Request
from ..subproblems.spectral import Spectral
from .arrays import MOST_TERMS, RANK, Scalars, SystemLayout, array, of_samples, spread
from .blocks import FusedBlock
from .library import Kernels


class AnySystem:
    """The problem's own solver does the work."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def factor(self, parameters: StepParameters) -> Any:
        return self.problem.s.factor(parameters.of_subproblem(self.problem, 0))

    def solve(
        self, factors: Any, scalars: Scalars, blocks: Sequence[FusedBlock], previous: Tensor
    ) -> Minimiser:
        targets = [
            block.gather(scalars, previous.new_empty(block.space.shape), False, False)
            for block in blocks
        ]
        return self.problem.s.solve(factors, Request(targets, previous, previous))


class DiagonalSystem(AnySystem):
    """One kernel divides by the eigenvalues, so that a new β or μ costs nothing.

    Where a block takes differences, its image is s itself.
    """

    def __init__(self, problem: Problem, kernels: Kernels) -> None:
        super().__init__(problem)
        assert isinstance(problem.s, Spectral)
        self.s, self.kernels, space = problem.s, kernels, problem.s.space
        basis, fourier = self.s.basis, self.s.basis.kind == "fourier"
        shape = (*space.shape[:-1], space.shape[-1] // 2 + 1) if fourier else space.shape
        self.eigenvalues = [
            basis.eigenvalues(gram, space).to(space.dtype) for gram in self.s.grams if gram
        ]
        transfers = [transfer for transfer in self.s.transfers if transfer is not None]
        self.pull, self.transfer = (
            None if x is None else x.resolve_conj().contiguous()
            for x in (self.s.pull, transfers[0] if transfers else None)
        )
        self.layout = SystemLayout(
            spread(shape, 2, 1),
            fourier,
            len(self.eigenvalues),
            tuple(array(values, shape, 2) for values in self.eigenvalues),
            pull=array(self.pull, shape, 2),
            transfer=array(self.transfer, shape, 2),
        )

    @staticmethod
    def suits(problem: Problem) -> bool:
        s = problem.s
        if not isinstance(s, Spectral) or s.basis.kind == "coupled" or s.space.ndim == RANK:
            return False
        convolutions = sum(transfer is not None for transfer in s.transfers)
        return convolutions <= 1 and convolutions < len(s.transfers) and len(s.grams) <= MOST_TERMS

    def factor(self, parameters: StepParameters) -> Any:
        return parameters.beta

    def solve(
        self, factors: Any, scalars: Scalars, blocks: Sequence[FusedBlock], previous: Tensor
    ) -> Minimiser:
        basis, space, maps = self.s.basis, self.s.space, self.s.variable.maps
        right, blurred = self._right_sides(scalars, blocks, previous)
        for index, beta in enumerate(factors):
            self.layout.beta[index] = of_samples(beta)
        addresses = (None if x is None else c_void_p(x.data_ptr()) for x in (right, blurred))
        self.kernels.divide(byref(self.layout), byref(scalars), *addresses, torch.get_num_threads())
        s, images = basis.synthesise(right, space), []
        for block, linear, transfer in zip(blocks, maps, self.s.transfers, strict=True):
            if transfer is not None and blurred is not None:
                images.append(basis.synthesise(blurred, space))
            else:
                images.append(s if block.differences else linear(s))
        return Minimiser(s, images)

    def _right_sides(
        self, scalars: Scalars, blocks: Sequence[FusedBlock], like: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """The transforms of Σ β₁·D*t without the convolution's block, and of its own β₁·t."""
        right, blurred, empty = like.new_empty(self.s.space.shape), None, True
        rows = zip(blocks, self.s.variable.maps, self.s.transfers, strict=True)
        for block, linear, transfer in rows:
            if block.differences or linear.scale == 1:
                block.gather(scalars, right, True, not empty)
            else:
                target = block.gather(scalars, like.new_empty(block.space.shape), True, False)
                if transfer is not None:
                    blurred = self.s.basis.analyse(target).contiguous()
                    continue
                (right.copy_ if empty else right.add_)(linear.transposed(target))
            empty = False
        return self.s.basis.analyse(right).contiguous(), blurred
