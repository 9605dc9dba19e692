"""What a wrong kernel or a wrong tone curve leaves in a quick restoration."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._tensors import map_tensors, per_sample, sample_sum, widened
from ...models.estimator.fits import gradient, transfer
from ..statistics import mean, quantiles
from .photographs import Sample

PIXELS = 320**2  # of the `Sample`


class Artefacts(NamedTuple):
    """Logarithms, each `(N,)`."""

    misfit_at_edges: Tensor  # over that elsewhere
    added_variation: Tensor
    ripples: Tensor  # what is added to the flat parts


def artefacts(*cases: tuple[Sample, Tensor]) -> list[Artefacts]:
    """For each sample with its kernel. They are alike in size, and are restored as one batch."""
    found = _artefacts(*map_tensors(lambda *parts: torch.cat(parts), *cases))
    return [Artefacts(*each) for each in zip(*(x.chunk(len(cases)) for x in found), strict=True)]


def _artefacts(sample: Sample, kernel: Tensor) -> Artefacts:
    counted, light = sample.mask & ~sample.clipped, sample.restored(kernel, 0.01)
    expected = sample.filtered(light, transfer(kernel, sample.grid))
    misfit = (sample.tone.to_values(expected) - sample.values).abs()
    before, after = (
        gradient(F.avg_pool2d(x.clamp(0, 1), 3, 1, 1, count_include_pad=False)).abs()
        for x in (sample.values, sample.tone.to_values(light))
    )
    both = counted.repeat(1, 2, 1, 1)
    # A lamp magnifies the least error, so that beside one every kernel would look wrong.
    edges = (before.square() * both).unflatten(1, (2, -1)).sum(1) * ~widened(sample.clipped, 5)
    at_edges = sample_sum(edges * misfit) / (sample_sum(edges) + 1e-12)
    usual = quantiles(misfit, [0.5], counted)[0]
    floor = 0.003 * sample.scale
    added = (sample_sum(after * both) + 1e-6) / (sample_sum(before * both) + 1e-6)
    # In a mean of logarithms the flat parts count most.
    plain, own = (F.avg_pool2d(x, 4) + per_sample(floor, 4) / 2 for x in (before, after))
    return Artefacts(
        # Stars raise the first beyond that whatever the kernel, and any sharpening adds that much.
        ((at_edges + floor) / (usual + floor)).log().clamp(max=1.5),
        (added.log() - 0.6).relu(),
        mean((own / plain).log(), F.avg_pool2d(1.0 * both, 4) == 1),
    )
