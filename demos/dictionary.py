"""Learn a convolutional dictionary from pictures, and code a new picture with it."""

import torch
from scipy import ndimage
from skimage import data

import torch_dradmm as dr

from .common import camera, panels, save

WEIGHT = 0.1


def details(picture):
    """A dictionary of small filters is for what a smoothed picture lacks."""
    return torch.from_numpy(picture - ndimage.gaussian_filter(picture, 3, mode="wrap")).float()


def training_pictures():
    scenes = data.astronaut()[..., 1], data.brick(), data.gravel(), data.coffee()[..., 1]
    crops = [scene[40:296, 110:366].reshape(128, 2, 128, 2).mean((1, 3)) / 255 for scene in scenes]
    return torch.stack([details(crop) for crop in crops])[:, None]


def normalised(filters):
    filters = filters - filters.mean((2, 3), keepdim=True)
    return filters / filters.norm(dim=(2, 3), keepdim=True)


def learned(filters, pictures, updates):
    """Alternate: a few steps on one picture's code, from its last one; a step on the filters."""
    filters = normalised(filters).requires_grad_()
    dictionary, codes = dr.ops.Conv(filters), [None] * len(pictures)
    # A few steps at a time are too few to adapt β.
    steps = {"unroll": 16, "beta": 20 * WEIGHT, "schedule": "none"}
    coder = dr.Reconstruction(dictionary, dr.prox.L1(WEIGHT), **steps)
    optimiser = torch.optim.Adam([filters], 0.06, betas=(0.5, 0.9))
    for update in range(updates):
        i = update % len(pictures)
        with torch.no_grad():
            codes[i] = coder.solve(pictures[i, None], codes[i])
        optimiser.param_groups[0]["lr"] = 0.06 * min(1, 2 * (1 - update / updates))
        optimiser.zero_grad()
        (dictionary(codes[i].y) - pictures[i]).square().sum().backward()
        with torch.no_grad():  # the filters stay on their spheres
            filters.grad -= filters * (filters * filters.grad).sum((2, 3), keepdim=True)
            optimiser.step()
            filters.copy_(normalised(filters))
    return filters.detach()


def main():
    torch.manual_seed(0)
    filters = learned(torch.randn(1, 32, 8, 8), training_pictures(), 200)
    truth, dictionary = camera(), dr.ops.Conv(filters)
    code = dr.Reconstruction(dictionary, dr.prox.L1(WEIGHT))(details(truth)[None, None])
    smooth = torch.from_numpy(truth) - details(truth)
    tiles = torch.nn.functional.pad(0.5 + 1.5 * filters[0], (0, 1, 0, 1), value=1.0)
    pictures = {
        "learned filters": tiles.view(4, 8, 9, 9).transpose(1, 2).reshape(36, 72),
        f"{(code != 0).float().mean():.1%} of the code is used": 2 * code[0, :, 1:].abs().sum(0),
        "smooth part": smooth,
        "with the code": smooth + dictionary(code)[0, 0],
        "truth": truth,
    }
    save(panels(pictures, truth)[0], "dictionary")


if __name__ == "__main__":
    main()
