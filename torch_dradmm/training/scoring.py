"""Training the scorer, on the estimator's own kernels and on near misses, for layered scenes.

The real solve is too slow to label with. So a cell's label is mostly the error that a Wiener filter
leaves in a typical scene under the cell's own blur, which is the same all over a layer and quick to
learn. The rest is that filter's error on the noiseless exposure, which shows the rims of layers.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from .._tensors import magnitude_squared
from .._tone import ToneCurve
from ..estimates.blur import scales
from ..estimates.blur.likelihood import likeliest
from ..estimates.blur.photographs import Photographs
from ..estimates.blur.pyramid import Rounds
from ..kernels import batches
from ..models.estimator.fits import local_mean, roughness, transfer
from ..models.scorer import (
    HOPELESS,
    SAY,
    STEP,
    PictureFeatures,
    Scorer,
    fading,
    shortened,
    wiener_filter,
)
from .kernel_errors import TrueBlur, delay
from .loop import Objective, steady_rate
from .muon import with_adam
from .simulation.cameras import mistaken
from .simulation.handheld import elsewhere, handheld_blur
from .simulation.layers import LayeredShot, layered_shot
from .simulation.patches import Patches

_SIZES = (256, 256, 256, 192, 256, 256, 320)  # of the pictures, step by step
_SMOOTHINGS = (0.003, 0.05)  # for a noise of 0.01; like the solve, the better of them counts
_TYPICAL = 0.7  # the typical scene's share of a label
_SURPRISE = 1.5  # a forecast that is further too low pulls no harder
_RIM, _KERNELS = 16, 4  # pixels beyond the frame; proposals for each picture
# A slot gets a new shot after so many steps, draws from so many, and has so many sets of proposals
# for each: for shots with estimates, and without.
_REUSE = {True: (20, 40, 3), False: (4, 60, 1)}


@dataclass(frozen=True, eq=False)
class _Shot:
    shot: LayeredShot
    estimates: list[np.ndarray]


class Scoring(Objective):
    def __init__(self, model: Scorer, patches: Patches, pace: float, mixed_precision: bool) -> None:
        super().__init__()
        self.model, self.patches, self.pace = model, patches, pace
        self.mixed_precision = mixed_precision
        self._shoot = functools.lru_cache(maxsize=400)(self._new_shot)
        self._label = functools.lru_cache(maxsize=800)(self._labelled)

    def optimisers(self) -> list[torch.optim.Optimizer]:
        return with_adam(self.model, 2e-3 * self.pace)

    def rate(self, step: int, steps: float) -> float:
        return steady_rate(step, steps)

    def _new_shot(self, size: int, estimated: bool, number: int) -> _Shot:
        rng = np.random.default_rng([self.patches.seed, size, estimated, number])
        shot = layered_shot(rng, self.patches, size + 2 * _RIM)
        picture = torch.from_numpy(shot.picture[None, None, _RIM:-_RIM, _RIM:-_RIM] / 255).float()
        return _Shot(shot, _estimates(rng, picture) if estimated else [])

    @torch.no_grad()
    def example(self, step: int, slot: int) -> tuple[Tensor, ...]:
        rng = np.random.default_rng(int(torch.randint(2**31, ())))
        size, estimated = _SIZES[step % len(_SIZES)], (step + slot) % 2 == 0
        renewal, alive, sets = _REUSE[estimated]
        latest = 2 * (step * _SIZES.count(size) // len(_SIZES)) // renewal
        number = (latest - int(rng.integers(min(alive, latest + 1)))) * 64 + slot // 2
        planes, *rest = self._label(size, estimated, number, int(rng.integers(sets)))
        planes = planes.float()
        if rng.random() < 0.5:  # a transposed picture has its two slopes swapped
            planes, rest = planes.mT[:, [1, 0, 3, 2, 4, 5]], [x.mT for x in rest]
        return planes, *rest

    def _labelled(
        self, size: int, estimated: bool, number: int, variant: int
    ) -> tuple[Tensor, ...]:
        """The network's inputs for a shot and one set of proposals, and their errors."""
        rng = np.random.default_rng([self.patches.seed, size, estimated, number, variant + 1])
        taken = self._shoot(size, estimated, number)
        shot, turn = taken.shot, int(rng.integers(8))

        def turned(x: np.ndarray) -> Tensor:
            x = np.rot90(x[:: 1 if turn < 4 else -1], turn)
            return torch.from_numpy(x.astype(np.float32))[None, None]

        proposals = _proposals(rng, shot.kernels, taken.estimates)
        half = max(max(kernel.shape) for kernel in [*proposals, *shot.kernels]) // 2 + 3
        kernels, true = (
            _centred(torch.cat([batches.framed(turned(k), min(half, 63)) for k in each]))
            for each in (proposals, shot.kernels)
        )
        values = turned(shot.picture / 255)[..., _RIM:-_RIM, _RIM:-_RIM]
        view = scales.view_at(values, None, ToneCurve.of(values), 0)
        is_curved = shot.camera.response.is_linear == (rng.random() < 0.08)  # at times wrongly
        tone = ToneCurve.of(values, *scales.USUAL_CURVE * is_curved)
        blur = self.model.mapped(values.to(next(self.model.parameters()))).cpu()
        features = PictureFeatures(values, view.clipped, blur, tone, kernels.shape[-1])
        planes, cells = features.inputs(kernels)
        shares = torch.cat([turned(share) for share in shot.shares], 1)
        errors = _errors(shot, turned(shot.exposure), turned(shot.light), kernels, true, shares)
        return planes.bfloat16(), cells, *errors

    def forward(self, planes: Tensor, cells: Tensor, before: Tensor, ratios: Tensor) -> Tensor:
        """A regression on the errors of cells, of patches and of whole pictures.

        Choices rest on the differences between the kernels of a picture, so those count again.
        """
        scores = self.model(planes.flatten(0, 1), cells.flatten(0, 1), self.mixed_precision)
        said_before, said = (x.unflatten(0, ratios.shape[:2]).flatten(1, 2) for x in scores)
        error = before[:, 0]
        ratios = ratios.flatten(1, 2).clamp(max=math.exp(HOPELESS))
        # How much worse a hopeless kernel is does not matter, and nor does a flat place.
        said = torch.where(ratios < math.exp(HOPELESS) - 1e-3, said, said.clamp(max=HOPELESS))
        weights = error**SAY / (error**SAY).mean((2, 3), keepdim=True)
        # A slight blur cannot be told from the scene's own softness, so its labels are noisy.
        care = (error.mean((2, 3), keepdim=True) / 1e-3).sqrt().clamp(0.4, 1)
        loss = 0.3 * F.smooth_l1_loss(said_before, error.log().expand_as(said_before), beta=0.5)
        for side in (1, 8, error.shape[-1]):
            say = F.avg_pool2d(weights, side)
            found, true = (
                F.avg_pool2d(weights * x, side) / say for x in (said.clamp(max=4).exp(), ratios)
            )
            miss = found.log() - true.log()
            # Among the kernels that are, or seem, the best.
            rivals = (-3 * found.minimum(true).log().detach()).softmax(1)
            apart = miss - (rivals * miss).sum(1, keepdim=True)
            among = F.smooth_l1_loss(apart, 0 * apart, reduction="none", beta=0.4)
            misses = 1.5 * _deviance(miss).mean(1, True) + (rivals * among).sum(1, True)
            loss = loss + (care * say.sqrt() * misses).mean()
        return loss


def _deviance(miss: Tensor) -> Tensor:
    """The gamma deviance, for the logarithm of a forecast over the truth, with a bounded slope.

    It is least at the mean ratio. A robust loss would forecast the likeliest outcome instead, and
    so hide a fair chance of great harm.
    """
    bounded = miss.clamp_min(-_SURPRISE)
    return (-bounded).exp() * (1 + bounded - miss) + miss - 1


def _centred(kernels: Tensor) -> Tensor:
    return batches.centred(kernels, kernels.shape[-1])


def _estimates(rng: np.random.Generator, picture: Tensor) -> list[np.ndarray]:
    """The kernels that the estimator finds in the picture or a tile, and after its last fit."""
    size, yes = picture.shape[-1], torch.tensor([True])
    if rng.random() < 0.35:
        top, left = rng.integers(size - 159, size=2)
        picture = picture[..., top : top + 160, left : left + 160]
    curved = torch.tensor([rng.random() < 0.75])
    rounds = Rounds(Photographs(picture, None, yes), picture.shape[-1] // 3 | 1, curved)
    estimate = rounds.descend(lambda: None)
    found = [estimate.kernel]
    if rng.random() < 0.3:
        found.append(rounds.fitted(likeliest, estimate))
    kernels = [batches.thinned(batches.centred(k, 2 * int(batches.extent(k)) + 5)) for k in found]
    return [batches.framed(k, int(batches.reach(k)))[0, 0].numpy() for k in kernels]


def _proposals(
    rng: np.random.Generator, true: list[np.ndarray], estimates: list[np.ndarray]
) -> list[np.ndarray]:
    """The estimates, the true kernels with mistakes, and rivals that resemble them."""
    blurs = [true[i] for i in rng.permutation(len(true)) if true[i].size > 1]

    def near(kernel: np.ndarray) -> np.ndarray:
        choice = rng.random()
        if choice < 0.35:
            return kernel
        return mistaken(rng, np.pad(kernel, 3))[1] if choice < 0.8 else elsewhere(rng, kernel)

    def rival() -> np.ndarray:
        choice, known = rng.random(), [k for k in blurs + estimates if k.max() < 0.4]
        if choice < 0.12 or not known:
            return _formula(rng, np.ones(rng.integers(2, 14, 2)))
        kernel = known[rng.integers(len(known))]
        if choice < 0.22:
            return handheld_blur(rng, 35)
        if choice < 0.42:  # it passes the same frequencies
            return kernel[::-1, ::-1]
        return _formula(rng, kernel) if choice < 0.8 else elsewhere(rng, near(kernel))

    found = [*estimates[-1:], *map(near, blurs[:2])]
    found += [_mixture(rng, *blurs[:2])] if len(blurs) > 1 and rng.random() < 0.6 else []
    found += estimates[:-1] if rng.random() < 0.5 else []
    return (found[: _KERNELS - 1] + [rival() for _ in range(_KERNELS)])[:_KERNELS]


def _mixture(rng: np.random.Generator, *parts: np.ndarray) -> np.ndarray:
    """Two kernels joined at a bright point of each, as the estimator draws them for two layers."""
    side = max(max(part.shape) for part in parts)
    mixed = np.zeros((2 * side + 1,) * 2)
    for part, share in zip(parts, rng.dirichlet([4, 4]), strict=True):
        top, left = side - np.array(
            np.unravel_index((part * rng.random(part.shape)).argmax(), part.shape)
        )
        mixed[top : top + part.shape[0], left : left + part.shape[1]] += share * part / part.sum()
    soft = torch.from_numpy(ndimage.gaussian_filter(mixed, rng.uniform(0.2, 0.6)))[None, None]
    return batches.trimmed(_centred(soft))[0, 0].numpy()


def _formula(rng: np.random.Generator, kernel: np.ndarray) -> np.ndarray:
    """A disk, a Gaussian or a line of roughly the size and direction of `kernel`."""
    places = np.argwhere(kernel > 0)
    variances, axes = np.linalg.eigh(np.cov(places.T, aweights=kernel[kernel > 0], ddof=0))
    sigmas, factor = np.sqrt(variances.clip(0.2)), np.exp(rng.normal(0, rng.choice([0.08, 0.3])))
    if rng.random() < (0.85 if sigmas[1] > 1.5 * sigmas[0] else 0.08):
        move = complex(*axes[:, 1]) * min(3.46 * sigmas[1] * factor, 60)
        move *= np.exp(1j * rng.normal(0, 0.12))
        line = batches.lines(torch.tensor([[[move.real, move.imag]]]), int(abs(move)) + 2 | 1)
        return line[0, 0].numpy()
    sigma = torch.tensor([[min(float(sigmas.prod() ** 0.5 * factor), 10.0)]])
    side = 2 * int(3 * sigma) + 3
    shape = (
        batches.disks(2 * sigma, side) if rng.random() < 0.75 else batches.gaussians(sigma, side)
    )
    return shape[0, 0].numpy()


def _errors(
    shot: LayeredShot,
    exposure: Tensor,
    light: Tensor,
    kernels: Tensor,
    true: Tensor,
    shares: Tensor,
) -> tuple[Tensor, Tensor]:
    """Each cell's squared error before restoring, `(1, 1, ·, ·)`, and the factor by which that
    changes, `(kernels, 1, ·, ·)`."""
    camera, grid = shot.camera, tuple(light.shape[2:])
    noise = (camera.read_noise**2 + 0.3 * camera.shot_noise**2) ** 0.5 + 0.002
    smoothings = [each * noise / 0.01 for each in _SMOOTHINGS]
    shifts = _shifts(kernels, true)
    curve = torch.from_numpy(camera.response.to_values(np.linspace(0, 1, 512, dtype="f4") ** 2))

    def in_cells(x: Tensor) -> Tensor:
        return local_mean(F.avg_pool2d(x[..., _RIM:-_RIM, _RIM:-_RIM], STEP), 3)

    def shown(x: Tensor) -> Tensor:
        return curve[x.clamp(0, 1).sqrt_().mul_(511).round_().long()]

    otf = transfer(kernels, grid) * delay(-shifts, grid)
    undo = wiener_filter(otf, roughness(grid, light), smoothings[-1])
    restored = irfft2(rfft2(exposure) * shortened(undo, fading(kernels, grid, 3)), grid)
    errors = in_cells((shown(torch.cat([exposure, restored])) - shown(light)).square())
    errors += 3e-5 + 0.4 * noise**2
    logs = _typical_ratios(kernels, shifts, true, smoothings).clamp(max=20).log()
    typical = torch.tensordot(logs, in_cells(shares)[0], 1)[:, None].exp()
    return errors[:1], typical**_TYPICAL * (errors[1:] / errors[:1]) ** (1 - _TYPICAL)


def _typical_ratios(
    kernels: Tensor, shifts: Tensor, true: Tensor, smoothings: list[float]
) -> Tensor:
    """`(kernels, true)`: the error after restoring over that before, for a scene whose slopes are
    white noise behind a lens."""
    grid = (128, 128)
    rough = roughness(grid, kernels)
    power = torch.exp(-0.5 * rough) / (rough + 0.01)
    blurs = (transfer(true, grid) * delay(-batches.centroid(true), grid))[:, 0]
    otf = transfer(kernels, grid) * delay(-shifts, grid)

    def error(passed: Tensor) -> Tensor:
        return (magnitude_squared(1 - passed) * power).mean((-2, -1)) + 0.01

    after = [error(wiener_filter(otf, rough, each) * blurs) for each in smoothings]
    return torch.stack(after).amin(0) / error(blurs)


def _shifts(kernels: Tensor, true: Tensor) -> Tensor:
    """The offset of each kernel from the true one that it resembles, since that does no harm."""
    blur = TrueBlur(true.repeat(len(kernels), 1, 1, 1))
    tried = kernels.repeat_interleave(len(true), 0)
    shifts = blur.shift_to(tried)
    distance, nearest = blur.distance(tried, shifts).view(len(kernels), -1).min(1)
    shifts = shifts.view(len(kernels), -1, 2)[torch.arange(len(kernels)), nearest]
    shifts = shifts + batches.centroid(true)[nearest]
    return torch.where(distance[:, None] < 0.8, shifts, batches.centroid(kernels))
