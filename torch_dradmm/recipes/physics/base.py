"""The interface between the pipeline and a forward model."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar

from torch import Tensor

from ..._graphs.replay import replayed
from ..._tensors import ratio
from ...estimates.noise.level import noise_level, patchy_noise
from ...estimates.scene import Scene, weight_for_patterns
from ...ops import LinearOperator, Mask
from ...prox import Prox
from ...prox.light import Light
from ..measurement import Measurement
from .misfit import FitCheck, KernelCheck

RTOL = 1e-3
_SEARCHED = 2**24  # values; a larger picture is not searched for a fine pattern
# The faintest detail that must converge, as a share of a signal's standard deviation.
_FAINTEST_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Margin:
    """What a prior requires of the unmeasured pixels around the frame."""

    gap: int = 6  # the least number of such pixels between opposite edges
    multiple: int = 2  # each side of the grid is a multiple of this
    filled: bool = False  # wide unseen areas start from their surroundings
    smoothing: Tensor | None = None  # if set, the margin starts as in `PredictedFrame`


@dataclass(frozen=True, eq=False)
class Physics:
    """A forward model. The default methods suit one that maps pictures to pictures.

    Methods take `b` and `mask` as arguments because these may belong to one tile of the
    measurement.
    """

    # The kernel `(N or 1, C or 1, *size)` that the estimates of noise and weight assume.
    kernel: Tensor | None = field(default=None, kw_only=True)
    factor: int = field(default=1, kw_only=True)  # the decimation factor along each axis
    start: Tensor | None = field(default=None, kw_only=True)  # a rough scene to start the solve at
    measures_pictures: ClassVar[bool] = True

    @property
    def wraps(self) -> bool:
        """Whether the scene's grid is periodic as it is, and so needs no `Margin`."""
        return True

    @property
    def blurs(self) -> bool:
        return True

    @property
    def only_blurs(self) -> bool:
        return self.blurs and self.factor == 1

    def operator(self, b: Tensor, mask: Tensor | None, margin: Margin | None) -> LinearOperator:
        raise NotImplementedError

    def channels(self, b: Tensor) -> int:
        """The number of channels of the scene."""
        return b.shape[1]

    def seam(self, b: Tensor, margin: Margin | None) -> Tensor:
        """A factor on the prior's weight that is 0 where opposite edges of the grid meet."""
        return b.real.new_ones([1] * b.ndim)

    def picture(self, x: Tensor, b: Tensor) -> Tensor:
        """Cut the caller's picture out of the solver's grid `x`."""
        return x

    def measured_noise(self, data: Measurement) -> Tensor:
        """Estimate the standard deviation of the noise, `(N,)`."""
        if self.factor > 1:  # aliasing fills the whole spectrum
            return replayed(patchy_noise, data.b, data.coverage, tuple(range(2, data.b.ndim)), 2)
        return replayed(noise_level, data.b, data.coverage, data.kernel)

    def tv_weight(self, data: Measurement) -> Tensor:
        """TV's automatic weight against least squares, `(N,)`."""
        searched = self.only_blurs and data.b.ndim > 3 and data.b[0].numel() <= _SEARCHED
        given = data.coverage.informative, data.scene, data.kernel, data.sampled(), searched
        return replayed(_tv_weight, data.b, *given)

    def constraints(self, data: Measurement) -> list[Prox]:
        return [Light()] if data.nonnegative else []

    def rtol(self, data: Measurement) -> Tensor | float:
        """The default tolerance.

        It is tighter for a signal with a strong line, which dominates the residual while the faint
        parts have not converged.
        """
        b = data.b.detach()
        if b.ndim > 3 or b.shape[2] < 2:
            return RTOL
        ordinary = (data.scene.scale + 3 * data.scene.noise).detach()
        return RTOL * ratio(ordinary, b.flatten(1).std(1), 1.0).clamp(_FAINTEST_SHARE, 1)

    def fit_check(self, data: Measurement) -> FitCheck | None:
        """The test of whether a result explains its measurement, or None if there is none."""
        known = data.kernel_uncertainty.of_estimate is None
        return KernelCheck(data) if known and self.only_blurs and data.noise.gaussian else None

    def findings(self, data: Measurement) -> dict[str, Any]:
        """The estimated values to return to the caller, by their names in `Findings`."""
        given = data.noise.sigma
        return {"noise": data.scene.noise if given is None else given, "psf": self.kernel}


def _tv_weight(
    b: Tensor, informative: Tensor, scene: Scene, kernel: Tensor, sampled: Tensor, searched: bool
) -> Tensor:
    weight = scene.tv_weight(kernel) * sampled.sqrt()
    return (
        weight.minimum(weight_for_patterns(b, informative, scene, kernel)) if searched else weight
    )


@dataclass(frozen=True, eq=False)
class FixedOperator(Physics):
    """A forward model with one operator for the whole measurement, which cannot be tiled."""

    linear: LinearOperator

    def operator(self, b: Tensor, mask: Tensor | None, margin: Margin | None) -> LinearOperator:
        return self.linear if mask is None else Mask(mask) @ self.linear
