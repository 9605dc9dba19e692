"""The noise models. Each owns its estimate, its fidelity and its effect on the weight."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._tensors import per_sample, region
from ..estimates.coverage import Coverage
from ..estimates.noise import noise_level, patchy_noise
from ..estimates.scene import Scene
from ..estimates.strays import has_strays, without_impulses
from ..estimates.traits import noise_traits
from ..estimates.white_noise import windows
from ..ops.blur import kernel_energy
from ..prox import L1, Equality, LeastSquares, Prox, RobustLeastSquares
from ..prox.robust import UnevenRobustLeastSquares
from .camera import Camera

Window = Sequence[slice]  # a tile, along each spatial axis
_NEVER = 1e30  # a delta that no residual reaches


@dataclass(frozen=True, eq=False)
class Observation:
    """A measurement `(N, C, *spatial)`, how it was taken, and which of its pixels count."""

    b: Tensor
    camera: Camera
    coverage: Coverage
    caution: Tensor | float = 1.0  # a factor on a measured noise; 0 leaves a sharp picture alone
    guessed: Tensor | bool = False  # the kernel was estimated, and may be wrong

    @property
    def kernel(self) -> Tensor:
        return self.camera.kernel_like(self.b)


class NoiseModel:
    """What the methods of this base do is right for Gaussian noise of an unknown level."""

    gaussian: ClassVar[bool] = True  # the trained priors and the test of the fit assume that
    counts: ClassVar[bool] = False  # the scene is light, and so never negative

    def fitted(self, observed: Observation, stated: bool) -> NoiseModel:
        """This model with all that it reads off the whole picture. `stated`: the weight
        is given."""
        return self

    def within(self, window: Window) -> NoiseModel:
        """This model for one tile, if it holds a map."""
        return self

    def is_stated(self) -> bool:
        """Whether the caller has given its level."""
        return False

    def less_background(self, b: Tensor) -> Tensor:
        return b

    def local_noise(self, light: Tensor, scene: Scene) -> Tensor | float:
        """The noise under that much of the scene's `light`, relative to the scene's level."""
        return 1.0

    def facts(self) -> dict[str, Any]:
        """Further fields of the solution."""
        return {}

    def level(self, estimate: Callable[[], Tensor]) -> Tensor:
        """The standard deviation `(N,)`, where the recipe has its own way to measure it."""
        return estimate()

    def scene(self, observed: Observation) -> Scene:
        """The statistics of the picture, with the noise level that sets the weight."""
        noise = observed.caution * measured_noise(observed)
        return Scene.of(observed.b, observed.coverage.informative, noise, False)

    def fidelity(self, observed: Observation, measured: Callable[[], Scene], split: bool) -> Prox:
        """`split` says that it gets a block of its own anyway, so that any loss costs the same."""
        return LeastSquares()

    def weight(self, of_least_squares: Tensor, observed: Observation, scene: Scene) -> Tensor:
        """The weight against this fidelity that smooths as much."""
        return of_least_squares

    def doubted(self, observed: Observation, trust: Callable[[], Tensor]) -> NoiseModel:
        """This model, allowing for a kernel that errs. `trust` measures that, at some cost."""
        return self

    def plain(self) -> NoiseModel:
        """This model for data whose clipped and stray pixels have been mended."""
        return self

    def traits(self, observed: Observation, scene: Scene) -> Tensor:
        """`(N, 2)`: how the noise differs from white, for the trained priors."""
        return noise_traits(observed.b, observed.coverage, scene.noise)

    def finished(self, x: Tensor, b: Tensor, seen: Tensor | None) -> Tensor:
        return x


def within(x: Tensor, window: Window) -> Tensor:
    """A tile of a map; anything else as it is."""
    return x if x[0, 0].numel() == 1 else region(x, window)


def measured_noise(observed: Observation) -> Tensor:
    b, coverage = observed.b, observed.coverage
    if observed.camera.factor > 1:  # aliasing fills the whole spectrum
        return patchy_noise(b, coverage, tuple(range(2, b.ndim)), 2)
    return noise_level(b, coverage, observed.kernel)


@dataclass(frozen=True, eq=False)
class Gaussian(NoiseModel):
    """Least squares or, if `robust`, its form that lets clipped and stray pixels go.

    With `robust=None` it takes that form where it is free, or where there are such pixels.
    """

    sigma: Tensor | None = None  # the caller's
    robust: bool | None = False
    trust: Tensor | float = 1.0  # a factor on the pull that one pixel may have

    def is_stated(self) -> bool:
        return self.sigma is not None

    def level(self, estimate: Callable[[], Tensor]) -> Tensor:
        return estimate() if self.sigma is None else self.sigma

    def scene(self, observed: Observation) -> Scene:
        if self.sigma is None:
            return super().scene(observed)
        return Scene.of(observed.b, observed.coverage.informative, self.sigma, True)

    def fidelity(self, observed: Observation, measured: Callable[[], Scene], split: bool) -> Prox:
        if self.robust is False:
            return self._squares()
        b, coverage, scene = observed.b, observed.coverage, measured()
        # Through a mild blur, fine detail of the scene would pass for stray pixels.
        delta = scene.noise * (6 * kernel_energy(observed.kernel).sqrt()).clamp_min(2.5)
        delta = delta * self.trust
        if self.robust is None and not split:
            needed = coverage.white.isfinite().flatten(1).any(1) | has_strays(b, coverage.seen)
            if not needed.any():
                return self._squares()
            delta = torch.where(needed, delta, _NEVER)
        return self._bounded(per_sample(delta, b.ndim), self.clipping_level(observed, scene))

    def _squares(self) -> Prox:
        return LeastSquares()

    def _bounded(self, delta: Tensor, white: Tensor) -> Prox:
        return RobustLeastSquares(delta=delta, white=white)

    def clipping_level(self, observed: Observation, scene: Scene) -> Tensor:
        """Noise and JPEG pull some clipped pixels a little below the white level."""
        return observed.coverage.white - 2 * per_sample(scene.noise.detach(), observed.b.ndim)

    def traits(self, observed: Observation, scene: Scene) -> Tensor:
        if self.sigma is None:
            return super().traits(observed, scene)
        return observed.b.new_zeros(len(observed.b), 2)

    def doubted(self, observed: Observation, trust: Callable[[], Tensor]) -> NoiseModel:
        lit = observed.coverage.white.isfinite().flatten(1).any(1)
        if self.robust is False or self.sigma is not None or not lit.any():
            return self
        return replace(self, trust=torch.where(lit, trust(), 1))

    def plain(self) -> NoiseModel:
        return replace(self, robust=False)


@dataclass(frozen=True, eq=False)
class Exact(Gaussian):
    """No noise: the known pixels stay as they are."""

    gaussian = False

    def fidelity(self, observed: Observation, measured: Callable[[], Scene], split: bool) -> Prox:
        return Equality()

    def finished(self, x: Tensor, b: Tensor, seen: Tensor | None) -> Tensor:
        return b if seen is None else torch.where(seen, b, x)


@dataclass(frozen=True, eq=False, kw_only=True)
class UnevenGaussian(Gaussian):
    """The caller's map of the noise: `relative` times its median, `sigma`."""

    relative: Tensor
    gaussian = False

    def within(self, window: Window) -> NoiseModel:
        return replace(self, relative=within(self.relative, window))

    def _squares(self) -> Prox:
        return LeastSquares(weight=self.relative**-2)

    def _bounded(self, delta: Tensor, white: Tensor) -> Prox:
        return UnevenRobustLeastSquares(self.relative, delta, white)

    def local_noise(self, light: Tensor, scene: Scene) -> Tensor | float:
        return self.relative


class Impulses(NoiseModel):
    """Many pixels with arbitrary values, under the ℓ1 norm."""

    gaussian = False

    def scene(self, observed: Observation) -> Scene:
        parts = windows(tuple(observed.b.shape), tuple(observed.kernel.shape[2:]))
        middle = parts[len(parts) // 2]
        b = without_impulses(observed.b[middle])
        coverage = Coverage.of(b, observed.coverage.seen[middle])
        return super().scene(Observation(b, observed.camera, coverage))

    def fidelity(self, observed: Observation, measured: Callable[[], Scene], split: bool) -> Prox:
        return L1()

    def weight(self, of_least_squares: Tensor, observed: Observation, scene: Scene) -> Tensor:
        least = 0.6 * (kernel_energy(observed.kernel) * scene.channels).sqrt()
        return torch.maximum(of_least_squares / scene.noise, least)
