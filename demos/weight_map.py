"""A small CNN predicts a TV weight for each pixel, trained through the implicit layer."""

import torch
from torch import nn

import torch_dradmm as dr

from .common import camera, cat, crops, panels, save


def observe(clean):
    """The noise grows with the brightness, so no single weight suits a whole picture."""
    return clean + (0.01 + 0.2 * clean**2) * torch.randn_like(clean)


def main():
    torch.manual_seed(0)
    layer = dr.Reconstruction(dr.ops.Identity(), dr.prox.TV(boundary="neumann"), rtol=1e-2)
    network = nn.Sequential(
        nn.Conv2d(1, 12, 5, padding=2, padding_mode="reflect"),
        nn.ReLU(),
        nn.Conv2d(12, 12, 3, padding=1, padding_mode="reflect"),
        nn.ReLU(),
        nn.Conv2d(12, 1, 1),
    )

    def weights(noisy):
        return 0.3 * torch.sigmoid(network(4 * noisy - 2) - 2)

    scenes, optimiser = (
        [1.3 * cat().mean(2), camera()[128:]],
        torch.optim.Adam(network.parameters(), 1e-2),
    )
    for _ in range(150):
        clean = torch.cat([crops(scene, 3, 40) for scene in scenes])
        noisy = observe(clean)
        optimiser.zero_grad()
        (layer(noisy, weight=weights(noisy)) - clean).square().mean().log().backward()
        optimiser.step()

    truth = torch.from_numpy(camera()[:128, 60:188])  # a part that training has not seen
    noisy = observe(truth[None, None])
    with torch.no_grad():
        uniform = [layer(noisy, weight=w)[0, 0] for w in torch.logspace(-2, -0.7, 9)]
        pictures = {
            "noisy": noisy[0, 0],
            "best single weight": min(uniform, key=lambda x: (x - truth).norm()),
            "weight map": layer(noisy, weight=weights(noisy))[0, 0],
            "predicted weights": weights(noisy)[0, 0, 1:] / weights(noisy).max(),
        }
    save(panels(pictures, truth)[0], "weight_map")


if __name__ == "__main__":
    main()
