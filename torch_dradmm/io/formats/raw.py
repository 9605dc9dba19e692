"""Camera RAW, developed by LibRaw with the camera's white balance and no tone curve."""

from __future__ import annotations

from pathlib import Path

from ..picture import Picture, arranged
from . import labels


def header(path: Path, kind: str) -> tuple[int, ...]:
    import rawpy

    with rawpy.imread(str(path)) as file:
        return file.sizes.height, file.sizes.width


def read(path: Path, kind: str) -> Picture:
    import rawpy

    with rawpy.imread(str(path)) as file:
        # By default, a frame whose brightest pixel is near white is scaled to make that white.
        array = file.postprocess(
            gamma=(1, 1),
            no_auto_bright=True,
            adjust_maximum_thr=0,
            output_bps=16,
            use_camera_wb=True,
        )
    colour = "rgb" if array.shape[2] == 3 else "grey"
    pixels, _ = arranged(array, "YXS")
    return Picture(pixels, "YXS", colour=colour, metadata={labels.RAW: None}, linear=True)
