"""Improving a kernel that is roughly right."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from . import doubts, shapes
from .choice import LARGEST, Finding, KernelEvidence
from .parametric import Candidate, find_defocus, find_motion
from .shake import polished
from .view import View

STAGES = 3
_WORTH = 0.01  # the gain over the given kernel that justifies a change
_STRETCHES = (0.7, 0.8, 0.9, 1.1, 1.25, 1.4)


def refine(view: View, linear: bool, given: Tensor, report: Callable[[], object]) -> Finding:
    """The given kernel stays unless the picture's spectrum speaks for another."""
    if doubts.is_flat(view):
        return Finding("given", {}, "flat", linear, given)
    evidence, start = KernelEvidence(view, linear), shapes.trimmed(shapes.squared(given.relu()))
    largest = min(max(LARGEST, len(start)), min(view.b.shape) // 2)
    width, limit = shapes.spread(start), min(2 * len(start) + 1, largest)
    formulas = [find(evidence.spectrum, limit) for find in (find_defocus, find_motion)]
    formulas = [each for each in formulas if 0.5 < shapes.spread(each.kernel) / max(width, 0.1) < 2]
    report()
    (before,) = evidence.gains([given])
    stretched = [shapes.trimmed(shapes.enlarged(start, factor)) for factor in _STRETCHES]
    gain, other = max(zip(evidence.gains(stretched), stretched, strict=True), key=lambda x: x[0])
    start = other if gain > before + 5 * _WORTH else start
    report()
    *_, kernel = polished(view, start, largest, 0.025, 0.012)
    report()
    free = Candidate("shake", kernel, {"size": float(len(kernel))})
    best = max([*formulas, free], key=evidence.merit)
    if evidence.gains([best.kernel])[0] < before + _WORTH:
        return Finding("given", {}, "trusted", linear, given)
    return Finding(best.model, best.parameters, "trusted", linear, best.kernel)
