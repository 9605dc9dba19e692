"""Finding a date, a caption or a logo that was put on a photograph after the blur.

Its edges are steep and crowded, as the trails of lamps may be too. But no scene that is blurred by
the picture's kernel could have made them, so a robust solve leaves them unexplained.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from ..._checks import read
from ..._tensors import bounding_box, box_mean, magnitude_squared, widened
from ..._tone import ToneCurve
from ...kernels import batches
from ...models.estimator.fits import joined, roughness, transfer
from ...ops.transforms import fast_size
from ...ops.varying_blur import middle_of
from ..outliers import without_specks
from ..statistics import median
from .finding import SMALLEST
from .photographs import PhotoBatch, Photographs, Sample
from .scales import halved

_STEEP, _UNEXPLAINED = 0.2, 0.1  # as shares of white: the contrast across an edge; a residual
_NOISY = 3.0  # times the usual contrast, which an edge must also exceed
_CROWDED, _REJECTED = 0.2, 0.25  # the share of edges around a letter; of those, the unexplained
_SMOOTHING, _FAINT = 0.005, 0.01  # of a Wiener filter; its residual, as a share of the range
_PIXELS = 3.2e6  # a larger picture is halved
_ROW = 21  # the length of the shortest caption, in cells of 4 pixels
_DOTS = 4  # pixels from a stroke within which a speck is a dot or a tip
_MOST = 0.35  # of the picture; a larger sharp part belongs to the scene


@torch.no_grad()
def overlays(photos: PhotoBatch, grids: Tensor, tone: ToneCurve) -> Tensor | None:
    """The pixels `(N, 1, H, W)` of the overlays, or None if no picture has any.

    `grids` are `(N or 1, rows, columns, h, w)`: the kernels of equal cells, or of just one.
    """
    b, half = photos.b, max(grids.shape[3:]) // 2
    if min(b.shape[2:]) < SMALLEST:
        return None
    level = max(math.ceil(math.log(b[0, 0].numel() / _PIXELS, 4)), 0)
    kernels = batches.framed(grids.flatten(0, 2)[:, None].float(), half)
    if level:
        kernels = batches.resampled(kernels, 0.5**level, 2 * (half >> level) + 3)
    grids = kernels[:, 0].unflatten(0, grids.shape[:3])
    grey = halved(b.amax(1, keepdim=True).float(), level)
    suspects = read(_is_too_sharp(grey, middle_of(grids)[:, None]))
    if not suspects.any():
        return None
    letters = torch.zeros_like(b[:, :1], dtype=torch.bool)
    for row in suspects.nonzero()[0].tolist():
        photo = Photographs.of(photos.each()[row]).reduced(level)
        curve = ToneCurve(tone.gamma[row, None], tone.contrast[row, None])
        found = _letters(photo, curve, grids[row % len(grids)])
        letters[row] = F.interpolate(found.float(), b.shape[2:])[0] > 0
    letters = letters if photos.mask is None else letters & photos.mask.all(1, keepdim=True)
    return letters if letters.any() else None


def _is_too_sharp(grey: Tensor, kernels: Tensor) -> Tensor:
    """`(N,)`, quickly: whether some strip has much detail that the kernel would have removed."""
    grid = [fast_size(max(n + 8, kernels.shape[-1])) for n in grey.shape[2:]]
    floor = _SMOOTHING * roughness(grid, grey)
    removed = floor / (magnitude_squared(transfer(kernels, grid)) + floor)
    left = F.avg_pool2d(irfft2(rfft2(joined(grey, grid)) * removed, grid).abs(), 4)
    left = left[..., 1 : grey.shape[2] // 4 - 1, 1 : grey.shape[3] // 4 - 1]
    usual = 2 * left.mean((2, 3), True) + _FAINT * (
        grey.amax((2, 3), True) - grey.amin((2, 3), True)
    )
    return _in_rows(F.max_pool2d(left, 5, 1, 2) > usual).flatten(1).any(1)


def _letters(photo: Photographs, tone: ToneCurve, grid: Tensor) -> Tensor:
    contrast, grey = _contrast(without_specks(photo.values)), photo.values.mean(1, keepdim=True)
    # Noise makes edges too: most where the scene is bright, or as impulses all over.
    least = (_NOISY * median(contrast, box_mean(grey, 9) >= grey.mean())).clamp_min(_STEEP)
    steep = contrast > least
    density = _nearby(steep)
    crowded = density > _CROWDED + 2 * median(density)
    rejected = torch.zeros_like(steep)
    if crowded.float().mean() > _MOST:
        return rejected
    strips = F.interpolate(widened(_in_rows(crowded), _ROW).float(), photo.frame)[0, 0] > 0
    cells = torch.arange(math.prod(grid.shape[:2]), device=grid.device).view(1, 1, *grid.shape[:2])
    cells = F.interpolate(cells.float(), photo.frame)[0, 0].long()
    for cell in cells[strips].unique().tolist():
        own = strips & (cells == cell)
        box = bounding_box(own, grid.shape[-1] + SMALLEST)
        residual = _residual(photo.part(*box), tone, grid.flatten(0, 1)[cell, None, None])
        rejected[..., box[0], box[1]] |= (steep & own)[..., box[0], box[1]] & (
            residual > _UNEXPLAINED
        )
    found = crowded & (_nearby(rejected) > _REJECTED * density)
    found &= widened(_in_rows(found), 2 * _ROW)
    around = F.interpolate(widened(found, 6).float(), steep.shape[2:]) > 0
    strokes = steep & around & widened(rejected, 2)
    strokes |= widened(strokes, _DOTS) & (_contrast(photo.values) > least + contrast / 2)
    return ~widened(~widened(strokes, 2), 2)  # a closing, which fills the strokes


def _contrast(x: Tensor) -> Tensor:
    return (F.max_pool2d(x, 3, 1, 1) + F.max_pool2d(-x, 3, 1, 1)).amax(1, keepdim=True)


def _nearby(marks: Tensor) -> Tensor:
    """The share of marked pixels in squares of 28, at a quarter of the size."""
    return box_mean(F.avg_pool2d(marks.float(), 4, ceil_mode=True), 7)


def _in_rows(cells: Tensor) -> Tensor:
    """The middles of long runs of marked cells, which letters make and a lamp's trail does not."""
    rows = F.avg_pool2d(cells.float(), (1, _ROW), 1, (0, _ROW // 2))
    columns = F.avg_pool2d(cells.float(), (_ROW, 1), 1, (_ROW // 2, 0))
    return rows.maximum(columns) > 0.85


def _residual(photo: Photographs, tone: ToneCurve, kernel: Tensor) -> Tensor:
    """What a quick solve leaves of the brightest channel, in which coloured letters show too."""
    photo = replace(photo, values=photo.values.amax(1, keepdim=True))
    rows, columns = photo.frame
    sample = Sample.of(photo, tone, kernel.shape[-1], rows * columns)
    light = sample.filtered(sample.restored(kernel, 0.01), transfer(kernel, sample.grid))
    misfit = (tone.to_values(light.clamp(0, 1)) - sample.values) * sample.mask
    return misfit[..., :rows, :columns].abs()
