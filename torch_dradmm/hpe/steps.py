"""Step 1 of the frameworks: its interface, its error condition, and two ready steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._checks import require, require_positive
from .._tensors import dot
from .distances import Distance, Euclidean

_MOST_HALVINGS = 60


class ErrorConditionViolated(ArithmeticError):
    """Raised with `check=True` if a step breaks the error condition of `Step`, so that no bound
    holds.

    >>> issubclass(dr.hpe.ErrorConditionViolated, ArithmeticError)
    True
    """


@dataclass(frozen=True, eq=False)
class Trial:
    """The result of one step: the points z_k and z̃_k, `(N, n)`, and λ_k, ε_k and η_k, `(N,)` or
    numbers.

    >>> dr.hpe.Trial(z=torch.ones(1, 2), z_tilde=torch.ones(1, 2), stepsize=1.0).epsilon
    0.0
    """

    z: Tensor
    z_tilde: Tensor
    stepsize: Tensor | float
    epsilon: Tensor | float = 0.0
    eta: Tensor | float = 0.0


class Step:
    """Subclass this with `__call__(z, anchor, mu, previous)`, which returns a `Trial` such that

        r = (∇w(z) − ∇w(z⁺)) / λ  ∈  μ·(∇w(z̃) − ∇w(anchor)) + T^[ε](z̃)
        (dw)_z⁺(z̃) + λ·ε + η⁺  ≤  σ·(dw)_z(z̃) + (1 − τ)·η

    Points are `(N, n)` and `mu` is `(N,)`. `previous` is the last trial, or None. The attributes
    give w, σ, τ, η₀ and a lower bound on λ.

    >>> class ToZero(dr.hpe.Step):  # T(z) = z
    ...     def __call__(self, z, anchor, mu, previous):
    ...         point = (z + mu[:, None] * anchor) / (2 + mu[:, None])
    ...         return dr.hpe.Trial(point, point, stepsize=1.0)
    >>> bool(dr.hpe.solve(ToZero(), torch.ones(1, 2), tol=1e-4, check=True).converged)
    True
    """

    distance: Distance = Euclidean()
    sigma: float = 0.0
    tau: float = 0.5
    eta: Tensor | float = 0.0
    stepsize: Tensor | float = 1.0

    def __call__(self, z: Tensor, anchor: Tensor, mu: Tensor, previous: Trial | None) -> Trial:
        raise NotImplementedError(f"{type(self).__name__} needs a __call__ method.")


def column(value: Tensor | float, z: Tensor) -> Tensor:
    """A number, or one for each sample, as `(N, 1)`."""
    return torch.as_tensor(value, dtype=z.dtype, device=z.device).reshape(-1, 1).expand(len(z), 1)


def excess(step: Step, z: Tensor, trial: Trial, eta: Tensor | float) -> Tensor:
    """By how much the error condition fails beyond rounding; at most zero where it holds."""
    w = step.distance
    left = w(trial.z, trial.z_tilde) + trial.stepsize * trial.epsilon + trial.eta
    right = step.sigma * w(z, trial.z_tilde) + (1 - step.tau) * eta
    moved, size = w.norm(trial.z_tilde - z) + w.norm(trial.z - z), w.norm(z) + w.norm(trial.z)
    rounding = 100 * torch.finfo(z.dtype).eps * size
    return left - right - w.M * rounding * (moved + size / 10)


class ProximalPoint(Step):
    """The exact proximal-point step, which solves v ∈ ∇w(z) + t·T(z) for z.

    Args:
        resolvent: A function `(v, t)` that returns this z, `(N, n)`; `t` is `(N, 1)`. For the
            Euclidean distance and T = ∂h it is the prox of h.
        stepsize: λ.
        distance: The Bregman distance of w; by default Euclidean.

    >>> step = dr.hpe.ProximalPoint(dr.prox.L1(1.0))
    >>> dr.hpe.solve(step, torch.tensor([[2.5]]), tol=1e-6).z
    tensor([[0.]])
    """

    def __init__(
        self,
        resolvent: Callable[[Tensor, Tensor], Tensor],
        stepsize: float = 1.0,
        distance: Distance | None = None,
    ) -> None:
        require_positive(stepsize, "stepsize")
        self.resolvent, self.stepsize, self.distance = resolvent, stepsize, distance or Euclidean()

    def __call__(self, z: Tensor, anchor: Tensor, mu: Tensor, previous: Trial | None) -> Trial:
        w, pull = self.distance, self.stepsize * mu[:, None]
        v = (w.gradient(z) + pull * w.gradient(anchor)) / (1 + pull)
        point = self.resolvent(v, self.stepsize / (1 + pull))
        return Trial(point, point, self.stepsize)


class Extragradient(Step):
    """Regularised mirror-prox, for T = F + the normal cone of the distance's set.

    Args:
        operator: A monotone F from `(N, n)` to `(N, n)`.
        lipschitz: Its constant L in the distance's norms, which gives λ = √σ·m/L. Without it, each
            sample searches for a λ that meets the error condition.
        distance: The Bregman distance; by default Euclidean.
        sigma: The relative error σ, below 1.

    >>> turn = dr.hpe.Extragradient(lambda z: z.flip(1) * torch.tensor([1.0, -1.0]), lipschitz=1.0)
    >>> bool(dr.hpe.solve(turn, torch.ones(1, 2), tol=1e-3, check=True).z.abs().max() < 1e-3)
    True
    """

    def __init__(
        self,
        operator: Callable[[Tensor], Tensor],
        lipschitz: Tensor | float | None = None,
        distance: Distance | None = None,
        sigma: float = 0.8,
    ) -> None:
        if not 0 < sigma < 1:
            raise ValueError(f"sigma must lie strictly between 0 and 1, not {sigma}.")
        self.operator, self.distance, self.sigma = operator, distance or Euclidean(), sigma
        self.searches = lipschitz is None
        if lipschitz is not None:
            require(
                torch.as_tensor(lipschitz) > 0, "lipschitz must be positive, or None to search."
            )
            self.stepsize = sigma**0.5 * self.distance.m / lipschitz

    def __call__(self, z: Tensor, anchor: Tensor, mu: Tensor, previous: Trial | None) -> Trial:
        force = self.operator(z)
        if not isinstance(force, Tensor) or force.shape != z.shape:
            raise ValueError(
                f"The operator must return a tensor of its input's shape {tuple(z.shape)}."
            )
        length = column(self.stepsize, z)
        if not self.searches:
            return self._try(z, anchor, mu[:, None], force, length)[0]
        length = (
            length if previous is None else (1.2 * column(previous.stepsize, z)).clamp_max(1e12)
        )
        for _ in range(_MOST_HALVINGS):
            trial, slope = self._try(z, anchor, mu[:, None], force, length)
            # This local form of λ·L <= √σ·m implies the error condition, and is free of rounding.
            allowed = self.sigma**0.5 * self.distance.m * self.distance.norm(trial.z_tilde - z)
            fits = length[:, 0] * slope <= allowed
            if fits.all():
                return trial
            length = torch.where(fits[:, None], length, length / 2)
        raise ValueError(
            "No step is short enough: it has collapsed, as at a kink. The operator must be finite "
            "and Lipschitz."
        )

    def _try(
        self, z: Tensor, anchor: Tensor, mu: Tensor, force: Tensor, length: Tensor
    ) -> tuple[Trial, Tensor]:
        w = self.distance
        here, home = w.gradient(z), w.gradient(anchor)
        z_tilde = w.mirror((here + length * (mu * home - force)) / (1 + length * mu))
        there = self.operator(z_tilde)
        target = here - length * (there + mu * (w.gradient(z_tilde) - home))
        following = w.mirror(target)
        normal = (target - w.gradient(following)) / length
        epsilon = dot(normal, following - z_tilde).relu()
        return Trial(following, z_tilde, length[:, 0], epsilon), w.dual_norm(there - force)
