"""The paper's problem as a module."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import torch
from torch import Tensor, nn

from .._checks import require, require_finite
from .._tensors import map_tensors, per_sample, squared_norm, tensors_of
from ..ops.adapters import as_operator
from ..ops.base import Identity, LinearOperator, blocks_of, require_match
from ..ops.linear_map import LinearMap, largest_eigenvalue, negated
from ..ops.matrix import Matrix
from ..ops.space import Context, Space
from ..prox.adapters import as_prior
from ..prox.base import Prox
from ..prox.function import Function
from .copied import CopyOfS
from .iteration.loop import solve
from .options import Options, SolverOptions, require_known
from .problem import Problem, Start
from .solution import Solution, unpacked
from .statement import (
    Statement,
    bind_start,
    call_context,
    fitted,
    full_precision,
    overrides_by_name,
    start_parts,
)
from .subproblems import Variable, choose
from .units import ConstraintUnits

_LINEARIZED = "linearized"


class DRADMM(nn.Module):
    """Minimise f(y) + g(s) subject to Cy + Ds = c, for each sample of a batch.

    A call takes c, `(N, ...)`, and returns a `Solution` with s, y, the multiplier x and a
    certificate.

    Args:
        f: A prox, or None for zero. If `D` is a `Stack`, it may be a list with one for each block.
        g: A prox, or None for zero.
        C: An operator, a matrix or a linear function; by default −I.
        D: The same, by default I. With a `Stack`, c and y are tuples of blocks.
        H: The weight of the proximal term on s: a number, a positive semidefinite operator,
            `"linearized"` (H = β‖D‖²·I − βD*D), or None, which is zero unless the subproblem needs
            linearising.
        G: The same for y.
        options: The keywords in the table.

    | option | meaning |
    |---|---|
    | `tol` | the tolerance ρ on the residual |
    | `rtol` | ρ as a share of the first residual (1e-4); the gap must also be below 4·rtol |
    | `max_iter` | 10,000; reaching it gives `converged=False` and a `ConvergenceWarning` |
    | `unroll` | take exactly this many steps, without waiting for the device |
    | `beta` | the penalty, or one for each block; None chooses and adapts it |
    | `theta` | the dual step, in (0, 1.618); giving it switches over-relaxation off |
    | `relaxation` | over-relaxation, in (0, 2); by default 1.8 |
    | `schedule` | `"adaptive"`, `"paper"`, `"none"` or a `Schedule` |
    | `backward` | `"implicit"`, `"unrolled"` or `"checkpoint"` |
    | `backward_rtol` | the tolerance of the implicit pass |
    | `learn` | which of `"beta"`, `"theta"`, `"mu"` and f's `"weight"` are trained for each step |
    | `compile` | take the steps through `torch.compile`, in place of the fused kernels |
    | `history`, `progress` | keep the residuals of each stopping test; show a progress bar |
    | `callback` | gets a `Solution` at each stopping test, and may return True to stop |

    >>> fit = dr.prox.LeastSquares(dr.ops.Matrix(torch.eye(2)), torch.tensor([2.0, 0.1]))
    >>> lasso = dr.DRADMM(f=dr.prox.L1(0.5), g=fit, C=-dr.ops.Identity(), D=dr.ops.Identity())
    >>> lasso(torch.zeros(1, 2)).y.round(decimals=2)
    tensor([[1.5000, 0.0000]])
    """

    def __init__(
        self,
        f: Any,
        g: Any,
        C: Any = None,
        D: Any = None,
        H: Any = None,
        G: Any = None,
        **options: Unpack[SolverOptions],
    ) -> None:
        super().__init__()
        require_known(DRADMM, options)
        self.f = nn.ModuleList(map(as_prior, f)) if isinstance(f, tuple | list) else _optional(f)
        self.g = _optional(g)
        self.C = -Identity() if C is None else as_operator(C)
        self.D = Identity() if D is None else as_operator(D)
        self.H, self.G = _metric(H, "H"), _metric(G, "G")
        self.options = Options(1e-4, **options)
        blocks, of_y = len(blocks_of(self.D)), len(blocks_of(self.C))
        separable = isinstance(self.f, nn.ModuleList)
        if (separable and len(f) != blocks) or of_y not in (
            (1, blocks) if separable else (blocks,)
        ):
            raise ValueError(
                f"D has {blocks} blocks, so f must be a list of {blocks} functions, "
                f"or C a Stack of {blocks} operators."
            )

    def forward(
        self, c: Tensor | Sequence[Tensor] | None = None, init: Any = None, **tensors: Any
    ) -> Solution:
        """Solve for `c`, `(N, ...)`, from zero or from `init`: (s, y, x) or an earlier `Solution`.

        Without `c` it is zero, and the shapes come from `init` or from the data in `g`. Further
        keywords replace the parts' tensors for this call, as in `Reconstruction.solve`.
        """
        overrides = overrides_by_name(self, tensors)
        sides: list[Any] = map_tensors(
            full_precision, [None] * len(blocks_of(self.D)) if c is None else unpacked(c)
        )
        if len(sides) != len(blocks_of(self.D)):
            raise ValueError(f"c has {len(sides)} blocks but D has {len(blocks_of(self.D))}.")
        for side in sides if c is not None else ():
            Space.of(side, name="c")
            require_finite(side, "c", self.options.unroll is None)
        s, y, x = start_parts(init)
        given = [tensor for tensor in tensors_of([sides, s, y, x]) if tensor.ndim > 1]
        example = None if self.g is None else self.g._example(overrides)
        if c is None and not _is_batch(s) and example is None:
            raise ValueError("The shapes are unknown; pass c, such as zeros shaped like D(s).")
        batch = max([tensor.shape[0] for tensor in given] + [example.shape[0] if example else 1])

        def bound(context: Context) -> tuple[list[Variable], list[Tensor | None]]:
            return self._variables(context, sides, s, y, example)

        def build(context: Context) -> tuple[Problem, Start | None]:
            variables, right = bound(context)
            if units is not None:
                *variables, right[0] = units.applied(variables[0], variables[1], right[0])
            elif copy is not None:
                variables, right = copy.applied(variables, right)
            problem, start = self._problem(variables, right), init
            if init and units is not None:
                start = units.start(s, y, x)
            elif init and copy is not None:
                # A solution's own multiplier balances exactly, unlike that of its iterate.
                balanced = init.x if isinstance(init, Solution) else x
                start = copy.start(s, y, balanced, len(problem.y) - 1)
            return problem, bind_start(problem, start)

        like = (
            given[0] if given or example is None else example.like((1, *example.shape[1:])).zeros()
        )
        inputs = [sides, s, y, x, [tensor for _, _, tensor in overrides]]
        units, copy = None, None
        plain = self.options.is_automatic(overrides) and self.H is None and self.G is None
        if plain and any(isinstance(m, Matrix) for m in self.modules()):
            with torch.no_grad():
                variables = bound(replace(call_context(like, overrides), batch=batch))[0]
                units = ConstraintUnits.of(*variables) if len(sides) == 1 else None
                copy = CopyOfS.of(variables[0])
        statement = Statement(build, [self], like, batch, inputs, init, overrides)
        solution, restated = solve(statement, self.options), units or copy
        return solution if restated is None else restated.undo(solution)

    def _problem(self, variables: Sequence[Variable], c: Sequence[Tensor | None]) -> Problem:
        s, *others = variables
        y = [choose(each, linearize=isinstance(self.G, str)) for each in others]
        return Problem(choose(s, linearize=isinstance(self.H, str)), y, c, [None] * len(y))

    def _variables(
        self, context: Context, c: list[Any], s: Any, y: Any, example: Space | None
    ) -> tuple[list[Variable], list[Tensor | None]]:
        """The variables s and each y, and the blocks of c."""
        D, C = blocks_of(self.D), blocks_of(self.C)
        if _is_batch(s):
            space = Space.of(s, context, "The start's s")
        elif c[0] is None:
            assert example is not None
            rows = context.batch if context.samples is None else len(context.samples)
            space = Space((rows, *example.shape[1:]), example.dtype, example.device, context)
        else:
            space = _domain(D[0], Space.of(c[0], context), example)
        maps = [block._bind(space) for block in D]
        for linear, side in zip(maps, c, strict=True):
            if side is not None:
                require_match(linear.codomain, Space.of(side, context), "Ds", "c")
        indices = list(range(len(D)))
        groups: list[tuple[Any, list[LinearOperator], list[int]]]
        if isinstance(self.f, nn.ModuleList):
            groups = [(f, [C[i % len(C)]], [i]) for i, f in enumerate(self.f)]
        else:
            groups = [(self.f, C, indices)]
        starts: list[Any] = [*([] if y is None else unpacked(y)), *[None] * len(groups)]
        starts = starts[: len(groups)]
        parts = []
        for (f, operators, own), start in zip(groups, starts, strict=True):
            if _is_batch(start):
                domain = Space.of(start, context, "The start's y")
            else:
                domain = _domain(
                    operators[0],
                    maps[own[0]].codomain,
                    None if f is None else f._example(context.overrides),
                )
            negatives = [negated(operator._bind(domain)) for operator in operators]
            for linear, i in zip(negatives, own, strict=True):
                require_match(linear.codomain, maps[i].codomain, "Cy", "Ds")
            parts.append(_variable(f, negatives, own, self.G, "G"))
        sides = [
            None if x is None else fitted(x, m.codomain, "c") for x, m in zip(c, maps, strict=True)
        ]
        return [_variable(self.g, maps, indices, self.H, "H"), *parts], sides


def _is_batch(x: Any) -> bool:
    return isinstance(x, Tensor) and x.ndim > 1


def _domain(operator: LinearOperator, codomain: Space, example: Space | None) -> Space:
    """The space of a variable. Its function's data decide where the operator can only guess."""
    space = operator._domain(codomain)
    if example is not None and not operator.samplewise and example.ndim == space.ndim:
        return space.like((space.shape[0], *example.shape[1:]))
    return space


def _optional(function: Any) -> Prox | None:
    return None if function is None else as_prior(function)


def _metric(value: Any, name: str) -> Any:
    if isinstance(value, str):
        if value != _LINEARIZED:
            raise ValueError(f'{name} must be a number, an operator, None or "{_LINEARIZED}".')
        return value
    if isinstance(value, int | float):
        if not 0 <= value < float("inf"):
            raise ValueError(f"{name} must be positive semidefinite, not {value}.")
        return value * Identity() if value else None
    if isinstance(value, Tensor) and value.ndim == 0:
        return Identity() * value
    return None if value is None else as_operator(value)


def _variable(
    function: Any, maps: list[LinearMap], blocks: list[int], metric: Any, name: str
) -> Variable:
    space = maps[0].domain
    bound = Function() if function is None else function._bind(space)
    linear = metric._bind(space) if isinstance(metric, LinearOperator) else None
    if linear is not None:
        require_match(linear.codomain, space, f"The output of {name}", "its input")
        _require_semidefinite(linear, name)
    return Variable(bound, maps, blocks, linear)


@torch.no_grad()
def _require_semidefinite(linear: LinearMap, name: str) -> None:
    """Refuse an indefinite P. Power iteration on ‖P‖ − P finds its most negative direction."""
    space, message = linear.domain, f"{name} must be self-adjoint and positive semidefinite."
    if linear.scale is not None:
        return require(space.full(linear.scale) >= 0, message, space.context.wait)
    probe, size = space.probe(), linear.squared_norm().sqrt()
    skew = squared_norm(linear(probe) - linear.transposed(probe)) / squared_norm(probe)
    flipped = largest_eigenvalue(lambda v: per_sample(size, v.ndim) * v - linear(v), space)
    slack = 1e-3 * size + 1e-6
    return require((skew.sqrt() <= slack) & (flipped <= size + slack), message, space.context.wait)
