"""The adjoint of the fused step, for θ = 1. A bar marks the gradient of a vector of `solver.step`.

With J the prox's Jacobian at r, m = μ/(1 + μ), and M the matrix of step (a), a step backwards is

    h̄ = (1 − m)·J(v̄⁺ + ū⁺) − ū⁺          through the prox
    ζ = M⁻¹(s̄ + Σ D*·ακ·h̄),  t̄ = βκ·Dζ     through the system
    v̄ = t̄ + (1 − ακ)·h̄,  ū = t̄ − κ·h̄

So only h̄ goes from one to the next, and the forward passes solve the system.
"""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from ..problem import Sparse
from ..step import StepParameters
from ..subproblems import Minimiser
from .arrays import GradientsLayout, Scalars, of_samples
from .stepper import FusedStepper
from .systems import DiagonalSystem


class ReverseSteps:
    """It holds h̄ for each block, which is zero at first."""

    def __init__(self, stepper: FusedStepper, parameters: StepParameters) -> None:
        assert parameters.theta is None
        self.parameters, self.system = parameters, stepper.system.linear_part()
        self.factors = self.system.factor(parameters)
        self.scalars = Scalars(of_samples(parameters.mu), of_samples(None), parameters.relaxation)
        self.blocks = [block.reversed() for block in stepper.blocks]
        self.of_h = [block.space.zeros() for block in self.blocks]
        self.wanted = [GradientsLayout() for _ in self.blocks]
        self.like = self.of_h[0].new_empty(0)
        for block, beta, of_h in zip(self.blocks, parameters.beta, self.of_h, strict=True):
            block.load(beta, of_h, None, None, None)

    def begin(self, r: Sequence[Tensor], of_v: Sparse, of_u: Sparse) -> None:
        """h̄ of a step, from the gradients of its v⁺ and u⁺."""
        self.through_prox(None, r, of_v, of_u)

    def through_system(self, of_s: Tensor | None = None) -> Minimiser:
        """ζ and its images, which the next call overwrites."""
        given = self.factors, self.scalars, self.blocks, self.like
        if of_s is None:
            return self.system.solve(*given)
        assert isinstance(self.system, DiagonalSystem)
        return self.system.solve(*given, of_s)

    def through_prox(
        self,
        solved: Minimiser | None,
        r: Sequence[Tensor],
        to_v: Sparse = (),
        to_u: Sparse = (),
        to_h: Sparse = (),
    ) -> None:
        """On to h̄ of the step before, whose prox had the argument `r`. The others are added."""
        for i, (block, wanted) in enumerate(zip(self.blocks, self.wanted, strict=True)):
            more = [x[i] if x else None for x in (to_v, to_u, to_h)]
            more = [None if x is None else x.resolve_neg() for x in more]
            wanted.to_v, wanted.to_u, wanted.to_h = map(block.array, more)
            block.reverse(self.scalars, solved.images[i] if solved else None, r[i], wanted)

    def end(self, solved: Minimiser) -> tuple[list[Tensor], list[Tensor]]:
        """v̄ and ū of the state before this step."""
        of_v, of_u = ([x.new_empty(x.shape) for x in self.of_h] for _ in range(2))
        for i, (block, wanted) in enumerate(zip(self.blocks, self.wanted, strict=True)):
            wanted.of_v, wanted.of_u = block.array(of_v[i]), block.array(of_u[i])
            block.reverse(self.scalars, solved.images[i], None, wanted)
        return of_v, of_u
