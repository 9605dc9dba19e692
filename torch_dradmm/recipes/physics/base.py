"""What the pipeline asks of a forward model."""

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
_SEARCHED = 2**24  # values, above which a picture is not all one fine pattern
_FAINTEST_SHARE = 0.01  # of a signal's spread: the finest detail that must settle


@dataclass(frozen=True, eq=False)
class Margin:
    """What a prior needs of the pixels that no measurement sees."""

    gap: int = 6  # the least number of them between opposite edges
    multiple: int = 2  # of which each side of the grid is one
    filled: bool = False  # wide unseen areas start from their surroundings
    smoothing: Tensor | None = None  # with this, they start as a `PredictedFrame`


@dataclass(frozen=True, eq=False)
class Physics:
    """A forward model. What its methods do is right for one from pictures to pictures.

    They take `b` and `mask` apart from the whole measurement, since those may be a tile's.
    """

    # The blur that stands for it in the estimates of noise and weight, (N or 1, C or 1, *size)
    kernel: Tensor | None = field(default=None, kw_only=True)
    factor: int = field(default=1, kw_only=True)  # of the decimation along each axis
    measures_pictures: ClassVar[bool] = True

    @property
    def wraps(self) -> bool:
        """The scene's grid is periodic as it stands, and takes no `Margin`."""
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
        """Those of the scene."""
        return b.shape[1]

    def seam(self, b: Tensor, margin: Margin | None) -> Tensor:
        """A factor for a prior's weight that cuts the grid where opposite edges meet."""
        return b.real.new_ones([1] * b.ndim)

    def picture(self, x: Tensor, b: Tensor) -> Tensor:
        """What the caller gets of the solver's grid."""
        return x

    def measured_noise(self, data: Measurement) -> Tensor:
        """Its standard deviation, `(N,)`."""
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
        """A strong line fills a signal's residual and objective, and the rest must still settle."""
        b = data.b.detach()
        if b.ndim > 3 or b.shape[2] < 2:
            return RTOL
        ordinary = (data.scene.scale + 3 * data.scene.noise).detach()
        return RTOL * ratio(ordinary, b.flatten(1).std(1), 1.0).clamp(_FAINTEST_SHARE, 1)

    def fit_check(self, data: Measurement) -> FitCheck | None:
        """The test of whether a result explains its measurement."""
        known = data.kernel_uncertainty.of_estimate is None
        return KernelCheck(data) if known and self.only_blurs and data.noise.gaussian else None

    def findings(self, data: Measurement) -> dict[str, Any]:
        """The fields of `Findings` that it knows."""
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
    """One whose operator is built for the whole measurement."""

    linear: LinearOperator

    def operator(self, b: Tensor, mask: Tensor | None, margin: Margin | None) -> LinearOperator:
        return self.linear if mask is None else Mask(mask) @ self.linear
