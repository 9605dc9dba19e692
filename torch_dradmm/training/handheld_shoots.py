"""Handheld photographs for the trained priors, with a kernel and a curve that are a little off."""

from __future__ import annotations

import numpy as np
import torch

from .._tone import ToneCurve
from . import streets
from .cameras import KERNEL_SIZE, HandheldCamera, centred, mistaken
from .handheld import Processing, Response, handheld_blur
from .patches import Patches

_LONGEST = 43  # pixels; it has to fit a patch


def handheld_shoot(
    rng: np.random.Generator, patches: Patches, size: int, colour: bool, night: bool
) -> tuple[np.ndarray, HandheldCamera, ToneCurve]:
    """The light of a scene, its camera, and the curve that is believed of that."""
    response, scene = Response.drawn(rng), streets.outdoors(rng, patches, size)
    light = response.to_light(scene if colour else scene @ rng.dirichlet([3, 5, 2]))
    light = streets.by_night(rng, light) if night else streets.by_day(rng, light).clip(max=1.5)
    while (kernel := handheld_blur(rng, _LONGEST)).size == 1 or max(kernel.shape) > KERNEL_SIZE:
        pass
    kernel = believed = centred(kernel)
    if rng.random() < 0.75:
        kernel, believed = mistaken(rng, kernel)
    processing = Processing.drawn(rng, response)
    camera = HandheldCamera(kernel, believed, 0, eight_bits=True, processing=processing)
    return light, camera, _rough_curve(rng, response)


def _rough_curve(rng: np.random.Generator, response: Response) -> ToneCurve:
    """The nearest of a few curves that are drawn at random."""
    curves = ToneCurve(*torch.from_numpy(rng.uniform((1.9, 0), (2.9, 1.3), (12, 2)).T).float())
    values = np.linspace(0.1, 0.95, 12)
    slopes = curves.slope(torch.from_numpy(values).float()[None]).numpy()
    best = np.log(slopes / response.slope(values)).std(1).argmin()
    return ToneCurve(curves.gamma[best, None], curves.contrast[best, None])
