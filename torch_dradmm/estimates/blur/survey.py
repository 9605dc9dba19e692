"""Running the scorer's networks on one picture: its blur map, and the scores of a proposal."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._precision import has_bfloat16
from ..._tensors import map_tensors, widened
from ..._tone import ToneCurve
from ...kernels import batches
from ...models.estimator.fits import gradient, local_maximum, local_mean
from ...models.estimator.round import View
from ...models.scorer import STEP, PictureFeatures, Scorer
from ...models.weights import load_model, shipped_path
from ..statistics import ramp
from . import scales
from .finding import Proposal
from .photographs import Photographs

Span = tuple[int, int]  # of cells
_BLOCK, _CONTEXT = 320, 24  # cells: the side that is filtered at once, and the rim that is added
_BRIGHTER = 0.25  # by which a lamp's trail stands out
_SHARP = (1.1, 0.6)  # the log-moment along the blur: from which a cell is blurred; sharp
_MUCH = 0.35  # of the area: more than a caption covers
_SAMPLES = 1500  # of the cells, among which the commonest blur is looked for


class Survey:
    """Maps are `(rows, columns)` of cells, each of a few pixels."""

    def __init__(self, photo: Photographs, tone: ToneCurve) -> None:
        view, self.tone = scales.view_at(photo.values, photo.mask, tone, 0), tone
        scorer = load_model(shipped_path("scorer"), view.values)
        assert isinstance(scorer, Scorer)
        self.scorer, self._half_precision = scorer, has_bfloat16(view.values.device)
        self._map = scorer.mapped(view.values, self._half_precision)
        self.moments = local_mean(self._map[0, :3], 3)
        self.points = _points(view.values)
        self.view, self.lamps = _without_lamps(view)
        self.seen = F.avg_pool2d(view.mask, STEP, ceil_mode=True)[0, 0] > 0.5
        self.sharp = ramp(self.moments[0] + self.moments[1:].norm(dim=0), _SHARP)
        detail = F.avg_pool2d(gradient(self.view.values).abs().sum(1), STEP, ceil_mode=True)[0]
        self.detail = detail * self.seen
        self.sharp_share = float((self.sharp * self.detail).sum() / self.detail.sum())
        # Clipping gives the trail of a light a sharp outline.
        lit = widened(F.max_pool2d(view.clipped, STEP, ceil_mode=True) > 0.2, 2)[0, 0]
        self.is_much_sharp = bool((self.sharp * ~lit)[self.seen].mean() > _MUCH)
        self._features: dict[tuple[Span, Span, int], PictureFeatures] = {}

    def distance(self, moments: Tensor) -> Tensor:
        """How far each cell's blur is from one with these `batches.log_moments`."""
        return (self.moments - moments.view(3, 1, 1)).square().sum(0).sqrt()

    def commonest(self, mass: Tensor, tolerance: float) -> Tensor:
        """The moments of the blur that most of `mass` has, by a step of the mean shift."""
        side = math.ceil(math.sqrt(mass.numel() / _SAMPLES))
        points = self.moments[:, side // 2 :: side, side // 2 :: side]
        masses = F.avg_pool2d(mass[None], side, ceil_mode=True)[
            0, : points.shape[1], : points.shape[2]
        ]
        points = points.flatten(1).T
        near = (1 - (torch.cdist(points, points) / tolerance).square()).relu() * masses.flatten()
        return F.normalize(near[near.sum(1).argmax()], 1, 0, 1e-30) @ points

    def scores(self, proposal: Proposal) -> Tensor:
        """Both maps of `Scores`. Filtering in blocks bounds the memory, and can follow a field."""
        shape, grid = self.seen.shape, proposal.grid
        if grid is None:
            counts = [math.ceil(n / _BLOCK) for n in shape]
            kernels = proposal.kernel.expand(math.prod(counts), -1, -1, -1)
        else:
            counts = list(grid.shape[:2])
            kernels = batches.centred(grid.flatten(0, 1)[:, None], 2 * grid.shape[-1] - 1)
        down, across = (
            list(itertools.pairwise(n * i // k for i in range(k + 1)))
            for n, k in zip(shape, counts, strict=True)
        )
        each = iter(batches.trimmed(kernels).split(1))
        rows = [
            map_tensors(
                lambda *x: torch.cat(x, 3), *(self._inputs(next(each), own, x) for x in across)
            )
            for own in down
        ]
        planes, cells = map_tensors(lambda *x: torch.cat(x, 2), *rows)
        return torch.cat(self.scorer(planes, cells, self._half_precision), 1)[0]

    def _inputs(self, kernel: Tensor, rows: Span, columns: Span) -> tuple[Tensor, Tensor]:
        """The scorer's inputs for those cells."""
        top, left = (max(span[0] - _CONTEXT, 0) for span in (rows, columns))

        def cut(x: Tensor, rows: Span, columns: Span, step: int) -> Tensor:
            return x[..., step * rows[0] : step * rows[1], step * columns[0] : step * columns[1]]

        key = rows, columns, kernel.shape[-1] | 63  # kernels of about one size share a grid
        if key not in self._features:
            wider = (top, rows[1] + _CONTEXT), (left, columns[1] + _CONTEXT)
            values, clipped = (cut(x, *wider, STEP) for x in (self.view.values, self.view.clipped))
            blur = cut(self._map, *wider, 1)
            self._features[key] = PictureFeatures(values, clipped, blur, self.tone, key[2])
        planes, cells = self._features[key].inputs(kernel)
        inner = (rows[0] - top, rows[1] - top), (columns[0] - left, columns[1] - left)
        return cut(planes, *inner, STEP), cut(cells, *inner, 1)


def _without_lamps(view: View) -> tuple[View, Tensor]:
    """The view without the trails of clipped lamps, and the cells that had some.

    The scorer's filters would ring around them, and the solve does not.
    """
    ground = local_maximum(-local_maximum(-view.values, 9), 9)  # a morphological opening
    trails = ((view.clipped > 0.1) & (view.values > ground + _BRIGHTER)).float()
    near = local_mean(local_maximum(trails, 9), 5)
    values, clipped = torch.lerp(view.values, ground, near), view.clipped * (1 - near)
    lit = F.max_pool2d(near, STEP, ceil_mode=True)
    return replace(view, values=values, clipped=clipped), F.max_pool2d(lit, 5, 1, 2)[0, 0]


def _points(values: Tensor) -> Tensor:
    """The cells with a pixel that is far brighter than all on a ring of radius 3 around it."""
    rows = F.max_pool2d(values, (1, 7), 1, (0, 3))
    columns = F.max_pool2d(values, (7, 1), 1, (3, 0))
    ring = [x.roll(step, axis) for x, axis in ((rows, 2), (columns, 3)) for step in (-3, 3)]
    lead = values - torch.stack(ring).amax(0)
    return F.max_pool2d(lead, STEP, ceil_mode=True) > _BRIGHTER / 2
