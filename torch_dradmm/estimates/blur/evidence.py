"""What the photographs say about a kernel, under one tone curve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..._tensors import choose_rows, map_tensors
from ..._tone import ToneCurve
from ...models.estimator.round import Estimate, View
from . import candidates, scales, shapes, trust
from .artefacts import PIXELS, artefacts
from .candidates import Candidate
from .photographs import Sample
from .pyramid import Rounds
from .spectrum import Spectrum
from .tone_curve import usual_curve
from .trust import Signs

_SPECTRUM_PIXELS = 900**2


@dataclass(frozen=True, eq=False)
class Assessed:
    """A kernel, the tone curve that goes with it, and the `Signs` of whether they are right."""

    candidate: Candidate
    tone: ToneCurve
    signs: Signs

    def beside(self, free: Tensor) -> Assessed:
        """With the second opinion of a kernel of any shape."""
        accord = trust.accord(self.signs.spread, shapes.spread(free))
        return replace(self, signs=replace(self.signs, accord=accord))

    def disputed(self, discord: Tensor) -> Assessed:
        return replace(self, signs=replace(self.signs, discord=discord))


def best_of(options: Sequence[Assessed], coefficients: Sequence[float]) -> Assessed:
    """For each sample, the one with the highest such odds."""
    together = map_tensors(lambda *parts: torch.cat(parts), *options)
    odds = together.signs.odds(coefficients).view(len(options), -1)
    rows = odds.argmax(0) * odds.shape[1] + torch.arange(odds.shape[1], device=odds.device)
    return map_tensors(lambda x: x[rows], together)


@dataclass(frozen=True, eq=False)
class BlurEvidence:
    """The photographs with their tone curves."""

    rounds: Rounds
    tone: ToneCurve
    view: View
    spectrum: Spectrum

    @staticmethod
    def of(rounds: Rounds, tone: ToneCurve) -> BlurEvidence:
        view = rounds.photographs.regions(tone, 0, 448, _SPECTRUM_PIXELS)
        return BlurEvidence(rounds, tone, view, Spectrum(tone.to_light(view.values), view))

    @staticmethod
    def usual(rounds: Rounds) -> BlurEvidence:
        """Under a camera's usual curve, where there may be one."""
        return BlurEvidence.of(rounds, rounds.allowed(usual_curve(rounds.photographs.values)))

    @cached_property
    def without_curve(self) -> BlurEvidence:
        rounds = replace(self.rounds, curved=torch.zeros_like(self.rounds.curved))
        return BlurEvidence.of(rounds, ToneCurve.of(self.tone.gamma))

    def rows(self, index: Tensor) -> BlurEvidence:
        parts = map_tensors(lambda x: x[index], (self.rounds, self.tone, self.view))
        return BlurEvidence(*parts, self.spectrum.rows(index))

    def gain(self, candidate: Candidate) -> Tensor:
        return self.spectrum.gains(candidate.kernel)[:, 0]

    def assessed(self, candidate: Candidate) -> Assessed:
        def measured(group: Rounds, old: Estimate) -> tuple[Tensor, ...]:
            sample = Sample.of(group.photographs, old.tone, old.kernel.shape[-1], PIXELS)
            own, turned = artefacts((sample, old.kernel), (sample, old.kernel.flip(2, 3)))
            return *group.forecast(old), *own, turned.ripples

        signs = Signs(
            trust.is_flat(self.view),
            trust.crispness(self.view),
            self.spectrum.fall(),
            self.gain(candidate),
            shapes.spread(candidate.kernel),
            candidate.kind,
            shapes.extent(candidate.kernel) / min(self.rounds.photographs.frame),
            *[torch.zeros_like(self.tone.gamma)] * 2,
            *self.rounds.by_support(Estimate(candidate.kernel, self.tone), 0, 1, measured),
        )
        return Assessed(candidate, self.tone, signs)

    def best_formula(self, model: str, largest: int) -> Candidate:
        side = scales.SUPPORTS[-1]
        finders = {"defocus": candidates.defocus, "motion": candidates.motion}
        found = [
            f(self.spectrum, largest, side) for n, f in finders.items() if model in (n, "auto")
        ]
        misfits = self.spectrum.misfits(torch.cat([each.kernel for each in found], 1))
        return choose_rows(misfits[:, 0] < misfits[:, -1], found[0], found[-1])
