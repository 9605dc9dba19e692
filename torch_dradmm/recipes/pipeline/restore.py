"""The pipeline of every recipe: estimate what was not given, solve, and check the fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._checks import checked_together
from ..._diagnostics import emit
from ..._tensors import per_sample
from ...estimates.statistics import quantiles
from ...solver.solution import Solution
from ..arrays import per_sample_value
from ..measurement import Measurement, Source
from ..noise.gaussian import Gaussian
from ..physics.camera import Camera, camera_of
from ..priors.base import Prior
from .findings import Restoration, TiledSolution
from .linear_light import solver_for
from .tiling import Window, solve_tiled, within
from .trial_solve import with_trial_solve

_BELOW_ZERO = 6  # a stack that goes below zero by more than so many noise levels is not light
_HEAVY = 1.1  # times the automatic weight
_PEDESTAL = 20  # the offset, in units of the picture's range, that is removed for the solve


@checked_together()
def restore(data: Measurement, prior: Prior) -> Restoration:
    if prior.ignores_offset and (pedestal := _pedestal(data)) is not None:
        result = restore(
            replace(data.with_values(data.b - pedestal, data.mask), source=Source()), prior
        )
        return replace(result, picture=result.picture + pedestal)
    requested = data.requested
    if requested.tile is not None:  # the progress bar then counts the tiles, and not their steps
        options = {name: x for name, x in requested.options.items() if name != "progress"}
        data = replace(data, requested=replace(requested, options=options))
    data = replace(data, noise=data.noise.fitted(data))
    data = with_trial_solve(replace(data, is_light=_is_light(data)))
    if requested.weight is None:
        weight = prior.automatic_weight(data)
    else:
        weight = per_sample_value(requested.weight, data.b, "weight")
    solver, misfits = solver_for(prior, data, weight), list[Tensor]()
    settles = weight is not None and "unroll" not in requested.options
    check = data.physics.fit_check(data) if settles else None

    def solve(b: Tensor, mask: Tensor | None, window: Window = ()) -> tuple[Tensor, Solution]:
        nonlocal weight
        local = within(data, window) if window else data
        restored = (solver if local is data else solver_for(prior, local, weight))(b, mask)
        weight = weight if restored.weight is None else restored.weight
        # a model in training fits badly
        if check is not None and not restored.picture.requires_grad:
            # A run that the caller cut short says nothing.
            finished = restored.solution.converged | ("max_iter" not in requested.options)
            misfits.append(finished * check.misfit(b, mask, restored.predicted()))
        scale = local.noise.debiased(b, mask, restored.predicted)
        return restored.picture if scale is None else scale * restored.picture, restored.solution

    solution: Solution | TiledSolution
    if requested.tile is None:
        x, solution = solve(data.b, data.mask)
    else:
        camera, progress = camera_of(data, "tile="), requested.options.get("progress", False)
        x, solution = solve_tiled(solve, camera, data.b, data.mask, requested.tile, progress)
    if check is not None and misfits:
        with torch.no_grad():
            misfit = torch.stack(misfits).mean(0)
            automatic = None if requested.weight is None else prior.automatic_weight(data)
            if weight is not None and automatic is not None:  # a heavy weight explains any misfit
                misfit = misfit * (weight <= _HEAVY * automatic)
            emit(check.diagnostics(misfit), len(x))

    def findings() -> dict[str, Any]:
        found = data.physics.findings(data) | ({} if weight is None else {"weight": weight})
        return found | data.noise.findings()

    return Restoration(x, solution, findings)


def _pedestal(data: Measurement) -> Tensor | None:
    """A file's offset, if it is so large that it would use up the precision; else None.

    Subtracting it changes nothing for a kernel that sums to 1 and a prior on differences.
    """
    b = data.b
    plain = (
        isinstance(data.physics, Camera) and isinstance(data.noise, Gaussian) and data.tone is None
    )
    if not (data.source.is_file and plain):
        return None
    low, high = quantiles(b, [0.001, 0.999], data.mask)
    towers = (low > _PEDESTAL * (high - low)) & (high > low)
    return per_sample(towers * (2 * low - high), b.ndim) if towers.any() else None


def _is_light(data: Measurement) -> bool:
    """Whether the scene cannot be negative.

    That holds for counts, for linear light, and for a blurred stack that is nowhere far below zero.
    """
    if data.requested.nonnegative is not None:
        return False
    if data.tone is not None or data.noise.counts:
        return True
    if data.b.ndim < 5 or not data.physics.blurs:
        return False
    return bool((data.b.flatten(1).amin(1) > -_BELOW_ZERO * data.scene.noise).all())
