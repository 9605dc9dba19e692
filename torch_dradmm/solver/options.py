"""The solver's options, and the per-step parameters that training may adjust."""

from __future__ import annotations

import difflib
import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypedDict

import torch
from torch import Tensor, nn

from .._checks import require, require_choice, require_count, require_positive, store
from .._module import Part
from ..ops.space import Context, Override, Space
from .schedules import Schedule, as_schedule
from .solution import Solution
from .step import StepParameters

GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_LOG_RANGE = 12.0


class Options(Part):
    """The solver's keyword options, checked. `DRADMM` describes them."""

    beta: Tensor | None
    theta: Tensor | None
    _stateless = ("rtol",)
    _replaceable = ("beta",)
    chooses_relaxation = False

    def __init__(
        self,
        default_rtol: float,
        /,
        *,
        tol: float | None = None,
        rtol: float | Tensor | None = None,
        max_iter: int = 10_000,
        unroll: int | None = None,
        beta: float | Sequence[float] | Tensor | None = None,
        theta: float | Tensor | None = None,
        relaxation: float | None = None,
        schedule: str | Schedule = "adaptive",
        backward: str | None = None,
        backward_rtol: float | None = None,
        learn: Collection[str] = (),
        compile: bool = False,
        history: bool = False,
        callback: Callable[[Any], bool | None] | None = None,
        progress: bool = False,
    ) -> None:
        super().__init__()
        for name, value in (("tol", tol), ("rtol", rtol), ("backward_rtol", backward_rtol)):
            if isinstance(value, Tensor) and name == "rtol":
                require(value > 0, "rtol must be positive.")
            elif value is not None:
                require_positive(float(value), name)
        require_count(max_iter, "max_iter")
        if unroll is not None:
            require_count(unroll, "unroll")
        self.tol, self.rtol = tol, default_rtol if tol is None and rtol is None else rtol
        self.max_iter, self.unroll, self.backward_rtol = max_iter, unroll, backward_rtol
        self.schedule, self.compiled = as_schedule(schedule), compile
        self.history, self.callback, self.progress = history, callback, progress
        self.backward = backward or ("implicit" if unroll is None else "unrolled")
        require_choice(self.backward, "backward", ("implicit", "unrolled", "checkpoint"))
        self.learn = (learn,) if isinstance(learn, str) else tuple(learn)
        self._set_step(beta, theta, relaxation)
        self._set_learned()

    def _set_step(self, beta: Any, theta: Any, relaxation: float | None) -> None:
        self.chooses_relaxation = relaxation is None
        if theta is None and relaxation is None:
            theta = 1.6 if self.schedule.restarts else 1.3 if "theta" in self.learn else None
        self.relaxation = (1.8 if theta is None else 1.0) if relaxation is None else relaxation
        if not 0 < self.relaxation < 2:
            raise ValueError(f"relaxation must lie between 0 and 2, not {relaxation}.")
        if theta is not None and not isinstance(theta, Tensor) and theta == 1:
            theta = None
        if self.relaxation != 1 and (theta is not None or "theta" in self.learn):
            raise ValueError("theta and relaxation may diverge together; set only one of them.")
        for name, value in (("beta", beta), ("theta", theta)):
            if value is None:
                setattr(self, name, None)
            elif store(self, name, value, finite=False).ndim > (name == "beta"):
                raise ValueError(f"{name} must be a number; only beta may have one for each block.")
        self._require_ranges(wait=True)

    def _require_ranges(self, wait: bool) -> None:
        if self.beta is not None:
            valid = (self.beta > 0) & (self.beta < math.inf)
            require(valid, "beta must be positive and finite, or None to choose it.", wait)
        if self.theta is not None:
            valid = (self.theta > 0) & (self.theta < GOLDEN_RATIO)
            require(valid, "theta must lie strictly between 0 and (1+√5)/2 = 1.618.", wait)

    def _set_learned(self) -> None:
        for name in self.learn:
            require_choice(name, "An entry of learn", ("beta", "theta", "mu", "weight"))
        if self.learn and (self.unroll is None or self.backward == "implicit"):
            raise ValueError(
                'Per-step parameters need unroll=K, and a backward other than "implicit".'
            )
        if self.learn and self.schedule.restarts:
            raise ValueError("Per-step parameters do not go with a schedule that restarts.")
        share = (1.0 if self.theta is None else self.theta.item()) / GOLDEN_RATIO
        starts = {"theta": math.log(share / (1 - share)), "mu": math.log(0.01)}
        raw = {name: torch.full((self.unroll or 0,), starts.get(name, 0.0)) for name in self.learn}
        self.per_step = nn.ParameterDict({name: nn.Parameter(x) for name, x in raw.items()})

    @property
    def is_watched(self) -> bool:
        return self.history or self.callback is not None

    def is_automatic(self, overrides: Sequence[Override]) -> bool:
        """Whether the solver may choose its own units: no β, tolerance or step count is given, and
        no one watches.
        """
        given = Context(1, overrides=overrides).given(self, "beta"), self.tol, self.unroll
        return all(x is None for x in given) and not (self.schedule.restarts or self.is_watched)

    def extra_repr(self) -> str:
        stop = f"unroll={self.unroll}" if self.unroll else f"tol={self.tol}, rtol={self.rtol}"
        return f"{stop}, backward={self.backward!r}"

    def fixed(self, space: Space, blocks: int) -> tuple[list[Tensor] | None, Tensor | None]:
        """The given β of each block, `(N or 1, steps or 1)`, and θ, `(1,)`."""
        self._require_ranges(space.context.wait)
        theta = None if self.theta is None else _number(self.theta, space)
        if (given := space.context.given(self, "beta")) is not self.beta:
            return self._beta_of_call(given, space, blocks), theta
        if self.beta is None:
            return None, theta
        if self.beta.numel() not in (1, blocks):
            raise ValueError(
                f"beta has {self.beta.numel()} values; give one, or one for each of {blocks} "
                "blocks."
            )
        return [_number(beta, space)[None] for beta in self.beta.expand(blocks)], theta

    def _beta_of_call(self, given: Tensor, space: Space, blocks: int) -> list[Tensor]:
        steps = 1 if self.unroll is None or self.backward == "implicit" else self.unroll
        beta, shape = space.adopt(given, "beta"), tuple(given.shape)
        require(
            (beta > 0) & (beta < math.inf), "beta must be positive and finite.", space.context.wait
        )
        if beta.ndim == 2 and beta.shape[1] == steps == blocks > 1:
            raise ValueError(
                f"beta has shape {shape}, which could be for each step or for each block; give it "
                "three axes: (N, steps, blocks), with length 1 where it does not vary."
            )
        if beta.ndim == 2 and beta.shape[1] == blocks:
            beta = beta[:, None]
        beta = beta.reshape((*beta.shape, *[1] * (3 - beta.ndim)))
        sizes = (space.context.batch, steps, blocks)
        if beta.ndim > 3 or any(beta.shape[i] not in (1, sizes[i]) for i in range(3)):
            raise ValueError(
                f"beta has shape {shape}. For one call it is a number, (N,), (N, steps), "
                f"(N, blocks) or (N, steps, blocks), which here is {sizes}; any length may be 1."
            )
        return list(space.rows(beta, "beta").expand(-1, -1, blocks).unbind(2))

    def tolerances(self, space: Space) -> tuple[Tensor | float, float]:
        """`rtol`, which may differ among the samples, and `tol`.

        Each is zero if it was not given.
        """
        if isinstance(self.rtol, Tensor):
            return space.rows(space.adopt(self.rtol, "rtol").reshape(-1), "rtol"), self.tol or 0.0
        return self.rtol or 0.0, self.tol or 0.0

    def at_step(self, base: StepParameters, follows_weight: Sequence[bool]) -> StepParameters:
        """`base` with the learned parameters of one step, which stay in range for any raw value.

        `follows_weight` marks the blocks whose β is in proportion to their weight.
        """
        like = base.mu
        raw = {name: x[base.number, None].to(like.dtype) for name, x in self.per_step.items()}
        beta, mu, theta, weight = base.beta, base.mu, base.theta, None
        if "beta" in raw:
            beta = [each * bounded_exp(raw["beta"]) for each in beta]
        if "weight" in raw:
            weight = bounded_exp(raw["weight"])
            beta = [x * weight if does else x for x, does in zip(beta, follows_weight, strict=True)]
        if "mu" in raw:
            mu = bounded_exp(raw["mu"])
        if "theta" in raw:
            theta = valid_theta(raw["theta"])
        return replace(base, beta=beta, mu=mu, theta=theta, weight=weight)


def bounded_exp(raw: Tensor) -> Tensor:
    """Map any real number to a positive, finite one."""
    return torch.exp(raw.clamp(-_LOG_RANGE, _LOG_RANGE))


def valid_theta(raw: Tensor) -> Tensor:
    """Map any real number to a θ strictly inside its range."""
    return GOLDEN_RATIO * torch.sigmoid(raw.clamp(-_LOG_RANGE, _LOG_RANGE))


def _number(value: Tensor, space: Space) -> Tensor:
    return space.adopt(value, "The solver's beta or theta").reshape(1)


class SolverOptions(TypedDict, total=False):
    """The solver's keywords, for type checkers. `DRADMM` describes them."""

    tol: float | None
    rtol: float | Tensor | None
    max_iter: int
    unroll: int | None
    beta: float | Sequence[float] | Tensor | None
    theta: float | Tensor | None
    relaxation: float | None
    schedule: Literal["adaptive", "paper", "none"] | Schedule
    backward: Literal["implicit", "unrolled", "checkpoint"] | None
    backward_rtol: float | None
    learn: Collection[str]
    compile: bool
    history: bool
    callback: Callable[[Solution], bool | None] | None
    progress: bool


_OPTIONS = tuple(SolverOptions.__annotations__)


def require_known(called: Callable[..., Any], options: Mapping[str, Any]) -> None:
    """Refuse unknown keywords among the `**options` of `called`, and suggest the nearest one."""
    for name in options:
        if name not in _OPTIONS:
            own = [each for each in inspect.signature(called).parameters if each != "options"]
            (nearest,) = difflib.get_close_matches(name, [*own, *_OPTIONS], 1, cutoff=0)
            raise TypeError(
                f"{called.__name__}() has no keyword {name!r}; the nearest that it has is "
                f"{nearest!r}. It takes {', '.join(own)}, and the options of DRADMM."
            )
