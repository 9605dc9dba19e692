"""Microscopes' own files: DeltaVision, CZI, ND2 and LIF. Each image gets an OME description."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..picture import Picture, arranged, with_missing
from . import labels, ome

_ORDER = "TZCYXS"
_WHITE_LIGHT = 550.0  # nanometres, for a channel of transmitted light


@dataclass(frozen=True, eq=False)
class _Recorded:
    """One entry of a file. Lengths are in µm and wavelengths in nm; 0 or None is unknown."""

    sizes: dict[str, int]  # by tifffile's letters; an axis that is not in `_ORDER` lists images
    values: Callable[[], np.ndarray]
    voxel_size: Sequence[float]  # along z, y and x
    channels: Sequence[tuple[str | None, float | None]]  # each one's name and emitted wavelength
    numerical_aperture: float | None
    immersion_index: float | None
    seconds: float | None = None  # between time points
    name: str | None = None


@contextmanager
def _deltavision(path: Path) -> Iterator[list[_Recorded]]:
    import mrc
    from mrc.lenses import D as lenses

    with mrc.DVFile(path) as file:
        lens: Any = lenses.get(file.hdr.lens_num, {})
        channels = [(None, getattr(file.hdr, f"wave{n + 1}", 0)) for n in range(file.sizes["C"])]
        medium = ome.IMMERSIONS.get(lens.get("immersion"))
        values = partial(file.asarray, squeeze=False)
        yield [
            _Recorded(
                file.sizes, values, file.voxel_size[::-1], channels, lens.get("lensNA"), medium
            )
        ]


@contextmanager
def _czi(path: Path) -> Iterator[list[_Recorded]]:
    from pylibCZIrw import czi

    with czi.open_czi(str(path)) as file:
        root = ElementTree.fromstring(file.raw_metadata)
        steps = [1e6 * _number(root, f".//Scaling//Distance[@Id='{a}']/Value") for a in "ZYX"]
        channels = [
            (
                each.get("Name"),
                _number(each, "EmissionWavelength")
                or _WHITE_LIGHT * (each.findtext("IlluminationType") == "Transmitted"),
            )
            for each in root.iterfind(".//Information/Image/Dimensions/Channels/Channel")
        ]
        used = root.find(".//Information/Image/ObjectiveSettings/ObjectiveRef")
        lens = ".//Information//Objective" + ("" if used is None else f"[@Id='{used.get('Id')}']")
        medium = _number(root, ".//Information/Image/ObjectiveSettings/RefractiveIndex")
        medium = medium or _number(root, f"{lens}/ImmersionRefractiveIndex")
        seconds = _number(root, ".//Information/Image/Dimensions/T/Positions/Interval/Increment")
        planes = {a: range(*ends) for a, ends in file.total_bounding_box.items() if a not in "XY"}
        colours = 3 if file.get_channel_pixel_type(planes["C"][0]).startswith("Bgr") else 1

        def values(scene: int | None) -> np.ndarray:
            places = itertools.product(*planes.values())
            read = [file.read(plane=dict(zip(planes, x, strict=True)), scene=scene) for x in places]
            return np.stack(read)[..., ::-1]

        scenes = file.scenes_bounding_rectangle or {None: file.total_bounding_rectangle}
        outer = {axis: len(each) for axis, each in planes.items()}
        optics = steps, channels, _number(root, f"{lens}/LensNA"), medium, seconds
        yield [
            _Recorded(outer | {"Y": box.h, "X": box.w, "S": colours}, partial(values, n), *optics)
            for n, box in scenes.items()
        ]


def _number(element: ElementTree.Element, path: str) -> float:
    return float(element.findtext(path) or 0)


@contextmanager
def _nd2(path: Path) -> Iterator[list[_Recorded]]:
    import nd2

    with nd2.ND2File(path) as file:
        channels = [] if file.is_legacy else file.metadata.channels or []
        first: Any = channels[0] if channels else None
        known = first.volume.axesCalibrated if first else (False,) * 3
        loops = [loop.parameters for loop in file.experiment if loop.type == "TimeLoop"]
        yield [
            _Recorded(
                dict(file.sizes),
                file.asarray,
                (np.array(file.voxel_size()) * known)[::-1],
                [(each.channel.name, each.channel.emissionLambdaNm) for each in channels],
                first and first.microscope.objectiveNumericalAperture,
                first and first.microscope.immersionRefractiveIndex,
                loops[0].periodMs / 1000 if loops else None,
            )
        ]


@contextmanager
def _lif(path: Path) -> Iterator[list[_Recorded]]:
    import liffile

    with liffile.LifFile(path) as file:
        yield [_lif_image(image) for image in file.images if not image.is_flim]


def _lif_image(image: Any) -> _Recorded:
    root, sizes = image.xml_element, dict(image.sizes)
    steps = {axis: abs(float(x[1] - x[0])) for axis, x in image.coords.items() if len(x) > 1}
    settings = root.find("./Data/Image/Attachment//*[@NumericalAperture]")
    settings = {} if settings is None else settings.attrib
    # A camera's channels state their emission, and a confocal's active detectors their band.
    cameras = root.findall(".//WideFieldChannelInfo")
    channels = [(x.get("UserDefName"), float(x.get("EmissionWavelength", 0))) for x in cameras]
    active = {x.get("Channel") for x in root.iterfind(".//Detector[@IsActive='1']")}
    bands = {
        x.get("Channel"): x for x in root.iterfind(".//MultiBand") if x.get("Channel") in active
    }
    channels = channels or [
        (x.get("DyeName"), (float(x.get("LeftWorld")) + float(x.get("RightWorld"))) / 2)
        for x in bands.values()
    ]
    return _Recorded(
        sizes,
        image.asarray,
        [1e6 * steps.get(axis, 0) for axis in "ZYX"],
        channels,
        float(settings.get("NumericalAperture", 0)),
        float(settings.get("RefractionIndex", 0)),
        steps.get("T"),
        image.name,
    )


_READERS: dict[str, Callable[[Path], AbstractContextManager[list[_Recorded]]]]
_READERS = {"dv": _deltavision, "czi": _czi, "nd2": _nd2, "lif": _lif}


@contextmanager
def _opened(path: Path, kind: str) -> Iterator[list[_Recorded]]:
    try:
        with _READERS[kind](path) as entries:
            if not entries:
                raise ValueError("no image in it")
            yield entries
    except (ValueError, KeyError, RuntimeError) as error:
        raise ValueError(f"It is cut short or damaged ({error}); copy it again.") from error


def header(path: Path, kind: str) -> tuple[int, ...]:
    with _opened(path, kind) as entries:
        return (sum(math.prod(entry.sizes.values()) for entry in entries),)


def read(path: Path, kind: str) -> list[Picture]:
    from ome_types import model

    with _opened(path, kind) as entries:
        images = [(entry, array) for entry in entries for array in _arrays(entry)]
    document = model.OME()
    pictures = []
    for index, (entry, array) in enumerate(images):
        instrument, image = _description(entry, dict(zip(_ORDER, array.shape, strict=True)), index)
        document.instruments.append(instrument)
        document.images.append(image)
        axes = "".join(a for a, n in zip(_ORDER, array.shape, strict=True) if n > 1 or a in "YX")
        pixels, frames = arranged(array.reshape([array.shape[_ORDER.index(a)] for a in axes]), axes)
        colour = "rgb" if "S" in axes else "grey"
        picture = Picture(pixels, axes, frames, colour=colour, metadata={labels.VENDOR: None})
        pictures.append(with_missing(ome.described(picture, document, index)))
    return pictures


def _arrays(entry: _Recorded) -> np.ndarray:
    """The values as `(images, *_ORDER)`. Positions, tiles and the like are separate images."""
    sizes = entry.sizes | {axis: 1 for axis in _ORDER if axis not in entry.sizes}
    order = sorted(range(len(sizes)), key=lambda i: _ORDER.find(list(sizes)[i]))
    array = entry.values().reshape(list(sizes.values())).transpose(order)
    return array.reshape(-1, *array.shape[-len(_ORDER) :])


def _description(entry: _Recorded, sizes: dict[str, int], index: int) -> tuple[Any, Any]:
    """OME's instrument and image. The writer fills in the layout of the pixels."""
    from ome_types import model

    known = entry.channels if len(entry.channels) == sizes["C"] else [(None, None)] * sizes["C"]
    channels = [
        model.Channel(name=name, emission_wavelength=emitted or None, samples_per_pixel=sizes["S"])
        for name, emitted in known
    ]
    steps = zip("zyx", entry.voxel_size, strict=True)
    lengths: dict[str, Any] = {f"physical_size_{axis}": float(x) for axis, x in steps if x > 0}
    lengths |= {f"size_{axis.lower()}": sizes[axis] for axis in "XYZCT"}
    lengths |= {
        "time_increment": entry.seconds or None,
        "type": "float",
        "dimension_order": "XYCZT",
    }
    lens = model.Objective(lens_na=entry.numerical_aperture or None)
    instrument = model.Instrument(objectives=[lens])
    return instrument, model.Image(
        id=f"Image:{index}",
        name=entry.name,
        pixels=model.Pixels(channels=channels, **lengths),
        instrument_ref=model.InstrumentRef(id=instrument.id),
        objective_settings=model.ObjectiveSettings(
            id=lens.id, refractive_index=entry.immersion_index or None
        ),
    )
