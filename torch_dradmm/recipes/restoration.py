"""What `deblur`, `denoise`, `inpaint` and `superresolve` have in common."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._checks import require_choice
from .._tensors import per_sample, ratio, sample_mean
from ..layer.reconstruction import Reconstruction
from ..learned.conditions import Conditions
from ..ops.blur import kernel_energy
from ..prox import L1, Denoiser, Equality, NonNegative, Poisson, Prox
from ..solver.solution import Solution
from .arrays import Layout, per_sample_value
from .camera import Camera
from .noise import difference_noise, spectral_noise, windows, without_outliers
from .priors import classical_prior, own_priors, smooth_priors, trained_model
from .tiling import solve_tiled
from .weight import Scene

Solver = Callable[[Tensor, Tensor | None], tuple[Tensor, Solution]]
# Pixels beyond the frame settle slowly and fill the residual long after the picture has settled.
_RTOL, _FRAMED_RTOL = 1e-3, 6e-3
_DENOISER_STEPS = 20


@dataclass(frozen=True, eq=False)
class Choices:
    """The keywords that the picture recipes share."""

    prior: Any
    weight: Any
    noise: Any
    nonnegative: bool
    spacing: Sequence[float] | None
    tile: int | None
    return_solution: bool
    options: dict[str, Any]
    background: Any = 0.0
    exact: bool = False  # keep the observed pixels as they are


def restore(
    layout: Layout, b: Tensor, seen: Tensor | None, camera: Camera, choices: Choices
) -> Any:
    """Estimate what is not given, solve, and return the picture in the caller's layout."""
    model = choices.noise if isinstance(choices.noise, str) else "gaussian"
    require_choice(model, "noise, unless it is a number,", ("gaussian", "poisson", "impulse"))
    background = per_sample_value(choices.background, b, "background")
    if model != "poisson" and background.any():
        raise ValueError('background= goes with noise="poisson"; otherwise subtract it yourself.')
    with torch.no_grad():
        scene = _scene(
            b, seen, camera, None if isinstance(choices.noise, str) else choices.noise, model
        )
    options = dict(choices.options)
    progress = choices.tile is not None and options.pop("progress", False)
    fidelity = {"poisson": Poisson(background=per_sample(background, b.ndim)), "impulse": L1()}.get(
        model
    )
    fidelity = Equality() if choices.exact else fidelity
    trained = trained_model(choices.prior, b)
    if trained is not None:
        weight, solve = None, _trained_solver(trained, scene, camera, b, fidelity, choices, options)
    else:
        weight = (
            None
            if own_priors(choices.prior, choices.weight)
            else _weight(b, seen, scene, camera, model, choices)
        )
        priors = _priors(weight, b, scene, camera, choices, options)
        solve = _solver(priors, scene, camera, fidelity, choices, options)
    solution: Any
    if choices.tile is None:
        x, solution = solve(b, seen)
    else:
        x, solution = solve_tiled(solve, camera, b, seen, choices.tile, progress)
    picture = layout.restore(x)
    if not choices.return_solution:
        return picture
    return picture, replace(solution, noise=scene.noise, weight=weight)


def _scene(b: Tensor, seen: Tensor | None, camera: Camera, noise: Any, model: str) -> Scene:
    if model == "impulse":
        parts = windows(tuple(b.shape), tuple(camera.kernel_like(b).shape[2:]))
        middle = parts[len(parts) // 2]
        b, seen = without_outliers(b[middle]), None if seen is None else seen[middle]
    if noise is not None:
        sigma = per_sample_value(noise, b, "noise")
    elif seen is None and camera.factor == 1:
        sigma = spectral_noise(b, camera.kernel_like(b))
    else:
        # Higher orders reject more of the picture, but need larger patches without a hole.
        order = 2 if seen is None or seen.float().mean() > 0.7 else 1
        sigma = difference_noise(b, seen, tuple(range(2, b.ndim)), order)
    return Scene.of(b, seen, sigma)


def _weight(
    b: Tensor, seen: Tensor | None, scene: Scene, camera: Camera, model: str, choices: Choices
) -> Tensor:
    if choices.weight is not None:
        return per_sample_value(choices.weight, b, "weight")
    with torch.no_grad():
        if callable(choices.prior):
            return 0.5 * scene.noise.square()
        kernel = camera.kernel_like(b)
        observed = 1.0 if seen is None else sample_mean(seen.to(b.dtype))
        weight = (
            scene.tv_weight(kernel, b.shape[1]) * (observed / camera.factor ** (b.ndim - 2)) ** 0.5
        )
        if choices.prior == "wavelet":  # it sees each edge once, where TV sees it along each axis
            weight = 2 * weight / b.shape[1] ** 0.4
        if model == "poisson":  # this likelihood is least squares divided by the mean count
            return ratio(weight, sample_mean(b) / observed, 1.0)
        if model == "impulse":
            sharpness = kernel_energy(kernel).sqrt()
            return torch.maximum(weight / scene.noise, 0.6 * sharpness * b.shape[1] ** 0.5)
        return weight


def _uses_neumann(camera: Camera, choices: Choices) -> bool:
    """Without blur, TV with Neumann borders needs no pixels beyond the frame."""
    plain = camera.kernel is None and camera.boundary == "unknown"
    return plain and isinstance(choices.prior, str) and choices.prior == "tv"


def _priors(
    weight: Tensor | None,
    b: Tensor,
    scene: Scene,
    camera: Camera,
    choices: Choices,
    options: dict[str, Any],
) -> list[Any]:
    if weight is None:
        return own_priors(choices.prior, None) or []
    if callable(choices.prior):
        # A denoiser need not converge. At this β it is asked to remove twice the noise.
        if not {"tol", "rtol", "max_iter"} & options.keys():
            options.setdefault("unroll", _DENOISER_STEPS)
        options.setdefault("beta", 0.125)
        options.setdefault("theta", 1.0)
        return [Denoiser(choices.prior, per_sample(weight, b.ndim))]
    if choices.prior == "smooth":
        return smooth_priors(weight, scene.scale, b, choices.spacing)
    neumann, gaps = _uses_neumann(camera, choices), camera.kernel is None or camera.factor > 1
    return [classical_prior(choices.prior, weight, b, neumann, choices.spacing, gaps)]


def _solver(
    priors: list[Any],
    scene: Scene,
    camera: Camera,
    fidelity: Prox | None,
    choices: Choices,
    options: dict[str, Any],
) -> Solver:
    own = camera.kernel is None and isinstance(choices.prior, Prox | list | tuple)
    framed = camera.boundary == "unknown" and not own and not _uses_neumann(camera, choices)
    priors = [*priors, NonNegative()] if choices.nonnegative else priors
    if "tol" not in options:
        # The cleaner the data, the finer the detail that is worth waiting for.
        framed_rtol = _FRAMED_RTOL * (scene.noise / (0.01 * scene.scale)).clamp(0.25, 1)
        options = {
            "rtol": framed_rtol if framed and camera.kernel is not None else _RTOL,
            **options,
        }

    def solve(b: Tensor, seen: Tensor | None) -> tuple[Tensor, Solution]:
        layer = Reconstruction(
            camera.operator(b, seen, framed), priors, fidelity=fidelity, **options
        )
        solution = layer.solve(b)
        # The constraint's own copy of the image meets it exactly.
        x = camera.picture(solution.y[-1] if choices.nonnegative else solution.s, b)
        return torch.where(seen, b, x) if choices.exact and seen is not None else x, solution

    return solve


def _trained_solver(
    model: Any,
    scene: Scene,
    camera: Camera,
    b: Tensor,
    fidelity: Prox | None,
    choices: Choices,
    options: dict[str, Any],
) -> Solver:
    if choices.weight is not None or choices.spacing is not None:
        raise ValueError("A trained prior takes no weight or spacing; raise noise= to smooth more.")
    if fidelity is not None:
        raise ValueError('The trained priors assume Gaussian noise; use prior="tv" or "tgv".')
    kernel = camera.kernel_like(b)
    conditions = Conditions.of(scene.noise, scene.scale, kernel)
    if hasattr(model, "prior"):
        return _solver([model.prior(conditions)], scene, camera, None, choices, options)
    if choices.nonnegative or options.keys() - {"progress", "history", "callback", "backward"}:
        raise ValueError(
            'prior="learned" runs its own fixed steps, so it takes neither nonnegative= nor '
            'solver options such as rtol; prior="convex" does.'
        )
    camera = replace(camera, kernel=kernel)

    def solve(b: Tensor, seen: Tensor | None) -> tuple[Tensor, Solution]:
        operator = camera.operator(b, seen, framed=True)
        solution = model(
            operator, b, conditions, model.first_guess(operator, b, conditions), **options
        )
        return camera.picture(solution.y[1], b), solution

    return solve
