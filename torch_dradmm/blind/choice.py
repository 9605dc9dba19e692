"""Choosing among the candidates for one picture, and deciding whether to believe the winner."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor

from . import doubts, shapes
from .parametric import Candidate, find_defocus, find_gaussian, find_motion
from .shake import ATTEMPTS, Pyramid, Trail, polished
from .softness import edge_width
from .spectrum import Spectrum
from .view import View

MODELS = ("auto", "shake", "defocus", "motion", "gaussian")
_FORMULAS = {"defocus": find_defocus, "motion": find_motion}
LARGEST, STAGES = 101, 5
# Gains: the share of the spectrum's misfit that a kernel removes, beyond any Gaussian.
_CLEAR, _FAINT, _FAINT_RINGS = 0.2, 0.07, 0.015
_FREEDOM = 0.03  # what a kernel of any shape gains merely by having more parameters
_UNSEEN = 0.04  # the loss of gain that polishing may cause, and still help
_BETTER_LIGHT = 0.97  # of the misfit
_MILD = 1.6  # the spread of a kernel, in pixels
_CRISP, _SHARP, _SOFT, _VERY_SOFT = 0.5, 0.8, 1.3, 3.0  # widths of edges


@dataclass(frozen=True, eq=False)
class Finding:
    """The blur of one picture.

    `model` is `"shake"`, `"defocus"`, `"motion"`, `"gaussian"`, `"given"` or `"none"`, and
    `parameters` are its sizes in pixels and degrees. `verdict` is `"trusted"`, `"sharp"`, or why
    the kernel is in doubt: `"flat"`, `"varies"` or `"unclear"`. With `linear`, it acts on linear
    light and not on the sRGB values.
    """

    model: str
    parameters: dict[str, float]
    verdict: str
    linear: bool
    kernel: Tensor = field(repr=False)


class KernelEvidence:
    """A picture in one kind of light, with its spectrum."""

    def __init__(self, view: View, linear: bool) -> None:
        self.view, self.linear = view, linear
        self.spectrum = Spectrum(view)
        self.softness, self.base = find_gaussian(self.spectrum)

    def gains(self, kernels: list[Tensor]) -> list[float]:
        return (1 - self.spectrum.misfits(kernels) / self.base).tolist()

    def merit(self, candidate: Candidate) -> float:
        return self.gains([candidate.kernel])[0] - _FREEDOM * (candidate.model == "shake")


def choose(
    views: dict[bool, View], model: str, largest: int, report: Callable[[], object]
) -> Finding:
    """`views` has the picture as it is, in linear light (under True), or both to choose from."""
    (light, view), *others = views.items()
    linear = others[0][1] if others else None
    if doubts.is_flat(view):
        return Finding("none", {}, "flat", light, view.b.new_ones(1, 1))
    plain, edge = KernelEvidence(view, light), edge_width(view.best_window(1024))
    if model == "gaussian":
        return _softness(plain, edge, largest)
    found = [
        find(plain.spectrum, largest) for name, find in _FORMULAS.items() if model in (name, "auto")
    ]
    report()
    if model in ("shake", "auto"):
        shake = _find_shake(plain, found, edge, largest, report)
        found = [*_plausible(plain, found, shake, largest), shake]
    evidence, best = plain, max(found, key=plain.merit)
    report()
    if linear is not None and plain.merit(best) > _FAINT_RINGS:
        evidence, best = _in_better_light(plain, KernelEvidence(linear, True), best, largest)
    report()
    verdict = _verdict(evidence, best, edge)
    # Polishing would only thin out a lens's small kernel.
    if best.model == "shake" and not _is_mild(best) and (model == "shake" or verdict):
        best = Candidate("shake", shapes.recentred(_best_polish(evidence, best.kernel, largest)))
        verdict = "trusted" if verdict == "unclear" and evidence.merit(best) > _CLEAR else verdict
    report()
    if verdict in (None, "varies") and model == "auto":
        return _softness(plain, edge, largest, verdict == "varies", evidence.merit(best) > _FAINT)
    parameters = best.parameters or {"size": float(len(best.kernel))}
    return Finding(best.model, parameters, verdict or "unclear", evidence.linear, best.kernel)


def _plausible(
    evidence: KernelEvidence, formulas: list[Candidate], shake: Candidate, largest: int
) -> list[Candidate]:
    """Without clear evidence only a disk stays, and no larger one than the edges suggest."""
    kept = [each for each in formulas if evidence.merit(each) > _CLEAR]
    limit = min(largest, math.ceil(6 * shapes.spread(shake.kernel)) + 3)
    return kept or [
        each if len(each.kernel) <= limit else find_defocus(evidence.spectrum, limit)
        for each in formulas
        if each.model == "defocus"
    ]


def _in_better_light(
    plain: KernelEvidence, linear: KernelEvidence, best: Candidate, largest: int
) -> tuple[KernelEvidence, Candidate]:
    """The wrong light does much harm, so the other must win clearly, with either kernel."""
    find = _FORMULAS.get(best.model)
    other = (
        best if find is None else find(linear.spectrum, min(2 * max(best.kernel.shape), largest))
    )
    best = max(best, other, key=plain.merit)
    wins = 1 - linear.merit(other) < _BETTER_LIGHT * (1 - plain.merit(best))
    return (linear, other) if wins else (plain, best)


def _find_shake(
    evidence: KernelEvidence,
    rivals: list[Candidate],
    edge: float,
    largest: int,
    report: Callable[[], object],
) -> Candidate:
    pyramid = Pyramid(evidence.view, largest)

    def gain(trail: Trail) -> float:
        return evidence.gains([pyramid.at_full_scale(trail)])[0]

    first = pyramid.rough(ATTEMPTS[0])
    report()
    beaten = any(evidence.merit(rival) > gain(first) + _CLEAR for rival in rivals)
    if beaten or (rivals and edge < _SHARP and gain(first) < _FAINT_RINGS):
        return Candidate("shake", pyramid.at_full_scale(first))
    best = max([first, *map(pyramid.rough, ATTEMPTS[1:])], key=gain)
    return Candidate("shake", pyramid.finished(best))


def _best_polish(evidence: KernelEvidence, kernel: Tensor, largest: int) -> Tensor:
    """The last round that the spectrum does not speak against. It cannot see all that improves."""
    kernels = [kernel, *polished(evidence.view, kernel, largest, 0.04, 0.008)]
    gains = evidence.gains(kernels)
    return [k for k, gain in zip(kernels, gains, strict=True) if gain > max(gains) - _UNSEEN][-1]


def _is_mild(candidate: Candidate) -> bool:
    return shapes.spread(candidate.kernel) < _MILD


def _verdict(evidence: KernelEvidence, best: Candidate, edge: float) -> str | None:
    """None if the kernel is not worth using."""
    view, merit, kernel = evidence.view, evidence.merit(best), best.kernel
    # Rings are hard to come by otherwise, so faint ones count if the edges are as wide.
    rings = best.model == "defocus" and edge > max(min(0.8 * shapes.spread(kernel), 2.5), _SOFT)
    mild = _is_mild(best) and edge > _SHARP  # little can go wrong, and little is there to see
    clear = merit > (_CLEAR / 2 if mild else _CLEAR) or (rings and merit > _FAINT_RINGS)
    if not (clear or (merit > _FAINT and edge > _SOFT)):
        return None
    # With sharp edges in it, the pattern in the spectrum may be the scene's own, as of brickwork.
    outweighed = edge < _CRISP and merit < 2 * _CLEAR
    if edge < _SOFT and (outweighed or not doubts.sharpens(view, kernel)):
        return None
    return "varies" if doubts.kernel_varies(view, kernel) else "trusted" if clear else "unclear"


def _softness(
    evidence: KernelEvidence,
    edge: float,
    largest: int,
    varies: bool = False,
    patterned: bool = False,
) -> Finding:
    """No kernel is left to go by, so this errs towards too little."""
    view, light = evidence.view, evidence.linear
    varies = varies or doubts.softness_varies(view)
    if edge < _SHARP or (edge < _SOFT and (varies or evidence.softness < 0.5)):
        return Finding("none", {}, "varies" if varies else "sharp", light, view.b.new_ones(1, 1))
    agreed = edge < _VERY_SOFT + 1 and evidence.softness > 0.4 * edge and not patterned
    verdict = "varies" if varies else "trusted" if agreed else "unclear"
    sigma = min(0.9 * math.sqrt(edge**2 - 0.4**2), _VERY_SOFT if verdict == "trusted" else 0.8)
    kernel = shapes.trimmed(shapes.framed(shapes.gaussian(sigma, view.b), largest // 2))
    return Finding("gaussian", {"sigma": sigma}, verdict, light, kernel)
