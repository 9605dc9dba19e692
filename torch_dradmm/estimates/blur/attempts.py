"""A rough kernel: the best of several attempts of the trained round, which run as one batch.

The round makes other mistakes on a picture that is mirrored. And it may take a faint tail for a
tone curve, so some attempts are held to linear values.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._tensors import map_tensors
from . import shapes, trust
from .candidates import Candidate
from .evidence import Assessed, BlurEvidence, best_of
from .pyramid import Report


class _Turn(NamedTuple):
    flipped: tuple[int, ...]
    may_be_curved: bool = True


class Attempts(NamedTuple):
    each: list[Assessed]
    best: Assessed
    settled: Tensor  # (N,): where the first ones, which may all have assumed a curve, did


_FIRST = _Turn(()), _Turn((2, 3))
_FURTHER = _Turn((2,)), _Turn((3,), False), _Turn((2, 3), False), _Turn((3,))
_ENOUGH, _AGREED = 3.0, 0.93  # the log-odds and the overlap at which the first attempts do
_VALUES = 2**23  # of the pictures in one batch, which bounds the memory


def attempts(evidence: BlurEvidence, rival: Tensor, report: Report) -> Attempts:
    """`rival` is the gain of a kernel with a formula. Where that is clear, the first ones do."""
    rows = torch.arange(len(rival), device=rival.device)
    each = _attempted(evidence, rows, _FIRST, report)
    best, overlap = best_of(each, trust.CLOSER), shapes.overlap(*(x.candidate.kernel for x in each))
    unsettled = ((best.signs.helps < _ENOUGH) | (overlap < _AGREED)) & best.signs.is_open(rival)
    if len(rows := unsettled.nonzero()[:, 0]):
        further = _attempted(evidence, rows, _FURTHER, lambda: None)
        each += [_with_rows(each[0], rows, more) for more in further]
        nearest = torch.where(unsettled, _nearest_overlaps(each), overlap)
        each = [x.disputed(1 - own) for x, own in zip(each, nearest, strict=True)]
        return Attempts(each, best_of(each, trust.CLOSER), ~unsettled)
    return Attempts(each, best.disputed(1 - overlap), ~unsettled)


def held_linear(tried: Attempts, usual: BlurEvidence, rival: Tensor, plain: Tensor) -> Attempts:
    """With the best one made again where the values have turned out `plain`."""
    misled = plain & tried.settled & tried.best.signs.is_open(rival)
    if not len(rows := misled.nonzero()[:, 0]):
        return tried
    again = attempts(usual.without_curve.rows(rows), rival[rows], lambda: None)
    return tried._replace(best=_with_rows(tried.best, rows, again.best))


def _with_rows(whole: Assessed, rows: Tensor, part: Assessed) -> Assessed:
    return map_tensors(lambda x, new: x.index_copy(0, rows, new), whole, part)


def _nearest_overlaps(each: Sequence[Assessed]) -> Tensor:
    """`(attempts, N)`: that of each one's kernel with the other that is most like it."""
    kernels = torch.stack([x.candidate.kernel for x in each])
    overlaps = [
        shapes.overlap(kernels.flatten(0, 1), kernels.roll(step, 0).flatten(0, 1))
        for step in range(1, len(each))
    ]
    return torch.stack(overlaps).amax(0).view(len(each), -1)


def _attempted(
    evidence: BlurEvidence, rows: Tensor, turns: Sequence[_Turn], report: Report
) -> list[Assessed]:
    """For each turn, the kernels of these rows."""
    together = max(_VALUES // (len(rows) * evidence.rounds.photographs.values[0].numel()), 1)
    if len(turns) > together:
        first = _attempted(evidence, rows, turns[:together], report)
        return first + _attempted(evidence, rows, turns[together:], lambda: None)

    def turned(x: Tensor) -> Tensor:
        pairs = zip(x.chunk(len(turns)), turns, strict=True)
        return x if x.ndim < 4 else torch.cat([part.flip(turn.flipped) for part, turn in pairs])

    copies = evidence.rows(rows.repeat(len(turns)))
    free = torch.tensor([turn.may_be_curved for turn in turns], device=rows.device)
    rounds = replace(copies.rounds, curved=copies.rounds.curved & free.repeat_interleave(len(rows)))
    kernel = turned(map_tensors(turned, rounds).descend(report).kernel)
    found = copies.assessed(Candidate.of("shake", kernel, kernel.shape[-1]))
    return [map_tensors(lambda x, i=i: x.chunk(len(turns))[i], found) for i in range(len(turns))]
