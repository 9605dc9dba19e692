"""A layer that solves a regularised inverse problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Unpack

import torch
from torch import Tensor, nn

from .._checks import require_finite
from .._tensors import plain
from ..ops.adapters import as_operator
from ..ops.base import require_match
from ..ops.linear_map import LinearMap
from ..ops.matrix import Matrix
from ..ops.space import Context, Override, Space
from ..prox.base import Prox, as_prox
from ..prox.fidelities import Fidelity, LeastSquares
from ..solver.iteration.loop import solve, solve_for_point
from ..solver.options import Options, SolverOptions, require_known
from ..solver.problem import Problem, Start
from ..solver.solution import Solution, unpacked
from ..solver.statement import (
    Script,
    Statement,
    bind_start,
    call_context,
    fitted,
    full_precision,
    overrides_by_name,
    start_parts,
)
from .equilibration import Units
from .splitting import split


class Reconstruction(nn.Module):
    """Minimise fidelity(Ax, b) + Σ priors(x), for each sample of a batch of measurements b.

    `operator` is A: one of `ops`, or anything that `ops.as_operator` takes. `prior` is a prox or a
    list of them. `fidelity` is `LeastSquares()` by default; it may be `Poisson()`, `Equality()`, or
    any other prox, such as `L1()`, `Huber` or `L2Ball`, which then applies to Ax − b. The options
    are `DRADMM`'s, with `rtol=1e-3`.

    >>> layer = dr.Reconstruction(dr.ops.Blur(dr.kernels.gaussian(1.0)), dr.prox.TV(0.01))
    >>> blurred = torch.rand(2, 1, 32, 32, requires_grad=True)
    >>> layer(blurred).square().sum().backward()
    >>> blurred.grad.shape
    torch.Size([2, 1, 32, 32])
    """

    _script: Script | None = None

    def __init__(
        self, operator: Any, prior: Any, *, fidelity: Any = None, **options: Unpack[SolverOptions]
    ) -> None:
        super().__init__()
        require_known(Reconstruction, options)
        priors = prior if isinstance(prior, tuple | list | nn.ModuleList) else [prior]
        if not priors:
            raise ValueError("Reconstruction needs at least one prior, such as prox.TV(0.01).")
        self.operator = as_operator(operator)
        self.priors = nn.ModuleList(as_prox(each) for each in priors)
        self.fidelity = LeastSquares() if fidelity is None else as_prox(fidelity)
        if isinstance(fidelity, Fidelity) and not (
            fidelity.operator is None and fidelity.data is None
        ):
            raise ValueError(
                "Reconstruction supplies the fidelity's operator and data; leave them out, "
                "as in prox.LeastSquares(weight=w)."
            )
        self.options = Options(1e-3, **options)

    def forward(
        self, b: Tensor, init: Any = None, *, kernel: Any = None, weight: Any = None, **tensors: Any
    ) -> Tensor:
        """The reconstruction of `b`, `(N, ...)`. The arguments are those of `solve`."""
        if getattr(self.solve, "__func__", None) is not Reconstruction.solve:  # it was overridden
            return self.solve(b, init, kernel=kernel, weight=weight, **tensors).s
        statement, units, image_in = self._stated(b, init, self._overrides(kernel, weight, tensors))
        s = solve_for_point(statement, self.options)
        return image_in(s if units is None else s / units.e)

    def solve(
        self, b: Tensor, init: Any = None, *, kernel: Any = None, weight: Any = None, **tensors: Any
    ) -> Solution:
        """Reconstruct `b`, `(N, ...)`; the result is the solution's `s`.

        `init` is a guess of the result, an earlier `Solution`, or (s, y, x). For this call only,
        `kernel` replaces that of the operator's `Blur`, and `weight` that of the prior; with
        several priors it is a list, with None for those that keep theirs. Any other tensor of a
        part is replaced by its name, as in `mask=`, `sensitivities=` or `delta=`. Where parts share
        a name, give its key in the state dict: `**{"fidelity.weight": w}`.
        """
        statement, units, image_in = self._stated(b, init, self._overrides(kernel, weight, tensors))
        solution = solve(statement, self.options)
        solution = solution if units is None else units.undo(solution)
        return replace(solution, s=image_in(solution.s))

    def _overrides(self, kernel: Any, weight: Any, tensors: dict[str, Any]) -> list[Override]:
        found = overrides_by_name(self.operator, {"kernel": kernel})
        if weight is not None:
            weights = weight if len(self.priors) > 1 else [weight]
            if not isinstance(weights, tuple | list) or len(weights) != len(self.priors):
                raise ValueError(
                    f"weight must be a list with one entry for each of {len(self.priors)} priors."
                )
            for prior, each in zip(self.priors, weights, strict=True):
                found += overrides_by_name(prior, {"weight": each})
        return found + overrides_by_name(self, tensors)

    def _stated(
        self, b: Tensor, init: Any, overrides: Sequence[Override]
    ) -> tuple[Statement, Units | None, Callable[[Tensor], Tensor]]:
        """The solver's problem, its units, and what takes the image from among the fields of s."""
        b = plain(full_precision(b))
        Space.of(b, name="The measurement")
        require_finite(b, "The measurement", self.options.unroll is None)
        guess = init if isinstance(init, Tensor) else None
        parts = start_parts(None if guess is not None else init)
        priors = [prior for prior in self.priors if isinstance(prior, Prox)]
        shapes: list[tuple[int, ...]] = []

        def bound(context: Context) -> tuple[Space, LinearMap]:
            measured = Space.of(b, context)
            domain = (
                self.operator._domain(measured)
                if guess is None
                else Space.of(guess, context, "init")
            )
            forward = self.operator._bind(domain)
            require_match(forward.codomain, measured, "The operator's output", "the measurement")
            return measured, forward

        units = None
        if self.options.is_automatic and any(isinstance(m, Matrix) for m in self.modules()):
            with torch.no_grad():
                units = Units.of(bound(call_context(b, overrides))[1], priors)

        def build(context: Context) -> tuple[Problem, Start | None]:
            measured, forward = bound(context)
            shapes.append(forward.domain.shape)
            data = measured.rows(b, "The measurement")
            problem = split(forward, data, self.fidelity, priors, units)
            if guess is not None:
                image = guess if units is None else guess * units.e
                return problem, _start_from(problem, fitted(image, forward.domain, "init"))
            scaled = init if units is None or init is None else units.start(parts, problem.owners)
            return problem, bind_start(problem, scaled)

        inputs = [b, guess, parts, [tensor for _, _, tensor in overrides]]
        statement = Statement(build, [self], b, b.shape[0], inputs, init, overrides, self._script)
        return statement, units, lambda s: s[:, :, 0] if s.ndim > len(shapes[0]) else s


def own_copy(layer: Reconstruction, solution: Solution, prior: Prox) -> Tensor:
    """The output of that prior's prox: a copy of the image with its exact zeros or bounds."""
    number = next(index for index, each in enumerate(layer.priors) if each is prior)
    return unpacked(solution.y)[solution._owners.index(number)]


def _start_from(problem: Problem, image: Tensor) -> Start:
    """The start at which every block agrees with `image`."""
    s = image
    if problem.s.space.ndim > image.ndim:
        s = torch.stack([image] + [torch.zeros_like(image)] * (problem.s.space.shape[2] - 1), 2)
    return problem.start(s, [linear(s) for linear in problem.s.variable.maps])
