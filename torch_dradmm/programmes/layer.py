"""A layer that solves quadratic programmes."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import require_count, require_finite, require_positive
from .._diagnostics import collecting
from .._tensors import norm
from ..ops.matrix import Matrix, multiply_last
from ..prox.constraints import Box
from ..prox.quadratic import Quadratic
from ..solver.convergence.stopping import CONVERGED, INFEASIBLE, MAX_ITER, UNBOUNDED
from ..solver.dradmm import DRADMM
from ..solver.schedules import Schedule
from ..solver.solution import Certificate, Solution, warn_unless_converged
from .gradient import with_gradient
from .polish import Point, polished
from .programme import Programme, Scaling, checked, convex

_RTOL = {torch.float32: 1e-6, torch.float64: 1e-8}
# The rough solve, in the units of `Scaling`: its penalty, the ridge on P, the weight of equality
# rows, and its least number of steps
_BETA, _RIDGE, _EQUALITY, _STEPS = 0.3, 1e-6, 16.0, 20


class QP(nn.Module):
    """Minimise ½·xᵀPx + qᵀx subject to lower ≤ Ax ≤ upper, with gradients for all five.

    It scales the problem, finds the active constraints roughly with DR-ADMM, and polishes on those
    until the optimality conditions hold. It computes in float64, with dense factors.

    Args:
        rtol: The relative error of those conditions: by default 1e-8, and 1e-6 for float32.
        max_iter: The limit on the steps of DR-ADMM and of the polish together.

    >>> target = torch.tensor([0.9, 0.5, -1.0])  # its projection on the simplex
    >>> rows = torch.cat([torch.ones(1, 3), torch.eye(3)])
    >>> x = dr.QP()(torch.eye(3), -target, rows, torch.tensor([1.0, 0, 0, 0]), 1.0)
    >>> x.round(decimals=4).abs()
    tensor([[0.7000, 0.3000, 0.0000]])
    """

    def __init__(self, *, rtol: float | None = None, max_iter: int = 2000) -> None:
        super().__init__()
        if rtol is not None:
            require_positive(rtol, "rtol")
        require_count(max_iter, "max_iter")
        self.rtol, self.max_iter = rtol, max_iter

    def forward(self, P: Any, q: Any, A: Any, lower: Any, upper: Any, init: Any = None) -> Tensor:
        """The minimiser x, `(N, n)`. The arguments are those of `solve`."""
        return self.solve(P, q, A, lower, upper, init).s

    def solve(self, P: Any, q: Any, A: Any, lower: Any, upper: Any, init: Any = None) -> Solution:
        """Solve each sample. An argument without a batch axis `N` in front serves all samples.

        In the solution, `s` is x, `y` is Ax, and `x` is the multiplier with Ps + q = Aᵀx. A
        sample that is `"infeasible"` or `"unbounded"` draws a warning, and passes no gradient.

        Args:
            P: Positive semidefinite, `(n, n)`; None or 0 for a linear programme.
            q: `(n,)`.
            A: `(m, n)`; None for no constraints.
            lower: `(m,)`, a number, or None. Entries may be infinite, or equal to `upper`.
            upper: `(m,)`, a number, or None. Entries may be infinite.
            init: An earlier `Solution`, or a guess of x.
        """
        if torch.compiler.is_compiling():  # the number of steps depends on the data
            return torch.compiler.disable(self.solve)(P, q, A, lower, upper, init)
        given, dtype = checked(P, q, A, lower, upper)
        rtol = self.rtol or _RTOL[dtype]
        with torch.autocast(given.q.device.type, enabled=False):
            scaling = Scaling.of(given)
            scaled = scaling.applied(given)
            with torch.no_grad():
                point = self._point(scaled.detached(), scaling, init, rtol, dtype)
            has_point = (point.status == CONVERGED) | (point.status == MAX_ITER)
            x, y = with_gradient(scaled, point.x, point.y, point.scale, has_point)
            given = given.tracked_in(has_point)
            solution = _solution(given, scaling, replace(point, x=x, y=y), rtol, dtype)
        warn_unless_converged(solution)
        return solution

    def _point(
        self, given: Programme, scaling: Scaling, init: Any, rtol: float, dtype: torch.dtype
    ) -> Point:
        """The polished solution of the scaled programme.

        `dtype` is the precision that its data had.
        """
        given, eps = convex(given, dtype), torch.finfo(dtype).eps
        is_empty = (given.lower > given.upper) | given.lower.isposinf() | given.upper.isneginf()
        lower, upper = (x.masked_fill(is_empty, 0) for x in (given.lower, given.upper))
        given, (x, y) = replace(given, lower=lower, upper=upper), _start(init, scaling)
        is_warm = isinstance(init, Solution)
        steps = 0 if is_warm else min(_STEPS + x.shape[1] // 4, self.max_iter - 1)
        x, y = _roughly(given, x, steps) if steps else (x, y)
        beta = (norm(y) / norm(x)).nan_to_num(1.0).clamp(1e-4, 1e4).sqrt()[:, None]
        point = polished(given, x, y, beta, rtol, eps, self.max_iter - steps)
        status = point.status.masked_fill(is_empty.any(1, keepdim=True), INFEASIBLE)
        return replace(point, status=status, steps=point.steps + steps)


def _start(init: Any, scaling: Scaling) -> tuple[Tensor, Tensor]:
    """The x and y of `init`, in the units of `scaling`."""
    x, y = torch.zeros_like(scaling.columns), torch.zeros_like(scaling.rows)
    if init is None:
        return x, y
    guess, multiplier = (init.s, init.x) if isinstance(init, Solution) else (init, y)
    for part, like in ((guess, x), (multiplier, y)):
        if not isinstance(part, Tensor) or part.shape not in (
            like.shape,
            like.shape[1:],
            like[:1].shape,
        ):
            raise ValueError(
                f"init must be a Solution of a programme of this size, or an x {tuple(x.shape)}."
            )
        require_finite(part, "init")
    x, y = guess.to(x) / scaling.columns, -multiplier.to(y) * scaling.cost / scaling.rows
    if isinstance(init, Solution):  # the iterates of any other sample may have run far away
        return x * init.converged[:, None], y * init.converged[:, None]
    return x, y


class _Untested(Schedule):
    """Plain ADMM with no stopping tests on the way, since the polish has its own."""

    interval = 2**20


def _roughly(given: Programme, x: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """A rough x and y, from `steps` steps of DR-ADMM."""
    rows = torch.where(given.lower == given.upper, _EQUALITY, 1.0)  # equality rows need a larger β
    ridge = torch.diag_embed(_RIDGE * (1 + given.P.diagonal(0, -2, -1)))
    A, box = Matrix(given.A * rows[:, :, None]), Box(given.lower * rows, given.upper * rows)
    options: Any = {"beta": _BETA, "schedule": _Untested(), "tol": 1e-30, "max_iter": steps}
    solver = DRADMM(box, Quadratic(given.P + ridge, given.q), D=A, **options)
    with collecting():  # it need not converge
        rough = solver(init=(x, A(x), None) if x.any() else None)
    return rough.s, -rough.x * rows


def _solution(
    given: Programme, scaling: Scaling, point: Point, rtol: float, dtype: torch.dtype
) -> Solution:
    """The `Solution` in the caller's units and precision. Its `residual` stays relative."""
    s, x = point.x * scaling.columns, -point.y * scaling.rows / scaling.cost
    Ps, As, status = multiply_last(given.P, s), multiply_last(given.A, s), point.status[:, 0]
    objective = (s * (Ps / 2 + given.q)).sum(1)
    with torch.no_grad():
        p, tilt = As - point.z / scaling.rows, Ps + given.q - multiply_last(given.A.mT, x)
        gap = (s * tilt).sum(1).abs() + (x * p).sum(1).abs()
        ray = point.ray * scaling.columns * (point.status == UNBOUNDED)
        rays = ray.to(dtype), multiply_last(given.A, ray).to(dtype)
    s, x, y, p, tilt, beta = (each.to(dtype) for each in (s, x, As - p, p, tilt, point.scale))
    of_s, of_y = torch.zeros_like(s), torch.zeros_like(y)
    tolerance = torch.full_like(beta[:, 0], rtol)
    return Solution(
        s=s,
        y=y,
        x=x,
        residual=point.error[:, 0].to(dtype),
        primal_residual=norm(p),
        dual_residual=norm(tilt),
        converged=status == CONVERGED,
        iterations=point.steps[:, 0],
        tolerance=tolerance,
        beta=beta,
        theta=torch.ones_like(tolerance),
        last_beta=beta,
        certificate=Certificate(of_s, of_y, of_y, p, tilt, of_y),
        iterate=(s, y, x),
        certified=True,
        subproblems={"s": "dense Cholesky", "y": "prox"},
        _status=status,
        _relative_tolerance=tolerance,
        objective=objective.to(dtype),
        gap=gap.to(dtype),
        ray=rays,
    )
