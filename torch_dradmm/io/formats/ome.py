"""OME's description of a microscope's image, through `ome-types`. Lengths are in µm."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..picture import Picture, with_voxel_size
from . import labels

_PREFIXES = {"k": 3, "": 0, "d": -1, "c": -2, "m": -3, "µ": -6, "n": -9, "p": -12}
MICROMETRES = {f"{prefix}m": 10.0 ** (power + 6) for prefix, power in _PREFIXES.items()}
MICROMETRES |= {"Å": 1e-4, "in": 25400.0, "thou": 25.4}
IMMERSIONS = {"Oil": 1.515, "Water": 1.333, "WaterDipping": 1.333, "Glycerol": 1.47, "Air": 1.0}
# Some programs write 0 for a size that they do not know, which the schema forbids.
_UNKNOWN_SIZE = re.compile(r' (PhysicalSize[XYZ]|\w+Wavelength)="0\.?0*"')
_OF_THE_LAYOUT = (
    *("type", "dimension_order", "interleaved", "big_endian", "significant_bits"),
    *("size_x", "size_y", "size_z", "size_c", "size_t", "tiff_data_blocks"),
)
_ONE_FILE = "export it as one file, as Bio-Formats' bfconvert does."


def parsed(xml: str) -> Any:
    """The `ome_types.OME` of a TIFF whose images are all in that file."""
    from ome_types import from_xml

    others = sorted(set(re.findall(r'(?:FileName|MetadataFile)="([^"]*)"', xml)))
    if len(others) > 1 or "BinaryOnly" in xml:
        names = ", ".join(others[:3])
        raise ValueError(f"It is one part of a multi-file OME-TIFF, with {names}; {_ONE_FILE}")
    try:
        with warnings.catch_warnings(action="ignore"):  # about identifiers that it has repaired
            return from_xml(_UNKNOWN_SIZE.sub("", xml))
    except Exception as error:
        cause = " ".join(str(error).splitlines()[1:3]) or error
        raise ValueError(f"Its OME metadata is not valid ({cause}); {_ONE_FILE}") from error


def described(picture: Picture, document: Any, index: int) -> Picture:
    """`picture` with the voxel size, optics and name of image `index` of an OME `document`."""
    image = document.images[index]
    settings = image.objective_settings
    objectives = [x for instrument in document.instruments for x in instrument.objectives]
    used = [x for x in objectives if settings and x.id == settings.id] or objectives
    objective = used[0] if len(used) == 1 else None
    media = getattr(objective, "immersion", None), getattr(settings, "medium", None)
    indices = [getattr(settings, "refractive_index", None)]
    indices += [IMMERSIONS.get(medium.value) for medium in media if medium]
    wavelengths = tuple(_length(each, "emission_wavelength") for each in image.pixels.channels)
    optics = {
        "numerical_aperture": getattr(objective, "lens_na", None),
        "immersion_index": next(filter(None, indices), None),
        "wavelength": all(wavelengths) and wavelengths,
    }
    picture = replace(
        picture,
        metadata={**picture.metadata, labels.OME: (document, index)},
        optics={name: value for name, value in optics.items() if value},
        name=image.name or "",
    )
    z, y, x = (_length(image.pixels, f"physical_size_{axis}") for axis in "zyx")
    return with_voxel_size(picture, (z, y, x))


def _length(element: Any, name: str) -> float:
    unit = getattr(element, f"{name}_unit").value
    return (getattr(element, name) or 0) * MICROMETRES.get(unit, 0)


def merged(layout_xml: str, pictures: Sequence[Picture]) -> str:
    """The pictures' own metadata, with the layout of the pixels that `layout_xml` describes."""
    images = []
    for written, picture in zip(parsed(layout_xml).images, pictures, strict=True):
        document, index = picture.metadata[labels.OME]
        own = document.images[index].pixels
        changes = {name: getattr(written.pixels, name) for name in _OF_THE_LAYOUT}
        changes |= {
            name: size / picture.magnification
            for name in ("physical_size_x", "physical_size_y")
            if (size := getattr(own, name))
        }
        changes |= {"bin_data_blocks": [], "metadata_only": None}
        images.append(
            document.images[index].model_copy(update={"pixels": own.model_copy(update=changes)})
        )
    whole = len(images) == len(document.images)  # plates and folders refer to all of them
    dropped = () if whole else ("plates", "screens", "datasets", "projects", "folders")
    changes = {"images": images, "uuid": None} | {name: [] for name in dropped}
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + document.model_copy(update=changes).to_xml()
