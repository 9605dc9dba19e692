"""Clean training patches, cut from photographs and dead-leaves pictures."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from skimage import data
from skimage.util import img_as_float32
from torch import Tensor
from torchvision.transforms import v2

from .leaves import dead_leaves

# scikit-image's CC0 and public-domain pictures, with their share of the patches. `camera` and
# `chelsea` are absent because the demos and benchmarks use them.
PHOTOGRAPHS = {
    "astronaut": 8,
    "coffee": 5,
    "rocket": 3,
    "coins": 2,
    "brick": 1,
    "grass": 0.5,
    "gravel": 1,
    "text": 0.5,
    "immunohistochemistry": 1,
    "hubble_deep_field": 0.5,
}
_LEAVES_SIZE = 192
_LEAVES_SHARE = 0.5


def sample_photographs() -> list[Tensor]:
    """The default photographs, each `(C, H, W)` in [0, 1]."""
    images = (img_as_float32(getattr(data, name)()) for name in PHOTOGRAPHS)
    return [torch.from_numpy(np.atleast_3d(image)).permute(2, 0, 1) for image in images]


class Patches:
    """Random grey patches. All randomness comes from torch's generator, which the loop seeds."""

    def __init__(self, photographs: Sequence[Tensor] | None, leaves: int, seed: int) -> None:
        self.photographs = photographs or sample_photographs()
        shares = [1.0] * len(photographs) if photographs else list(PHOTOGRAPHS.values())
        self.shares = torch.tensor(shares)
        self.textures = [image.mean(0).numpy() for image in self.photographs]
        self.leaf_count, self.seed = leaves, seed
        self._leaves: dict[int, Tensor] = {}

    def draw(self, size: int) -> Tensor:
        """One patch, `(1, size, size)`."""
        if self.leaf_count and torch.rand(()) < _LEAVES_SHARE:
            image = self.dead_leaves(int(torch.randint(self.leaf_count, ())))
            zoom = _uniform(0.8, 1.4)
        else:
            image = self.photographs[int(torch.multinomial(self.shares, 1))]
            zoom = _uniform(1.0, 2.2) if torch.rand(()) < 0.8 else 1.0
        crop = min(round(size * zoom), *image.shape[-2:])
        transform = v2.Compose(
            [
                v2.RandomCrop(crop),
                v2.Resize(size, v2.InterpolationMode.BICUBIC, antialias=True),
                v2.RandomHorizontalFlip(),
                v2.RandomVerticalFlip(),
            ]
        )
        patch = _one_channel(transform(image).clamp(0, 1) ** _uniform(0.7, 1.4))
        if torch.rand(()) < 0.25:  # optics soften edges
            patch = v2.GaussianBlur(5, (0.3, 0.8))(patch)
        patch = patch.mT if torch.rand(()) < 0.5 else patch
        patch = 1 - patch if torch.rand(()) < 0.3 else patch
        return patch + _uniform(0, 0.006) * torch.randn_like(patch)  # the grain of a "clean" photo

    def dead_leaves(self, index: int) -> Tensor:
        if index not in self._leaves:
            rng = np.random.default_rng([self.seed, index])
            picture = dead_leaves(rng, _LEAVES_SIZE, self.textures)
            self._leaves[index] = torch.from_numpy(picture)[None]
        return self._leaves[index]


def _one_channel(patch: Tensor) -> Tensor:
    """A random grey mix or, now and then, a colour difference such as colour images feed in."""
    mix = torch.rand(len(patch), 1, 1) + 0.01
    if len(patch) > 1 and torch.rand(()) < 0.1:
        mix = mix - mix.mean()
        return 0.5 + (patch * mix / mix.norm()).sum(0, keepdim=True)
    return (patch * mix / mix.sum()).sum(0, keepdim=True)


def _uniform(low: float, high: float) -> float:
    return low + (high - low) * float(torch.rand(()))
