"""Whether a TIFF is whole. Readers pass over what is missing, and return fewer slices."""

from __future__ import annotations

import json
import math
import struct
from contextlib import suppress
from typing import Any

import tifffile


def require_whole(file: Any) -> None:
    """Refuse a `tifffile.TiffFile` in which a directory, a tag or a plane lies beyond its end."""
    try:
        whole = _is_whole(file)
    except (struct.error, tifffile.TiffFileError):
        whole = False
    if not whole:
        raise ValueError("It is cut short; copy it again.")


def _is_whole(file: Any) -> bool:
    layout, handle, pages = file.tiff, file.filehandle, list(file.pages)

    def number(form: str, offset: int) -> int:
        handle.seek(offset)
        return struct.unpack(form, handle.read(struct.calcsize(form)))[0]

    ends = [0]
    for page in pages:
        ends += map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
    for page in (pages[0], pages[-1]):
        start = page.offset + layout.tagnosize
        end = start + layout.tagsize * number(layout.tagnoformat, page.offset)
        for offset in range(start, end, layout.tagsize):
            with suppress(tifffile.TiffFileError):  # a private type
                tag = tifffile.TiffTag.fromfile(file, offset=offset, validate=False)
                ends.append(tag.valueoffset + tag.valuebytecount)
    if number(layout.offsetformat, end) + layout.tagsize > handle.size:  # the next directory
        return False
    # A large stack has one directory, and its planes follow each other.
    planes = (file.imagej_metadata or {}).get("images", 1)
    if file.is_shaped and (text := pages[0].description).startswith("{"):
        planes = max(planes, math.prod(json.loads(text)["shape"]) // pages[0].size)
    if len(pages) == 1 and planes > 1:
        ends.append(pages[0].dataoffsets[0] + planes * pages[0].nbytes)
    return max(ends) <= handle.size
