"""A field of kernels for a camera that rolled.

The trained round runs on tiles from all over the picture. After every few rounds their kernels are
pooled in one `Motion`, whose own kernels they go on from.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._tensors import choose_rows, map_tensors
from ..._tone import ToneCurve
from ...models.estimator.round import Estimate
from ...ops.varying_blur import middle_of
from ..statistics import ramp
from . import scales, shapes, trust
from .candidates import Candidate
from .evidence import Assessed, BlurEvidence
from .finding import BlurFindings, Finding, prevails
from .motion import Motion, Traces
from .photographs import Photographs
from .pyramid import Rounds
from .tone_curve import usual_curve

_LEAST_SIDE = 320  # pixels; a smaller picture has too few tiles
_TILE, _TILES = 208, 12  # the side of one, in pixels; about how many there are
_LONGEST = _TILE // 3  # the kernel that a tile can show
_CELLS = 36  # of the field, about
_ALONE = ((2, 6), (1, 5))  # (a level, its rounds), before the tiles are first pooled
_POOLINGS = ((1, 2), (0, 2), (0, 2))  # likewise between two poolings
_NOTICEABLE = 1.3  # pixels of `Motion.roll`, below which one kernel does as well
# Gains in the fit to the spectrum: those at which one kernel explains the whole picture, and its
# tiles; and that at which a kernel shows in a tile.
_EXPLAINED, _EXPLAINED_TILES, _WORTH = 0.35, 0.17, 0.025
# A camera's motion shows in every tile, and a pattern of the scene, such as a railing, only in its
# own. So a field fades in between these shares of the tiles, by their weights, in which its kernels
# show: in the spectrum, or by this lead over their half turns.
_MOST, _LEAD = (1 / 2, 2 / 3), 0.2
# Log-odds for a field that does. Simulated ones helped down to that much less than a kernel needs,
# since tiles show less than a whole picture.
_POOLED = 2.0


def _centres(frame: Sequence[int], counts: Sequence[int], like: Tensor) -> Tensor:
    steps = (
        torch.arange(n).to(like).add(0.5) * size / n for n, size in zip(counts, frame, strict=True)
    )
    return torch.cartesian_prod(*steps)


@dataclass(frozen=True, eq=False)
class Tiles:
    """Those of one picture, as a batch."""

    photographs: Photographs
    tone: ToneCurve
    places: Tensor  # (K, 2): their middles
    weights: Tensor  # (K,): how much each shows
    counts: tuple[int, int]
    frame: Sequence[int]  # of the whole

    @staticmethod
    def of(whole: Photographs, tone: ToneCurve) -> Tiles:
        frame, size, counts = (
            whole.frame,
            (_TILE, _TILE),
            scales.cell_counts(whole.frame, _TILES, 2),
        )
        places = _centres(frame, counts, whole.values)
        corners = (places - _TILE / 2).relu().minimum(places.new_tensor(frame) - _TILE).long()

        def cut(x: Tensor) -> Tensor:
            return scales.cut(x.expand(len(places), -1, -1, -1), corners, size)

        mask = None if whole.mask is None else cut(whole.mask)
        tiles = Photographs(cut(whole.values), mask, whole.from_file.expand(len(places)))
        tone = map_tensors(lambda x: x.expand(len(places)), tone)
        view = scales.view_at(tiles.values, mask, tone, 0)
        weights = scales.promise(view.values, view.mask, size).flatten().sqrt() + 1e-6
        return Tiles(tiles, tone, corners + _TILE / 2, weights / weights.sum(), counts, frame)

    def agreement(self, shown: Tensor) -> Tensor:
        """From 0 to 1."""
        return ramp(shown.to(self.weights) @ self.weights, _MOST)

    def motion(self, rounds: Rounds, kernel: Tensor) -> Motion | None:
        """From the whole picture's rough `kernel`; None as soon as the roll proves slight."""
        length, kernels = float(shapes.extent(kernel)), kernel.expand(len(self.places), -1, -1, -1)
        for (level, count), factor in zip(_ALONE, (0.5 ** _ALONE[0][0], 2), strict=True):
            side = self._support(max(1.5 * length, _TILE / 5), level)
            kernels = self._improved(rounds, scales.entered(kernels, factor, side), level, count)
        motion = Motion.through(Traces.of(kernels, self.places, self.weights, level), self.frame)
        for level, count in _POOLINGS:
            if motion.roll() < _NOTICEABLE:
                break
            kernels = self._improved(rounds, self.kernels(motion, level), level, count)
            motion = motion.refitted(Traces.of(kernels, self.places, self.weights, level))
        return motion if motion.roll() > _NOTICEABLE else None

    def kernels(self, motion: Motion, level: int = 0) -> Tensor:
        return motion.kernels(self.places, self._support(motion.extent(self.places), level), level)

    @staticmethod
    def _support(length: float, level: int) -> int:
        return scales.support_for(length / 2**level, _LONGEST / 2**level)

    def _improved(self, rounds: Rounds, kernels: Tensor, level: int, count: int) -> Tensor:
        view = scales.view_at(self.photographs.values, self.photographs.mask, self.tone, level)
        estimate = Estimate(kernels, self.tone)
        for _ in range(count):
            estimate = replace(rounds.once(view, estimate).estimate, tone=self.tone)
        return estimate.kernel


def _as_grid(motion: Motion) -> Tensor:
    """`(rows, columns, side, side)`, about the mean kernel's centre and without a rim of zeros."""
    counts = scales.cell_counts(motion.frame, _CELLS, 2)
    places = _centres(motion.frame, counts, motion.poses)
    kernels = motion.kernels(places, side := math.ceil(motion.extent(places)) | 1)
    about = shapes.centroid(kernels.mean(0, keepdim=True)).round().expand(len(kernels), -1)
    kernels = shapes.resampled(kernels, 1, side + 2 * int(about.abs().max()), about)
    kernels = kernels * (kernels > 1e-5)
    return shapes.framed(kernels, int(shapes.reach(kernels).max()))[:, 0].unflatten(0, counts)


def with_fields(found: BlurFindings, rounds: Rounds, rough: Tensor, best: Assessed) -> BlurFindings:
    """With a field for each picture where one does as well as its `best` kernel."""
    signs, each, strength, tone = best.signs, list(found.each), found.strength.clone(), found.tone
    open_ = signs.may_be_blurred & (signs.gain < _EXPLAINED)
    open_ &= shapes.extent(rough) < _LONGEST
    for row in open_.nonzero() if min(rounds.photographs.frame) >= _LEAST_SIDE else ():
        # A trusted disk is a lens's. It varies with depth, and a path through its tiles is chance.
        if (old := each[row]).model == "defocus" and prevails(old):
            continue
        own, (one, start) = (
            rounds.photographs.rows(row),
            map_tensors(lambda x, row=row: x[row], (best, rough)),
        )
        # A kernel that is not trusted cannot tell that a file has no curve, either.
        unknown = rounds.curved[row] & (one.tone.gamma == 1) & (not prevails(old))
        curve = choose_rows(unknown, usual_curve(start), one.tone)
        tiles = Tiles.of(own, curve)
        evidence = BlurEvidence.of(
            Rounds(tiles.photographs, rounds.largest, tiles.tone.gamma > 1), tiles.tone
        )
        single = evidence.gain(one.candidate)
        explained = single @ tiles.weights >= _EXPLAINED_TILES
        motion = None if explained else tiles.motion(evidence.rounds, start)
        if motion is None:
            continue
        kernels = tiles.kernels(motion)
        local = evidence.assessed(Candidate.of("shake", kernels, kernels.shape[-1])).signs
        agreement = tiles.agreement((local.gain > _WORTH) | (local.lead > _LEAD))
        of_scene = agreement.maximum(tiles.agreement(single > _WORTH)) < 1
        if of_scene and each[row].model in ("shake", "motion"):
            each[row], strength[row] = replace(each[row], verdict="unclear", strength=0.0), 0
        # Most tiles are too dull to say whether a restoration helps, and all share one motion.
        odds = local.odds(trust.HELPS).topk(len(tiles.places) // 3)[0].mean()
        overall = agreement * trust.strength(odds + _POOLED)
        # The tiles also agree on a true path with a roll that is not there, but it fits them worse.
        beaten = prevails(each[row]) and (local.gain - single) @ tiles.weights <= 0
        if beaten or overall == 0 or overall < each[row].strength:
            continue
        blurred = (local.odds(trust.SHARP) < 0).to(overall.dtype)
        cells = overall * blurred.view(1, 1, *tiles.counts)
        strength[row] = F.interpolate(cells, strength.shape[2:], mode="bilinear")
        tone = choose_rows(torch.arange(len(each), device=row.device) == row, curve, tone)
        each[row] = _finding(motion, curve, float(overall), float(blurred @ tiles.weights))
    return replace(found, each=each, tone=tone, strength=strength)


def _finding(motion: Motion, tone: ToneCurve, overall: float, blurred: float) -> Finding:
    grid, enough = _as_grid(motion), 1 - trust.PARTLY
    degrees = math.degrees(2 * motion.roll() / math.hypot(*motion.frame))
    parameters = {"size": float(grid.shape[-1]), "roll": degrees}
    verdict = "unclear" if overall < enough else "varies" if blurred < enough else "trusted"
    share, middle = round(overall * blurred, 3), middle_of(grid)
    return Finding("shake", parameters, verdict, bool(tone.gamma > 1), middle, share, grid)
