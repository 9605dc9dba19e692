"""What a kernel leaves unexplained in a power spectrum, beside a smooth scene and noise."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._tensors import choose_rows, total

# Harmonics of direction. With fewer, a kernel gains by drawing the scene's own straight edges.
_HARMONICS = {2: 0.6, 4: 0.4, 6: 0.3, 8: 0.3, 10: 0.3, 12: 0.3}
# The scene's level, slope and softness; those harmonics; the noise's level and colour.
_SIGMAS = (100.0, 0.5, 30.0, *[x for x in _HARMONICS.values() for _ in range(2)], 100.0, 20.0, 40.0)
_USUAL = (0.0, -0.3, *[0.0] * (len(_SIGMAS) - 2))
_SOFTNESS, _NOISE_LEVEL = 2, len(_SIGMAS) - 3  # their places in those
_PRIOR_WEIGHT, _ROUNDS = 2e-3, 10


@dataclass(frozen=True, eq=False)
class SmoothSpectra:
    """Spectra of a scene and of noise, whose logarithms are linear in parameters θ."""

    noise: Tensor  # the noise is θ @ noise + slope
    lead: Tensor  # and the scene exceeds it by θ @ lead − slope
    slope: Tensor  # the power with which a gradient passes
    bands: Tensor  # (2, ·): the low frequencies, which hold the scene, and the high ones

    @staticmethod
    def at(down: Tensor, across: Tensor) -> SmoothSpectra:
        """For frequencies in cycles a pixel, none of which is zero."""
        r, one = torch.hypot(down, across), torch.ones_like(down)
        angles = down.new_tensor(list(_HARMONICS))[:, None] * torch.atan2(down, across)
        turns = torch.stack([angles.cos(), angles.sin()], 1).flatten(0, 1)
        scene = torch.stack([one, (r / 0.1).log(), -r.square(), *turns])
        noise = torch.stack([one, r - 0.3, (r - 0.3).square()])
        slope = total(torch.sin(math.pi * x).square() for x in (down, across)).log()
        bands = torch.stack([r < 0.04, r > 0.3]).to(r.dtype)
        return SmoothSpectra(
            F.pad(noise, (0, 0, len(scene), 0)), torch.cat([scene, -noise]), slope, bands
        )

    def misfit(self, passed: Tensor, target: Tensor) -> Tensor:
        """`(N,)`: the least mean of (target − log(scene · exp(passed) + noise))², with the prior's
        penalty on θ, by Levenberg and Marquardt's method."""
        count, size = len(self.slope), len(_USUAL)
        usual, sigmas = target.new_tensor([_USUAL, _SIGMAS])
        low, high = F.normalize(self.bands, 1)
        theta = usual.repeat(len(passed), 1)
        theta[:, 0] = (target - passed - usual @ self.lead) @ low
        theta[:, _NOISE_LEVEL] = (target - self.slope) @ high - 0.3

        # The prior is one more error for each parameter, as at a frequency with no scene.
        pull = math.sqrt(_PRIOR_WEIGHT * count) / sigmas
        noise, lead = torch.cat([self.noise, pull.diag()], 1), F.pad(self.lead, (0, size))
        target = torch.cat([target - self.slope, (pull * usual).expand_as(theta)], 1)
        passed = F.pad(passed - self.slope, (0, size), value=-math.inf)

        def evaluated(theta: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            excess = torch.addmm(passed, theta, lead)
            errors = torch.addmm(target, theta, noise, alpha=-1).sub_(F.softplus(excess))
            return errors.square().sum(1), theta, errors, excess

        state, damping = evaluated(theta), torch.full_like(theta[:, :1], 1e-2)
        for _ in range(_ROUNDS):
            loss, theta, errors, excess = state
            jacobian = torch.addcmul(noise, excess.sigmoid()[:, None], lead)
            normal = jacobian @ jacobian.mT
            diagonal = normal.diagonal(0, 1, 2)
            diagonal.addcmul_(diagonal, damping)
            trial = theta + torch.linalg.solve_ex(normal, jacobian @ errors[..., None])[0][..., 0]
            trial[:, _SOFTNESS].clamp_(min=0)
            found = evaluated(trial)
            better = found[0] < loss
            state = choose_rows(better, found, state)
            damping = torch.where(better[:, None], damping / 5, damping * 10)
        return state[0] / count
