"""Reconstruct a four-coil scan from a quarter of its lines."""

import torch
from skimage import data, transform

import torch_dradmm as dr

from .common import panels, save


def main():
    torch.manual_seed(0)
    truth = torch.tensor(transform.resize(data.shepp_logan_phantom(), (192, 192))).float()
    grid = torch.linspace(-1, 1, 192)
    lines = torch.rand(192) < 0.13 + torch.exp(-((grid / 0.15) ** 2))
    maps = 1 / (grid + 1j * grid[:, None] - 1.7 * torch.tensor([1, 1j, -1, -1j])[:, None, None])
    maps = maps / maps.norm(dim=0)
    scan = dr.ops.MaskedFourier(lines, maps)
    kspace = scan(truth[None, None] + 0j)
    kspace = lines * (kspace + 0.01 * torch.randn_like(kspace))
    pictures = {
        "sampled lines": lines.expand(192, 192).float()[1:],
        "zero filling": scan.adjoint(kspace)[0, 0].abs(),
        "reconstruct_mri": dr.reconstruct_mri(kspace[0], lines, maps).abs(),
        "truth": truth,
    }
    save(panels(pictures, truth)[0], "mri")


if __name__ == "__main__":
    main()
