"""The HTML page of `--compare`. It embeds its pictures, and fetches nothing."""

from __future__ import annotations

import base64
import hashlib
import io
from html import escape
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional as F

from ..._files import atomic_path
from ..._tone import to_srgb
from ...io.picture import Picture, to_floats
from .outcomes import Outcome
from .plan import Assignment

_LONGEST, _LOSSLESS = 4096, 2**21  # the side of a picture, and the pixels up to which it is a PNG
_TINTS = ((0.1, 0.5, 1.0), (1.0, 0.55, 0.0))  # restored, and still blurred
_SCRIPT = """
const view = document.querySelector(".view"), slider = document.querySelector("input");
const show = () => view.style.setProperty("--split", slider.value + "%");
slider.addEventListener("input", show);
for (const name of ["pointerdown", "pointermove"]) view.addEventListener(name, event => {
  if (!event.buttons) return;
  const box = view.getBoundingClientRect();
  slider.value = 100 * (event.clientX - box.left) / box.width;
  show();
});
show();
"""
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; margin: 1.5em; background: #1b1b1d; color: #eee }
h1 { font-size: 1.2em; overflow-wrap: anywhere }
figure { margin: 0; width: fit-content; min-width: min(30em, 100%); max-width: 100% }
.view { --split: 50%; position: relative; cursor: ew-resize; touch-action: pan-y }
.view img { display: block; width: 100%; pointer-events: none; user-select: none }
.view .before { position: absolute; inset: 0; clip-path: inset(0 calc(100% - var(--split)) 0 0) }
.view::after { content: ""; position: absolute; inset: 0 auto 0 var(--split);
  border-left: 1px solid }
label { display: flex; gap: 1em; margin: .6em 0 } input { flex: 1 }
section { display: flex; flex-wrap: wrap; gap: 2em; align-items: start }
.kernel { width: 14em; image-rendering: pixelated; border: 1px solid #555 }
th { text-align: left; vertical-align: top; padding-right: 1.5em; font-weight: normal; color: #aaa }
td { max-width: 40em; overflow-wrap: anywhere }
"""


def write_comparison(
    task: Assignment, before: Picture, after: Tensor, outcome: Outcome, record: dict[str, Any]
) -> None:
    """`after` is the result as floats, laid out as the pixels of `before`."""
    assert task.comparison is not None
    middle = np.s_[0, :, before.pixels.shape[2] // 2]
    old, new = (_shown(x, before.colour) for x in (to_floats(before.pixels[middle]), after[middle]))
    if before.linear:
        old, new = to_srgb(old), to_srgb(new)
    elif before.pixels.dtype != np.uint8:  # measurements rarely fill their type
        low, high = np.nanquantile(old.flatten()[:: old.numel() // 2**20 | 1], [0.001, 0.9995])
        old, new = ((x - low) / (high - low or 1) for x in (old, new))
    profile = before.profile if before.colour == "rgb" else None
    digest = base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
    policy += f"script-src 'sha256-{digest}'"
    rows = "".join(f"<tr><th>{escape(k)}<td>{escape(x)}" for k, x in _facts(task, record))
    page = f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<title>{escape(task.source.name)}</title><style>{_STYLE}</style>
<h1>{escape(task.source.name)}</h1>
<figure><div class="view"><img alt="after" src="{_address(new, profile)}">
<img class="before" alt="before" src="{_address(old, profile)}"></div>
<label>before <input type="range" step="0.1" value="50"> after</label></figure>
<section>{_places(old, outcome)}{_kernel(outcome)}<table>{rows}</table></section>
<script>{_SCRIPT}</script></html>
"""
    with atomic_path(task.comparison) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


def _shown(plane: Tensor, colour: str) -> Tensor:
    """A plane `(C, H, W)` as grey or RGB."""
    x = plane.float()
    x = (1 - x[:3]) * (1 - x[3:]) if colour == "cmyk" else x
    return x if len(x) == 3 else 1 - x[:1] if colour == "inverted" else x[:1]


def _places(picture: Tensor, outcome: Outcome) -> str:
    """The picture in grey, tinted where it was restored and where it is still blurred."""
    if outcome.places is None:
        return ""
    grey = F.interpolate(picture.mean(0)[None, None], outcome.places.shape[1:], mode="area")[0]
    tints = torch.tensordot(torch.tensor(_TINTS).T, outcome.places.float(), 1)
    address = _address(grey.clamp(0, 1) * (1 - outcome.places.sum(0) / 2) + tints / 2)
    caption = "<figcaption>blue: restored; orange: still blurred</figcaption>"
    return (
        f'<figure><img width="420" alt="where it was restored" src="{address}">{caption}</figure>'
    )


def _kernel(outcome: Outcome) -> str:
    if outcome.grid is not None:
        kernel = outcome.grid.transpose(1, 2).flatten(2).flatten(0, 1)
    elif outcome.psf is not None:
        psf = torch.atleast_2d(outcome.psf[0])
        kernel = psf.reshape(-1, *psf.shape[-2:]).sum(0)
    else:
        return ""
    return f'<img class="kernel" alt="the kernel" src="{_address(kernel[None] / kernel.max())}">'


def _address(x: Tensor, profile: bytes | None = None) -> str:
    """Encode a picture `(C, H, W)` as a data URL."""
    pixels = (255 * x.nan_to_num().clamp(0, 1)).round().byte().permute(1, 2, 0).squeeze(2)
    image, file = Image.fromarray(pixels.numpy()), io.BytesIO()
    image.thumbnail((_LONGEST, _LONGEST))
    kind = "png" if image.width * image.height <= _LOSSLESS else "jpeg"
    image.save(file, kind, quality=93, compress_level=3, icc_profile=profile)
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"


def _facts(task: Assignment, record: dict[str, Any]) -> list[tuple[str, str]]:
    blur = dict(record.get("blur") or {})
    blur["further kernels"] = ", ".join(model for model, _ in blur.pop("others", ())) or None
    blur["share restored"] = f"{blur.pop('strength'):.0%}" if "strength" in blur else None
    named = {"blur": blur.pop("model", None), **blur.pop("parameters", {}), **blur}
    named |= {name: x for name, x in record.items() if not isinstance(x, dict | list)}
    pairs = [("output", task.target.name), *named.items(), *(("note", x) for x in record["notes"])]
    return [(k, f"{x:.3g}" if isinstance(x, float) else str(x)) for k, x in pairs if x is not None]
