"""The test of whether a result explains its measurement as well as the noise allows."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ..._checks import holds
from ..._diagnostics import Diagnostic
from ..._graphs.replay import replayed
from ..._tensors import widened
from ...estimates.coverage import Coverage
from ...estimates.noise.counts import gain_of, variance_curve
from ...estimates.noise.level import noise_without_kernel
from ...estimates.statistics import median, quantiles
from ..measurement import Measurement

_TOLERATED = 1.5  # times the noise; with the right kernel, simulated cameras stay below 1.2
# a high quantile, since a wrong kernel shows only at the few edges
_TAIL, _TAIL_OF_NORMAL = 0.95, 1.96
_NEGLIGIBLE = 2e-3  # of the scale
_OF_CURVES = 1e-2  # the error of any tone curve, relative to the scene's scale
_OF_STACKS = 5e-3  # the error of any microscope's kernel, relative to the peak
_COUNTS = "The noise grows with the brightness, as that of photons does.", 'Pass noise="poisson".'
_REMEDY = "Check its size, its orientation, and that it belongs to this picture."


@dataclass(frozen=True, eq=False)
class FitCheck:
    """Compares the residual of a result with the noise, and describes any excess."""

    data: Measurement

    def misfit(self, b: Tensor, mask: Tensor | None, predicted: Tensor) -> Tensor:
        """The size of the residual, `(N,)`, for the measurement or one of its tiles."""
        raise NotImplementedError

    def diagnostics(self, misfit: Tensor) -> list[Diagnostic]:
        """The warnings for a `misfit` that was averaged over the tiles."""
        raise NotImplementedError


class KernelCheck(FitCheck):
    def misfit(self, b: Tensor, mask: Tensor | None, predicted: Tensor) -> Tensor:
        data = self.data
        counted = b < data.coverage.white
        if data.tone is not None:  # near a lamp, a tiny error of the curve gives a large residual
            counted = ~widened(~counted, max(data.kernel.shape[2:]) // 2)
        counted = counted if mask is None else counted & mask
        (tails,) = quantiles((predicted - b).abs().flatten(0, 1), [_TAIL], counted.flatten(0, 1))
        # One channel may be much noisier than the others, but a kernel is wrong for all.
        return median(tails.view(b.shape[:2]), data.coverage.informative_channels) / _TAIL_OF_NORMAL

    def diagnostics(self, misfit: Tensor) -> list[Diagnostic]:
        data, scene = self.data, self.data.scene
        least = (_NEGLIGIBLE if data.tone is None else _OF_CURVES) * scene.scale
        if data.b.ndim == 5:
            least = least.maximum(_OF_STACKS * (data.b.flatten(1).amax(1) - scene.brightness))
        least = least if data.noise.sigma is None else least.maximum(data.noise.sigma)
        given = data.coverage, scene.noise, least, misfit
        excess = replayed(_excess, data.b, *given)
        if excess is None:
            return []
        finding = (
            "The result fits the data {:.1f} times worse than the noise explains, so the kernel is "
            "probably wrong."
        )
        counted = self._are_counts(misfit).tolist()
        return [
            Diagnostic("counts", *_COUNTS, row, "Add --noise poisson.")
            if counted[row]
            else Diagnostic("misfit", finding.format(factor), _REMEDY, row)
            for row, factor in enumerate(excess.tolist())
            if factor > _TOLERATED
        ]

    def _are_counts(self, misfit: Tensor) -> Tensor:
        """Whether photon noise in the bright parts explains the misfit. 8-bit files are exempt."""
        data = self.data
        means, variances, usable = variance_curve(data.b, data.coverage.informative)
        gain, top = gain_of(means, variances, usable), (means * usable).amax(1)
        bright = (variances[:, 0] + gain * (top - means[:, 0])).sqrt()
        return ~data.source.has_eight_bits(data.b) & (gain > 0) & (misfit < bright)


def _excess(
    b: Tensor,
    coverage: Coverage,
    estimate: Tensor,
    least: Tensor,
    misfit: Tensor,
) -> Tensor | None:
    """The misfit divided by the noise, `(N,)`; None if that is tolerable for every sample."""
    # A wrong kernel inflates the usual estimate.
    noise = noise_without_kernel(b, coverage, estimate, misfit / _TOLERATED)
    excess = misfit / noise.maximum(least)
    return excess if holds((excess > _TOLERATED).any()) else None
