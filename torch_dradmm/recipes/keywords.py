"""The recipes' keywords, for type checkers. `deblur` describes them."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol, TypedDict, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from ..ops.scanners.fan_beam import Geometry
from ..prox import Prox
from ..solver.options import SolverOptions


class Described(Protocol):
    """A PIL image. The protocol lets us name that type without importing Pillow."""

    def getexif(self) -> Any: ...


class Stored(Protocol):
    """An `io.Picture`."""

    @property
    def pixels(self) -> np.ndarray[Any, Any]: ...


PictureFile = str | os.PathLike[str] | Described | Stored
Array = np.ndarray[Any, Any]
# A tensor gives a tensor, and a NumPy array gives a NumPy array.
Given = TypeVar("Given", Tensor, np.ndarray[Any, Any])
Values = Tensor | ArrayLike
# NumPy's ArrayLike admits any string, which would hide a misspelt name.
Amount = float | Sequence[float] | Tensor | np.ndarray[Any, Any] | np.floating[Any]
Boundary = Literal["unknown", "periodic"]
Noise = Amount | Literal["gaussian", "poisson", "impulse"] | None
ScannerPrior = Literal["tv", "tgv", "wavelet"] | Prox | Sequence[Prox]
PicturePrior = (
    ScannerPrior
    | Literal["smooth", "points", "convex", "learned"]
    | os.PathLike[str]
    | Callable[..., Tensor]
)


class PictureKeywords(SolverOptions, total=False):
    prior: PicturePrior
    weight: Amount | None
    noise: Noise
    boundary: Boundary
    channel_axis: int | None
    gain: Amount | None
    read_noise: Amount | None
    nonnegative: bool | None
    spacing: Sequence[float] | None
    tile: int | None


class DenoiseKeywords(PictureKeywords, total=False):
    mask: Values | None
    background: Amount
    robust: bool | None


class DeblurKeywords(DenoiseKeywords, total=False):
    region: Values | slice | tuple[slice, ...] | None
    strength: Amount
    refine_psf: bool
    psf_background: float | Literal["auto"] | None
    linear: bool | None


class SuperresolveKeywords(PictureKeywords, total=False):
    psf: Values | os.PathLike[str] | None
    mask: Values | None


class EstimateKeywords(TypedDict, total=False):
    channel_axis: int | None
    mask: Values | None
    linear: bool | None
    progress: bool


class SparseKeywords(SolverOptions, total=False):
    weight: Amount | None
    noise: Amount | None


class MRIKeywords(SparseKeywords, total=False):
    coil_axis: int | None
    prior: ScannerPrior
    centered: bool
    trajectory: Values | None
    shape: Sequence[int] | None


class CTKeywords(SparseKeywords, total=False):
    center: Amount | Literal["auto"] | None
    geometry: Geometry | None
    cone: bool
    center_row: float | None
    prior: ScannerPrior
    mask: Values | None
    nonnegative: bool
