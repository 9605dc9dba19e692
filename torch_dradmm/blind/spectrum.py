"""How well a kernel explains the dips in a picture's power spectrum.

The power of the gradient is modelled as scene · |kernel|² + noise, where the scene and the noise
are smooth and otherwise free. So only a kernel's own pattern counts, and no sharp guess is needed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from .._tensors import choose_rows, magnitude_squared, total, widened
from .shapes import framed
from .view import View

_MOST_TILES, _FREQUENCIES, _ROUNDS = 48, 5000, 10
# The scene's level, slope, softness and four harmonics of direction; the noise's level and colour.
_USUAL = (0.0, -0.3, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
_SPREAD = (100.0, 0.5, 30.0, 0.6, 0.6, 0.4, 0.4, 100.0, 20.0, 40.0)
_FADE = 6
_PRIOR_WEIGHT = 2e-3


def _periodogram(view: View) -> Tensor:
    """That of the gradient, averaged over the most telling tiles."""
    shortest = min(view.b.shape)
    side = 256 if shortest >= 400 else 2 * (min(shortest * 2 // 3, 192) // 2)
    stride = max(side // 4, math.isqrt(view.b.numel() // (4 * _MOST_TILES)))
    b, valid = (
        x.unfold(0, side + 1, stride).unfold(1, side + 1, stride).flatten(0, 1)
        for x in (view.b, view.valid)
    )
    # The rim of a clipped or filled area is an edge that the blur never saw.
    rim = valid.diff(1, 1)[:, :, 1:] | valid.diff(1, 2)[:, 1:]
    whole = 1 / (1 + 100 * rim.float().mean((1, 2)))
    coarse = F.avg_pool2d(b[:, None], 4)[:, 0]
    energy = coarse.diff(1, 1).square().mean((1, 2)) + coarse.diff(1, 2).square().mean((1, 2))
    chosen = (energy * whole).topk(min(_MOST_TILES, len(b))).indices
    b, window = b[chosen], _window(side, b)
    if not valid[chosen].all():
        window = window * _away_from(~valid[chosen][:, 1:, 1:])
    slopes = b.diff(1, 1)[:, :, 1:], b.diff(1, 2)[:, 1:]
    power = total(magnitude_squared(torch.fft.rfft2(x * window)) for x in slopes)
    weights = whole[chosen] / (energy[chosen] + 1e-12).sqrt()
    return (power * weights[:, None, None]).mean(0)


def _away_from(bad: Tensor) -> Tensor:
    """A weight that rises smoothly from 0 around these pixels `(tiles, side, side)` to 1."""
    near = widened(bad[:, None], _FADE).float()
    for size in ((2 * _FADE + 1, 1), (1, 2 * _FADE + 1)):
        near = F.avg_pool2d(near, size, 1, (size[0] // 2, size[1] // 2), count_include_pad=False)
    return (1 - near[:, 0]).square()


def _window(side: int, like: Tensor) -> Tensor:
    bell = torch.sin(math.pi * (torch.arange(side, device=like.device) + 0.5) / side) ** 1.5
    return torch.outer(bell, bell).to(like.dtype)


class Spectrum:
    """A picture's own, at a few thousand frequencies."""

    def __init__(self, view: View) -> None:
        power = _periodogram(view)
        self.side = side = len(power)
        self.logs = (power / power.mean().clamp_min(1e-30) + 1e-9).log()
        down = torch.fft.fftfreq(side, device=power.device)[:, None].expand_as(power)
        across = torch.fft.rfftfreq(side, device=power.device).expand_as(power)
        radius, angle = torch.hypot(down, across), torch.atan2(down, across)
        # Each ring gets as many samples. The axes hold straight edges and JPEG's blocks.
        usable = (down.abs().minimum(across) > 1.5 / side) & (radius < 0.45)
        scatter = torch.arange(power.numel(), device=power.device).view_as(power) * 0.618034 % 1
        keep = _FREQUENCIES / (0.45 * math.pi * side**2 * radius)
        self.index = (usable & (scatter < keep)).flatten().nonzero()[:, 0]
        r, a, self.target, down, across = (
            x.flatten()[self.index] for x in (radius, angle, self.logs, down, across)
        )
        self.radius, one = radius, torch.ones_like(r)
        turns = [wave(n * a) for n in (2, 4) for wave in (torch.cos, torch.sin)]
        self.scene = torch.stack([one, (r / 0.1).log(), -r.square(), *turns])
        self.noise = torch.stack([one, r - 0.3, (r - 0.3).square()])
        self.slope = (
            torch.sin(math.pi * down).square() + torch.sin(math.pi * across).square()
        ).log()
        overlap = torch.fft.irfft2(magnitude_squared(torch.fft.rfft2(_window(side, power))))
        self.overlap = overlap / overlap[0, 0]

    @property
    def longest(self) -> int:
        """The size of the largest kernel that a tile resolves."""
        return self.side * 2 // 5

    def _passed(self, kernel: Tensor) -> Tensor:
        """log |kernel|², as a windowed tile shows it."""
        kernel = framed(kernel, min(max(kernel.shape), self.side - 1) // 2)
        power = magnitude_squared(torch.fft.rfft2(kernel, (self.side, self.side)))
        smeared = torch.fft.rfft2(torch.fft.irfft2(power) * self.overlap).real
        return smeared.flatten()[self.index].clamp_min(1e-7).log()

    def misfits(self, kernels: Sequence[Tensor], stride: int = 1) -> Tensor:
        """Each kernel's mean squared error in the logarithm, on every `stride`th frequency."""
        passed = torch.stack([self._passed(kernel)[::stride] for kernel in kernels])
        target, scene, noise, slope = (
            x[..., ::stride] for x in (self.target, self.scene, self.noise, self.slope)
        )
        usual, pull = target.new_tensor(_USUAL), _PRIOR_WEIGHT / target.new_tensor(_SPREAD) ** 2
        theta, split = usual.repeat(len(passed), 1), len(scene)
        low, high = scene[2] > -(0.04**2), scene[2] < -(0.3**2)
        theta[:, 0] = (target - passed - usual[1] * scene[1])[:, low].mean(1).nan_to_num()
        theta[:, split] = (target - slope)[high].mean() - 0.3

        def evaluate(theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            signal, floor = theta[:, :split] @ scene + passed, theta[:, split:] @ noise + slope
            error = target - torch.logaddexp(signal, floor)
            loss = error.square().mean(1) + (pull * (theta - usual).square()).sum(1)
            return loss, error, torch.sigmoid(signal - floor)

        state, damping = evaluate(theta), torch.full_like(passed[:, 0], 1e-2)
        for _ in range(_ROUNDS):  # Levenberg and Marquardt's method
            _, error, share = state
            jacobian = torch.cat([share[:, None] * scene, (1 - share[:, None]) * noise], 1)
            normal = jacobian @ jacobian.mT / len(target) + pull.diag()
            normal = normal + torch.diag_embed(damping[:, None] * normal.diagonal(0, 1, 2))
            right = (jacobian @ error[..., None])[..., 0] / len(target) - pull * (theta - usual)
            trial = theta + torch.linalg.solve_ex(normal, right)[0]
            trial[:, 2].clamp_(min=0)
            found = evaluate(trial)
            better = found[0] < state[0]
            theta, state = choose_rows(better, (trial, found), (theta, state))
            damping = torch.where(better, damping / 5, damping * 10)
        return state[0]
