"""An MRI scan's k-space, image by image, and the files of fastMRI."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import h5py
import numpy as np

from .limits import MRI_SIDE, MRI_VALUES, SLICES, require_at_most


@dataclass(frozen=True)
class Grid:
    """The number of pixels along each axis, and their size in mm, or 0 if that is unknown."""

    shape: tuple[int, ...]
    pixel: tuple[float, ...]

    @staticmethod
    def of(encoding: ElementTree.Element, name: str) -> Grid:
        """A space in ISMRMRD's header, along z, y and x, which is the readout."""
        shape, lengths = (
            [
                float(encoding.findtext(f".//{{*}}{name}/{{*}}{kind}/{{*}}{axis}") or 0)
                for axis in "zyx"
            ]
            for kind in ("matrixSize", "fieldOfView_mm")
        )
        sizes = tuple(max(int(n), 1) for n in shape)
        return Grid(sizes, tuple(length / n for length, n in zip(lengths, sizes, strict=True)))

    def __getitem__(self, axes: slice) -> Grid:
        return Grid(self.shape[axes], self.pixel[axes])


@dataclass(frozen=True, eq=False)
class Samples:
    """The samples of one image. Cartesian ones are `(coils, H, W)`, and zero where missing."""

    values: np.ndarray
    encoded: Grid  # on which the image is solved
    shown: Grid  # what the header asks for; the scanner oversamples the rest
    trajectory: np.ndarray | None = None  # (samples, axes), in cycles a pixel
    reference: np.ndarray | None = None  # Cartesian k-space that serves only for the coil maps
    thickness: float = 0.0  # in mm
    whitening: np.ndarray | None = None  # the matrix by which the coils were mixed


@dataclass(frozen=True, eq=False)
class Acquired:
    # For each image: its `slice` in spatial order, any `position` in mm, and its other counters.
    labels: list[dict[str, Any]]
    read: Callable[[int], Samples]


def require_size(coils: int, shape: tuple[int, ...], images: int) -> None:
    require_at_most(max(shape), MRI_SIDE, "samples along an axis")
    require_at_most(coils * math.prod(shape), MRI_VALUES, "samples in an image")
    require_at_most(images, SLICES, "slices")


def read_fastmri(path: Path, file: Any) -> Acquired:
    """Zbontar et al., "fastMRI: An Open Dataset and Benchmarks for Accelerated MRI"."""
    kspace = file["kspace"]
    if kspace.ndim not in (3, 4) or kspace.dtype.kind != "c":
        raise ValueError(
            f"Its /kspace must be complex with shape (slices, [coils,] H, W), not {kspace.dtype} "
            f"with {kspace.shape}."
        )
    require_size(math.prod(kspace.shape[1:-2]), kspace.shape[-2:], len(kspace))
    encoded = shown = Grid(kspace.shape[-2:], (0.0, 0.0))
    thickness = 0.0
    if "ismrmrd_header" in file:  # its rows are the readout
        header = ElementTree.fromstring(np.ravel(file["ismrmrd_header"][()])[0])
        stated, wanted = (Grid.of(header, name) for name in ("encodedSpace", "reconSpace"))
        if min(wanted.shape[1:]) > 1:
            require_size(1, wanted.shape, 1)
            encoded = Grid(encoded.shape, stated.pixel[:0:-1])
            shown, thickness = wanted[:0:-1], wanted.pixel[0]
    mask = file["mask"][()] if "mask" in file else True

    def read(index: int) -> Samples:
        with h5py.File(path) as again:
            values = again["kspace"][index]
        values = np.where(np.not_equal(mask, 0), values.reshape(-1, *values.shape[-2:]), 0)
        return Samples(values, encoded, shown, thickness=thickness)

    return Acquired([{"slice": index} for index in range(len(kspace))], read)


def read_maps(path: Path) -> np.ndarray:
    """Coil maps `([slices,] coils, *shape)` from an `.npy` file, or an HDF5 file's only array."""
    try:
        if not h5py.is_hdf5(path):
            return np.load(path, mmap_mode="r", allow_pickle=False)
        with h5py.File(path) as file:
            found: list[Any] = []
            file.visititems(
                lambda name, x: (
                    found.append(x) if getattr(x, "ndim", 0) > 2 and name != "kspace" else None
                )
            )
            if len(found) != 1:
                raise ValueError(f"It holds {len(found)} arrays that could be maps; keep one.")
            require_at_most(found[0].size, MRI_VALUES, "values")
            maps = found[0][()]
        return maps["real"] + 1j * maps["imag"] if maps.dtype.names else maps
    except (ValueError, OSError) as error:
        raise ValueError(f"--sensitivities {path}: {error}") from error
