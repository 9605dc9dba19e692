"""An MRI scan's k-space, slice by slice: fastMRI and ISMRMRD files."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..kinds import require_extra

_COUNTERS = ("repetition", "set", "phase", "contrast", "slice")  # each value has its own image
_NOT_OF_THE_IMAGE = (
    *(
        "NOISE_MEASUREMENT",
        "NAVIGATION_DATA",
        "PHASECORR_DATA",
        "HPFEEDBACK_DATA",
        "DUMMYSCAN_DATA",
    ),
    *("RTFEEDBACK_DATA", "SURFACECOILCORRECTIONSCAN_DATA", "PHASE_STABILIZATION"),
    "PHASE_STABILIZATION_REFERENCE",
)


@dataclass(frozen=True, eq=False)
class Samples:
    """The samples of one image. Cartesian ones are `(coils, H, W)`, and zero where missing."""

    values: np.ndarray
    trajectory: np.ndarray | None = None  # (samples, axes), in cycles a pixel
    shape: tuple[int, ...] | None = None  # of the grid behind a trajectory
    crop: tuple[int, ...] = ()  # the middle that is shown; the scanner oversamples the rest


@dataclass(frozen=True, eq=False)
class Acquired:
    count: int
    read: Callable[[int], Samples]


def open_kspace(path: Path) -> Acquired:
    import h5py

    if not h5py.is_hdf5(path):
        raise ValueError("It is damaged, or no HDF5 file; give an ISMRMRD or a fastMRI one.")
    with h5py.File(path) as file:
        if "kspace" in file:
            return _fastmri(path, file)
        groups = [
            name
            for name, x in file.items()
            if isinstance(x, h5py.Group) and {"xml", "data"} <= x.keys()
        ]
    if len(groups) != 1:
        raise ValueError("It has neither fastMRI's /kspace nor one ISMRMRD dataset with raw data.")
    return _ismrmrd(path, groups[0])


def _size(header: ElementTree.Element, space: str) -> tuple[int, ...]:
    """The matrix size of an encoding `space` along x (the readout), y and z."""
    return tuple(
        int(header.findtext(f".//{{*}}{space}/{{*}}matrixSize/{{*}}{axis}") or 1) for axis in "xyz"
    )


def _fastmri(path: Path, file: Any) -> Acquired:
    """Zbontar et al., "fastMRI: An Open Dataset and Benchmarks for Accelerated MRI"."""
    import h5py

    kspace, crop = file["kspace"], tuple[int, ...]()
    if kspace.ndim not in (3, 4) or kspace.dtype.kind != "c":
        raise ValueError(
            f"Its /kspace must be complex with shape (slices, [coils,] H, W), not {kspace.dtype} "
            f"with {kspace.shape}."
        )
    if "ismrmrd_header" in file:
        crop = _size(ElementTree.fromstring(np.ravel(file["ismrmrd_header"][()])[0]), "reconSpace")[
            :2
        ]
    mask = file["mask"][()] if "mask" in file else True

    def read(index: int) -> Samples:
        with h5py.File(path) as again:
            values = again["kspace"][index]
        return Samples(
            values.reshape(-1, *values.shape[-2:]) * (mask != 0),
            crop=crop if min(crop, default=0) > 1 else (),
        )

    return Acquired(len(kspace), read)


def _ismrmrd(path: Path, group: str) -> Acquired:
    """Inati et al., "ISMRM Raw Data Format: A Proposed Standard for MRI Raw Datasets"."""
    import h5py

    require_extra("ISMRMRD")
    import ismrmrd

    with h5py.File(path) as file:
        header = ElementTree.fromstring(file[group]["xml"][0])
        lines = [ismrmrd.file.Acquisitions.from_numpy(raw) for raw in file[group]["data"][()]]
    others = [getattr(ismrmrd, f"ACQ_IS_{name}") for name in _NOT_OF_THE_IMAGE]
    noise = [line.data for line in lines if line.is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)]
    lines = [x for x in lines if not (x.encoding_space_ref or any(map(x.is_flag_set, others)))]
    if not lines:
        raise ValueError("It holds no samples of an image, only noise or navigators.")
    if any(line.is_flag_set(ismrmrd.ACQ_IS_REVERSE) for line in lines):
        raise ValueError("It is echo-planar, whose reversed lines need a phase correction first.")
    images: dict[tuple[int, ...], list[Any]] = {}
    for line in lines:
        images.setdefault(tuple(getattr(line.idx, name) for name in _COUNTERS), []).append(line)
    each, whitening = [images[key] for key in sorted(images)], _whitening(noise)
    encoded, shown = _size(header, "encodedSpace"), _size(header, "reconSpace")
    if header.findtext(".//{*}trajectory", "cartesian") != "cartesian":
        return Acquired(len(each), lambda index: _along(each[index], whitening, encoded, shown))
    middles = [
        int(
            header.findtext(f".//{{*}}kspace_encoding_step_{axis}/{{*}}center")
            or encoded[axis] // 2
        )
        for axis in (1, 2)
    ]
    if encoded[2] == 1:
        return Acquired(
            len(each),
            lambda index: Samples(
                _gridded(each[index], whitening, encoded, middles)[:, 0], crop=shown[1::-1]
            ),
        )
    # A volume's readout is fully sampled, so each place along it is a slice of its own.
    first, count, kept = (
        max(encoded[0] - shown[0], 0) // 2,
        min(encoded[0], shown[0]),
        dict[int, np.ndarray](),
    )

    def across(index: int) -> Samples:
        volume, place = divmod(index, count)
        if volume not in kept:
            kept.clear()
            values = np.fft.ifftshift(_gridded(each[volume], whitening, encoded, middles), -1)
            kept[volume] = np.fft.fftshift(np.fft.ifft(values, norm="ortho"), -1).astype(
                "complex64"
            )
        return Samples(kept[volume][..., first + place], crop=shown[:0:-1])

    return Acquired(count * len(each), across)


def _whitening(noise: Sequence[np.ndarray]) -> np.ndarray | None:
    """The matrix that makes the coils' noise equal and independent, at its mean level; or None."""
    samples = np.hstack(noise) if noise else np.empty((1, 0))
    if samples.shape[1] < 4 * len(samples):
        return None
    powers, vectors = np.linalg.eigh(samples @ samples.conj().T)
    if not powers[0] > 1e-6 * powers[-1]:
        return None
    return (vectors * np.sqrt(powers.mean() / powers) @ vectors.conj().T).astype("complex64")


def _kept(line: Any) -> slice:
    return slice(line.discard_pre, line.number_of_samples - line.discard_post)


def _gridded(
    lines: Sequence[Any], whitening: np.ndarray | None, size: Sequence[int], middles: Sequence[int]
) -> np.ndarray:
    """Sort Cartesian lines into `(coils, z, y, x)`. Repeated samples are averaged."""
    sums = np.zeros((lines[0].active_channels, *size[::-1]), "complex64")
    counts = np.zeros(size[::-1], "float32")
    for line in lines:
        y = line.idx.kspace_encode_step_1 - middles[0] + size[1] // 2
        z = (line.idx.kspace_encode_step_2 - middles[1] + size[2] // 2) * (size[2] > 1)
        whole = line.number_of_samples == size[0] or not line.center_sample
        x = np.arange(line.number_of_samples)[_kept(line)] + (
            0 if whole else size[0] // 2 - line.center_sample
        )
        if not (0 <= y < size[1] and 0 <= z < size[2] and 0 <= x[0] <= x[-1] < size[0]):
            raise ValueError(f"A line lies outside the encoded matrix {tuple(size)} of its header.")
        sums[:, z, y, x] += line.data[:, _kept(line)]
        counts[z, y, x] += 1
    values = sums / counts.clip(1)
    return values if whitening is None else np.tensordot(whitening, values, 1)


def _along(
    lines: Sequence[Any], whitening: np.ndarray | None, encoded: Sequence[int], shown: Sequence[int]
) -> Samples:
    axes = 2 if shown[2] == 1 else 3
    if any(line.trajectory_dimensions < axes for line in lines):
        raise ValueError("It is not Cartesian, but its lines do not hold their trajectory.")
    values = np.hstack([line.data[:, _kept(line)] for line in lines])
    trajectory = np.vstack([line.traj[_kept(line), :axes] for line in lines]).astype(float)
    # A radial scan's encoded matrix counts samples and spokes, and says nothing of the image.
    shape = encoded[:axes] if encoded[0] == encoded[1] else shown[:axes]
    if 0.45 < abs(trajectory).max() / max(shape) < 0.55:  # the format's other usual unit
        trajectory /= shape
    values = values if whitening is None else whitening @ values
    return Samples(
        values, trajectory[:, ::-1].copy(), tuple(shape[::-1]), tuple(shown[:axes][::-1])
    )
