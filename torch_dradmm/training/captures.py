"""Training examples as a recipe would hand them to a trained prior.

A capture is one scene with one camera. The recipes' own estimates are taken once, on the whole of
its picture, and then serve the patches that several steps cut from the scene.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from .._tone import ToneCurve
from ..estimates.blur import scales
from ..estimates.blur.likelihood import likeliest
from ..estimates.blur.photographs import Photographs
from ..estimates.blur.pyramid import Rounds
from ..kernels import batches
from ..models.conditions import Conditions
from ..models.estimator.round import Estimate
from ..models.frame import Frame
from ..ops import Crop, Downsample, LinearOperator
from ..recipes.measurement import KernelUncertainty, Measurement
from ..recipes.noise.gaussian import Gaussian
from ..recipes.physics.camera import Camera
from ..recipes.priors.framing import Framing
from .kernel_errors import TrueBlur
from .simulation import streets
from .simulation.cameras import (
    KERNEL_SIZE,
    HandheldCamera,
    SimulatedCamera,
    centred,
    mistaken,
    random_blur,
    random_camera,
)
from .simulation.handheld import Processing, Response, handheld_blur
from .simulation.patches import Patches
from .simulation.scenes import log_uniform, overexposed, random_scene, star_field

_SCENE_SIZE = 168
_RENEWAL, _ALIVE = 32, 12  # a slot gets a new capture after so many steps, and draws from so many
_BORDER_SHARE = 0.25
_LOST = 0.4  # a distance between kernels
_LONGEST = 43  # pixels; it has to fit a patch


@dataclass(frozen=True)
class Kind:
    """What the examples of one step share, so that they stack and take the same first guess."""

    colour: bool
    hard: bool
    ideal: bool = False  # an exact kernel, and white noise alone
    handheld: bool = False  # a blur in linear light, behind a tone curve


_GREY, _COLOUR, _HARD = Kind(False, False), Kind(True, False), Kind(False, True)
_IDEAL = Kind(False, False, ideal=True)
# The kind of each step. Without the ideal ones, a model learns to distrust all faint noise.
_CYCLE = [_GREY, _IDEAL, _COLOUR, _GREY, _HARD, _GREY, _IDEAL, _GREY, _HARD, _GREY]
_CYCLE += [_IDEAL, _COLOUR, _GREY, _IDEAL, _GREY, _HARD, _GREY, _IDEAL, _GREY, Kind(True, True)]
_DAY, _NIGHT = Kind(True, False, handheld=True), Kind(True, True, handheld=True)
_HANDHELD = [_DAY, _NIGHT, _DAY, _NIGHT, replace(_DAY, colour=False)] * 4
_WITH_HANDHELD = [kind for pair in zip(_CYCLE, _HANDHELD, strict=True) for kind in pair]


@dataclass(frozen=True, eq=False)
class _Capture:
    scene: np.ndarray
    camera: SimulatedCamera
    factor: int  # of the decimation
    known: float  # the share of pixels that its mask keeps
    framing: Framing


class CaptureDataset:
    """Examples of `size` pixels a side; `as_frame` reads a batch of them."""

    def __init__(self, patches: Patches, size: int, seed: int, handheld: bool = False) -> None:
        self.patches, self.size, self.seed = patches, size, seed
        self.cycle = _WITH_HANDHELD if handheld else _CYCLE
        self._shoot = functools.lru_cache(maxsize=1024)(self._new_capture)

    def example(self, step: int, slot: int) -> tuple[Tensor, ...]:
        rng = np.random.default_rng(int(torch.randint(2**31, ())))
        kind, size = self.cycle[step % len(self.cycle)], self.size
        renewal = _RENEWAL * self.cycle.count(_GREY) // self.cycle.count(kind) // 2
        capture = self._shoot(kind, slot, step // renewal + int(rng.integers(_ALIVE)))
        top, left = rng.integers(_SCENE_SIZE - size + 1, size=2)
        scene = capture.scene[top : top + size, left : left + size]
        camera, factor = capture.camera, capture.factor
        margins = [size % factor] * 2
        for axis in (0, 1):
            if rng.random() < _BORDER_SHARE:
                reach = int((camera.believed.sum(1 - axis) > 1e-3).sum() + rng.integers(4, 12))
                margins[axis] = size - (size - min(reach, size // 2)) // factor * factor
        picture = camera.photograph(scene, rng)[: size - margins[0], : size - margins[1]]
        b = _tensor(picture[::factor, ::factor])
        selection: LinearOperator = Downsample(factor) @ Crop([(0, each) for each in margins])
        frame = capture.framing.frame(b, _mask(rng, b, capture.known), selection)
        scored = torch.zeros(1, 1, size, size)
        scored[..., : size - margins[0], : size - margins[1]] = 1
        white = torch.tensor([1.0 if camera.eight_bits else torch.inf])
        tensors = (frame.b, frame.low, frame.high, frame.kernel, frame.noise_features)
        numbers = (
            *vars(frame.conditions).values(),
            *(vars(frame.tone).values() if frame.tone else ()),
        )
        parts = (_tensor(camera.shown(scene)), scored, white, *tensors, *numbers)
        return (*(x[0] for x in parts), torch.tensor(kind.hard))

    def _new_capture(self, kind: Kind, slot: int, number: int) -> _Capture:
        sort = kind.hard + 2 * kind.ideal + 4 * kind.handheld
        rng = np.random.default_rng([self.seed, kind.colour, sort, slot, number])
        camera: SimulatedCamera
        if kind.handheld:
            scene, camera, tone = handheld_capture(
                rng, self.patches, _SCENE_SIZE, kind.colour, kind.hard
            )
            b = _tensor(camera.photograph(scene, rng))
            framing = replace(_as_in_service(rng, b, None, camera, 1, kind), tone=tone)
            return _Capture(scene.astype(np.float32), camera, 1, 1.0, framing)
        scene = random_scene(rng, self.patches, _SCENE_SIZE, kind.colour)
        choice, factor, known = rng.random() if kind.hard else 1.0, 1, 1.0
        if choice < 0.22:
            factor, known, kernel = _sampling(rng)
            camera = SimulatedCamera(kernel, kernel, log_uniform(rng, 5e-4, 0.03), eight_bits=True)
        elif kind.ideal:
            kernel = random_blur(rng)
            camera = SimulatedCamera(kernel, kernel, log_uniform(rng, 0.001, 0.05))
        else:
            camera = random_camera(rng, random_blur(rng), kind.colour)
        if 0.22 <= choice < 0.34 and self.patches.leaf_count:
            scene = star_field(rng, scene)
            camera = replace(camera, eight_bits=False, quality=None, gamma=1.0)
        elif 0.22 <= choice < 1:
            scene = overexposed(rng, scene)
            camera = replace(camera, eight_bits=rng.random() < 0.9 or bool(camera.quality))
        b = _tensor(camera.photograph(scene, rng)[::factor, ::factor])
        framing = _as_in_service(rng, b, _mask(rng, b, known), camera, factor, kind)
        return _Capture(scene.astype(np.float32), camera, factor, known, framing)


def _sampling(rng: np.random.Generator) -> tuple[int, float, np.ndarray]:
    """The decimation, the share of known pixels and the kernel of `superresolve` or `inpaint`."""
    if rng.random() < 0.4:
        return 1, rng.uniform(0.15, 0.95), centred(np.ones((1, 1)))
    factor = int(rng.choice([2, 2, 3, 4]))
    lens = kernels.gaussian(factor * rng.uniform(0.35, 0.7)).numpy()
    return factor, 1.0, centred(np.ones((factor, factor)) if rng.random() < 0.7 else lens)


def _mask(rng: np.random.Generator, b: Tensor, known: float) -> Tensor | None:
    """Scattered pixels go missing or, where few do, small blocks."""
    if known == 1:
        return None
    block = 1 if known < 0.75 else int(rng.integers(1, 7))
    rows, columns = b.shape[2:]
    mask = np.kron(rng.random((rows, columns)) < known, np.ones((block, block), bool))
    return torch.from_numpy(mask[None, None, :rows, :columns].copy())


@torch.no_grad()
def _as_in_service(
    rng: np.random.Generator,
    b: Tensor,
    mask: Tensor | None,
    camera: SimulatedCamera,
    factor: int,
    kind: Kind,
) -> Framing:
    """Describe `b` as `deblur` would. The noise is mostly estimated, and sometimes given."""
    wrong, blurs = camera.believed is not camera.kernel, camera.kernel.max() < 1
    kernel = _tensor(camera.believed)
    reach = int(abs(np.argwhere(camera.believed) - len(camera.believed) // 2).max())
    cut = slice(len(camera.believed) // 2 - reach, len(camera.believed) // 2 + reach + 1)
    lens = Camera(kernel[..., cut, cut] if blurs else None, factor)
    b = b if mask is None else b * mask
    doubted = blurs and factor == 1 and rng.random() < (0.3 if wrong else 0.03)
    plain = not (camera.quality or camera.grain or camera.shot or camera.outliers or wrong)
    model = Gaussian(robust=blurs and factor == 1)
    if plain and not kind.handheld and rng.random() < 0.15:
        sigma = np.hypot(camera.sigma, camera.eight_bits / 255 / 12**0.5)
        model = Gaussian(torch.tensor([sigma], dtype=b.dtype), robust=kind.hard and model.robust)
    data = Measurement(
        b, mask, lens, model, kernel_uncertainty=KernelUncertainty(b.new_tensor([doubted]))
    )
    return replace(Framing.of(data, data.scene.noise), kernel=kernel)


def as_frame(*batch: Tensor) -> Frame:
    """The frame in the middle of a batch of examples."""
    b, low, high, kernel, noise_features, noise, scale, sharpness, *curve = batch
    tone = ToneCurve(*curve) if curve else None
    return Frame(b, low, high, kernel, Conditions(noise, scale, sharpness), noise_features, tone)


def _tensor(picture: np.ndarray) -> Tensor:
    return torch.from_numpy(np.atleast_3d(picture).transpose(2, 0, 1).astype(np.float32, "C"))[None]


def handheld_capture(
    rng: np.random.Generator, patches: Patches, size: int, colour: bool, night: bool
) -> tuple[np.ndarray, HandheldCamera, ToneCurve]:
    """The light of a scene, its camera, and the curve that is believed of that."""
    response, scene = Response.drawn(rng), streets.outdoors(rng, patches, size)
    light = response.to_light(scene if colour else scene @ rng.dirichlet([3, 5, 2]))
    light = streets.by_night(rng, light) if night else streets.by_day(rng, light).clip(max=1.5)
    while (kernel := handheld_blur(rng, _LONGEST)).size == 1 or max(kernel.shape) > KERNEL_SIZE:
        pass
    kernel = believed = centred(kernel)
    choice, tone = rng.random(), _rough_curve(rng, response)
    if choice < 0.75:
        kernel, believed = mistaken(rng, kernel)
    processing = Processing.drawn(rng, response)
    camera = HandheldCamera(kernel, believed, 0, eight_bits=True, processing=processing)
    if choice < 0.45:
        picture = camera.photograph(light, rng)
        camera = replace(camera, believed=_estimated(picture, tone, believed))
    return light, camera, tone


@torch.no_grad()
def _estimated(picture: np.ndarray, tone: ToneCurve, start: np.ndarray) -> np.ndarray:
    """The kernel `start` after the estimator's last round and fit, with their errors."""
    kernel, yes = _tensor(start), torch.tensor([True])
    rounds = Rounds(Photographs(_tensor(picture), None, yes), KERNEL_SIZE, yes)
    side = scales.support_for(int(batches.extent(kernel)), KERNEL_SIZE)
    old = Estimate(scales.entered(kernel, 1, side), tone)
    rough = rounds.once(rounds.view(old, 0), old).estimate.kernel
    found = batches.centred(
        batches.thinned(likeliest(rounds.photographs, tone, rough)), KERNEL_SIZE
    )
    # A kernel that lost its shape would not be trusted in use, and would teach the prior to ignore
    # kernels.
    true = TrueBlur(batches.framed(kernel, KERNEL_SIZE))
    return start if true.distance(found, true.shift_to(found)) > _LOST else found[0, 0].numpy()


def _rough_curve(rng: np.random.Generator, response: Response) -> ToneCurve:
    """An inexact tone curve: the one nearest to `response` among a few random ones."""
    curves = ToneCurve(*torch.from_numpy(rng.uniform((1.9, 0), (2.9, 1.3), (12, 2)).T).float())
    values = np.linspace(0.1, 0.95, 12)
    slopes = curves.slope(torch.from_numpy(values).float()[None]).numpy()
    best = np.log(slopes / response.slope(values)).std(1).argmin()
    return ToneCurve(curves.gamma[best, None], curves.contrast[best, None])
