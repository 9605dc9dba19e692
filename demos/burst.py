"""Restore one sharp picture from a burst of four, each shaken in another direction."""

import torch
from torch.nn import functional as F

import torch_dradmm as dr

from .common import camera, panels, save

TAPS = 19


def shaken(angles):
    """A camera with a shot for each angle. It sees only where its kernels lie within the scene."""
    kernels = [dr.kernels.motion(15, angle) for angle in angles]
    margins = [[(TAPS - n) // 2 for n in k.shape[::-1] for _ in range(2)] for k in kernels]
    bank = torch.stack([F.pad(k, margin) for k, margin in zip(kernels, margins, strict=True)])
    return dr.ops.Crop(TAPS // 2) @ dr.ops.Conv(bank[:, None])


def main():
    torch.manual_seed(0)
    scene, angles = torch.from_numpy(camera())[None, None], [0, 45, 90, 135]
    burst = shaken(angles)(scene)
    burst += 0.01 * torch.randn_like(burst)
    truth = dr.ops.Crop(TAPS // 2)(scene)[0, 0]

    def restored(count):
        layer = dr.Reconstruction(shaken(angles[:count]), dr.prox.TV(0.001 * count**0.5))
        return dr.ops.Crop(TAPS // 2)(layer(burst[:, :count]))[0, 0]

    pictures = {"first shot": burst[0, 0], "from that one": restored(1), "from all": restored(4)}
    save(panels({**pictures, "truth": truth}, truth)[0], "burst")


if __name__ == "__main__":
    main()
