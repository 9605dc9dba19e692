"""The paper's convergence rates and iteration bounds."""

from __future__ import annotations

import math

import torch

from .steps import Step


class Bounds:
    """The convergence rates and iteration bounds that the paper proves for a step, as plain
    numbers.

    Args:
        step: A `Step` with a lower bound on λ. A step that searches for λ has none.
        d0: The Bregman distance (dw) from the start to a solution.

    >>> bounds = dr.hpe.Bounds(dr.hpe.ProximalPoint(dr.prox.L1()), d0=0.5)
    >>> bounds.contraction(mu=1.0), bounds.safe_bound()
    (0.5, 6.0)
    """

    def __init__(self, step: Step, d0: float) -> None:
        if getattr(step, "searches", False):
            raise ValueError(
                "The bounds need a least step size; give the step its lipschitz constant."
            )
        self._m, self._M, self._sigma, self._tau = (
            step.distance.m,
            step.distance.M,
            step.sigma,
            step.tau,
        )
        self._stepsize = float(torch.as_tensor(step.stepsize, dtype=torch.float64).min())
        self._energy = d0 + float(torch.as_tensor(step.eta, dtype=torch.float64).max())
        if not (d0 >= 0 and self._energy < math.inf):
            raise ValueError(
                "d0 must be finite and not negative; an ADMMStep with θ >= 1 needs it too."
            )

    def contraction(self, mu: float) -> float:
        """The share by which (dw)_z(z*) + η shrinks at each step of Framework 1."""
        pull = mu * self._stepsize
        return min(self._m / self._M * pull / (pull / (1 - self._sigma) + 1), self._tau)

    def _energy_after(self, steps: int, mu: float) -> float:
        return (1 - self.contraction(mu)) ** steps * self._energy

    def pointwise(self, k: int, mu: float) -> tuple[float, float]:
        """Bounds on ‖r_k‖* and ε_k in Framework 1."""
        energy = self._energy_after(k - 1, mu) / self._stepsize
        return self._M * math.sqrt(8 * energy / (self._m * self._stepsize)), energy / (
            1 - self._sigma
        )

    def ergodic(self, k: int, mu: float, skipped: int = 0) -> tuple[float, float]:
        """Bounds on the norm of r and on ε of the (ℓ, k)-ergodic triple, with ℓ = `skipped`."""
        energy, weight = self._energy_after(skipped, mu), (k - skipped) * self._stepsize
        residual = self._M * math.sqrt(8 * energy / self._m) / weight
        return residual, 9 * self._M * energy / (self._m * (1 - self._sigma) * weight)

    def safe_bound(self) -> float:
        """2·𝒟₀: with this `bound`, Framework 2 certifies the problem itself."""
        return 2 * self._M * (2 + (1 - self._sigma) ** -0.5) * math.sqrt(2 * self._energy / self._m)

    def static_iterations(self, tol: float, bound: float, epsilon: float | None = None) -> float:
        """The most iterations that Framework 2 takes."""
        residual, slack = self.pointwise(1, 1.0)
        reduction = max((2 * residual / tol) ** 2, slack / (epsilon or tol), 1)
        return (2 + math.log(reduction)) / self.contraction(tol / bound)

    def dynamic_iterations(self, tol: float, epsilon: float | None = None) -> float:
        """The most iterations that Framework 3 takes: the sum over its cycles."""
        first = self._stepsize * tol
        cycles = 1 + math.ceil(math.log2(max(self.safe_bound() / first, 1)))
        return sum(
            self.static_iterations(tol, first * 2**cycle, epsilon) for cycle in range(cycles)
        )
