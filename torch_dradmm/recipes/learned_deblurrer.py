"""`LearnedDeblurrer`: the learned prior as a trainable module."""

from __future__ import annotations

import copy
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..models.weights import load_model, save_model, shipped_path
from .deblurring import deblur
from .keywords import Boundary
from .priors import PriorModule, of_model
from .priors.trained import Learned, Unrolled


class LearnedDeblurrer(PriorModule):
    """`deblur` with `prior="learned"`, as a module whose weights can be trained.

    It takes seven DR-ADMM steps on `fit(psf ∗ x, image) + prior(x)`, in which a U-Net replaces the
    prox of the prior. A call maps pictures `(N, C, H, W)` and a kernel to sharp pictures of the
    same shape.

    Args:
        weights: The weight file of a learned prior to start from; by default the shipped one.

    >>> net = dr.LearnedDeblurrer()
    >>> net(torch.rand(2, 1, 32, 32), dr.kernels.disk(1), noise=0.02).mean().backward()
    >>> net.save("mine.safetensors")
    >>> dr.denoise(torch.rand(32, 32), prior="mine.safetensors").shape
    torch.Size([32, 32])
    """

    def __init__(self, weights: str | os.PathLike[str] | None = None) -> None:
        super().__init__()
        model = load_model(shipped_path("learned") if weights is None else Path(weights))
        if not isinstance(of_model(model), Learned | Unrolled):
            raise ValueError(f"{weights} holds a convex prior; pass it to deblur as prior=.")
        self.model = copy.deepcopy(model).to(torch.get_default_device()).requires_grad_()

    def forward(
        self,
        image: Tensor,
        psf: Any,
        *,
        noise: float | Tensor | None = None,
        robust: bool | None = None,
        mask: Tensor | None = None,
        boundary: Boundary = "unknown",
    ) -> Tensor:
        """The sharp pictures, for `image` `(N, C, H, W)`. The arguments are those of `deblur`."""
        if not isinstance(image, Tensor):
            raise TypeError("The module takes tensors; for an array use deblur(..., prior=module).")
        if image.device != self.model.mu.device:
            raise ValueError(
                f"The image is on {image.device} but the module is on {self.model.mu.device}; "
                "move one of them with .to(device)."
            )
        if psf is None:
            raise ValueError("The module needs a kernel; pass psf=dr.estimate_psf(image).")
        prior: Any = of_model(self.model)
        return deblur(
            image, psf, prior=prior, noise=noise, robust=robust, mask=mask, boundary=boundary
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a weight file, which `prior=`, `--prior` and `dradmm train --from` take."""
        if Path(path).suffix != ".safetensors":
            raise ValueError(f"A weight file's name ends in .safetensors; rename {path}.")
        save_model(self.model, Path(path))
