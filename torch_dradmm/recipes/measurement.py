"""The one description of a measurement that every recipe builds, and that the pipeline restores."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._tone import ToneCurve
from ..estimates.coverage import Coverage
from ..estimates.scene import Scene
from ..estimates.statistics import count

if TYPE_CHECKING:
    from .noise.base import NoiseModel
    from .physics.base import Physics


@dataclass(frozen=True, eq=False)
class Requested:
    """The keywords that the caller gave. A value of None is chosen automatically."""

    weight: Any = None
    nonnegative: bool | None = None
    spacing: Sequence[float] | None = None
    tile: int | None = None
    options: Mapping[str, Any] = field(default_factory=dict)  # the options of `DRADMM`


@dataclass(frozen=True)
class Source:
    """What is known of the file or array that the values came from."""

    bits: int | None = None  # the bit depth, if the values were integers
    linear: bool = False  # the values are proportional to light
    is_file: bool = False

    @property
    def full_scale(self) -> int:
        """The integer count that a scaled value of 1 stands for."""
        return 1 if self.bits is None else 2**self.bits - 1

    @torch.no_grad()
    def has_eight_bits(self, b: Tensor) -> Tensor:
        """`(N,)`: True for a grey or RGB picture with 8-bit values.

        A script may have converted such a picture to floats, so the values are tested too.
        """
        plain = b.new_full((len(b),), b.shape[1] in (1, 3), dtype=torch.bool)
        if self.bits == 8:
            return plain
        levels = 255 * b[..., ::7, ::7].flatten(1)
        return plain & ((levels - levels.round().clamp(0, 255)).abs().amax(1) < 1e-3)


@dataclass(frozen=True, eq=False)
class Recording:
    """A batch of floats with its `Source`, which the command passes in place of an image."""

    values: Tensor
    source: Source


@dataclass(frozen=True, eq=False)
class KernelUncertainty:
    """How far the kernel may be wrong, for each sample."""

    # (N,): 1 for an estimated kernel that is in doubt, else 0; None if the caller gave the kernel
    of_estimate: Tensor | None = None
    # How many times larger the misfit near clipped lights is than an exact kernel would leave.
    at_lights: Tensor | float = 1.0


@dataclass(eq=False)
class Statistics:
    """A cache for the statistics of a measurement, which are computed on first use."""

    coverage: Coverage | None = None
    scene: Scene | None = None
    differentiable: bool = field(default_factory=torch.is_grad_enabled)


@dataclass(frozen=True, eq=False)
class Measurement:
    """A batch `b = physics(scene) + noise`, valid where `mask` is True.

    Copies made by `replace` share the cached `statistics`. `with_values` starts a new cache.
    """

    b: Tensor
    mask: Tensor | None
    physics: Physics
    noise: NoiseModel
    requested: Requested = field(default_factory=Requested)
    source: Source = Source()
    tone: ToneCurve | None = None  # the physics acted on the light behind these values
    kernel_uncertainty: KernelUncertainty = KernelUncertainty()
    is_light: bool = False  # the scene cannot be negative
    statistics: Statistics = field(default_factory=Statistics)

    @property
    def coverage(self) -> Coverage:
        if self.statistics.coverage is None:
            self.statistics.coverage = Coverage.of(self.b, self.mask)
        return self.statistics.coverage

    @property
    def scene(self) -> Scene:
        if self.statistics.scene is None:
            # The caller's mode, not that of the first code to ask.
            with torch.set_grad_enabled(self.statistics.differentiable):
                self.statistics.scene = self.noise.scene(self)
        return self.statistics.scene

    @property
    def kernel(self) -> Tensor:
        """The blur kernel as `(N or 1, C or 1, *size)`; a single 1 if there is no blur."""
        return (
            self.b.new_ones([1] * self.b.ndim)
            if self.physics.kernel is None
            else self.physics.kernel
        )

    @property
    def nonnegative(self) -> bool:
        return self.is_light if self.requested.nonnegative is None else self.requested.nonnegative

    def measured_noise(self) -> Tensor:
        """The noise level that the values show, `(N,)`, whatever level the caller gave."""
        if self.noise.sigma is None:
            return self.scene.noise
        unknown = replace(self.noise, sigma=None)
        return replace(self, noise=unknown, statistics=Statistics(self.coverage)).scene.noise

    def sampled(self) -> Tensor:
        """The number of measured values for each value of the result, `(N,)`."""
        share = count(self.coverage.mask).to(self.b.dtype) / self.b[0].numel()
        return share / self.physics.factor ** (self.b.ndim - 2)

    def with_values(self, b: Tensor, mask: Tensor | None) -> Measurement:
        return replace(self, b=b, mask=mask, statistics=Statistics())

    def for_trial_solve(self, **options: Any) -> Measurement:
        """A copy for a short internal solve, with these `options` and no constraint."""
        return replace(self, requested=replace(self.requested, nonnegative=False, options=options))
