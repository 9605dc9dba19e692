"""DR-ADMM as a step of the frameworks."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._tensors import dot, squared_norm
from ..ops.space import Context
from ..solver.dradmm import DRADMM
from ..solver.step import Coefficients, StepParameters, step
from .distances import Quadratic
from .steps import Step, Trial

_LARGEST_DENSE = 2000


class ADMMStep(Step):
    """The step of DR-ADMM as a `Step` of the frameworks, on z = (s, y, x) flattened to `(1, n)`.

    Its distance, σ, τ and η are those of section 4.2 of the paper. `join` and `split` convert z.

    Args:
        solver: A `DRADMM` with fixed β and θ.
        c: The right side of the constraint, `(1, ...)`.
        d0: The distance from the start to a solution. For θ ≥ 1, η₀ depends on it. By default η₀ is
            infinite, so the first step of a cycle passes any check.

    >>> fit = dr.prox.LeastSquares(data=torch.tensor([2.0, 0.1]))
    >>> solver = dr.DRADMM(dr.prox.L1(0.5), fit, beta=1.0, theta=0.8)
    >>> admm = dr.hpe.ADMMStep(solver, torch.zeros(1, 2))
    >>> result = dr.hpe.solve(admm, admm.join(), tol=1e-4, check=True)
    >>> admm.split(result.z)[1].round(decimals=2)
    tensor([[1.5000, 0.0000]])
    """

    def __init__(self, solver: DRADMM, c: Tensor, d0: float = math.inf) -> None:
        if not isinstance(c, Tensor) or c.ndim < 2 or len(c) != 1 or c.is_complex():
            raise ValueError("ADMMStep takes one real problem: c must be a tensor (1, ...).")
        example = None if solver.g is None else solver.g._example(())
        self._problem = problem = solver._problem(
            *solver._variables(Context(1), [c], None, None, example)
        )
        beta, self._theta = solver.options.fixed(problem.s.space, 1)
        beta = beta and [each[:, 0] for each in beta]
        if beta is None or solver.options.relaxation != 1:
            raise ValueError("The paper's analysis needs fixed parameters; give beta and theta.")
        if problem.s.follows_penalty:
            raise ValueError("A linearised H changes with μ, and the distance with it; set H.")
        self._beta, theta = beta, 1.0 if self._theta is None else self._theta.item()
        self._spaces = [problem.s.space, problem.y[0].space, problem.blocks[0]]
        self._plain = self._parameters(0 * beta[0])
        self._x_weight = 1 / (beta[0].item() * theta)
        self.distance = Quadratic(self._metric())
        self._of_x = self._of_y = 0.0
        if theta < 1:
            self.sigma = theta + (theta - 1) ** 2
            return
        self.sigma, self.tau = sigma, tau = _constants(theta)
        conditioning = max(beta[0].item(), 1 / beta[0].item())
        self.eta = 4 * (sigma + theta - 1) * conditioning * d0 / ((2 - theta) * (1 - tau))
        self._of_x = (sigma - (theta - 1) ** 2) * self._x_weight / (2 * theta**2)
        self._of_y = (sigma + theta - 1) / (2 * theta * (1 - tau))

    def join(
        self, s: Tensor | None = None, y: Tensor | None = None, x: Tensor | None = None
    ) -> Tensor:
        """Flatten (s, y, x) into z. None stands for zero."""
        pairs = zip((s, y, x), self._spaces, strict=True)
        return torch.cat([(space.zeros() if v is None else v).flatten(1) for v, space in pairs], 1)

    def split(self, z: Tensor) -> Sequence[Tensor]:
        """Unflatten z into (s, y, x)."""
        parts = z.split([space.size for space in self._spaces], 1)
        return [v.reshape(space.shape) for v, space in zip(parts, self._spaces, strict=True)]

    def _parameters(self, mu: Tensor) -> StepParameters:
        size = max(space.size for space in self._spaces)
        return StepParameters(self._beta, mu, self._theta, max_inner_iterations=min(size + 2, 200))

    def _proximal(self, index: int, v: Tensor) -> Tensor:
        part = self._problem.subproblems[index]
        return (
            part.metric(self._plain.of_subproblem(self._problem, index), v)
            if part.proximal
            else 0 * v
        )

    def _apply(self, z: Tensor) -> Tensor:
        (s, y, x), B = self.split(z), self._problem.y[0].variable.maps[0]
        of_y = self._proximal(1, y) + self._beta[0] * B.transposed(B(y))
        return self.join(self._proximal(0, s), of_y, self._x_weight * x)

    @torch.no_grad()
    def _metric(self) -> Tensor:
        """The diagonal or matrix of (H, G + βC*C, 1/(βθ))."""
        ones, y = self.join() + 1, self._problem.y[0]
        if y.variable.maps[0].scale is not None and not (y.proximal or self._problem.s.proximal):
            return self._apply(ones)[0]
        if ones.numel() > _LARGEST_DENSE:
            raise ValueError(
                f"With H, G or a general C, ADMMStep is for up to {_LARGEST_DENSE} unknowns."
            )
        return torch.cat([self._apply(row[None]) for row in torch.diag(ones[0])])

    def __call__(self, z: Tensor, anchor: Tensor, mu: Tensor, previous: Trial | None) -> Trial:
        problem = self._problem
        (s, y, x), (s0, y0, x0) = self.split(z), self.split(anchor)
        state = problem.iterate_at(problem.start(s, [y], [x]), self._beta)
        k = Coefficients(problem, self._parameters(mu))
        new, certificate = step(problem, k, problem.start(s0, [y0], [x0]), state)
        x_new, a = self._beta[0] * new.u[0], y - new.y[0]
        eta = self._of_x * squared_norm(x - x_new) + self._of_y * dot(a, self._proximal(1, a)).abs()
        z_tilde = self.join(new.s, new.y[0], self._beta[0] * certificate().u_tilde[0])
        return Trial(self.join(new.s, new.y[0], x_new), z_tilde, 1.0, eta=eta)


def _constants(theta: float) -> tuple[float, float]:
    """The first (σ, τ) on a path to (1, 0) that makes the paper's M(θ, σ, τ) semidefinite."""
    for tau in 0.5 * 0.9 ** np.arange(400):
        sigma, mixed = 1 - tau, (theta - tau) * (1 - theta)
        first, second = sigma * (1 + theta) - 1, (1 - tau) * (sigma - (theta - 1) ** 2)
        third = theta * sigma - tau * (sigma + theta + sigma * theta - 1)
        if min(first, second, third) >= 0 and first * second >= mixed**2:
            return float(sigma), float(tau)
    raise ValueError(f"theta={theta} is too close to (1+√5)/2 for the error condition; lower it.")
