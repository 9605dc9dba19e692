"""Further objects that name internal modules when `torch.save` pickles them.

Run `python -m tests.released.pickles NAME` with that release installed.
"""

import functools
import sys
from pathlib import Path

import torch

import torch_dradmm as dr

from .programs import FIRST, KERNEL, picture


def pickled(release):
    b = torch.tensor(picture()[None, None, :12, :12], dtype=torch.float32)
    objects = {
        "solution": dr.deblur(b, KERNEL, history=True, return_solution=True)[1],
        "tiled": dr.deblur(b, KERNEL, tile=80, return_solution=True)[1],
        "recipe": functools.partial(dr.deblur, psf=dr.kernels.disk(1), weight=0.01),
        "functions": [getattr(dr, name) for name in dr.__all__ if name.islower()],
    }
    objects["functions"] = [*filter(callable, objects["functions"]), dr.kernels.disk]
    if release != FIRST:
        network = dr.LearnedDeblurrer(FIRST / "learned.safetensors")
        objects["format 1"] = network, b, network(b, KERNEL, noise=0.01).detach()
        objects["blind"] = dr.deblur(b, return_solution=True)[1]
    return objects


if __name__ == "__main__":
    stored = Path(__file__).parent / sys.argv[1]
    torch.save(pickled(stored), stored / "objects.pt")
