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
class Explicit:
    """The caller's keywords, as they were given. None leaves one automatic."""

    weight: Any = None
    nonnegative: bool | None = None
    spacing: Sequence[float] | None = None
    tile: int | None = None
    options: Mapping[str, Any] = field(default_factory=dict)  # those of `DRADMM`


@dataclass(frozen=True)
class Source:
    """What is known of the file or array that the values came from."""

    bits: int | None = None  # of its integers
    linear: bool = False  # it is in linear light
    is_file: bool = False

    @property
    def full_scale(self) -> int:
        """The count that a value of 1 stands for."""
        return 1 if self.bits is None else 2**self.bits - 1

    @torch.no_grad()
    def has_eight_bits(self, b: Tensor) -> Tensor:
        """`(N,)`: whether the values are an ordinary photograph's, grey or RGB.

        A script may have turned one into floats, and then only its values tell.
        """
        plain = b.new_full((len(b),), b.shape[1] in (1, 3), dtype=torch.bool)
        if self.bits == 8:
            return plain
        levels = 255 * b[..., ::7, ::7].flatten(1)
        return plain & ((levels - levels.round().clamp(0, 255)).abs().amax(1) < 1e-3)


@dataclass(frozen=True, eq=False)
class Recording:
    """A batch of floats with its `Source`. A recipe takes one in place of an image."""

    values: Tensor
    source: Source


@dataclass(frozen=True, eq=False)
class KernelUncertainty:
    """How far the kernel may be wrong, for each sample."""

    of_estimate: Tensor | None = None  # 1 for one in doubt, else 0; None for the caller's kernel
    at_lights: Tensor | float = 1.0  # the factor by which it errs more there than it should


@dataclass(eq=False)
class Statistics:
    """Each is measured when it is first needed, which for an explicit objective may be never."""

    coverage: Coverage | None = None
    scene: Scene | None = None
    differentiable: bool = field(default_factory=torch.is_grad_enabled)


@dataclass(frozen=True, eq=False)
class Measurement:
    """`b = physics(scene) + noise` where `mask` is True, for a batch `b`.

    Its copies by `replace` share their `statistics`; `with_values` makes one that has its own.
    """

    b: Tensor
    mask: Tensor | None
    physics: Physics
    noise: NoiseModel
    explicit: Explicit = field(default_factory=Explicit)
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
            with torch.set_grad_enabled(self.statistics.differentiable):  # whoever asks first
                self.statistics.scene = self.noise.scene(self)
        return self.statistics.scene

    @property
    def kernel(self) -> Tensor:
        """The blur as `(N or 1, C or 1, *size)`, with a single entry if there is none."""
        return (
            self.b.new_ones([1] * self.b.ndim)
            if self.physics.kernel is None
            else self.physics.kernel
        )

    @property
    def nonnegative(self) -> bool:
        return self.is_light if self.explicit.nonnegative is None else self.explicit.nonnegative

    def measured_noise(self) -> Tensor:
        """The noise level that the values show, `(N,)`, whatever level the caller gave."""
        if self.noise.sigma is None:
            return self.scene.noise
        unknown = replace(self.noise, sigma=None)
        return replace(self, noise=unknown, statistics=Statistics(self.coverage)).scene.noise

    def sampled(self) -> Tensor:
        """How many measured values there are for each one of the result, `(N,)`."""
        share = count(self.coverage.mask).to(self.b.dtype) / self.b[0].numel()
        return share / self.physics.factor ** (self.b.ndim - 2)

    def with_values(self, b: Tensor, mask: Tensor | None) -> Measurement:
        return replace(self, b=b, mask=mask, statistics=Statistics())

    def for_trial_solve(self, **options: Any) -> Measurement:
        """Without the caller's constraint and solver options."""
        return replace(self, explicit=replace(self.explicit, nonnegative=False, options=options))
