"""Linear systems without a common structure, by a set number of conjugate-gradient steps.

The inner loop does not test for convergence, because that would make the host wait for the device.
It reports its error, from which the outer loop sets the number of steps.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._tensors import dot, is_bare, is_traced, is_transformed, per_sample, sample_mean, total
from ...ops.gram import Basis, Gram
from .base import LinearSystem, Minimiser, Request, SubproblemParameters, Variable
from .krylov import Line, Operator, conjugate_gradients, descend
from .solved import derivative_of_solution
from .spectral import spectral_inverse, spectral_multiply

EXACT_CG = 64  # up to this size, CG starts with enough steps to be exact
_CARRIED = 4  # solves, after which the images are computed anew, so that no rounding piles up
_INVERSE_STEPS = 8  # for a large system; on a small one, more cost little


@dataclass(frozen=True, eq=False)
class Preconditioned:
    """The system for one set of parameters."""

    parameters: SubproblemParameters
    system: Operator
    precondition: Operator
    scale: Tensor | float  # roughly the mean eigenvalue of the preconditioned system
    steps: int


class ConjugateGradients(LinearSystem):
    """Warm-started CG, preconditioned where the operators resemble a diagonal structure.

    Autograd sees its steps, so that an unrolled gradient is that of the steps taken.
    """

    iterative = inexact = True

    def __init__(self, variable: Variable, grams: Sequence[Gram | None]) -> None:
        super().__init__(variable, grams)
        if self.quadratic is not None:
            self.quadratic.prepare()
        # Then the system is the fit's plus a multiple of the identity, and has no images to carry.
        self.is_shifted = not self.proximal and all(linear.scale == 1 for linear in variable.maps)
        known = [gram for gram in grams if gram is not None and gram.kind != "dense"]
        self.basis = None
        self.last: tuple[Tensor, list[Tensor], int] | None = None
        # A rough preconditioner first fills what the data leave open with noise, and only later
        # steps take that out again.
        if len(known) == len(grams) and not variable.in_few_steps:
            self.basis = Basis.nearest(known)
        self.name = "CG" if self.basis is None else "preconditioned CG"

    def factor(self, parameters: SubproblemParameters) -> Preconditioned:
        steps, system = parameters.max_inner_iterations, partial(self._system, parameters)
        if self.basis is None:
            return Preconditioned(parameters, system, _unchanged, self._scale(parameters), steps)
        return Preconditioned(parameters, system, self._spectral(parameters), 1.0, steps)

    def _spectral(self, parameters: SubproblemParameters) -> Operator:
        basis, terms = self.basis, self._weighted_grams(parameters, self.grams)
        assert basis is not None
        values = total([basis.eigenvalues(gram, self.space) for gram in terms])
        if basis.kind != "coupled":  # a preconditioner must not be singular
            peak = per_sample(values.reshape(values.shape[0], -1).amax(1), values.ndim)
            values = torch.where(values > 0, values, peak)
        gain = spectral_inverse(basis, values)
        return lambda v: basis.synthesise(
            spectral_multiply(basis, gain, basis.analyse(v)), self.space
        )

    def _scale(self, parameters: SubproblemParameters) -> Tensor:
        pairs = list(zip(parameters.penalties, self.variable.maps, strict=True))
        if self.quadratic is not None:
            pairs.append((sample_mean(self.quadratic.weight), self.quadratic.map))
        return total([factor * linear.mean_eigenvalue() for factor, linear in pairs]).detach()

    def inverse(self, parameters: SubproblemParameters, right: Tensor) -> Tensor:
        steps = min(self.space.size + 2, _INVERSE_STEPS + 2**16 // self.space.size, 100)
        factors = self.factor(parameters)
        return conjugate_gradients(factors.system, factors.precondition, right, steps)

    def _gradient(
        self, parameters: SubproblemParameters, request: Request, v: Tensor, images: list[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The subproblem's gradient at `v`, which has these images, and the energy of its terms."""
        misses = [image - t for image, t in zip(images, request.targets, strict=True)]
        moved = v - request.centre if self.proximal else v
        gradient = self._right_side(parameters, Request(misses, moved, v))
        pairs = zip(parameters.penalties, misses, strict=True)
        energy = total([p.detach() * dot(x.detach(), x.detach()) for p, x in pairs])
        if self.quadratic is None:
            return gradient, energy
        of_fit, energy_of_fit = self.quadratic.gradient(v)
        return gradient + of_fit, energy + energy_of_fit

    def _line(self, parameters: SubproblemParameters, direction: Tensor) -> Line:
        if self.is_shifted:
            assert self.quadratic is not None
            shift = per_sample(total(parameters.penalties), direction.ndim)
            moved = torch.addcmul(self.quadratic.hessian(direction), shift, direction)
            return Line(dot(direction, moved), lambda: moved)
        maps, penalties, rest = self.variable.maps, parameters.penalties, []
        moves = [linear(direction) for linear in maps]
        if self.proximal:
            rest.append(self._scaled(parameters.damping, self.metric(parameters, direction)))
        if self.quadratic is not None:
            rest.append(self.quadratic.hessian(direction))
        terms = [p * dot(x, x) for p, x in zip(penalties, moves, strict=True)]

        def product() -> Tensor:
            rows = zip(penalties, maps, moves, strict=True)
            return total([self._scaled(p, linear.transposed(x)) for p, linear, x in rows] + rest)

        return Line(total(terms + [dot(direction, x) for x in rest]), product, moves)

    def _descent(
        self, factors: Preconditioned, request: Request
    ) -> tuple[Tensor, list[Tensor], Tensor]:
        """Run CG from the last point. Returns the result, its images, and where the system is
        solved.

        Carrying the images along saves three applications of the maps in each solve.
        """
        parameters, start = factors.parameters, request.previous
        images, age = self._images(start)
        gradient, energy = self._gradient(parameters, request, start, images)
        (point, *images), solved = descend(
            partial(self._line, parameters),
            factors.precondition,
            [start] if self.is_shifted else [start, *images],
            -gradient,
            factors.steps,
            energy=factors.scale * energy,
            own_steps=parameters.inner_iterations,
        )
        if self.is_shifted:
            images = [point] * len(self.variable.maps)
        elif age < _CARRIED and not (is_traced() or point.requires_grad):
            self.last = point, images, age + 1
        return point, images, solved

    def _images(self, point: Tensor) -> tuple[list[Tensor], int]:
        """The point's images, carried from the last solve if it ended here, and their age."""
        last = self.last
        if last is not None:
            self.last = None
        if last is not None and last[0] is point:
            return last[1:]
        return [linear(point) for linear in self.variable.maps], 0

    def solve(self, factors: Any, request: Request) -> Minimiser:
        point, images, solved = self._descent(factors, request)
        tracked = point.requires_grad or is_transformed()
        if tracked and not (is_bare(solved) and not solved.any()):
            # Once CG has ended, its steps no longer say what it would do with a changed system.
            exact = self.differentiated(
                factors, request, point, partial(_warm_inverse, factors), request.previous
            )
            everywhere = is_bare(solved) and solved.all()
            point = (
                exact if everywhere else torch.where(per_sample(solved, point.ndim), exact, point)
            )
            images = [linear(point) for linear in self.variable.maps]

        def error() -> Tensor:
            return self._gradient(factors.parameters, request, point, images)[0]

        return self._minimiser(point, request, error, images)

    def differentiated(
        self,
        factors: Preconditioned,
        request: Request,
        point: Tensor,
        invert: Operator,
        start: Tensor | None = None,
    ) -> Tensor:
        """`point`, with the derivative of the system's exact solution, by `invert`.

        With `start`, `invert` only has to correct the derivative of that.
        """
        parameters, point = factors.parameters, point.detach()
        defect = self._system_right_side(parameters, request) - self._system_once(parameters, point)
        return point + derivative_of_solution(defect, start, factors.system, invert)


def _unchanged(v: Tensor) -> Tensor:
    return v


def _warm_inverse(factors: Preconditioned, right: Tensor) -> Tensor:
    return conjugate_gradients(factors.system, factors.precondition, right, factors.steps)
