"""The prior for stars, beads and spectral lines."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._tensors import per_sample, root, sample_mean, sample_sum
from ...layer.reconstruction import Reconstruction, own_copy
from ...ops.blur import kernel_energy
from ...ops.space import Space
from ...prox.base import Declared
from ...prox.formulas import Interval
from ...prox.function import Function
from ..camera import Camera, Margin
from .base import Prior, Restored, Solver, Task
from .classical import TotalVariation

_THRESHOLD = 2.5  # in standard deviations of the noise under a matched filter
_SURE = 2.5  # likewise, the flux from which a source keeps most of it
_KNOWN_TO = 10.0  # times that: for the gap, no flux is further than this from its optimum
_ROUNDS, _STEPS = 3, 50
_BLOCK = {1: 48, 2: 32, 3: 16}  # the least side of the blocks that the sky is measured in


@dataclass(frozen=True, eq=False)
class Points(Prior):
    """Σ weight · (x − sky) with x >= sky, where the sky is smooth and is estimated beforehand.

    That alone takes the same flux from every source. So short solves first find the sources, and an
    automatic weight is lifted from them.
    """

    lifts: bool = True
    bytes_per_value = 240

    def automatic_weight(self, task: Task) -> Tensor:
        weight = _THRESHOLD * task.scene.noise * kernel_energy(task.observed.kernel).sqrt()
        return task.model.weight(weight, task.observed, task.scene)

    def with_given_weight(self) -> Prior:
        return replace(self, lifts=False)

    def margin(self, camera: Camera) -> Margin | None:
        return super().margin(camera) if camera.blurs else None

    def options(self, task: Task) -> dict[str, Any]:
        """The first residual is that of the brightest source, and the faintest must settle too."""
        if "tol" in task.options:
            return dict(task.options)
        contrast = task.observed.b.detach().flatten(1).std(1) / task.scene.noise.detach()
        return {"rtol": (0.1 / contrast).clamp(3e-4, 5e-3), **task.options}

    def solver(self, task: Task, weight: Tensor) -> Solver:
        camera, margin, ndim = task.camera, self.margin(task.camera), task.observed.b.ndim
        fidelity, energy = task.fidelity(margin is not None), kernel_energy(task.observed.kernel)
        rough = replace(task, nonnegative=False, options={"unroll": _STEPS})
        smooth = TotalVariation().solver(rough, TotalVariation().automatic_weight(rough))
        block = max(_BLOCK[ndim - 2], round(8 * float(energy.min()) ** (-1 / (ndim - 2))))
        sure = per_sample(_SURE * task.scene.noise / energy.sqrt(), ndim)

        def solve(b: Tensor, seen: Tensor | None) -> Restored:
            operator, frame = camera.operator(b, seen, margin), camera.selection(b, None, margin)
            extend = frame._bind(frame._domain(Space.of(b))).extend or (lambda x: x)
            step = [slice(None)] * 2 + [slice(None, None, camera.factor)] * (ndim - 2)
            sky = _block_medians(smooth(b, seen).picture[tuple(step)], block)
            light, lifted = task.model.less_background(b), torch.ones_like(sure)
            # A block's median overshoots at a step, where the data then bound it.
            ceiling = _flux_around(light if seen is None else torch.where(seen, light, sky))
            ceiling = ceiling / _flux_around(torch.ones_like(light)) + 3 * per_sample(
                task.scene.noise, ndim
            ) * task.model.local_noise(light, task.scene)
            solution = None
            for options in [{"unroll": _STEPS}] * _ROUNDS + [self.options(task)]:
                sky = sky.minimum(ceiling)
                floor = extend(sky.clamp_min(0) if task.nonnegative else sky)
                noise = extend(task.model.local_noise(sky, task.scene) + 0 * sky)
                prior = _Above(
                    floor,
                    per_sample(weight, ndim) * (lifted / noise if self.lifts else 1),
                    _KNOWN_TO * sure * noise,
                )
                layer = Reconstruction(operator, prior, fidelity=fidelity, **options)
                solution = layer.solve(b, solution)
                x = own_copy(layer, solution, prior)
                lifted = (1 + _flux_around(x - floor) / (sure * noise)) ** -2
                misfit = light - operator(x)
                sky = sky + _block_medians(misfit if seen is None else misfit * seen, block)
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
    """A source between pixels is shared among its neighbours."""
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
    mode = ("linear", "bilinear", "trilinear")[len(spatial) - 1]
    return F.interpolate(ordered[..., ordered.shape[-1] // 2], spatial, mode=mode)
