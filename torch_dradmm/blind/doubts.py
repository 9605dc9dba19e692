"""The signs that one kernel does not describe a picture."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional as F

from ..estimates.robust import quantiles
from ..layer.reconstruction import Reconstruction
from ..ops import Blur, Crop
from ..prox import TV
from .softness import edge_width
from .spectrum import Spectrum
from .view import View

_LEAST_SIDE = 32


def is_flat(view: View) -> bool:
    """Whether it has no edges above its noise, or is too small to have room for any."""
    if min(view.b.shape) < _LEAST_SIDE or view.valid.count_nonzero() < _LEAST_SIDE**2:
        return True
    fine, coarse = (_bends(F.avg_pool2d(view.b[None], size)[0])[None] for size in (2, 8))
    # Mere noise falls with averaging, and its largest bends are about three times its usual ones.
    return bool(quantiles(coarse, [0.99])[0] <= 2 * quantiles(fine, [0.5])[0] + 1e-4)


def _bends(b: Tensor) -> Tensor:
    return b.diff(2, 0)[:, 1:-1].abs() + b.diff(2, 1)[1:-1].abs()


def _contrast(view: View) -> float:
    small = F.avg_pool2d(view.b[None], 16)[0]
    return float(small.diff(1, 0).square().mean() + small.diff(1, 1).square().mean())


def _busy_quarters(view: View, least_side: int, share: float) -> list[View]:
    height, width = (size // 2 for size in view.b.shape)
    if min(height, width) < least_side:
        return []
    quarters = [view.part(top, left, height, width) for top in (0, height) for left in (0, width)]
    contrasts = list(map(_contrast, quarters))
    return [q for q, c in zip(quarters, contrasts, strict=True) if c > share * max(contrasts)]


def kernel_varies(view: View, kernel: Tensor) -> bool:
    """Whether some quarter of the picture is clearly better explained without the kernel."""
    for quarter in _busy_quarters(view, max(3 * max(kernel.shape), 96), 0.15):
        without, given = Spectrum(quarter).misfits([kernel.new_ones(1, 1), kernel])
        if given > 1.25 * without:
            return True
    return False


def softness_varies(view: View) -> bool:
    widths = [edge_width(quarter.best_window(512)) for quarter in _busy_quarters(view, 48, 0.1)]
    return bool(widths) and max(widths) > max(1.5, 2.2 * min(widths))


def sharpens(view: View, kernel: Tensor) -> bool:
    """Whether undoing the kernel gathers the gradient into fewer, steeper edges."""
    b = view.best_window(max(256, 3 * max(kernel.shape))).b[None, None]

    def spread(kernel: Tensor) -> Tensor:
        frame = Crop([(size // 2 + 2,) * 2 for size in kernel.shape])
        x = frame(Reconstruction(frame @ Blur(kernel), TV(0.003), unroll=20)(b))
        slopes = torch.hypot(x.diff(1, 2)[..., 1:], x.diff(1, 3)[..., 1:, :])
        return slopes.mean() / slopes.square().mean().sqrt()

    return bool(spread(kernel) < 0.92 * spread(kernel.new_ones(1, 1)))
