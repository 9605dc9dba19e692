"""Photographs as the estimator takes them: white at 1, in regions that show their blur."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from ..._tensors import map_tensors, per_sample, ratio
from ..._tone import ToneCurve
from ...models.conditions import Conditions
from ...models.deblurrer import CameraDeblurrer
from ...models.estimator.fits import joined
from ...models.estimator.round import View
from ...models.frame import NOISE_FEATURES, Frame, first_guess
from ...models.weights import load_model, shipped_path
from ...ops.transforms import fast_size
from ..coverage import white_level
from ..outliers import patched
from ..statistics import median, quantiles
from . import scales
from .finding import SMALLEST

_UNCLIPPED = 0.9  # where the top of a picture is put that has no white level
_MOST_REGIONS = 4
_FINEST = 0.012  # the most noise, as a share of the scale
_PULL = 3.0  # the threshold of the robust fit, in units of the noise


@dataclass(frozen=True, eq=False)
class PhotoBatch:
    """Photographs as the caller has them."""

    b: Tensor
    mask: Tensor | None
    eight_bits: Tensor  # (N,)
    linear: bool | None  # the keyword of `deblur`

    def without(self, pixels: Tensor) -> PhotoBatch:
        return replace(self, mask=~pixels if self.mask is None else self.mask & ~pixels)

    def each(self) -> list[PhotoBatch]:
        b = self.b
        masks = [None] * len(b) if self.mask is None else self.mask.expand(b.shape).split(1)
        rows = zip(b.split(1), masks, self.eight_bits.split(1), strict=True)
        return [PhotoBatch(*row, self.linear) for row in rows]


@dataclass(frozen=True, eq=False)
class Photographs:
    values: Tensor  # (N, C, H, W), in float32
    mask: Tensor | None  # (N, 1, H, W)
    from_file: Tensor  # (N,): they are a camera's, and have not been rescaled

    @staticmethod
    def of(photos: PhotoBatch) -> Photographs:
        b, from_file = photos.b.detach(), photos.eight_bits | bool(photos.linear)
        known = None if photos.mask is None else photos.mask.expand(b.shape)
        low, high = (per_sample(x, 4) for x in quantiles(b, [0.002, 0.9995], known))
        white = white_level(b, known).amin(1, keepdim=True)
        black = torch.where(per_sample(from_file, 4), 0, low)
        top = torch.where(white.isfinite(), white - low, (high - low) / _UNCLIPPED)
        values = ratio(b - black, torch.where(per_sample(from_file, 4), 1, top)).float()
        if known is None:
            return Photographs(values.clamp_(-0.2, 1), None, from_file)
        # A blurred picture is smooth enough to bridge single gaps.
        values = patched(values.clamp_(-0.2, 1), ~known)
        nearby = F.max_pool2d(known.all(1, keepdim=True).float(), 3, 1, 1)
        return Photographs(values, nearby > 0, from_file)

    @property
    def frame(self) -> tuple[int, ...]:
        return tuple(self.values.shape[2:])

    def rows(self, index: Tensor) -> Photographs:
        return self if len(index) == len(self.values) else map_tensors(lambda x: x[index], self)

    def part(self, rows: slice, columns: slice) -> Photographs:
        mask = None if self.mask is None else self.mask[..., rows, columns]
        return Photographs(self.values[..., rows, columns], mask, self.from_file)

    def masked(self, cells: Tensor) -> Photographs:
        """Keep only the pixels where a coarse map `(rows, columns)` is True."""
        mask = F.interpolate(cells[None, None].float(), self.frame) > 0.5
        return replace(self, mask=mask if self.mask is None else mask & self.mask)

    def tiles(self, side: int, counts: Sequence[int]) -> tuple[Photographs, Tensor]:
        """So many rows and columns of tiles from one picture as a batch, and their middles."""
        size = self.values.new_tensor([min(side, n) for n in self.frame])
        places = scales.cell_centres(self.frame, counts, size)
        corners = (places - size / 2).relu().minimum(size.new_tensor(self.frame) - size).long()
        values, mask = map_tensors(
            lambda x: scales.cut(x.expand(len(places), -1, -1, -1), corners, size.long().tolist()),
            (self.values, self.mask),
        )
        return Photographs(values, mask, self.from_file.expand(len(places))), corners + size / 2

    def reduced(self, level: int) -> Photographs:
        """At 2^−level of the size."""
        mask = None if self.mask is None else scales.halved(self.mask.float(), level) > 0.9
        return Photographs(scales.halved(self.values, level), mask, self.from_file)

    def is_flat(self) -> bool:
        """Whether the picture is too small, or has no edges above its noise."""
        if min(self.frame) < SMALLEST:
            return True
        grey = self.values.mean(1, keepdim=True)
        coarse, fine = (
            x.diff(2, 2)[..., 1:-1].abs() + x.diff(2, 3)[..., 1:-1, :].abs()
            for x in (F.avg_pool2d(grey, 8), F.avg_pool2d(grey, 2))
        )
        # Mere noise falls with averaging, and its largest bends are about three times its usual.
        return bool(quantiles(coarse, [0.99])[0] <= 2 * median(fine) + 1e-4)

    def regions(self, tone: ToneCurve, level: int, side: int, pixels: int) -> View:
        """About so many `pixels` at 2^−level of the size, in squares of at least that `side`."""
        shape = [n >> level for n in self.frame]
        if shape[0] * shape[1] <= 1.3 * pixels:
            return scales.view_at(self.values, self.mask, tone, level)
        # Regions far apart are worth their borders only where there is a wide choice.
        count = max(min(pixels // side**2, shape[0] * shape[1] // (4 * pixels), _MOST_REGIONS), 1)
        height = min(shape[0], max(int((pixels / count) ** 0.5), pixels // count // shape[1]))
        size = height // 8 * 8, min(shape[1], pixels // count // height) // 8 * 8
        parts = [
            self._cut(corners << level, [n << level for n in size], tone, level)
            for corners in self._best_corners(level, size, count)
        ]
        return map_tensors(lambda *regions: torch.cat(regions, 1), *parts)

    def _best_corners(self, level: int, size: Sequence[int], count: int) -> list[Tensor]:
        grey = F.avg_pool2d(self.values.mean(1, keepdim=True), 1 << level)
        mask = torch.ones_like(grey) if self.mask is None else self.mask.to(grey.dtype)
        mask = mask if self.mask is None else F.avg_pool2d(mask, 1 << level)
        scores, corners = scales.promise(grey, mask, size), list[Tensor]()
        for _ in range(count):
            corners.append(scales.best_corner(scores))
            scores = scores * scales.apart_from(corners[-1], size, scores)
        return corners

    def _cut(self, corners: Tensor, size: Sequence[int], tone: ToneCurve, level: int) -> View:
        mask = None if self.mask is None else scales.cut(self.mask, corners, size)
        return scales.view_at(scales.cut(self.values, corners, size), mask, tone, level)


@dataclass(frozen=True, eq=False)
class Sample:
    """A part of each photograph, restored quickly, against which a kernel or a curve is fitted.

    Its pictures are `(N, regions, H, W)`, on a periodic grid with room for the kernel's side.
    """

    tone: ToneCurve
    values: Tensor
    light: Tensor
    mask: Tensor
    clipped: Tensor
    scale: Tensor  # (N,): the contrast
    grain: Tensor  # (N,): the noise

    @staticmethod
    def of(photographs: Photographs, tone: ToneCurve, side: int, pixels: int) -> Sample:
        view = photographs.regions(tone, 0, max(4 * side, 144), max(pixels, (4 * side) ** 2))
        frame = view.values.shape[2:]
        grid = [fast_size(n + side + 3) for n in frame]
        values, pads = joined(view.values, grid), (0, grid[1] - frame[1], 0, grid[0] - frame[0])
        mask, clipped = F.pad(view.mask, pads) > 0.7, F.pad(view.clipped, pads) > 0.1
        low, high = quantiles(view.values, [0.02, 0.98])
        grain = median(F.avg_pool2d(view.values, 2).diff(2, 2).diff(2, 3).abs()) / 2
        # The rounds assume noise in proportion to it, and must not assume less than there is.
        scale = ((high - low) / 0.8).clamp_min(0.05).maximum(grain / _FINEST)
        return Sample(tone, values, tone.to_light(values), mask, clipped, scale, grain)

    @property
    def grid(self) -> Sequence[int]:
        return self.values.shape[2:]

    def filtered(self, x: Tensor, transfer: Tensor) -> Tensor:
        return irfft2(rfft2(x) * transfer, self.grid)

    def restored(self, kernel: Tensor, noise: float, learned: bool = False) -> Tensor:
        """The scene's light, by TV or the learned prior. `noise` is a share of the contrast."""
        kernel, scale, tone = map_tensors(
            lambda x: x.repeat_interleave(self.light.shape[1], 0), (kernel, self.scale, self.tone)
        )
        b, mask, clipped = (x.flatten(0, 1)[:, None] for x in (self.light, self.mask, self.clipped))
        limit = mask * per_sample(_PULL * noise * scale, 4)
        noise_features = b.new_zeros(len(b), NOISE_FEATURES)
        conditions = Conditions.of(noise * scale, scale, kernel)
        frame = Frame(b, -limit, limit * ~clipped, kernel, conditions, noise_features, tone)
        with torch.autocast(b.device.type, enabled=False):
            x = first_guess(frame)
            if learned:
                model = load_model(shipped_path("learned"), b)
                assert isinstance(model, CameraDeblurrer)
                x = model.restore(frame, x)[0]
        return x.view_as(self.light)
