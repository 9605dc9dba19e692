"""From one photograph to the kernels that restore it, where each does, and a verdict."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._tone import ToneCurve
from ...kernels import batches
from .choice import MOST_KERNELS, shares, winners
from .finding import LARGEST, BlurPlan, Finding, Proposal
from .overlay import overlays
from .photographs import PhotoBatch
from .pyramid import Report, Rounds
from .refinement import refined
from .scoreboard import ENOUGH
from .search import ROOMY, Search
from .spectrum import CLEAR

STAGES = 8  # the calls of `report`
_LARGE, _SMALL_KERNEL = 1.5e6, 20  # pixels: a larger picture is halved while its kernel is larger
_LITTLE = 0.15  # the share of the blurred detail below which a restoration is not worth having
_UNSEEN = 0.5  # dB: the expected gain below which the input stays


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
    search = _searched(_reduced(whole, level), model, photo.linear is None, report, local)
    if search.is_cramped() and whole.largest >> level > LARGEST:
        level += 1
        search = _searched(_reduced(whole, level), model, photo.linear is None, lambda: None, local)
    report()
    best = [x.enlarged(level).as_grid for x in winners(search.board, 1)]
    letters = (
        overlays(photo, best[0], search.rounds.tone)
        if best and not search.survey.is_much_sharp
        else None
    )
    if letters is not None:
        bare = _reduced(Rounds.of(photo.without(letters), whole.largest), level)
        search = _searched(bare, model, photo.linear is None, lambda: None, local)
    if local:
        search.try_formulas()
        search.look_closer()
    chosen, tone = refined(search.rounds, search.board, MOST_KERNELS if local else 1)
    report()
    return replace(_plan(search, chosen, tone, level, photo.b), overlay=letters)


def _searched(
    rounds: Rounds, model: str, may_be_plain: bool, report: Report, local: bool
) -> Search:
    """Propose kernels from the whole frame, and with `local` from its tiles."""
    search = Search(rounds, model, report, local)
    tiles = search.tiles() if local else None
    if tiles is None or not search.try_a_roll(tiles):
        search = _reconsidered(search, may_be_plain, local)
        if tiles is not None:
            search.try_layers(tiles)
    return search


def _reconsidered(search: Search, may_be_plain: bool, local: bool) -> Search:
    """If in doubt, make more attempts on the whole frame, first of all without a tone curve."""
    rounds, model = search.rounds, search.model
    search.try_again((2, 3))
    if may_be_plain and rounds.curved and (search.is_unsure() or search.has_no_curve()):
        # A curve that is not there moves the zeros of the spectrum, and may hide a faint tail.
        plain = Search(replace(rounds, curved=~rounds.curved), model, lambda: None, local)
        plain.try_again((2, 3))
        if not plain.has_no_curve():
            search.add(plain.attempts)
            return search
        search = plain
    search.try_again((2,), (3,))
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
    found = winners(Search(_reduced(rounds, coarse), model, lambda: None).board, 1)
    size = float(batches.extent(found[0].kernel)) * 2**coarse if found else 0
    for level in range(coarse):
        fits = size <= ROOMY * LARGEST * 2**level
        is_wasteful = math.prod(frame) > _LARGE * 4**level and size >= (2 * _SMALL_KERNEL << level)
        if fits and not is_wasteful:
            return level
    return coarse


def _plan(
    search: Search, chosen: list[Proposal], tone: ToneCurve, level: int, like: Tensor
) -> BlurPlan:
    """The verdict and each winner's share. A named model always reports its best kernel."""
    board = search.board
    restored = board.restored(chosen)
    strength = round(board.share(restored), 3)
    verdict = "trusted" if strength >= ENOUGH else "partial"
    if strength < _LITTLE or board.gain(*chosen) < _UNSEEN or not board.blurred.any():
        verdict = "sharp" if search.is_sharp() else "blurred"
        chosen, restored, strength = [], 0 * restored, 0.0
    shown = [x.enlarged(level) for x in chosen or board.ranked()[: search.model != "auto"]]
    first = shown[0] if shown else Proposal("none", {}, like.new_ones(1, 1, 1, 1))
    tone = tone if shown else ToneCurve.of(tone.gamma)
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
    parts = list(zip(chosen, shares(board, chosen)[:, None, None], strict=True))
    exact = len(chosen) == 1 and chosen[0].grid is None and board.evidence[chosen[0]] >= CLEAR
    return BlurPlan(finding, tone, parts, exact, level)
