"""A rough kernel: the best of as many attempts of the trained round as a picture needs.

The round makes other mistakes on a picture that is turned or mirrored.
"""

from __future__ import annotations

from torch import Tensor

from ..._tensors import choose_rows, map_tensors
from .candidates import Candidate
from .evidence import Assessed, BlurEvidence
from .pyramid import Report, Rounds

# After the first: (the axes to flip, whether to swap them, the log-odds that make it needless).
_ATTEMPTS = (
    ((2, 3), False, 4.0),
    ((2,), True, 3.75),
    ((2,), False, 3.0),
    ((3,), True, 2.5),
    ((3,), False, 2.0),
)


def rough_kernel(evidence: BlurEvidence, rival: Tensor, report: Report) -> Assessed:
    """`rival` is the gain of a kernel with a formula. Where that is clear, one attempt does."""

    def assessed(kernel: Tensor) -> Assessed:
        return evidence.assessed(Candidate.of("shake", kernel, kernel.shape[-1]))

    best = assessed(evidence.rounds.descend(report).kernel)
    for flipped, swapped, enough in _ATTEMPTS:
        odds = best.signs.helps
        wanted = (odds < enough) & best.signs.is_open(rival)
        if not wanted.any():
            break
        new = assessed(_turned(evidence.rounds, flipped, swapped))
        best = choose_rows(wanted & (new.signs.helps > odds), new, best)
    return best


def _turned(rounds: Rounds, flipped: tuple[int, ...], swapped: bool) -> Tensor:
    def turn(x: Tensor) -> Tensor:
        return x if x.ndim < 4 else (x.mT if swapped else x).flip(flipped).contiguous()

    kernel = map_tensors(turn, rounds).descend(lambda: None).kernel.flip(flipped)
    return kernel.mT if swapped else kernel
