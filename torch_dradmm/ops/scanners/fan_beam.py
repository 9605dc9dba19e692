"""Line integrals from a point source to a flat detector."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..._checks import require_count, require_positive
from ..matrix import sparse_product
from ..space import Space
from ..transforms import fast_size
from .fourier_radon import Projections
from .gridding import interpolation
from .radon import Radon
from .scan import Model, Products, ScanLayout

# The parallel projections from which rays are interpolated: their band in cycles per pixel, their
# samples per pixel, and their number per pixel of the image's side. Together these cause an error
# of 0.3% on a picture with sharp edges.
_BAND, _DENSITY, _ANGLES = 0.62, 2, 1.6
_ONE_UNIT = "Give all lengths in one unit, such as millimetres."


@dataclass(frozen=True, kw_only=True)
class Geometry:
    """The dimensions of a scanner with a point source and a flat detector, in one unit.

    Attributes:
        size: The number of pixels along each side of the slice, which is centred on the axis.
        source_to_axis: The distance from the source to the axis of rotation.
        source_to_detector: The distance from the source to the detector.
        detector_pixel: The distance between the detector's pixels.
        image_pixel: The distance between the slice's pixels. The default is detector_pixel ·
            source_to_axis / source_to_detector.

    >>> dr.Geometry(size=64, source_to_axis=400, source_to_detector=800, detector_pixel=0.2).pixel
    0.1
    """

    size: int
    source_to_axis: float
    source_to_detector: float
    detector_pixel: float
    image_pixel: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", np.asarray(self.size).item())
        require_count(self.size, "size")
        for name in ("source_to_axis", "source_to_detector", "detector_pixel", "image_pixel"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, float(value))
                require_positive(float(value), name)
        if self.source_to_detector < self.source_to_axis:
            raise ValueError(
                f"source_to_detector ({self.source_to_detector:g}) is less than source_to_axis "
                f"({self.source_to_axis:g}); it is measured from the source, not from the axis. "
                + _ONE_UNIT
            )
        if self.size * self.pixel >= 2 * self.source_to_axis:
            raise ValueError(
                f"The slice is {self.size * self.pixel:g} wide, so a source at "
                f"{self.source_to_axis:g} from its middle would be inside it. {_ONE_UNIT}"
            )

    @property
    def pixel(self) -> float:
        """The distance between the slice's pixels."""
        return self.image_pixel or self.row_height

    @property
    def row_height(self) -> float:
        """The size of a detector pixel at the axis."""
        return self.detector_pixel * self.source_to_axis / self.source_to_detector

    def tilts(self, offsets: ArrayLike) -> np.ndarray:
        """The angles in radians of the rays that land `offsets` pixels from the axis."""
        return np.arctan(np.asarray(offsets) * self.detector_pixel / self.source_to_detector)

    def require_view_of_slice(self, detectors: int) -> None:
        field = 2 * self.source_to_axis * math.sin(self.tilts(detectors / 2))
        if not 0.1 < field / (self.size * self.pixel) < 10:
            raise ValueError(
                f"The detector sees a field {field:.3g} wide, but the slice is "
                f"{self.size * self.pixel:.3g} wide. {_ONE_UNIT}"
            )


class FanBeam(Radon):
    """Line integrals ∫ x dl from a point source to each pixel of a flat detector.

    It maps `(N, C, size, size)` to sinograms `(N, C, detectors, views)`, in the unit of length of
    the `Geometry`. The conventions are those of ASTRA's `fanflat`: at 0° the source is below the
    picture, and the detector runs to the right.

    Each ray is interpolated from parallel projections, which come from the picture's spectrum. So
    the cost hardly depends on the number of views: about 700 bytes per pixel, and 300 per ray.

    Args:
        angles: `(views,)` in degrees. An `nn.Parameter` is learned.
        geometry: The scanner's dimensions.
        detectors: The number of detector pixels; by default enough to see the picture's circle.
        center: Where the ray through the axis meets the detector; by default its middle.

    >>> scanner = dr.Geometry(size=16, source_to_axis=40, source_to_detector=80, detector_pixel=1)
    >>> dr.ops.FanBeam([0, 90], scanner, 21)(torch.ones(1, 1, 16, 16))[0, 0, 10].round()
    tensor([8., 8.])
    """

    def __init__(
        self,
        angles: Tensor | ArrayLike,
        geometry: Geometry,
        detectors: int | None = None,
        center: float | None = None,
    ) -> None:
        super().__init__(angles)
        if not isinstance(geometry, Geometry):
            raise TypeError(f"geometry must be a dr.Geometry, not {type(geometry).__name__}.")
        if detectors is None:
            widest = math.asin(geometry.size * geometry.pixel / 2 / geometry.source_to_axis)
            width = 2 * math.tan(widest) * geometry.source_to_detector
            detectors = math.ceil(width / geometry.detector_pixel)
        require_count(detectors, "detectors")
        geometry.require_view_of_slice(detectors)
        self.geometry, self.detectors = geometry, detectors
        self.center = (detectors - 1) / 2 if center is None else float(center)
        if not math.isfinite(self.center):
            raise ValueError(f"center must be a position on the detector, not {center}.")

    def _layout(self, size: int, views: int) -> ScanLayout:
        own = self.geometry
        if size != own.size:
            raise ValueError(f"The geometry has size={own.size}, but the image {size}.")
        lengths = own.source_to_axis, own.source_to_detector, own.detector_pixel, own.pixel
        measured = self.detectors, views
        return ScanLayout(_FAN_BEAM.name, (size, size), measured, (*lengths, self.center))

    def _domain(self, codomain: Space) -> Space:
        return codomain.like((*codomain.shape[:-2], self.geometry.size, self.geometry.size))


def _products(
    angles: np.ndarray, layout: ScanLayout, dtype: torch.dtype, device: torch.device
) -> Products:
    to_axis, to_detector, detector_pixel, image_pixel, center = layout.lengths
    geometry = Geometry(
        size=layout.image[0],
        source_to_axis=to_axis,
        source_to_detector=to_detector,
        detector_pixel=detector_pixel,
        image_pixel=image_pixel,
    )
    lines = _projections(geometry.size, dtype, device)
    rays = angles, geometry, layout.measured[0], center
    gather, spread = map(sparse_product, _rebinning(*rays, dtype, device))

    def forward(x: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(forward(x.real), forward(x.imag))
        return gather(lines.project(x).flatten(-2)).unflatten(-1, layout.measured)

    def adjoint(y: Tensor) -> Tensor:
        if y.is_complex():
            return torch.complex(adjoint(y.real), adjoint(y.imag))
        return lines.smear(spread(y.flatten(-2)).unflatten(-1, (-1, lines.length)))

    return forward, adjoint


_FAN_BEAM = Model("fan beam", _products)


def _sampling(size: int) -> tuple[int, int]:
    """The number of the parallel projections, and their period, which holds the diagonal."""
    return math.ceil(_ANGLES * size) + 16, fast_size(math.ceil(math.sqrt(2) * size) + 6)


@functools.lru_cache(maxsize=2)  # learned angles need them in float64 too
def _projections(size: int, dtype: torch.dtype, device: torch.device) -> Projections:
    (count, period), like = _sampling(size), Space.of(torch.empty(1, 1, dtype=dtype, device=device))
    radians = np.pi * np.arange(count) / count
    return Projections(radians, size, like, period, _DENSITY, _BAND, 0, (size - 1) / 2)


def _rebinning(
    angles: np.ndarray,
    geometry: Geometry,
    detectors: int,
    center: float,
    dtype: torch.dtype,
    device: torch.device,
) -> tuple[Tensor, Tensor]:
    """The sparse matrix from parallel projections to the rays, and its transpose."""
    count, period = _sampling(geometry.size)
    tilt, length = geometry.tilts(np.arange(detectors) - center), _DENSITY * period
    offsets = np.repeat(geometry.source_to_axis * np.sin(tilt) / geometry.pixel, len(angles))
    rows, down = _cubic((np.radians(angles) - tilt[:, None]).ravel() * count / np.pi)
    columns, across = _cubic(_DENSITY * offsets)
    # Half a turn further on, a projection is its own mirror image.
    columns = np.where(rows // count % 2, -1, 1)[..., None] * columns[:, None] % length
    places = (rows % count * length)[..., None] + columns
    across *= geometry.pixel * (abs(offsets) < period / 2 - 1)[:, None]
    weights = down[..., None] * across[:, None]
    flat = [places.reshape(-1, 16)], [weights.reshape(-1, 16)]
    return interpolation(*flat, [count * length], dtype, device)


def _cubic(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The four samples around each place, and their weights in Keys' interpolation."""
    near = np.floor(at)[:, None] + np.arange(-1, 3)
    x = abs(near - at[:, None])
    weights = np.where(x < 1, (1.5 * x - 2.5) * x * x + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2)
    return near.astype(np.int64), weights
