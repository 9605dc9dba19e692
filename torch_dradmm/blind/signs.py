"""Measured signs, each `(N,)`, of whether a picture is blurred and a kernel undoes that."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional as F

from .._tensors import sample_sum
from ..estimates.robust import quantiles
from ..learned.estimator.fits import gradient, local_maximum, transfer
from ..learned.estimator.round import View
from .sample import Sample


def is_flat(view: View) -> Tensor:
    """Whether a picture has no edges above its noise."""

    def bends(size: int) -> Tensor:
        x = F.avg_pool2d(view.values, size)
        return x.diff(2, 2)[..., 1:-1].abs() + x.diff(2, 3)[..., 1:-1, :].abs()

    # Mere noise falls with averaging, and its largest bends are about three times its usual ones.
    return quantiles(bends(8), [0.99])[0] <= 2 * quantiles(bends(2), [0.5])[0] + 1e-4


def crispness(view: View) -> Tensor:
    """The logarithm of the finest detail over that of twice its size, where the picture bends most,
    in the direction in which it is softest."""
    x, inside = view.values, -local_maximum(-view.seen, 9)[..., 2:-2, 2:-2] > 0.7

    def bend(down: int, across: int) -> Tensor:
        around = x.roll((down, across), (2, 3)) + x.roll((-down, -across), (2, 3))
        size = (around - 2 * x).abs()[..., 2:-2, 2:-2] * inside
        noise = 3 * quantiles(size, [0.5], inside)[0]
        return sample_sum((size - noise[:, None, None, None]).relu() ** 3) + 1e-9

    ways = (0, 1), (1, 0), (1, 1), (1, -1)
    ratios = torch.stack([bend(a, b) / bend(2 * a, 2 * b) for a, b in ways])
    return (ratios.amin(0).log() / 3).clamp(-1.5, 0.3)


def restoration_signs(sample: Sample, kernel: Tensor) -> tuple[Tensor, Tensor]:
    """Two logarithms that a wrong kernel raises: the misfit at the edges over that elsewhere, and
    the variation that the restoration adds."""
    light, counted = sample.restored(kernel, 0.01), sample.seen & ~sample.clipped
    expected = sample.filtered(light, transfer(kernel, sample.grid))
    misfit = (sample.tone.to_values(expected) - sample.values).abs()
    before, after = (
        gradient(F.avg_pool2d(x.clamp(0, 1), 3, 1, 1, count_include_pad=False)).abs()
        for x in (sample.values, sample.tone.to_values(light))
    )
    both = counted.repeat(1, 2, 1, 1)
    edges = (before.square() * both).unflatten(1, (2, -1)).sum(1)
    at_edges = sample_sum(edges * misfit) / (sample_sum(edges) + 1e-12)
    usual = quantiles(misfit, [0.5], counted)[0]
    floor = 0.003 * sample.scale
    added = (sample_sum(after * both) + 1e-6) / (sample_sum(before * both) + 1e-6)
    # Lamps raise the first beyond that whatever the kernel, and any sharpening adds that much.
    return ((at_edges + floor) / (usual + floor)).log().clamp(max=1.5), (added.log() - 0.6).relu()
