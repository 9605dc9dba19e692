"""The prior for stars, beads and spectral lines."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..._tensors import per_sample, resized, root, sample_mean, sample_sum
from ...layer.reconstruction import InnerReconstruction, own_copy
from ...ops.blur import kernel_energy
from ...ops.space import Space
from ...prox.base import Declared
from ...prox.formulas import Interval
from ...prox.function import Function
from ..measurement import Measurement
from ..physics.camera import camera_of
from .base import Prior, Restored, Solver, leaves_tolerance, require_pictures
from .classical import TotalVariation

_THRESHOLD = 2.5  # in standard deviations of the noise under a matched filter
_SURE = 2.5  # in the same unit, the flux above which a source is hardly shrunk
_KNOWN_TO = 10.0  # for the gap: a bound on any flux's error, in units of that flux
_ROUNDS, _STEPS = 3, 50
_BLOCK = {1: 48, 2: 32, 3: 16}  # the least side of the blocks that the sky is measured in


class Points(Prior):
    """Σ weight · (x − sky) with x ≥ sky, where the sky is smooth and is estimated first.

    An ℓ1 norm takes the same flux from every source. So short solves first find the sources, and
    the weight is lowered there, as in Candès, Wakin and Boyd's reweighted ℓ1.
    """

    bytes_per_value = 240

    def automatic_weight(self, data: Measurement) -> Tensor:
        require_pictures(data)
        weight = _THRESHOLD * data.scene.noise * kernel_energy(data.kernel).sqrt()
        return data.noise.weight(weight, data)

    def options(self, data: Measurement) -> dict[str, Any]:
        """A tighter tolerance for a high contrast, so that the faintest source converges too."""
        if not leaves_tolerance(data):
            return {}
        contrast = data.b.detach().flatten(1).std(1) / data.scene.noise.detach()
        return {"rtol": (0.1 / contrast).clamp(3e-4, 5e-3)}

    def solver(self, data: Measurement, weight: Tensor) -> Solver:
        camera, ndim = camera_of(data, 'prior="points"'), data.b.ndim
        margin, energy = self.margin(camera), kernel_energy(data.kernel)
        fidelity = data.noise.fidelity(data, margin is not None)
        rough = data.for_trial_solve(unroll=_STEPS)
        smooth = TotalVariation().solver(rough, TotalVariation().automatic_weight(rough))
        last = self.options(data) | dict(data.requested.options)
        block = max(_BLOCK[ndim - 2], round(8 * float(energy.min()) ** (-1 / (ndim - 2))))
        sure = per_sample(_SURE * data.scene.noise / energy.sqrt(), ndim)

        def solve(b: Tensor, mask: Tensor | None) -> Restored:
            operator, frame = camera.operator(b, mask, margin), camera.selection(b, None, margin)
            extend = frame._bind(frame._domain(Space.of(b))).extend or (lambda x: x)
            step = [slice(None)] * 2 + [slice(None, None, camera.factor)] * (ndim - 2)
            sky = _block_medians(smooth(b, mask).picture[tuple(step)], block)
            light, lifted = b - data.noise.background, torch.ones_like(sure)
            # A block's median overshoots at a step, where the data then bound it.
            ceiling = _flux_around(light if mask is None else torch.where(mask, light, sky))
            ceiling = ceiling / _flux_around(torch.ones_like(light)) + 3 * per_sample(
                data.scene.noise, ndim
            ) * data.noise.local_noise(light, data.scene)
            solution = None
            for options in [{"unroll": _STEPS}] * _ROUNDS + [last]:
                sky = sky.minimum(ceiling)
                floor = extend(sky.clamp_min(0) if data.nonnegative else sky)
                noise = extend(data.noise.local_noise(sky, data.scene) + 0 * sky)
                prior = _Above(
                    floor,
                    per_sample(weight, ndim) * lifted / noise,
                    _KNOWN_TO * sure * noise,
                )
                layer = InnerReconstruction(operator, prior, fidelity=fidelity, **options)
                solution = layer.solve(b, solution)
                x = own_copy(layer, solution, prior)
                lifted = (1 + _flux_around(x - floor) / (sure * noise)) ** -2
                misfit = light - operator(x)
                sky = sky + _block_medians(misfit if mask is None else misfit * mask, block)
            assert solution is not None
            return Restored(camera.picture(x, b), solution, lambda: operator(x))

        return solve


class _Above(Declared):
    """Σ weight · (x − floor), with x >= floor."""

    def __init__(self, floor: Tensor, weight: Tensor, reach: Tensor) -> None:
        super().__init__()
        self.register_buffer("floor", floor)
        self.register_buffer("weight", weight)
        self.register_buffer("reach", reach)

    def _bind(self, space: Space) -> Function:
        floor, weight, reach = (space.take(self, name) for name in ("floor", "weight", "reach"))
        return Function(
            lambda v, step: torch.maximum(v - step * weight, floor),
            slope=root(sample_mean(weight.detach().square())),
            value=lambda x: sample_sum(weight * (x - floor).abs()),
            deviation=lambda x: (x - floor).minimum(reach),
            formula=lambda: Interval(floor, space.full(math.inf), weight),
        )


def _flux_around(x: Tensor) -> Tensor:
    """Sum over each pixel's neighbours, which share the flux of a source between pixels."""
    for axis in range(2, x.ndim):
        x = x + x.roll(1, axis) + x.roll(-1, axis) if x.shape[axis] > 2 else x
    return x


def _block_medians(x: Tensor, block: int) -> Tensor:
    """A smooth surface through the medians of blocks."""
    blocks, spatial = x, x.shape[2:]
    for axis, size in enumerate(spatial, 2):
        count = max(size // block, 1)
        blocks = blocks.narrow(axis, size % count // 2, size - size % count)
        blocks = blocks.unfold(axis, size // count, size // count)
    ordered = blocks.flatten(x.ndim).sort().values
    return resized(ordered[..., ordered.shape[-1] // 2], spatial)
