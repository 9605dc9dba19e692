"""Step (a) between the fused kernels: it takes the blocks' targets, and gives s with its images."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from ...ops.linear_map import Differences
from ...prox.formulas import Formula
from ..problem import Problem
from ..step import StepParameters
from ..subproblems import LinearSystem, Minimiser, Request
from ..subproblems.channels import ChannelSystem
from ..subproblems.spectral import Spectral
from .backend import Backend, SystemKernels, Target
from .blocks import group_axes


class Targets(NamedTuple):
    """Memory for one step's targets."""

    of_blocks: Sequence[Target]
    sides: Any = None  # the right sides of a diagonal system, into which some of those point


# Solves a system without its data, for these targets and any further term of the right side.
AdjointSolver = Callable[[Targets, Tensor | None], Minimiser]


class AnySystem:
    """The problem's own solver takes the step, from each block's target t."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.differences: list[Differences | None] = [None] * len(problem.y)

    def factor(self, parameters: StepParameters, k: Any) -> Any:
        return self.problem.s.factor(parameters.of_subproblem(self.problem, 0))

    def targets(self) -> Targets:
        return Targets([Target(block.empty(), False, False) for block in self.problem.blocks])

    def solve(self, factors: Any, targets: Targets, previous: Tensor) -> Minimiser:
        return self.problem.s.solve(factors, _request(targets, previous))

    def adjoint(self, parameters: StepParameters, k: Any) -> AdjointSolver:
        s = self.problem.s
        assert isinstance(s, LinearSystem)
        s = s.without_data()
        factors = s.factor(parameters.of_subproblem(self.problem, 0))

        def solve(targets: Targets, more: Tensor | None) -> Minimiser:
            assert more is None
            return s.solve(factors, _request(targets, targets.of_blocks[0].into))

        return solve


def _request(targets: Targets, previous: Tensor) -> Request:
    return Request([target.into for target in targets.of_blocks], previous, previous)


class DiagonalSystem(AnySystem):
    """The back end transforms, and divides by eigenvalues that it forms from β and μ on the way.

    Where a block takes differences, its image is s itself.
    """

    def __init__(
        self,
        problem: Problem,
        formulas: Sequence[Formula],
        kernels: SystemKernels,
        convolves: Sequence[bool],
    ) -> None:
        """`convolves` marks the block, if any, whose map the kernels apply to the spectrum."""
        super().__init__(problem)
        self.kernels, self.convolves, maps = kernels, convolves, problem.s.variable.maps
        # A pass handles all directions together, so a norm along the channels must join them too.
        self.differences = [
            None if group_axes(formula) == (1,) else linear.differences
            for linear, formula in zip(maps, formulas, strict=True)
        ]
        # The blocks whose maps are left to torch
        self.others = [
            i
            for i, linear in enumerate(maps)
            if not (self.convolves[i] or self.differences[i] or linear.scale == 1)
        ]

    @staticmethod
    def of(
        problem: Problem, formulas: Sequence[Formula], backend: Backend
    ) -> DiagonalSystem | None:
        """The fused system, if at most one block is a convolution and at least one is not; else
        None.
        """
        s = problem.s
        if not isinstance(s, Spectral) or s.basis.kind not in ("fourier", "cosine"):
            return None
        convolves = [transfer is not None for transfer in s.transfers]
        if s.space.ndim < 3 or sum(convolves) > 1 or all(convolves):
            return None
        kernels = backend.system(s)
        return None if kernels is None else DiagonalSystem(problem, formulas, kernels, convolves)

    @staticmethod
    def of_dictionary(
        problem: Problem, formulas: Sequence[Formula], backend: Backend
    ) -> DiagonalSystem | None:
        """The fused form of a system that is diagonal but for a filter bank with one output."""
        s = problem.s
        if not isinstance(s, ChannelSystem) or (index := s.dictionary()) is None:
            return None
        kernels, convolves = (
            backend.dictionary_system(s),
            [i == index for i in range(len(formulas))],
        )
        return None if kernels is None else DiagonalSystem(problem, formulas, kernels, convolves)

    def factor(self, parameters: StepParameters, k: Any) -> Any:
        return k

    def targets(self) -> Targets:
        sides, targets, begun = self.kernels.right_sides(), [], False
        for i, linear in enumerate(self.problem.s.variable.maps):
            if self.convolves[i]:
                targets.append(Target(sides[1], True, False))
            elif i in self.others:
                targets.append(Target(linear.codomain.empty(), True, False))
            else:
                targets.append(Target(sides[0], True, begun))
                begun = True
        return Targets(targets, sides)

    def solve(self, factors: Any, targets: Targets, previous: Tensor) -> Minimiser:
        return self._solve(factors, targets, None, with_data=True)

    def adjoint(self, parameters: StepParameters, k: Any) -> AdjointSolver:
        return partial(self._solve, k, with_data=False)

    def _solve(self, k: Any, targets: Targets, more: Tensor | None, with_data: bool) -> Minimiser:
        maps, right = self.problem.s.variable.maps, targets.sides[0]
        begun = len(self.others) + sum(self.convolves) < len(maps)
        for i in self.others:
            (right.add_ if begun else right.copy_)(maps[i].transposed(targets.of_blocks[i].into))
            begun = True
        if more is not None:
            right.add_(more)
        solved = self.kernels.solve(k, targets.sides, with_data)
        s = solved[0]
        images = [
            solved[1] if self.convolves[i] else linear(s) if i in self.others else s
            for i, linear in enumerate(maps)
        ]
        return Minimiser(s, images)
