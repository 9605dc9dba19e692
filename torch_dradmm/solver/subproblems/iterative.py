"""Inexact subproblems. They run a set number of inner steps and report their error.

No inner loop tests for convergence, because that would make the host wait for the device. The
outer loop sets the number of steps from the reported error.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._tensors import dot, is_traced, is_transformed, per_sample, ratio, total
from ...ops.gram import Basis, Gram
from ...ops.linear_map import largest_eigenvalue
from .base import LinearSystem, Minimiser, Request, Subproblem, SubproblemParameters, Variable
from .spectral import spectral_inverse, spectral_multiply

Operator = Callable[[Tensor], Tensor]
EXACT_CG = 64  # up to this size, CG starts with enough steps to be exact
_COSTLY, _SMALL = 24, 256
_CARRIED = 4  # solves, after which the images are computed anew, so that no rounding piles up
_LEAST_BACKWARD_STEPS = 30
_INVERSE_STEPS = 8  # for a large system; on a small one, more cost little


def conjugate_gradients(
    system: Operator, precondition: Operator, right: Tensor, steps: int
) -> Tensor:
    """Solve from zero, for each sample on its own."""
    x, residual = torch.zeros_like(right), right
    direction = precondition(residual)
    size = dot(residual, direction)
    rounding = torch.finfo(size.dtype).eps ** 2 * size
    for step in range(steps):
        product = system(direction)
        length = per_sample(ratio(size, dot(direction, product)), x.ndim)
        x = torch.addcmul(x, length, direction)
        if step + 1 < steps:
            residual = torch.addcmul(residual, length, product, value=-1)
            preconditioned, previous = precondition(residual), size
            size = dot(residual, preconditioned)
            size = size * (size > rounding)  # a sample that is solved takes no more steps
            keep = per_sample(ratio(size, previous), x.ndim)
            direction = torch.addcmul(preconditioned, keep, direction)
    return x


class _InverseInBackward(torch.autograd.Function):
    """Zero, with the gradient of M⁻¹·defect. CG's own gradient is useless once it has converged."""

    generate_vmap_rule = True

    @staticmethod
    def forward(defect: Tensor, invert: Operator) -> Tensor:
        return torch.zeros_like(defect)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Operator], output: Tensor) -> None:
        ctx.invert = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.invert(gradient), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return ctx.invert(tangent)


class ConjugateGradients(LinearSystem):
    """Warm-started CG, preconditioned where the operators resemble a diagonal structure."""

    iterative = True

    def __init__(self, variable: Variable, grams: Sequence[Gram | None]) -> None:
        super().__init__(variable, grams)
        self.factorises = EXACT_CG < self.space.size <= _SMALL
        known = [gram for gram in grams if gram is not None and gram.kind != "dense"]
        self.basis, self.inverted = None, False
        self.last: tuple[Tensor, list[Tensor], int] | None = None
        if len(known) == len(grams):
            # A transform's eigenvalues vary the most, so the others are replaced by their means.
            best = max(
                known, key=lambda g: (g.kind not in ("scalar", "pixel"), g.kind != "scalar", g.ndim)
            )
            self.basis = Basis(best.kind, best.ndim)
        self.name = "CG" if self.basis is None else "preconditioned CG"

    def _dense_inverse(self, parameters: SubproblemParameters) -> Tensor:
        """`(N, size, size)`, from the system's columns."""
        shape, size = self.space.shape, self.space.size
        eye = torch.eye(size, dtype=self.space.dtype, device=self.space.device)
        with torch.no_grad():
            columns = [self._system(parameters, e.view(shape[1:]).expand(shape)) for e in eye]
        matrix = torch.stack([column.flatten(1) for column in columns], 2)
        # Directions that rounding hides are left out, as CG itself would leave them.
        return torch.linalg.pinv(
            matrix.nan_to_num(), rtol=torch.finfo(self.space.real).eps * 10, hermitian=True
        )

    def factor(self, parameters: SubproblemParameters) -> Any:
        # Once a small system needs this many steps, its inverse is the cheaper preconditioner.
        costly = (
            parameters.inner_iterations is not None and parameters.max_inner_iterations >= _COSTLY
        )
        self.inverted |= costly and self.factorises
        if self.inverted:
            return parameters, self._dense_inverse(parameters)
        if self.basis is None:
            return parameters, None
        terms = self._weighted_grams(parameters, self.grams)
        values = total([self.basis.eigenvalues(gram, self.space) for gram in terms]).detach()
        if self.basis.kind != "coupled":  # a preconditioner must not be singular
            peak = per_sample(values.reshape(values.shape[0], -1).amax(1), values.ndim)
            values = torch.where(values > 0, values, peak)
        return parameters, spectral_inverse(self.basis, values)

    def _operators(self, factors: Any) -> tuple[Operator, Operator]:
        """The system and its preconditioner."""
        (parameters, gain), basis = factors, self.basis

        def precondition(v: Tensor) -> Tensor:
            if self.inverted:
                return (gain @ v.flatten(1)[..., None]).view(v.shape)
            if basis is None:
                return v
            return basis.synthesise(spectral_multiply(basis, gain, basis.analyse(v)), self.space)

        return lambda v: self._system(parameters, v), precondition

    def inverse(self, parameters: SubproblemParameters, right: Tensor) -> Tensor:
        steps = min(self.space.size + 2, _INVERSE_STEPS + 2**16 // self.space.size)
        return conjugate_gradients(
            *self._operators(self.factor(parameters)), right, min(steps, 100)
        )

    def _gradient(
        self, parameters: SubproblemParameters, request: Request, v: Tensor, images: list[Tensor]
    ) -> Tensor:
        """That of the subproblem at `v`, whose `images` under the blocks' maps are known."""
        misses = [image - t for image, t in zip(images, request.targets, strict=True)]
        moved = v - request.centre if self.proximal else v
        gradient = self._right_side(parameters, Request(misses, moved, v))
        if self.quadratic is not None:
            gradient = gradient + self.quadratic.hessian(v)
        return gradient if self.pull is None else gradient - self.pull

    def _descent(
        self, parameters: SubproblemParameters, precondition: Operator, request: Request
    ) -> tuple[Tensor, list[Tensor]]:
        """CG from the last point. It carries the images along, which saves three of the maps'
        applications in each solve."""
        point, maps, own = (
            request.previous.detach(),
            self.variable.maps,
            parameters.inner_iterations,
        )
        images, age = self._images(request.previous)
        residual = -self._gradient(parameters, request, point, images)
        direction = precondition(residual)
        size = dot(residual, direction)
        rounding, steps = torch.finfo(size.dtype).eps ** 2 * size, parameters.max_inner_iterations
        for step in range(steps := min(steps, 3) if self.inverted else steps):
            moves, rest = [linear(direction) for linear in maps], []
            if self.proximal:
                rest.append(self._scaled(parameters.damping, self.metric(parameters, direction)))
            rest += [] if self.quadratic is None else [self.quadratic.hessian(direction)]
            terms = [p * dot(x, x) for p, x in zip(parameters.penalties, moves, strict=True)]
            active = size > rounding if own is None else (size > rounding) & (step < own)
            length = active * ratio(size, total(terms + [dot(direction, x) for x in rest]))
            point, *images = (
                torch.addcmul(x, per_sample(length, x.ndim), move)
                for x, move in zip([point, *images], [direction, *moves], strict=True)
            )
            if step + 1 < steps:
                rows = zip(parameters.penalties, maps, moves, strict=True)
                product = total(
                    [self._scaled(p, linear.transposed(x)) for p, linear, x in rows] + rest
                )
                residual = residual - self._scaled(length, product)
                preconditioned, previous = precondition(residual), size
                size = dot(residual, preconditioned)
                direction = preconditioned + self._scaled(active * ratio(size, previous), direction)
        self.last = (point, images, age + 1) if age < _CARRIED and not is_traced() else None
        return point, images

    def _images(self, point: Tensor) -> tuple[list[Tensor], int]:
        """Those of the last solve if it ended here, and for how many solves they were carried."""
        last, self.last = self.last, None
        if last is not None and last[0] is point:
            return last[1:]
        return [linear(point.detach()) for linear in self.variable.maps], 0

    def solve(self, factors: Any, request: Request) -> Minimiser:
        parameters, (system, precondition) = factors[0], self._operators(factors)

        def invert(v: Tensor) -> Tensor:
            steps = max(parameters.max_inner_iterations, _LEAST_BACKWARD_STEPS)
            return conjugate_gradients(system, precondition, v, steps)

        with torch.no_grad():
            point, images = self._descent(parameters, precondition, request)
        if not torch.is_grad_enabled():
            gradient = partial(self._gradient, parameters, request, point, images)
            return self._minimiser(point, request, gradient, images)
        right = self._system_right_side(parameters, request)
        error = self._system_once(parameters, point) - right
        tracked = error.requires_grad or is_transformed()
        corrected = point - _InverseInBackward.apply(error, invert) if tracked else point
        return self._minimiser(corrected, request, lambda: error)


class ProximalGradient(Subproblem):
    """For a prox with a general H or G. One step is exact if that leaves a multiple of I."""

    name = "proximal gradient"
    iterative = True

    def factor(self, parameters: SubproblemParameters) -> Any:
        # An estimate from below is safe: the iteration converges for steps up to twice as long.
        with torch.no_grad():
            curvature = largest_eigenvalue(lambda v: self._hessian(parameters, v), self.space)
        return parameters, per_sample(1 / curvature, self.space.ndim)

    def solve(self, factors: Any, request: Request) -> Minimiser:
        parameters, step = factors
        prox, right = self.variable.function.prox, self._right_side(parameters, request)
        assert prox is not None
        point = trial = request.previous
        for count in range(parameters.max_inner_iterations):
            proposed = point - step * (self._hessian(parameters, point) - right)
            if parameters.inner_iterations is not None:
                proposed = torch.where(
                    per_sample(count < parameters.inner_iterations, point.ndim), proposed, trial
                )
            trial = proposed
            point = prox(trial, step)

        def error() -> Tensor:
            return (trial - point) / step + self._hessian(parameters, point) - right

        return self._minimiser(point, request, error)
