"""Whole simulated photographs, with all that is true of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from . import streets
from .handheld import LONGEST, Processing, Response, blurred, elsewhere, handheld_blur
from .patches import Patches

_WIDER_THAN_A_LENS = 9  # a kernel's side


@dataclass(frozen=True, eq=False)
class Snapshot:
    picture: np.ndarray  # 8 bits, (H, W) or (H, W, 3)
    light: np.ndarray  # of the sharp scene
    camera: Processing
    kernels: tuple[np.ndarray, np.ndarray]
    share: np.ndarray  # (H, W): that of the second kernel in each pixel's blur

    @property
    def truth(self) -> np.ndarray:
        """What the camera would have shown without blur or noise; lamps stay above 1."""
        return self.camera.sharpened(self.camera.response.to_values(self.light))


def snapshot(rng: np.random.Generator, patches: Patches, size: int, colour: bool) -> Snapshot:
    response = Response.linear() if rng.random() < 0.3 else Response.drawn(rng)
    choice = rng.random() if patches.leaf_count else 1.0
    drawn, mix = choice < 0.09, rng.dirichlet([3, 5, 2]).astype(np.float32)
    if choice < 0.025:
        light = streets.sky(rng, size)
        light = light if colour else light @ mix
    else:
        scene = streets.screen(rng, size, size) if drawn else streets.outdoors(rng, patches, size)
        light = response.to_light(scene if colour else scene @ mix)
        if not drawn:
            night = rng.random() < (0.08 if response.is_linear else 0.36)
            light = streets.by_night(rng, light) if night else streets.by_day(rng, light)
    sharp = np.ones((1, 1))
    kernel = sharp if drawn and rng.random() < 0.35 else handheld_blur(rng, min(size // 4, LONGEST))
    # A still camera would show the lens's softness too. Undoing it with the shake oversharpens.
    if max(kernel.shape) >= _WIDER_THAN_A_LENS and rng.random() < 0.5:
        light = ndimage.gaussian_filter(light, rng.uniform(0.45, 1.15), axes=(0, 1))
    camera = Processing.drawn(
        rng, response, clean=drawn and kernel.size == 1 and rng.random() < 0.7
    )

    other, share, choice = kernel, np.zeros((size, size), np.float32), rng.random()
    if kernel.size > 1 and choice < 0.25:  # the camera rolled
        other, ramp = elsewhere(rng, kernel), np.linspace(0, 1, size, dtype=np.float32)
        share = np.rot90(share + ramp, int(rng.integers(4))).copy()
    elif kernel.size > 1 and choice < 0.33:  # a part is nearer, or has moved
        other = sharp if rng.random() < 0.7 else handheld_blur(rng, size // 8)
        share = streets.silhouette(rng, size).astype(np.float32)
    elif kernel.size > 1 and choice < 0.37:  # a caption was added later
        other, share = sharp, streets.lettering(rng, size, size, int(rng.integers(1, 3)))
    cover = share[..., None] if colour else share
    exposure = blurred(light, kernel)
    if 0.33 <= choice < 0.37:
        light = light + cover * (np.float32(rng.choice([0.01, 0.9, 1])) - light)
    if other is not kernel:
        exposure = exposure + cover * (blurred(light, other) - exposure)
    return Snapshot(camera.file(exposure, rng), light, camera, (kernel, other), share)
