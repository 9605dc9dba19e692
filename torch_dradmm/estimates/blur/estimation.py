"""From one photograph to the kernels that restore it, where each does, and a verdict."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._tone import ToneCurve
from ...kernels import batches
from .finding import LARGEST, BlurPlan, Finding, Proposal
from .overlay import overlay
from .photographs import PhotoBatch
from .pyramid import Report, Rounds
from .search import ENOUGH, MOST_KERNELS, Search
from .spectrum import CLEAR

STAGES = 8  # the calls of `report`
_LARGE, _SMALL_KERNEL = 1.5e6, 20  # pixels: a larger picture is halved while its kernel is larger
_LITTLE = 0.15  # the share of the blurred detail below which a restoration is not worth having


@torch.no_grad()
def estimate(
    photo: PhotoBatch, model: str, largest: int | None, report: Report, local: bool = False
) -> BlurPlan:
    """`model` is one of `MODELS`, and no kernel's side exceeds `largest`.

    With `local`, parts of the picture may get kernels of their own.
    """
    whole = Rounds.of(photo, largest or min(photo.b.shape[2:]) // 3 | 1)
    if whole.photographs.is_flat():
        nothing = Finding("none", {}, "flat", False, photo.b.new_ones(1, 1), 0.0)
        return BlurPlan(nothing, ToneCurve.of(whole.photographs.values), [])
    level = _working_level(whole, model)
    search = _whole_frame(_reduced(whole, level), model, photo.linear is None, report)
    report()
    if local:
        search.try_a_roll()
    best = [x.kernel for x in search.winners(1) if x.grid is None]
    if (letters := overlay(search.rounds, *best) if best else None) is not None:
        letters = F.interpolate(letters.float(), photo.b.shape[2:]) > 0
        mask = ~letters if photo.mask is None else photo.mask & ~letters
        bare = _reduced(Rounds.of(replace(photo, mask=mask), whole.largest), level)
        search = _whole_frame(bare, model, photo.linear is None, lambda: None)
    if local and search.unexplained() > 1 - ENOUGH:
        search.look_closer()
    winners = search.refined(search.winners(MOST_KERNELS if local else 1))
    report()
    return replace(_plan(search, winners, level, photo.b, model != "auto"), overlay=letters)


def _whole_frame(rounds: Rounds, model: str, may_be_plain: bool, report: Report) -> Search:
    """Propose kernels for the whole frame: under a tone curve, and if in doubt without one."""
    search = Search(rounds, model, report)
    if may_be_plain and rounds.curved and (search.is_unsure() or search.has_no_curve()):
        # A curve that is not there moves the zeros of the spectrum, and may hide a faint tail.
        plain = Search(replace(rounds, curved=~rounds.curved), model, lambda: None)
        if not plain.has_no_curve():
            search.add(plain.attempts)
            return search
        search = plain
    if search.is_unsure():
        search.add(search.rounds.attempts([(2,), (3,)], lambda: None))
    return search


def _reduced(rounds: Rounds, level: int) -> Rounds:
    largest = min(rounds.largest >> level, LARGEST) - 1 | 1
    return replace(rounds, photographs=rounds.photographs.reduced(level), largest=max(largest, 3))


def _working_level(rounds: Rounds, model: str) -> int:
    """How often to halve a large picture, by a first search at a size where any blur fits."""
    frame = rounds.photographs.frame
    coarse = max(math.ceil(math.log2(min(max(frame) / 10, rounds.largest) / LARGEST)), 0)
    if not coarse:
        return 0
    found = Search(_reduced(rounds, coarse), model, lambda: None).winners(1)
    size = float(batches.extent(found[0].kernel)) * 2**coarse if found else 0
    for level in range(coarse):
        fits = size <= 0.8 * LARGEST * 2**level
        is_wasteful = math.prod(frame) > _LARGE * 4**level and size >= (2 * _SMALL_KERNEL << level)
        if fits and not is_wasteful:
            return level
    return coarse


def _plan(
    search: Search, winners: list[Proposal], level: int, like: Tensor, named: bool
) -> BlurPlan:
    """The verdict and each winner's share. A `named` model always reports its best kernel."""
    board = search.board
    restored = board.restored(winners)
    strength = round(board.share(restored), 3)
    verdict = "trusted" if strength >= ENOUGH else "partial"
    if strength < _LITTLE or not board.blurred.any():
        verdict = "sharp" if search.is_sharp() else "blurred"
        winners, restored, strength = [], 0 * restored, 0.0
    shown = [x.enlarged(level) for x in winners or board.ranked()[:named]]
    first = shown[0] if shown else Proposal("none", {}, like.new_ones(1, 1, 1, 1))
    tone = search.curve if shown else ToneCurve.of(board.view.values)
    finding = Finding(
        first.model,
        first.parameters,
        verdict,
        bool(tone.gamma > 1),
        first.kernel[0, 0].to(like),
        strength,
        first.grid,
        tuple((x.model, x.parameters) for x in shown[1:]),
        restored,
        board.blurred * (1 - restored) * (verdict != "sharp"),
    )
    shares = board.shares(winners)[:, None, None]
    exact = len(winners) == 1 and winners[0].grid is None and board.dips[winners[0]] >= CLEAR
    return BlurPlan(finding, tone, list(zip(winners, shares, strict=True)), exact, level)
