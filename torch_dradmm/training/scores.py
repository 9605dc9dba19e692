"""The measure of quality that the demos, benchmarks and tests share."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike


def psnr(estimate: ArrayLike, truth: ArrayLike, peak: float = 1.0, clip: bool = True) -> float:
    """In dB. With `clip`, the estimate is first held to what a screen shows: 0 to `peak`."""
    shown = np.clip(np.asarray(estimate), 0, peak) if clip else np.asarray(estimate)
    return float(10 * np.log10(peak**2 / np.mean(abs(shown - np.asarray(truth)) ** 2)))
