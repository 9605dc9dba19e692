"""What a solve returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._diagnostics import Diagnostic, emit

# A tensor, or a tuple of tensors where the constraint has several blocks.
Blocks = Any

STATUSES = (
    "running",
    "converged",
    "max_iter",
    "precision",
    "diverged",
    "stopped",
    "unrolled",
    "infeasible",
    "unbounded",
)
ADVICE = {
    "max_iter": "max_iter was reached. Raise it or loosen the tolerance; if primal_residual has "
    "stopped falling, the constraints may be infeasible.",
    "infeasible": "the problem is infeasible: no point meets all its constraints. Loosen one; "
    "certificate.p shows where they are apart.",
    "unbounded": "the problem is unbounded: its objective falls without end along the solution's "
    "ray. Add a constraint or a prior that grows in that direction.",
    "precision": "the tolerance is below what this dtype can resolve. Loosen it, subtract any "
    "large offset from the data, or use float64.",
    "diverged": "the iterates became NaN or Inf. Check your own prox or operator, or rescale "
    "data that overflow this dtype.",
}


class ConvergenceWarning(UserWarning):
    """Warns that a solve, or its implicit backward pass, ended before it reached its tolerance.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", dr.ConvergenceWarning)  # make it an exception
    """


def warn_unconverged(finding: str, remedy: str) -> None:
    emit([Diagnostic("convergence", finding, remedy)], category=ConvergenceWarning)


@dataclass(frozen=True, eq=False)
class Certificate:
    """The vectors of the paper's main theorem, each with a row for each sample:

        r_s = H·b + (error of an inexact s)         ∈ ∂g(s) − D*x
        r_y = G·a + C*q + (error of an inexact y)   ∈ ∂f(y) − C*x
        p   = Cy + Ds − c

    `b` and `a` are zero where H and G are.
    """

    b: Tensor
    a: Blocks
    q: Blocks
    p: Blocks
    r_s: Tensor
    r_y: Blocks


@dataclass(frozen=True, eq=False)
class History:
    """A row for each test: `iteration` is `(T,)`, `beta` `(T, N, blocks)`, the others `(T, N)`.

    A sample that has stopped repeats its last row.
    """

    iteration: Tensor
    residual: Tensor
    primal_residual: Tensor
    dual_residual: Tensor
    mu: Tensor
    beta: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The last iterate and its certificate. Dimension 0 is the batch throughout.

    | field | meaning |
    |---|---|
    | `s`, `y`, `x` | the point that is certified; `x` is the paper's x̃ |
    | `residual`, `tolerance` | ‖r̃‖ in the paper's norm, and the ρ it had to reach, `(N,)` |
    | `primal_residual`, `dual_residual` | ‖p‖ and ‖(r_s, r_y)‖, `(N,)` |
    | `objective`, `gap` | the value reached, with gradients; an estimate of its excess |
    | `iterates` | with `unroll=K`: s after each step, with gradients; else None |
    | `ray` | if there can be one: the direction (s, y) in which an unbounded problem falls |
    | `converged`, `iterations`, `status` | one for each sample |
    | `certificate` | the vectors `b`, `a`, `q`, `p`, `r_s` and `r_y` |
    | `certified` | False if a denoiser took the place of a prox |
    | `beta`, `theta` | those of the residual's norm, `(N, blocks)` and `(N,)` |
    | `iterate`, `last_beta` | the solver's own (s, y, x) and β, from which a warm start goes on |
    | `subproblems` | how each subproblem was solved |
    | `engine` | what took the steps: `"fused"` (C++), `"triton"`, `"compiled"` or `"plain"` |
    | `history` | with `history=True`, the residuals, μ and β at each stopping test |

    >>> solution = dr.Reconstruction(dr.ops.Identity(), dr.prox.L1(0.5)).solve(torch.ones(2, 3))
    >>> solution.status, solution.subproblems
    (['converged', 'converged'], {'s': 'diagonal', 'y': 'prox'})
    """

    s: Tensor
    y: Blocks
    x: Blocks
    residual: Tensor
    primal_residual: Tensor
    dual_residual: Tensor
    converged: Tensor
    iterations: Tensor
    tolerance: Tensor
    beta: Tensor
    theta: Tensor
    last_beta: Tensor
    certificate: Certificate
    iterate: tuple[Tensor, Blocks, Blocks]
    certified: bool
    subproblems: dict[str, str]
    _status: Tensor
    _relative_tolerance: Tensor
    history: History | None = None
    objective: Tensor | None = None
    gap: Tensor | None = None
    ray: tuple[Tensor, Blocks] | None = None
    iterates: tuple[Tensor, ...] | None = None
    engine: str = "plain"
    _owners: tuple[int | None, ...] = ()  # for each y of a layer, the number of its prior

    @property
    def status(self) -> list[str]:
        """For each sample `"converged"`, or why not: `"max_iter"`, `"precision"`, `"diverged"`,
        `"infeasible"`, `"unbounded"`, `"stopped"` (by the callback), `"unrolled"`, or `"running"`
        (seen by a callback)."""
        return [STATUSES[code] for code in self._status.tolist()]

    def _meaning(self) -> str:
        return "certifies optimality" if self.certified else "uncertified: fixed-point residual"

    def __repr__(self) -> str:
        status = self.status
        outcome = ", ".join(f"{status.count(name)} {name}" for name in STATUSES if name in status)
        gap = ""
        if self.gap is not None and self.objective is not None:
            gap = f", gap {_span(self.gap)} of an objective of {_span(self.objective)}"
        return (
            f"Solution({outcome} of {len(status)}, {_span(self.iterations, 'd')} iterations\n"
            f"  residual {_span(self.residual)}, tolerance {_span(self.tolerance)} "
            f"({self._meaning()})\n"
            f"  primal {_span(self.primal_residual)}, dual {_span(self.dual_residual)}{gap}\n"
            f"  subproblems: {'; '.join(f'{k} by {v}' for k, v in self.subproblems.items())}"
            f"; {self.engine} steps)"
        )


def warn_unless_converged(solution: Solution) -> None:
    statuses = solution.status
    for status, advice in ADVICE.items():
        rows = [row for row, each in enumerate(statuses) if each == status]
        if rows:
            warn_unconverged(
                f"{len(rows)} of {len(statuses)} samples did not converge (sample {rows[0]}: "
                f"residual {solution.residual[rows[0]]:.2e}, tolerance "
                f"{solution.tolerance[rows[0]]:.2e}):",
                advice,
            )


def _span(values: Tensor, style: str = ".2e") -> str:
    low, high = (format(x.item(), style) for x in torch.aminmax(values))
    return low if low == high else f"{low} to {high}"


def packed(tensors: Any) -> Blocks:
    return tensors[0] if len(tensors) == 1 else tuple(tensors)


def unpacked(blocks: Blocks) -> list[Any]:
    return list(blocks) if isinstance(blocks, (tuple, list)) else [blocks]
