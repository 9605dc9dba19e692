"""The ergodic triple."""

from __future__ import annotations

import torch
from torch import Tensor

from .._tensors import dot
from .steps import column


class Ergodic:
    """The paper's (ℓ, k)-ergodic triple: the means of z̃ and r, weighted by λ, and their ε.

    `add` includes one iteration's points `(N, n)`, and `triple` returns the means since the last
    reset.

    >>> mean = dr.hpe.Ergodic()
    >>> for z in (torch.zeros(1, 1), torch.full((1, 1), 2.0)):  # T(z) = z
    ...     mean.add(z, z, epsilon=0.0, stepsize=1.0)
    >>> mean.triple()
    (tensor([[1.]]), tensor([[1.]]), tensor([1.]))
    """

    def __init__(self) -> None:
        self._state: tuple[Tensor, ...] = ()  # Λ, the means of z̃ and r, and Λ·ε

    def add(
        self, z_tilde: Tensor, r: Tensor, epsilon: Tensor | float, stepsize: Tensor | float
    ) -> None:
        """Include one iteration's z̃, r and ε, with the weight λ."""
        weight = column(stepsize, r)
        before, z_mean, r_mean, weighted_epsilon = self._state or (
            0 * weight,
            z_tilde,
            r,
            0 * weight,
        )
        share = weight / (before + weight)
        dz, dr = z_tilde - z_mean, r - r_mean
        # Welford's update: summing ⟨r, z̃⟩ and subtracting at the end would cancel.
        weighted_epsilon = (
            weighted_epsilon + weight * column(epsilon, r) + before * share * dot(dz, dr)[:, None]
        )
        self._state = before + weight, z_mean + share * dz, r_mean + share * dr, weighted_epsilon

    def reset(self, samples: Tensor) -> None:
        """Forget the past of the samples at which this `(N,)` mask is True, which sets their ℓ."""
        self._state = tuple(torch.where(samples[:, None], 0, x) for x in self._state)

    def triple(self) -> tuple[Tensor, Tensor, Tensor]:
        """The averaged z̃ and r, and an ε with r ∈ T^ε(z̃)."""
        if not self._state:
            raise ValueError("The average is empty; add an iteration first.")
        weight, z_mean, r_mean, weighted_epsilon = self._state
        return z_mean, r_mean, (weighted_epsilon / weight)[:, 0]
