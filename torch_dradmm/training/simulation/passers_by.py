"""Simulated people and things that move before a still background, in colour."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from PIL import Image, ImageDraw
from scipy import ndimage
from torch import Tensor
from torch.nn import functional as F

from ...models.subjects import displaced
from . import streets
from .patches import Patches
from .scenes import log_uniform

_LONGEST = 30  # pixels of a motion
_FINE = 2  # outlines are drawn so much finer than they are shown


@dataclass(frozen=True, eq=False)
class BusyShot:
    """All are `(C, H, W)`."""

    picture: Tensor
    truth: Tensor  # at the middle of the exposure, or where the subjects were frozen
    moving: Tensor  # in [0, 1]
    motion: Tensor  # in pixels, to the right and down


def busy_shot(rng: np.random.Generator, patches: Patches, size: int) -> BusyShot:
    # A sensor adds up light, and a video's editor adds up values.
    gamma = 1.0 if rng.random() < 0.5 else rng.uniform(1.6, 2.4)
    truth = _background(rng, patches, size).add(1e-4) ** gamma
    picture, moving, motion = truth.clone(), torch.zeros(1, size, size), torch.zeros(2, size, size)
    # A flash freezes subjects at one end of their trails, and so does a start from rest.
    frozen = rng.uniform(0.15, 0.6) if rng.random() < 0.55 else 0.0
    for _ in range(rng.choice(4, p=(0.17, 0.43, 0.27, 0.13))):
        height = size * log_uniform(rng, 0.22, 2.6)
        move = _move(rng, height) * (rng.random() < 0.7)
        softness = log_uniform(rng, 0.7, 7) * (not move and rng.random() < 0.65)
        texture = _view(rng, patches, size, 4)
        for sheet, unevenness in _parts(rng, size, height):
            layer = _painted(rng, sheet, texture, gamma)
            if softness:  # out of focus, or a shadow
                layer = torch.from_numpy(
                    ndimage.gaussian_filter(layer.numpy(), softness, axes=(1, 2))
                )
            box = _box(layer[3], 2 + int(abs(move) * (1 + unevenness) * (1.1 if frozen else 0.6)))
            if box is None:
                continue
            still = smeared = layer[box]
            if move:
                field = _field(rng, move, unevenness, still.shape[1:])
                smeared = _smeared(rng, still, field, frozen)
                # A thin veil already changes what lies behind it.
                own = (6 * smeared[3:]).clamp(max=1)
                moving[box] += own * ((field.norm(dim=0) - 1).clamp(0, 1) - moving[box])
                motion[box] += (own > 0.5) * (field - motion[box])
            else:
                moving[box] *= 1 - still[3:]
            for canvas, top in ((truth, still), (picture, smeared)):
                canvas[box] = canvas[box] * (1 - top[3:]) + top[:3]
    both = (torch.stack([picture, truth]).clamp(min=0) ** (1 / gamma)).numpy()
    picture, truth = torch.from_numpy(_developed(rng, both))
    return BusyShot(picture, truth, moving, motion)


def _developed(rng: np.random.Generator, both: np.ndarray) -> np.ndarray:
    """The same optics, sharpening and noise for the picture and its truth."""
    if rng.random() < 0.6:
        soft = ndimage.gaussian_filter(both, rng.uniform(0.4, 0.9), axes=(2, 3), truncate=2.5)
        both = both + np.float32(rng.uniform(-0.7, 1)) * (soft - both)
    if rng.random() < 0.1:
        both = both.mean(1, keepdims=True).repeat(3, 1)
    noise = rng.standard_normal((rng.choice([1, 3]), *both.shape[2:]), np.float32)
    return (both + np.float32(log_uniform(rng, 0.001, 0.012)) * noise).clip(0, 1)


def _view(rng: np.random.Generator, patches: Patches, size: int, zoom: float) -> Tensor:
    image = patches.photographs[int(rng.integers(len(patches.photographs)))]
    side = min(round(size * log_uniform(rng, 1, zoom)), *image.shape[1:])
    top, left = (rng.integers(n - side + 1) for n in image.shape[1:])
    crop = image[None, :, top : top + side, left : left + side]
    view = F.interpolate(crop, (size, size), mode="bilinear", antialias=True)[0].expand(3, -1, -1)
    view = view.flip([axis for axis, p in ((0, 0.3), (1, 0.2), (2, 0.5)) if rng.random() < p])
    return view.mT if rng.random() < 0.2 else view


def _background(rng: np.random.Generator, patches: Patches, size: int) -> Tensor:
    """Soft shadows, stars and defocus are no motion."""
    choice = rng.random()
    if choice < 0.03 and patches.leaf_count:
        page = streets.screen(rng, size, size) if choice < 0.025 else streets.sky(rng, size)
        return torch.from_numpy(page).float().permute(2, 0, 1).clamp(0, 1)
    view = _view(rng, patches, size, 3.5) ** log_uniform(rng, 0.6, 1.5)
    if choice < 0.16:
        soft = ndimage.gaussian_filter(view.numpy(), log_uniform(rng, 0.6, 6), axes=(1, 2))
        if choice < 0.1:  # behind something sharp
            cover = streets.silhouette(rng, size).astype(np.float32)
            soft = soft + cover * (_view(rng, patches, size, 3.5).numpy() - soft)
        return torch.from_numpy(soft)
    if choice < 0.42:  # roads and walls are plain
        plain = torch.tensor(_colour(rng))[:, None, None] / 2 + rng.uniform(0.05, 0.4)
        return (plain + rng.uniform(0.15, 0.7) * (view - view.mean((1, 2), True))).clamp(0, 1)
    return view.contiguous()


def _colour(rng: np.random.Generator) -> list[float]:
    vivid = rng.random(3) ** 1.5
    level = rng.uniform(0.02, 0.2) if rng.random() < 0.4 else rng.uniform(0.1, 0.95)
    return [float(x) for x in level + rng.random() ** 3 * (vivid - level)]


def _move(rng: np.random.Generator, height: float) -> complex:
    """Near things are both larger and quicker, and many move along the ground."""
    angle = rng.normal(0, 12) if rng.random() < 0.25 else rng.uniform(0, 180)
    length = log_uniform(rng, 2.5, np.clip(0.3 * height, 6, _LONGEST))
    return complex(length * rng.choice([-1, 1]) * np.exp(1j * np.radians(angle)))


def _parts(
    rng: np.random.Generator, size: int, height: float
) -> Iterator[tuple[Image.Image, float]]:
    """RGBA sheets from back to front, each with how much its motion differs from the whole's."""
    middle = complex(*rng.uniform(0.1, 0.9, 2)) * size + 1j * rng.uniform(-0.3, 0.3) * height
    limbs, body = (Image.new("RGBA", (_FINE * size,) * 2) for _ in range(2))

    def paint() -> tuple[int, ...]:
        return (*(int(255 * x) for x in _colour(rng)), 255)

    def stroke(
        sheet: Image.Image, joints: list[complex], width: float, ink: tuple[int, ...]
    ) -> None:
        """In units of the height, with a ragged outline."""
        pen, path = ImageDraw.Draw(sheet), _FINE * (middle + height * np.array(joints))
        path = np.interp(np.linspace(0, len(path) - 1, 3 * len(path)), range(len(path)), path)
        radii = _FINE * height * width / 2 * rng.uniform(0.85, 1.15, len(path))
        pen.line([(p.real, p.imag) for p in path], ink, max(int(1.8 * radii.min()), 1))
        for p, radius in zip(path, radii, strict=True):
            pen.ellipse([p.real - radius, p.imag - radius, p.real + radius, p.imag + radius], ink)

    def jitter(spread: float) -> complex:
        return complex(rng.normal(0, spread), rng.normal(0, spread / 3))

    if rng.random() < 0.55:  # a person
        trousers, coat = paint(), paint()
        for sheet in (limbs, body if rng.random() < 0.4 else limbs):
            knee = 0.24j + jitter(0.06)
            foot = knee + 0.22j + jitter(0.06)
            stroke(sheet, [jitter(0.02), knee, foot], rng.uniform(0.05, 0.1), trousers)
            stroke(sheet, [foot, foot + jitter(0.05)], 0.045, paint())
        stroke(body, [-0.42j + jitter(0.015), -0.43j + jitter(0.015)], 0.11, paint())
        stroke(body, [-0.24j, 1j * rng.uniform(-0.08, 0.12)], rng.uniform(0.16, 0.28), coat)
        for side, sheet in ((-1, limbs), (1, body)):
            elbow = 0.1 * side - 0.15j + jitter(0.05)
            stroke(sheet, [0.07 * side - 0.3j, elbow, elbow + 0.12j + jitter(0.07)], 0.065, coat)
        yield limbs, rng.uniform(0.2, 0.7)
        yield body, rng.uniform(0, 0.25)
        return
    joints, pen = [0j], ImageDraw.Draw(body)
    for count in range(rng.integers(2, 12)):
        start = joints[rng.integers(len(joints))]
        joints.append(start + complex(*rng.normal(0, 0.18, 2)))
        width = log_uniform(rng, 0.015, 0.25) if count else rng.uniform(0.15, 0.45)
        if rng.random() < 0.6:
            stroke(body, [start, joints[-1]], width, paint())
        else:
            centre = _FINE * (middle + height * start)
            half = _FINE * height * width * complex(*rng.uniform(0.3, 1, 2))
            corners = [x for p in (centre - half, centre + half) for x in (p.real, p.imag)]
            pen.rectangle(corners, paint())
    yield body, rng.uniform(0, 0.3)


def _painted(rng: np.random.Generator, sheet: Image.Image, texture: Tensor, gamma: float) -> Tensor:
    """`(4, H, W)`: the light of a part times its cover, and that cover."""
    flat = torch.from_numpy(np.array(sheet.reduce(_FINE))).permute(2, 0, 1).contiguous() / 255
    colour, cover = flat.split([3, 1])
    if rng.random() < 0.2:
        colour = texture
    else:
        folds = texture.mean(0) - texture.mean()
        colour = colour + log_uniform(rng, 0.2, 2) * (colour + 0.15) * folds
    return torch.cat([cover * colour.clamp(1e-4, 1) ** gamma, cover])


def _box(cover: Tensor, margin: int) -> tuple[slice, ...] | None:
    rows, columns = (np.flatnonzero(cover.numpy().any(axis)) for axis in (1, 0))
    if not len(rows):
        return None
    spans = (slice(max(x[0] - margin, 0), x[-1] + 1 + margin) for x in (rows, columns))
    return (slice(None), *spans)


def _field(rng: np.random.Generator, move: complex, unevenness: float, frame: torch.Size) -> Tensor:
    cells = rng.normal(0, unevenness, (2, *[rng.integers(2, 5)] * 2)).clip(-1, 1)
    coarse = move * (1 + cells[0] + 0.5j * cells[1])
    field = torch.tensor(np.stack([coarse.real, coarse.imag])[None], dtype=torch.float32)
    return F.interpolate(field, frame, mode="bilinear", align_corners=True)[0]


def _smeared(rng: np.random.Generator, layer: Tensor, field: Tensor, frozen: float) -> Tensor:
    """The mean over an exposure, along a path that is neither quite straight nor quite steady.
    The share `frozen` of it is spent at the path's start."""
    count = int(np.clip(float(field.abs().max()) / rng.uniform(1, 1.8), 3, 20))
    times = ((torch.arange(count) + 0.5) / count - 0.5 * (not frozen))[:, None, None, None]
    across = torch.stack([-field[1], field[0]])
    bend = rng.normal(0, 0.15) * field + rng.normal(0, 0.15) * across
    trail = displaced(layer.expand(count, -1, -1, -1), times * (field + times * bend)).mean(0)
    return trail.lerp(layer, frozen)
