"""Small programs against the released interface, whose results were stored."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image
from scipy import signal
from skimage import data
from torch import nn

import torch_dradmm as dr
from torch_dradmm import ops, prox
from torch_dradmm._tone import to_linear, to_srgb

RELEASES = [Path(__file__).parent / name for name in ("16b98d2", "7d7c873", "bd10e80")]
FIRST, SECOND, THIRD = RELEASES
ESTIMATORS = "estimator", "blur-map", "subjects"  # the models that the third release added
KERNEL = np.array([[1, 2, 0], [1, 6, 2], [0, 3, 1]]) / 16
TRAIN = ["train", "convex", "--images", "mine", "--leaves", "1", "--batch", "2", "--float32"]
TRAIN += ["--device", "cpu", "--length", "0.003", "-o", "run"]
TUNE = ["train", "learned", "--images", "mine", "--leaves", "1", "--batch", "1", "--float32"]
TUNE += ["--from", str(SECOND / "learned.safetensors"), *TRAIN[-6:]]
DEBLUR = ["deblur", "mine", "--psf", "disk:1", "-o", "done", "--report", "report.jsonl"]


def picture():
    blurred = signal.convolve(data.camera()[100:148:2, 200:252:2] / 255, KERNEL, "valid")
    return blurred + 0.01 * np.random.default_rng(0).standard_normal(blurred.shape)


def write_photograph(name):
    Path("mine").mkdir(exist_ok=True)
    Image.fromarray(data.coins()[:96, :96]).save(f"mine/{name}.png")


def modules(seed):
    """Modules with every kind of state, drawn from `seed`, each with a function that runs it."""
    torch.manual_seed(seed)

    def rand(*shape):
        return torch.rand(shape, dtype=torch.float64) + 0.1

    b = torch.tensor(picture()[None, None, :8, :8])
    fixed = {"unroll": 4, "schedule": "none", "beta": rand()}
    camera = ops.Mask(rand(8, 8) > 0.3) @ ops.Crop(1) @ (rand() * ops.Blur(rand(3, 3)))
    priors = [
        prox.HuberTV(nn.Parameter(rand() / 50), delta=rand()),
        prox.TGV(rand() / 50, rand()),
        prox.WaveletL1(rand() / 50, "haar", 1),
        prox.Analysis(ops.DCT(), prox.ElasticNet(rand() / 50, rand())),
        prox.Box(-rand(), 1 + rand()),
    ]
    layer = dr.Reconstruction(
        camera, priors, fidelity=prox.Poisson(background=rand()), learn=("beta", "mu"), **fixed
    )
    for parameter in layer.options.parameters():
        nn.init.normal_(parameter)
    scan = ops.MaskedFourier(rand(8, 8) > 0.3, rand(1, 8, 8) + 1j * rand(1, 8, 8))
    fit = prox.LeastSquares(ops.Matrix(rand(5, 4)), rand(5), rand())
    groups = prox.GroupL1(rand() / 9, groups=[0, 0, 1, 1])
    solver = dr.DRADMM(groups, fit, beta=rand(), theta=rand(), schedule="paper", tol=1e-2)
    return {
        "layer": (layer, lambda module: module(b)),
        "scan": (dr.Reconstruction(scan, prox.L1(rand()), **fixed), lambda module: module(b + 0j)),
        "solver": (solver, lambda module: module(torch.zeros(1, 4, dtype=torch.float64)).y),
    }


def calls(release):
    """Calls that fix their objective or their weights, with the changelog's upgrade steps."""
    b, tight = picture(), {"rtol": 1e-6, "max_iter": 50_000, "robust": False}
    clipped = b.clip(None, np.quantile(b, 0.9))
    learned, convex = release / "learned.safetensors", release / "convex.safetensors"
    colour = np.dstack([b, b**2, 1 - b])
    light = to_linear(torch.tensor(b))
    since_second = {
        "learned file, colour": lambda: dr.deblur(
            colour, KERNEL, prior=learned, noise=0.01, channel_axis=-1
        ),
        "linear, weight": lambda: to_srgb(dr.deblur(light, KERNEL, weight=0.003, **tight)),
        "linear, noise": lambda: to_srgb(dr.deblur(light, KERNEL, noise=0.01, **tight)),
        "robust": lambda: dr.deblur(clipped, KERNEL, noise=0.01, **tight | {"robust": True}),
        "noise map": lambda: dr.deblur(b, KERNEL, noise=0.005 + 0.01 * abs(b), **tight),
    }
    return ({} if release == FIRST else since_second) | {
        "learned file": lambda: dr.deblur(b, KERNEL, prior=learned, noise=0.01),
        "learned file, denoising": lambda: dr.denoise(b, prior=learned, noise=0.01),
        "convex file": lambda: dr.deblur(b, KERNEL, prior=convex, noise=0.01, **tight),
        "weight": lambda: dr.deblur(clipped, KERNEL, weight=0.003, **tight),
        "noise": lambda: dr.deblur(b, KERNEL, noise=0.01, **tight),
    }


def whole_layers(release):
    """The modules that are stored whole, as `torch.save` pickles them."""
    if release == FIRST:
        return modules(0)
    b = torch.tensor(picture()[None, None], dtype=torch.float32)
    network = dr.LearnedDeblurrer(release / "learned.safetensors")
    found = modules(0) | {"network": (network, lambda module: module(b, KERNEL, noise=0.01))}
    return found if release == SECOND else found | scanner_layers()


def scanner_layers():
    """Layers with the operators that the third release added."""
    torch.manual_seed(0)
    x = torch.tensor(picture()[None, None, :8, :8])
    geometry = dr.Geometry(size=8, source_to_axis=20, source_to_detector=30, detector_pixel=1)
    operators = {
        "varying blur": (ops.VaryingBlur(torch.rand(2, 2, 3, 3, dtype=x.dtype) + 0.1), x),
        "fan beam": (ops.FanBeam([0, 25, 100, 200], geometry, 9), x),
        "NUFFT": (ops.NUFFT(torch.rand(4, 9, 2, dtype=x.dtype) - 0.5, (8, 8)), x + 0j),
    }
    fixed = {"unroll": 3, "schedule": "none", "beta": 0.5}
    return {
        name: (
            dr.Reconstruction(operator, prox.TV(0.01), **fixed),
            lambda module, scene=scene: module(module.operator(scene)),
        )
        for name, (operator, scene) in operators.items()
    }
