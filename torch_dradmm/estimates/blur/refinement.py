"""Improving the kernels that win."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._tone import ToneCurve
from ...kernels import batches
from ...models.estimator.round import Estimate
from . import formulas, scales
from .choice import shares, winners
from .finding import Proposal
from .likelihood import likeliest
from .pyramid import Rounds
from .refitting import refitted
from .scoreboard import Scoreboard
from .spectrum import CLEAR, FREEDOM, Spectrum
from .tone_curve import fitted_curve

_CORE, _LEAST_CELLS = 0.6, 300  # of its part's mean gain, which a cell must reach; of such cells
_SURE = 3.0  # dB, above which least squares mends a kernel's errors instead of adding to them
_KEPT = 0.8  # of the gain, which a fit must keep; the scorer misses its finest corrections


def refined(rounds: Rounds, board: Scoreboard, most: int) -> tuple[list[Proposal], ToneCurve]:
    """The winning proposals after refinement, and the tone curve to solve with."""
    _fit_disks(rounds, board, winners(board, most))
    chosen = winners(board, most)
    if not chosen or chosen[0].grid is not None:
        return chosen, rounds.tone
    old, *others = chosen
    start = scales.padded(old.kernel)
    curve = rounds.tone if board.is_layered else fitted_curve(rounds, start)
    if board.is_layered or board.survey.is_much_sharp or (others and board.evidence[old] < CLEAR):
        # The last fits are thrown by the least part of another layer, and the trained round is not.
        for proposal, share in zip(chosen, shares(board, chosen), strict=True):
            cost = board.least([proposal])
            core = (share > 0.5) & (cost < _CORE * board.mean(cost * share) / board.mean(share))
            if proposal.is_free and core.sum() > _LEAST_CELLS:
                board.add([formulas.shake(rounds.masked(core).resumed(proposal.kernel))])
        return winners(board, most), curve
    if old.is_free:
        board.add([new := formulas.shake(_fitted(rounds, start, curve, board.gain(old) > _SURE))])
        if board.gain(new, *others) > board.gain(*chosen) * (
            _KEPT if board.evidence[new] >= CLEAR else 1
        ):
            return [new, *others], curve
    return chosen, curve


def _fit_disks(rounds: Rounds, board: Scoreboard, chosen: list[Proposal]) -> None:
    """Read each winning disk's radius off its own part, if the frame's spectrum did not show it."""
    for old, share in zip(chosen, shares(board, chosen), strict=True):
        if old.model == "defocus" and board.evidence[old] < FREEDOM and (part := share > 0.6).any():
            spectrum = Spectrum.of(rounds.photographs.masked(part), rounds.tone)
            new = formulas.disk_near(spectrum, old.parameters["radius"])
            if spectrum.gains(new.kernel) > FREEDOM:
                board.replace(old, new)


def _fitted(rounds: Rounds, kernel: Tensor, curve: ToneCurve, is_sure: bool) -> Tensor:
    kernel = rounds.fitted(likeliest, Estimate(kernel, curve))
    thin = batches.thinned(kernel)
    if not is_sure:
        return thin
    # A fit against restorations can drift with them. The spectrum needs none, and shows that.
    refit = batches.thinned(rounds.fitted(refitted, Estimate(kernel, curve)))
    before, after = Spectrum.of(rounds.photographs, curve).gains(torch.cat([thin, refit], 1))[0]
    return refit if after > before - FREEDOM else thin
