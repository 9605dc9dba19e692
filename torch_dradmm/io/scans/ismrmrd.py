"""The raw files of Inati et al., "ISMRM Raw Data Format: A Proposed Standard for MRI Raw Datasets".

Headers are read by the names of their fields, since some writers pad them.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import h5py
import numpy as np

from .kspace import Acquired, Grid, Samples, read_fastmri, require_size
from .readouts import Readout, grid_of_trajectory, gridded, in_cycles, to_space

# The format's counters that tell images of one slice apart ↦ their names in files and reports.
_COUNTERS = {"contrast": "echo", "repetition": "repetition", "phase": "phase", "set": "set"}
# The numbers of the format's flags.
_NOISE, _CALIBRATION, _ALSO_IMAGING, _REVERSED = 19, 20, 21, 22
_NOT_OF_THE_IMAGE = (_NOISE, 23, 24, 26, 27, 28, 29, 30, 31)  # navigators, dummies and the like


def open_kspace(path: Path) -> Acquired:
    if not h5py.is_hdf5(path):
        raise ValueError("It is damaged, or no HDF5 file; give an ISMRMRD or a fastMRI one.")
    with h5py.File(path) as file:
        if "kspace" in file:
            return read_fastmri(path, file)
        groups = [
            x for x in file.values() if isinstance(x, h5py.Group) and {"xml", "data"} <= x.keys()
        ]
        if len(groups) != 1:
            raise ValueError(
                "It has neither fastMRI's /kspace nor one ISMRMRD dataset with raw data."
            )
        raw = _RawFile(path, groups[0])
    return Acquired(raw.labels, raw.read)


class _RawFile:
    """The headers of all readouts. Samples are read for one slice or volume at a time."""

    def __init__(self, path: Path, group: Any) -> None:
        self.path, self.name = path, group["data"].name
        self.encodings = ElementTree.fromstring(np.ravel(group["xml"][()])[0]).findall(
            "{*}encoding"
        )
        if not self.encodings:
            raise ValueError("Its header describes no encoding.")
        self.encoded, self.shown = (
            Grid.of(self.encodings[0], x) for x in ("encodedSpace", "reconSpace")
        )
        self.is_cartesian = self._stated("trajectory") in ("", "cartesian")
        self.heads = group["data"].fields("head")[()].ravel()
        self.counters = self.heads["idx"]
        useful = ~self._flagged(*_NOT_OF_THE_IMAGE)
        calibration = self._flagged(_CALIBRATION) & ~self._flagged(_ALSO_IMAGING)
        # Only embedded calibration lines are sure to have the image's own contrast.
        embedded = self._stated("calibrationMode") == "embedded"
        self.imaging = useful & (self.heads["encoding_space_ref"] == 0) & (embedded | ~calibration)
        self.calibration = useful & calibration & ~self.imaging
        if not self.imaging.any():
            raise ValueError(
                "It holds no samples of an image, only noise, calibration or navigators."
            )
        coils = int(self.heads["active_channels"][self.imaging].max())
        require_size(coils, self.encoded.shape if self.is_cartesian else self.encoded.shape[::2], 1)
        require_size(1, self.shown.shape, 1)
        self.whitening = _whitening(
            [x.values for x in self._readouts(self._flagged(_NOISE))], coils
        )
        self.kept: tuple[int, list[Samples]] = -1, []
        self._list_images()

    def _stated(self, name: str) -> str:
        return (self.encodings[0].findtext(f".//{{*}}{name}") or "").strip()

    def _flagged(self, *numbers: int) -> np.ndarray:
        return self.heads["flags"] & np.uint64(sum(1 << (number - 1) for number in numbers)) != 0

    def _list_images(self) -> None:
        """Group the readouts by slice or volume, and label the images in spatial order."""
        rows = np.flatnonzero(self.imaging)
        keys = np.stack([self.counters[name][rows] for name in ("slice", *_COUNTERS)], 1)
        found, inverse = np.unique(keys, axis=0, return_inverse=True)
        self.groups = [rows[inverse.ravel() == number] for number in range(len(found))]
        images = []
        for number, (own, key) in enumerate(zip(self.groups, found.tolist(), strict=True)):
            head, (count, axis) = self.heads[own[0]], self._cuts(own)
            direction = head["read_dir" if axis == 2 else "slice_dir"]
            middle = float(head["position"] @ (direction if direction.any() else (0, 0, 1)))
            for cut in range(count):
                position = round(middle + (cut - count // 2) * self._step(axis), 4)
                images.append(((position, key[0], cut), key[1:], number))
        images.sort()
        require_size(1, (1,), len(images))
        order = {slot: n for n, slot in enumerate(dict.fromkeys(slot[1:] for slot, *_ in images))}
        images.sort(key=lambda image: (order[image[0][1:]], image[1]))
        self.places = [(number, slot[2]) for slot, _, number in images]
        self.labels = [
            {
                "slice": order[slot[1:]],
                "position": slot[0],
                **dict(zip(_COUNTERS.values(), key, strict=True)),
            }
            for slot, key, _ in images
        ]

    def _step(self, axis: int) -> float:
        return self.encoded.pixel[axis] or self.shown.pixel[axis]

    def _cuts(self, rows: np.ndarray) -> tuple[int, int]:
        """The number of slices that a group of readouts falls into, and the axis across them."""
        if self.encoded.shape[0] == 1 or not (self.is_cartesian or self._is_stack(rows)):
            return 1, 0
        # A Cartesian readout is fully sampled, and so is the axis of a stack of stars.
        axis = 2 if self.is_cartesian else 0
        length, step = self.shown.shape[axis] * self.shown.pixel[axis], self.encoded.pixel[axis]
        count = round(length / step) if length and step else self.shown.shape[axis]
        return max(min(count, self.encoded.shape[axis]), 1), axis

    def _is_stack(self, rows: np.ndarray) -> bool:
        """Whether neighbouring partitions all have the same trajectory within their plane."""
        steps, counts = np.unique(self.counters["kspace_encode_step_2"][rows], return_counts=True)
        if len(steps) < 2 or np.ptp(counts) or np.ptp(steps) >= len(steps):
            return False
        planes = self._planes(self._readouts(rows, samples=False))
        paths = [np.vstack([each.trajectory[:, :2] for each in plane]) for plane in planes]
        return all(x.shape == paths[0].shape and np.allclose(x, paths[0]) for x in paths)

    @staticmethod
    def _planes(readouts: list[Readout]) -> list[list[Readout]]:
        ordered = sorted(readouts, key=lambda each: (each.partition, each.line))
        return [list(x) for _, x in itertools.groupby(ordered, lambda each: each.partition)]

    def _readouts(self, chosen: np.ndarray, samples: bool = True) -> list[Readout]:
        rows = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        if not len(rows):
            return []
        with h5py.File(self.path) as file:
            raw = file[self.name].fields(["traj", "data"] if samples else ["traj"])[rows]
        found, backwards = [], self._flagged(_REVERSED)[rows] & self.is_cartesian
        for head, own, is_reversed in zip(self.heads[rows], raw, backwards, strict=True):
            count, start, end = (
                int(head[x]) for x in ("number_of_samples", "discard_pre", "discard_post")
            )
            values = own["data"].view("complex64") if samples else np.zeros(count)
            if not count or len(values) != count * (int(head["active_channels"]) if samples else 1):
                raise ValueError(
                    "It is cut short: a readout has fewer samples than its header says."
                )
            values = values.reshape(-1, count)[:, start : count - end]
            whole = count == self.encoded.shape[2] or not head["center_sample"]
            found.append(
                Readout(
                    values[:, ::-1] if is_reversed else values,
                    None if whole else -int(head["center_sample"]),
                    end if is_reversed else start,
                    int(head["idx"]["kspace_encode_step_1"]),
                    int(head["idx"]["kspace_encode_step_2"]),
                    own["traj"].reshape(count, len(own["traj"]) // count)[start : count - end],
                )
            )
        return found

    def read(self, index: int) -> Samples:
        number, cut = self.places[index]
        if self.kept[0] != number:
            rows = self.groups[number]
            self.kept = number, self._cartesian(rows) if self.is_cartesian else self._along(rows)
        return replace(self.kept[1][cut], whitening=self.whitening)

    def _whitened(self, values: np.ndarray) -> np.ndarray:
        return values if self.whitening is None else np.tensordot(self.whitening, values, 1)

    def _middles(self) -> list[int]:
        stated = (
            self._stated(f"encodingLimits/{{*}}kspace_encoding_step_{n}/{{*}}center")
            for n in (2, 1)
        )
        return [int(text or n // 2) for text, n in zip(stated, self.encoded.shape, strict=False)]

    def _cut(self, values: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
        """The slices of k-space `(coils, z, y, x)`, or of a stack `(coils, z, samples)`."""
        count, axis = self._cuts(rows)
        slices = np.moveaxis(to_space(self._whitened(values), axis + 1), axis + 1, 0)
        return list(slices[len(slices) // 2 - count // 2 :][:count])

    def _cartesian(self, rows: np.ndarray) -> list[Samples]:
        if len(np.unique(self._flagged(_REVERSED)[rows])) > 1:
            raise ValueError(
                "It is echo-planar, whose reversed lines need a phase correction first."
            )
        values = self._cut(gridded(self._readouts(rows), self.encoded.shape, self._middles()), rows)
        reference = self._reference(rows)
        references: Any = [None] * len(values) if reference is None else self._cut(reference, rows)
        plane, axis = (np.s_[1:], 0) if self.encoded.shape[0] == 1 else (np.s_[:2], 2)
        first = Samples(
            values[0], self.encoded[plane], self.shown[plane], thickness=self._step(axis)
        )
        return [
            replace(first, values=x, reference=own)
            for x, own in zip(values, references, strict=True)
        ]

    def _reference(self, rows: np.ndarray) -> np.ndarray | None:
        """The k-space from which the coil maps of those readouts come, if it is not their own."""
        own, counters = self.counters[rows[0]], self.counters
        same = {name: counters[name] == own[name] for name in ("slice", *_COUNTERS)}
        if self._stated("calibrationMode") == "interleaved":  # the images together fill k-space
            across = self._stated("interleavingDimension")
            pooled = [across] if across in _COUNTERS else _COUNTERS
            chosen = np.all([x for name, x in same.items() if name not in pooled], 0)
            readouts = self._readouts(chosen & (self.imaging | self.calibration))
            return gridded(readouts, self.encoded.shape, self._middles())
        chosen = self.calibration & same["slice"]
        if not chosen.any():
            return None
        for name in _COUNTERS:  # those of this image if it has any, and else of the first
            chosen &= (
                same[name]
                if (chosen & same[name]).any()
                else counters[name] == counters[name][chosen].min()
            )
        readouts = self._readouts(chosen)
        steps = np.array([(each.partition, each.line) for each in readouts])
        lines = np.unique(steps[:, 1])
        if np.ptp(lines) < len(lines):  # a block of its own, which may be numbered in any way
            middles = ((steps.min(0) + steps.max(0) + 1) // 2).tolist()
            return gridded(readouts, self.encoded.shape, middles)
        return gridded(readouts + self._readouts(rows), self.encoded.shape, self._middles())

    def _along(self, rows: np.ndarray) -> list[Samples]:
        readouts, depth = self._readouts(rows), self.encoded.shape[0]
        if any(each.trajectory.shape[1] < 2 for each in readouts):
            raise ValueError("It is not Cartesian, but its lines do not hold their trajectory.")
        planes, grid = self._planes(readouts), grid_of_trajectory(self.encoded, self.shown)
        values = [np.hstack([each.values for each in plane]) for plane in planes]
        paths = [np.vstack([each.trajectory for each in plane]).astype(float) for plane in planes]
        heights = [plane[0].partition - self._middles()[0] for plane in planes]
        if depth == 1 or self._is_stack(rows):
            path = in_cycles(
                (np.vstack(paths) if depth == 1 else paths[0])[:, 1::-1], self.encoded[1:], grid[1:]
            )
            stack = np.hstack(values)[:, None]
            if depth > 1:
                stack = np.zeros((len(values[0]), depth, len(path)), "complex64")
                stack[:, (np.array(heights) + depth // 2) % depth] = np.stack(values, 1)
            return [
                Samples(x, grid[1:], self.shown[1:], path.copy(), thickness=self._step(0))
                for x in self._cut(stack, rows)
            ]
        path = np.vstack(paths)
        if path.shape[1] > 2 and len(planes) == 1:
            path = in_cycles(path[:, 2::-1], self.encoded, grid)
        else:  # a stack whose planes differ is solved as a volume
            along = np.repeat(heights, list(map(len, paths))) / depth
            path = np.column_stack([along, in_cycles(path[:, 1::-1], self.encoded[1:], grid[1:])])
            grid = Grid((depth, *grid.shape[1:]), (self.encoded.pixel[0], *grid.pixel[1:]))
        return [Samples(self._whitened(np.hstack(values)), grid, self.shown, path.copy())]


def _whitening(noise: list[np.ndarray], coils: int) -> np.ndarray | None:
    """The matrix that makes the coils' noise equal and independent, at its mean level; or None."""
    samples = np.hstack([np.empty((coils, 0)), *(x for x in noise if len(x) == coils)])
    if samples.shape[1] < 4 * coils:
        return None
    powers, vectors = np.linalg.eigh(samples @ samples.conj().T)
    if not powers[0] > 1e-6 * powers[-1]:
        return None
    return (vectors * np.sqrt(powers.mean() / powers) @ vectors.conj().T).astype("complex64")
