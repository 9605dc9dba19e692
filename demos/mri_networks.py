"""Train an unrolled network and an equilibrium model for multi-coil MRI, in two minutes."""

import torch
from skimage import data, img_as_float32
from torch import nn
from torch.nn import functional as F

import torch_dradmm as dr

from .common import camera, crops, panels, save

COILS, NOISE = 4, 0.01


def scans(pictures):
    """Complex images, and their k-space, masks and coil maps. Each sample has its own of those."""
    count, side = len(pictures), pictures.shape[-1]
    grid = torch.linspace(-1, 1, side)
    place = grid + 1j * grid[:, None]
    turns = torch.rand(count, 1, 1, 1) + torch.arange(COILS)[:, None, None] / COILS
    maps = 1 / (place - 1.8 * torch.exp(2j * torch.pi * turns))
    maps = maps / maps.norm(dim=1, keepdim=True)
    mask = (torch.rand(count, 1, 1, side) < 0.2) | (grid.abs() < 0.1)
    truth = pictures * torch.exp(0.5j * grid)
    kspace = dr.ops.MaskedFourier(mask, maps)(truth)
    return truth, kspace + NOISE * mask * torch.randn_like(kspace), mask, maps


def training_scans(count=4, side=64):
    scene = img_as_float32(data.astronaut()[..., 1]).reshape(256, 2, 256, 2).mean((1, 3))
    return scans(crops(scene, count, side))


class Residual(nn.Module):
    """A small network on the real and imaginary parts, which starts as the identity."""

    def __init__(self, width=16):
        super().__init__()
        first, middle, last = (
            nn.Conv2d(inputs, outputs, 3, padding=1)
            for inputs, outputs in ((2, width), (width, width), (width, 2))
        )
        nn.init.zeros_(last.weight), nn.init.zeros_(last.bias)
        self.body = nn.Sequential(first, nn.ReLU(), middle, nn.ReLU(), last)

    def forward(self, x, sigma=None):
        return x + self.body(x)


class Shrinkage(nn.Module):
    """x − Wᵀ·clamp(Wx) with ‖W‖ ≤ 1. That is a convex function's prox, so the steps converge."""

    def __init__(self, filters=8):
        super().__init__()
        self.filters = nn.Parameter(0.1 * torch.randn(filters, 2, 3, 3))
        self.log_bounds = nn.Parameter(torch.full((filters, 1, 1), -5.0))

    def forward(self, x, sigma=None):
        filters = self.filters - self.filters.mean((2, 3), keepdim=True)
        spectra = torch.fft.rfft2(filters, (16, 16)).permute(2, 3, 0, 1)
        filters = filters / (spectra.mH @ spectra).abs().sum(-1).max().sqrt()  # Gershgorin's bound
        bounds = self.log_bounds.exp()
        responses = bounds * F.hardtanh(F.conv2d(x, filters) / bounds)
        return x - F.conv_transpose2d(responses, filters)


def unrolled_network():
    prior = dr.prox.Denoiser(Residual(), complex="channels")
    return dr.Reconstruction(None, prior, unroll=5, learn=("beta", "theta", "mu"))


def equilibrium_model():
    prior = dr.prox.Denoiser(Shrinkage(), complex="channels")
    return dr.Reconstruction(None, prior, beta=0.1, rtol=1e-2)


def restored(layer, kspace, mask, maps):
    return layer(kspace, dr.ops.MaskedFourier(mask, maps))


def train(layer, updates, rate):
    optimiser = torch.optim.Adam(layer.parameters(), rate)
    for _ in range(updates):
        truth, *scan = training_scans()
        optimiser.zero_grad()
        (restored(layer, *scan) - truth).abs().square().mean().backward()
        optimiser.step()
    return layer


def main():
    torch.manual_seed(0)
    truth, kspace, mask, maps = scans(torch.from_numpy(camera()[30:158, 60:188])[None, None])
    images = {"zero filling": dr.ops.MaskedFourier(mask, maps).adjoint(kspace)}
    layers = {
        "5 unrolled steps": train(unrolled_network(), 600, 3e-3),
        "equilibrium": train(equilibrium_model(), 100, 3e-2),
    }
    with torch.no_grad():
        images |= {name: restored(layer, kspace, mask, maps) for name, layer in layers.items()}
    pictures = {name: x[0, 0].abs() for name, x in {**images, "truth": truth}.items()}
    save(panels(pictures, pictures["truth"])[0], "mri_networks")


if __name__ == "__main__":
    main()
