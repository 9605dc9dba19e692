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


def blurred(picture, kernel):
    """Eight crops of one of scikit-image's pictures, and their measurement."""
    clean = torch.from_numpy(img_as_float32(getattr(data, picture)()))[64:320].to(kernel.device)
    clean = clean.unfold(0, 128, 128).unfold(1, 128, 128).reshape(8, 1, 128, 128)
    return clean, (dr.ops.Blur(kernel)(clean) + 0.01 * torch.randn_like(clean)).requires_grad_()


def layer_for(kernel, **options):
    weight = torch.nn.Parameter(kernel.new_tensor(WEIGHT))
    return dr.Reconstruction(dr.ops.Blur(kernel), dr.prox.TV(weight), **options)


def cells(forward, clean, repeats=15):
    """The median milliseconds of the forward and of the backward pass, and the PSNR."""
    times = []
    for _ in range(repeats):
        loss, first = timed(lambda: (forward() - clean).square().mean())
        times.append((first, timed(loss.backward)[1]))
    quality = psnr(forward().detach().cpu(), clean.cpu(), clip=False)
    return *[f"{1e3 * seconds:.0f}" for seconds in np.median(times, 0)], f"{quality:.1f}"


def unrolled_rows(kernel):
    clean, b = blurred("camera", kernel)
    yield f"torch-dradmm, {STEPS} steps", *cells(partial(layer_for(kernel, unroll=STEPS), b), clean)
    physics = with_deepinv.physics_for(b, kernel)
    for inner in (1, 3, 10):
        model = with_deepinv.unrolled_model(WEIGHT, STEPS, inner, kernel.device)
        name = f"DeepInverse, {STEPS} steps of {inner} inner"
        yield name, *cells(partial(model, b, physics), clean)


def implicit_row(picture, blur, kernel):
    clean, b = blurred(picture, kernel)

    def gradients(layer, b):
        return torch.autograd.grad((layer(b) - clean).square().mean(), (b, *layer.parameters()))

    found = gradients(layer_for(kernel), b)
    tight = gradients(layer_for(kernel.double(), rtol=1e-6), b.double())
    errors = [f"{(x - y).norm() / y.norm():.0%}" for x, y in zip(found, tight, strict=True)]
    return picture, blur, *cells(partial(layer_for(kernel), b), clean), *errors


if __name__ == "__main__":
    torch.manual_seed(0)
    device = arguments(__doc__).device
    shake = torch.from_numpy(shake_kernels(None)[1]).to(device)
    kernels = {"shake": shake, "Gaussian": dr.kernels.gaussian(1.5).to(device)}
    timings = "forward, ms", "backward, ms", "PSNR, dB"
    table("training", ("layer", *timings), unrolled_rows(shake))
    table(
        "implicit",
        ("picture", "blur", *timings, "error of b's gradient", "of the weight's"),
        (implicit_row(name, *blur) for name in ("camera", "brick") for blur in kernels.items()),
    )
