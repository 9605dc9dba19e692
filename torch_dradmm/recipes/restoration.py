"""What `deblur`, `denoise`, `inpaint` and `superresolve` have in common."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._tone import ToneCurve
from ..estimates.coverage import Coverage
from .arrays import Layout
from .camera import Camera
from .linear_light import solver_for
from .misfit import Misfit
from .noise_models import NoiseModel, Observation, Window
from .pilot import checked_model
from .priors.base import Prior, Task
from .tiling import solve_tiled

Described = Callable[[], Any]  # gives the solution, with the values that the recipe used


@dataclass(frozen=True, eq=False)
class Choices:
    """The keywords that the picture recipes share."""

    prior: Prior
    model: NoiseModel
    weight: Any
    nonnegative: bool | None
    spacing: Sequence[float] | None
    tile: int | None
    options: Mapping[str, Any]
    caution: Tensor | float = 1.0
    guessed: Tensor | bool = False
    tone: ToneCurve | None = None


def restore(
    b: Tensor, seen: Tensor | None, camera: Camera, choices: Choices
) -> tuple[Tensor, Described]:
    """Estimate what is not given, and solve. Returns the batch of pictures and their solution."""
    prior, model, tiled = choices.prior, choices.model, choices.tile is not None
    observed = Observation(b, camera, Coverage.of(b, seen), choices.caution, choices.guessed)
    stated = choices.weight is not None or prior.own_objective
    prior = prior if choices.weight is None else prior.with_given_weight()
    model = model.fitted(observed, stated)
    # Whoever asks first, it is measured with the caller's gradient mode.
    scene = functools.cache(
        torch.set_grad_enabled(torch.is_grad_enabled())(lambda: model.scene(observed))
    )
    # With tiles the progress bar counts them, and not their steps.
    options = {k: v for k, v in choices.options.items() if not (tiled and k == "progress")}
    nonnegative = bool(choices.nonnegative)
    task = Task(observed, model, scene, nonnegative, choices.spacing, options, choices.tone)
    if choices.nonnegative is None and not stated and prior.takes_constraints:
        task = replace(task, nonnegative=_is_light(task))
    task = replace(task, model=checked_model(task))
    weight = prior.weight(choices.weight, b, lambda: prior.automatic_weight(task))
    solver = solver_for(prior, task, weight)
    misfit = Misfit(task, judged=not stated and choices.guessed is False)

    def solve(part: Tensor, known: Tensor | None, window: Window = ()) -> tuple[Tensor, Any]:
        local = task.model.within(window) if window else task.model
        own = solver if local is task.model else prior.solver(replace(task, model=local), weight)
        restored = own(part, known)
        misfit.add(part, known, restored)
        return restored.picture, restored.solution

    if choices.tile is None:
        x, solution = solve(b, seen)
    else:
        progress = choices.options.get("progress", False)
        x, solution = solve_tiled(solve, camera, b, seen, choices.tile, progress)
    misfit.warn()

    def described() -> Any:
        noise = model.level(lambda: scene().noise)
        return replace(solution, noise=noise, weight=weight, psf=camera.kernel, **model.facts())

    return x, described


def _is_light(task: Task) -> bool:
    """Counts and a photograph's light are, and a blurred stack that is nowhere far below zero.

    A given noise level keeps its objective, and the paper's schedule every iterate.
    """
    b = task.observed.b
    if task.model.is_stated() or task.keeps_iterates:
        return False
    if task.tone is not None:
        return True
    if task.model.counts or not (b.ndim == 5 and task.camera.blurs):
        return task.model.counts
    return bool((b.flatten(1).amin(1) > -6 * task.scene.noise).all())


def delivered(layout: Layout, result: tuple[Tensor, Described], return_solution: bool) -> Any:
    """The picture in the caller's layout, with its solution if that was asked for."""
    x, described = result
    return (layout.restore(x), described()) if return_solution else layout.restore(x)
