"""A training step on 8 × 128²: unrolled beside DeepInverse, and the implicit backward pass."""

from functools import partial

import numpy as np
import torch
from skimage import data, img_as_float32

import torch_dradmm as dr
from torch_dradmm.training.scores import psnr

from .common import arguments, shake_kernels, table, timed
from .peers import with_deepinv

STEPS, WEIGHT = 10, 0.002


def step_times(forward, clean, repeats=15):
    """The median seconds of the forward and of the backward pass."""
    times = []
    for _ in range(repeats):
        loss, first = timed(lambda: (forward() - clean).square().mean())
        times.append((first, timed(loss.backward)[1]))
    return np.median(times, 0)


def rows(device):
    kernel = torch.from_numpy(shake_kernels(None)[1]).to(device)
    clean = (
        torch.from_numpy(img_as_float32(data.camera()))[64:320]
        .unfold(0, 128, 128)
        .unfold(1, 128, 128)
    )
    clean = clean.reshape(8, 1, 128, 128).to(device)
    b = (dr.ops.Blur(kernel)(clean) + 0.01 * torch.randn_like(clean)).requires_grad_()
    weight = torch.nn.Parameter(torch.tensor(WEIGHT, device=device))

    def ours(**options):
        return dr.Reconstruction(dr.ops.Blur(kernel), dr.prox.TV(weight), **options)(b)

    physics = with_deepinv.physics_for(b, kernel)
    forwards = {f"torch-dradmm, {STEPS} steps": lambda: ours(unroll=STEPS)}
    for inner in (1, 3, 10):
        model = with_deepinv.unrolled_model(WEIGHT, STEPS, inner, device)
        forwards[f"DeepInverse, {STEPS} steps of {inner} inner"] = partial(model, b, physics)
    forwards["torch-dradmm, to tolerance, implicit"] = ours
    for name, forward in forwards.items():
        first, second = step_times(forward, clean)
        quality = psnr(forward().detach().cpu(), clean.cpu(), clip=False)
        yield (
            name,
            f"{1e3 * first:.0f}",
            f"{1e3 * second:.0f}",
            f"{quality:.1f}",
            gradient_error(ours, clean, b, weight) if forward is ours else "",
        )


def gradient_error(layer, clean, b, weight):
    """At the default tolerance, against a much tighter one."""
    found, tight = (
        torch.autograd.grad((layer(**options) - clean).square().mean(), (b, weight))
        for options in ({}, {"rtol": 5e-5})
    )
    return ", ".join(f"{(x - y).norm() / y.norm():.0%}" for x, y in zip(found, tight, strict=True))


if __name__ == "__main__":
    torch.manual_seed(0)
    header = (
        "layer",
        "forward, ms",
        "backward, ms",
        "PSNR, dB",
        "error of the gradients of b and the weight",
    )
    table("training", header, rows(arguments(__doc__).device))
