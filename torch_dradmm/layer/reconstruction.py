"""A layer that solves a regularised inverse problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, Unpack

import torch
from torch import Tensor, nn

from .._checks import require_choice
from .._tensors import map_tensors
from ..ops.adapters import as_operator, operator_for_call
from ..ops.base import LinearOperator, Stack, Structured
from ..ops.matrix import Matrix
from ..ops.space import Context, Override
from ..prox.adapters import as_prior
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
    overrides_by_name,
    start_parts,
)
from .equilibration import Units
from .first_estimate import start_from, with_first_estimate
from .measured import Measured
from .splitting import split

_STARTS = ("zero", "data")  # in the order of a state dict's versions


class Reconstruction(nn.Module):
    """Minimise fidelity(Ax, b) + Σ priors(x), for each sample of a batch of measurements b.

    A call maps b, `(N, ...)`, to x, `(N, ...)` in the operator's input shape. Gradients flow to b
    and to every tensor of the operator, the priors and the fidelity. `solve` also returns the
    certificate.

    Args:
        operator: A: one of `ops`, anything that `ops.as_operator` takes, or None if each call
            brings its own. A `Stack` takes a list of measurements, one for each of its parts.
        prior: A prox or a DeepInverse prior, or a list of them.
        fidelity: `LeastSquares()` by default. It may be `Poisson()`, `Equality()`, or any other
            prox, such as `L1()`, `Huber` or `L2Ball`, which then applies to Ax − b.
        start: For `unroll=K`. With `"data"` the steps begin at a rough reconstruction, and end with
            the output of a `Denoiser`. With `"zero"` they are the first K of a solve to tolerance.
        options: The options of `DRADMM`, with `rtol=1e-3`.

    >>> layer = dr.Reconstruction(dr.ops.Blur(dr.kernels.gaussian(1.0)), dr.prox.TV(0.01))
    >>> blurred = torch.rand(2, 1, 32, 32, requires_grad=True)
    >>> layer(blurred).square().sum().backward()
    >>> blurred.grad.shape
    torch.Size([2, 1, 32, 32])
    """

    _script: Script | None = None
    _shows_iterates = True
    start = "zero"  # the default for pickles from before this attribute existed

    def __init__(
        self,
        operator: Any,
        prior: Any,
        *,
        fidelity: Any = None,
        start: Literal["data", "zero"] = "data",
        **options: Unpack[SolverOptions],
    ) -> None:
        super().__init__()
        require_known(Reconstruction, options)
        require_choice(start, "start", _STARTS)
        priors = prior if isinstance(prior, tuple | list | nn.ModuleList) else [prior]
        if not priors:
            raise ValueError("Reconstruction needs at least one prior, such as prox.TV(0.01).")
        self.operator = None if operator is None else as_operator(operator)
        self.priors = nn.ModuleList(as_prior(each) for each in priors)
        self.fidelity = LeastSquares() if fidelity is None else as_prox(fidelity)
        if isinstance(fidelity, Fidelity) and not (
            fidelity.operator is None and fidelity.data is None
        ):
            raise ValueError(
                "Reconstruction supplies the fidelity's operator and data; leave them out, "
                "as in prox.LeastSquares(weight=w)."
            )
        self.start, self.options = start, Options(1e-3, **options)

    @property
    def _version(self) -> int:  # type: ignore[override]
        """The version in a state dict records the start, for which its weights were trained."""
        return _STARTS.index(self.start) + 1

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, local_metadata: Any, *arguments: Any
    ) -> None:
        if "version" in local_metadata:
            self.start = _STARTS[local_metadata["version"] - 1]
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *arguments)

    def forward(
        self, b: Any, init: Any = None, *, kernel: Any = None, weight: Any = None, **tensors: Any
    ) -> Tensor:
        """The reconstruction of `b`, `(N, ...)`. The arguments are those of `solve`."""
        statement, units, image_in = self._stated(b, init, kernel, weight, tensors)
        s = solve_for_point(statement, self.options)
        return image_in(s if units is None else s / units.e)

    def solve(
        self, b: Any, init: Any = None, *, kernel: Any = None, weight: Any = None, **tensors: Any
    ) -> Solution:
        """Reconstruct `b`, `(N, ...)`; the result is the solution's `s`.

        Every further argument holds for this call only.

        Args:
            b: The measurement; for a `Stack`, a list with one for each of its parts.
            init: A start: a guess of the result, an earlier `Solution`, or (s, y, x). Or else an
                operator or a physics, which replaces the layer's. To give both, name the latter
                `operator=`.
            kernel: Replaces that of the operator's `Blur`.
            weight: Replaces that of the prior. With several priors it is a list, with None for
                those that keep theirs.
            tensors: Any other tensor of a part, by its name, as in `mask=`, `sensitivities=` or
                `delta=`. Where parts share a name, give its key in the state dict:
                `**{"fidelity.weight": w}`. `beta=` is a number, `(N,)`, `(N, steps)`,
                `(N, blocks)` or `(N, steps, blocks)`, where any length may be 1.
        """
        statement, units, image_in = self._stated(b, init, kernel, weight, tensors)
        solution = solve(statement, self.options)
        solution = solution if units is None else units.undo(solution)
        iterates = map_tensors(image_in, solution.iterates)
        return replace(solution, s=image_in(solution.s), iterates=iterates)

    def _operator_and_start(self, init: Any, named: Any) -> tuple[LinearOperator, Any]:
        if callable(init) or hasattr(init, "matvec"):
            if named is not None:
                raise TypeError("The operator is given twice; the second argument is then a start.")
            init, named = None, init
        operator = self.operator if named is None else operator_for_call(named)
        if operator is None:
            raise TypeError("This layer has no operator of its own; call it as layer(b, operator).")
        return operator, init

    def _overrides(
        self, operator: LinearOperator, kernel: Any, weight: Any, tensors: dict[str, Any]
    ) -> list[Override]:
        found = overrides_by_name(operator, {"kernel": kernel})
        if weight is not None:
            weights = weight if len(self.priors) > 1 else [weight]
            if not isinstance(weights, tuple | list) or len(weights) != len(self.priors):
                raise ValueError(
                    f"weight must be a list with one entry for each of {len(self.priors)} priors."
                )
            for prior, each in zip(self.priors, weights, strict=True):
                found += overrides_by_name(prior, {"weight": each})
        return found + overrides_by_name(self, tensors, operator=operator)

    def _stated(
        self, given: Any, init: Any, kernel: Any, weight: Any, tensors: dict[str, Any]
    ) -> tuple[Statement, Units | None, Callable[[Tensor], Tensor]]:
        """The solver's problem, the units of its variable, and a function that takes the image from
        s.
        """
        operator, init = self._operator_and_start(init, tensors.pop("operator", None))
        overrides, options = self._overrides(operator, kernel, weight, tensors), self.options
        measured = Measured.of(operator, given, options.unroll is None)
        b, guess = measured.values, init if isinstance(init, Tensor) else None
        parts = start_parts(None if guess is not None else init)
        priors = [prior for prior in self.priors if isinstance(prior, Prox)]
        in_few_steps = options.unroll is not None and self.start == "data"
        shapes: list[tuple[int, ...]] = []

        units = None
        if options.is_automatic(overrides) and any(map(_may_be_uneven, operator.modules())):
            with torch.no_grad():
                units = Units.of(measured.bound(call_context(b, overrides), guess), priors)

        def build(context: Context) -> tuple[Problem, Start | None]:
            forward = measured.bound(context, guess)
            shapes.append(forward.domain.shape)
            data = forward.codomain.rows(b, "The measurement")
            problem = split(forward, data, self.fidelity, priors, units, in_few_steps)
            if guess is not None:
                image = guess if units is None else guess * units.e
                return problem, start_from(problem, fitted(image, forward.domain, "init"))
            if init is None and options.unroll is None and problem.functions[0].bounds_misfit:
                # From zero, the first steps would mislead the choice of β.
                return problem, start_from(problem, data)
            if init is None and in_few_steps:
                return with_first_estimate(problem, forward, data), None
            if init is None:
                return problem, None
            scaled = init if units is None else units.start(parts, problem.owners)
            return problem, bind_start(problem, scaled)

        # The compiler cannot look into a module that the traced code has just made.
        is_hidden = torch.compiler.is_compiling() and operator is not self.operator
        statement = Statement(
            build,
            [self.priors, self.fidelity] if is_hidden else [operator, self.priors, self.fidelity],
            b,
            b.shape[0],
            [b, guess, parts, [tensor for _, _, tensor in overrides]],
            init,
            overrides,
            self._script,
            shows_iterates=self._shows_iterates,
            has_hidden_parts=is_hidden,
        )
        return statement, units, lambda s: s[:, :, 0] if s.ndim > len(shapes[0]) else s


def _may_be_uneven(module: nn.Module) -> bool:
    """Whether `module` is a matrix or a user's operator, whose columns may differ in norm."""
    is_own = isinstance(module, LinearOperator) and not isinstance(module, (Structured, Stack))
    return is_own or isinstance(module, Matrix)


class InnerReconstruction(Reconstruction):
    """The layer inside a recipe or a trained prior.

    These were tuned for steps that start at zero.
    """

    _shows_iterates = False

    def __init__(self, operator: Any, prior: Any, **options: Any) -> None:
        super().__init__(operator, prior, start="zero", **options)


def own_copy(layer: Reconstruction, solution: Solution, prior: Prox) -> Tensor:
    """The block of y that is the output of `prior`'s prox, and so has its exact zeros or bounds."""
    number = next(index for index, each in enumerate(layer.priors) if each is prior)
    return unpacked(solution.y)[solution._owners.index(number)]
