"""The adjoint of the fused step. A bar marks the gradient of a vector of `solver.step`.

With J the prox's Jacobian at r, m = μ/(1 + μ), and M the matrix of step (a), a step backwards is

    r̄ = J(v̄⁺ + θ·ū⁺),  h̄ = (1 − m)·r̄ − θ·ū⁺        through the prox
    ζ = M⁻¹(s̄ + Σ D*·ακ·h̄),  t̄ = βκ·Dζ             through the system
    v̄ = t̄ + (1 − ακ)·h̄,  w̄ = t̄ − κ·h̄,  ū = w̄ + (1 − θ)·ū⁺

So only h̄ and the carry (1 − θ)·ū⁺ go from one step to the next, and the forward passes solve the
system.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..problem import Sparse
from ..subproblems import Minimiser
from .backend import BlockState, Gradients
from .blocks import dense
from .stepper import FusedStepper, Prepared
from .systems import AdjointSolver


class ReverseSteps:
    """The state of the steps backwards: h̄ and, unless θ is 1, the carry of each block.

    Both start at zero.
    """

    def __init__(self, stepper: FusedStepper, prepared: Prepared) -> None:
        self.stepper, self.prepared = stepper, prepared
        spaces = stepper.problem.blocks
        self.of_h = [space.zeros() for space in spaces]
        self.carry = [] if prepared.parameters.theta is None else [x.zeros() for x in spaces]
        # A caller puts in the arrays that collect the gradients which it wants.
        self.wanted = [Gradients(carry=x) for x in self.carry] or [Gradients()] * len(spaces)

    def through_prox(
        self,
        solved: Minimiser | None,
        r: Sequence[Tensor],
        to_v: Sparse = (),
        to_u: Sparse = (),
        to_h: Sparse = (),
    ) -> None:
        """Go on to the step whose prox had the argument `r`. `solved` has ζ of the step after it.

        The others are added to that step's v̄⁺, ū⁺ and h̄.
        """
        for i, wanted in enumerate(self.wanted):
            more = [x[i] if x else None for x in (to_v, to_u, to_h)]
            added = [None if x is None else dense(x) for x in more]
            self._reverse(i, solved, r[i], Gradients._make([*added, *wanted[3:]]))

    def through_system(self, of_s: Tensor | None = None) -> Minimiser:
        """Solve for ζ and its images. The next call may overwrite them."""
        states = [BlockState(of_h, None, adjoint=True) for of_h in self.of_h]
        targets = self.stepper.gather(self.prepared.coefficients, states)
        return self._solver(targets, of_s)

    @cached_property
    def _solver(self) -> AdjointSolver:
        return self.stepper.system.adjoint(self.prepared.parameters, self.prepared.coefficients)

    def end(self, solved: Minimiser | None) -> tuple[list[Tensor], list[Tensor]]:
        """v̄ and ū of the state before this step."""
        of_v, of_u = ([x.new_empty(x.shape) for x in self.of_h] for _ in range(2))
        for i, wanted in enumerate(self.wanted):
            self._reverse(i, solved, None, wanted._replace(of_v=of_v[i], of_u=of_u[i]))
        return of_v, of_u

    def _reverse(
        self, index: int, solved: Minimiser | None, r: Tensor | None, gradients: Gradients
    ) -> None:
        source = None if solved is None else dense(solved.images[index])
        block = self.stepper.blocks[index]
        block.reverse(self.prepared.coefficients, self.of_h[index], source, r, gradients)


def parameter_gradients(
    sums: Tensor, beta: Tensor, mu: Tensor, theta: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """One block's share of the gradients for its β, for μ and for θ, from its `sensitivities`.

    The parameters enter a step through the prox's step length τ = 1/(β(1 + μ)), through m, θ, κ and
    βκ, and through the anchor's factor μ/(θβ). Any prox has τ·∂v⁺/∂τ = −J(r − v⁺).
    """
    shrinkage, of_m, of_theta, of_relaxation, of_penalty, of_anchor = sums.unbind()
    theta = torch.ones_like(mu) if theta is None else theta
    kappa = theta / (theta + mu)
    of_log_kappa = of_relaxation + of_penalty
    of_log_anchor = of_anchor * mu / (theta * beta)
    return (
        (shrinkage + of_penalty - of_log_anchor) / beta,
        (shrinkage + of_m / (1 + mu)) / (1 + mu)
        + (of_anchor / beta - of_log_kappa * kappa) / theta,
        of_theta + (of_log_kappa * (1 - kappa) - of_log_anchor) / theta,
    )
