"""Problems in the paper's form, on which the schedules of μ are compared."""

import torch
from skimage import data, img_as_float, transform

import torch_dradmm as dr


def _tv(blur, weight, sigma, size):
    clean = torch.from_numpy(transform.resize(img_as_float(data.camera()), (size, size)))[
        None, None
    ]
    b = blur(clean) + sigma * torch.randn_like(clean)
    parts = {"f": dr.prox.L21(weight), "g": dr.prox.LeastSquares(blur, b), "D": dr.ops.Gradient()}
    return {**parts, "beta": 15 * weight, "rtol": 1e-3}, torch.zeros_like(parts["D"](b)), None


def _basis_pursuit(_size):
    matrix, x = torch.randn(100, 400, dtype=torch.float64), torch.zeros(1, 400, dtype=torch.float64)
    x[0, :20] = torch.randn(20)
    parts = {"f": dr.prox.L1(), "g": dr.prox.Equality(matrix, x @ matrix.T)}
    return {**parts, "beta": 10.0, "rtol": 1e-3}, 0 * x, None


def _subspaces(_size):
    """200 planes, in each of which two lines meet at an angle between 1e-4 and 1."""
    angles = torch.logspace(-4, 0, 200, dtype=torch.float64)
    lines = torch.stack([angles.cos(), angles.sin()], -1)
    axis = torch.tensor([1.0, 0.0], dtype=torch.float64).expand(1, 200, 2)
    parts = {
        "f": lambda v, _: v * axis,
        "g": lambda v, _: lines * (v * lines).sum(-1, keepdim=True),
    }
    return {**parts, "beta": 1.0, "rtol": 1e-2}, 0 * axis, (None, axis, None)


# Each gives DRADMM's keywords, c and the start.
PROBLEMS = {
    "TV deblurring": lambda size: _tv(
        dr.ops.Blur(dr.kernels.gaussian(1.6, dtype=torch.float64)), 0.002, 0.01, size
    ),
    "TV denoising": lambda size: _tv(dr.ops.Identity(), 0.08, 0.1, size),
    "basis pursuit": _basis_pursuit,
    "near-parallel subspaces": _subspaces,
}


def solve(name, schedule, size=128, **options):
    torch.manual_seed(0)
    keywords, c, init = PROBLEMS[name](size)
    return dr.DRADMM(
        **{**keywords, "theta": 1.6, "schedule": schedule, "max_iter": 50_000, **options}
    )(c, init)


def iterations(name, schedule, size=128, **options):
    return solve(name, schedule, size, **options).iterations.item()
