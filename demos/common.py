"""Pictures and figures for the demos."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import signal
from skimage import data, img_as_float32

import torch_dradmm as dr
from torch_dradmm.training.scores import psnr
from torch_dradmm.training.simulation.sensor import with_noise


def camera():
    """scikit-image's photographer (CC0, Lav Varshney), at 256²."""
    return img_as_float32(data.camera()).reshape(256, 2, 256, 2).mean((1, 3))


def cat():
    """scikit-image's cat (CC0, Stefan van der Walt)."""
    return img_as_float32(data.chelsea())


def noisy(x, sigma):
    return with_noise(x, np.random.default_rng(0), sigma).astype("float32")


def crops(image, count, size):
    """A batch `(count, 1, size, size)` of random crops of a grey picture."""
    corners = (torch.rand(count, 2) * (torch.tensor(image.shape) - size)).long()
    return torch.stack([torch.from_numpy(image[i : i + size, j : j + size]) for i, j in corners])[
        :, None
    ]


def panels(pictures, truth, extra=0):
    """A row of titled pictures, scored against `truth`; and `extra` empty axes after them."""
    count = len(pictures) + extra
    figure = Figure(figsize=(3.1 * count, 3.4), layout="constrained")
    axes = figure.subplots(1, count, squeeze=False)[0]
    for view, (title, picture) in zip(axes, pictures.items(), strict=False):
        if picture is not truth and np.shape(picture) == np.shape(truth):
            title = f"{title}, {psnr(picture, truth):.1f} dB"
            print(title)
        view.imshow(np.clip(np.asarray(picture), 0, 1), cmap="gray", vmin=0, vmax=1)
        view.set_title(title)
        view.set_axis_off()
    return figure, axes[len(pictures) :]


def save(figure, name):
    path = Path("out", f"{name}.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=90)
    print(f"wrote {path}")


def shake():
    """A bent stroke, as a shaking hand makes."""
    return signal.convolve(dr.kernels.motion(11, 20), dr.kernels.motion(6, 100))
