"""The figure of `--plot`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from torch import Tensor

from ..._files import atomic_path
from .outcomes import Outcome

_PLOT_SIDE = 1200


def plot(path: Path, before: Tensor, after: Tensor, outcome: Outcome) -> None:
    from matplotlib.figure import Figure

    psf = outcome.psf if outcome.psf is not None and outcome.psf.ndim > 2 else None
    figure = Figure(figsize=(13 if psf is None else 17, 4.5), layout="constrained")
    *views, curve = figure.subplots(1, 3 if psf is None else 4)
    if psf is not None:
        kernel, blur = views.pop(), outcome.facts.get("blur")
        if outcome.grid is None:
            kernel.imshow(psf.reshape(-1, *psf.shape[-2:]).sum(0).numpy(), cmap="gray", vmin=0)
        else:
            _draw_field(kernel, before[0, :, 0].mean(0), outcome.grid)
        kernel.set_title(
            "kernel" if blur is None else f"kernel: {blur['model']}, {blur['verdict']}"
        )
    low, high = after.min().item(), after.max().item()
    for axes, x, title in zip(views, (before, after), ("before", "after"), strict=True):
        stride = max(x.shape[-2:]) // _PLOT_SIDE + 1
        plane = x[0, : 3 if x.shape[1] == 3 else 1, x.shape[2] // 2, ::stride, ::stride]
        if x.shape[-2] == 1:
            axes.plot(x[0, 0, 0, 0].numpy())
        else:
            shown = ((plane - low) / (high - low or 1)).clamp(0, 1).permute(1, 2, 0).squeeze(2)
            axes.imshow(shown.numpy(), cmap="gray", vmin=0, vmax=1)
            axes.set_axis_off()
        axes.set_title(title)
    facts = outcome.facts
    curve.semilogy(*(outcome.curve or ([facts["iterations"]], [facts["residual"]])), ".-")
    if facts["tolerance"]:
        curve.axhline(facts["tolerance"], color="grey", linestyle=":")
    curve.set(xlabel="iteration", title=f"residual (certificate: {facts['certificate']})")
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format="png", dpi=100)


def _draw_field(axes: Any, picture: Tensor, grid: Tensor) -> None:
    """Each PSF fills its cell, over the dimmed picture."""
    stride = max(picture.shape) // _PLOT_SIDE + 1
    extent = 0, picture.shape[1], picture.shape[0], 0
    shown = picture[::stride, ::stride].numpy()
    axes.imshow(shown, cmap="gray", vmax=2 * shown.max() - shown.min(), extent=extent)
    mosaic = (
        (grid.relu() / grid.amax((2, 3), keepdim=True))
        .sqrt()
        .transpose(1, 2)
        .flatten(2)
        .flatten(0, 1)
    )
    axes.imshow(mosaic.numpy(), cmap="autumn", alpha=mosaic.float().numpy(), extent=extent)
    axes.set_axis_off()
