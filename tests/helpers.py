"""Independent references: dense matrices from NumPy and SciPy, and CVXPY."""

import functools
import os
import re
import shlex
import subprocess
import sys

import cvxpy as cp
import numpy as np
import torch
from scipy import ndimage
from skimage import data

from torch_dradmm.cli.arguments import parser
from torch_dradmm.training import scores
from torch_dradmm.training.simulation import sensor

TORCHRUN = [
    sys.executable,
    "-m",
    "torch.distributed.run",
    "--standalone",
    "--local-addr=127.0.0.1",
    "--nproc-per-node=2",
]
LOOPBACK = {
    **os.environ,
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "OMP_NUM_THREADS": "1",
}


def randn(*shape, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype)


def close(actual, expected, tol=1e-10):
    actual, expected = (
        x.numpy(force=True) if isinstance(x, torch.Tensor) else x for x in (actual, expected)
    )
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tol)


def assert_slope_of(function, leaves, step=1e-6, rel=1e-4):
    """The gradient agrees with a central difference along a random direction of each leaf."""
    result = function()
    probe = torch.randn_like(result)
    gradients = torch.autograd.grad((result * probe).real.sum(), leaves)
    for leaf, gradient in zip(leaves, gradients, strict=True):
        with torch.no_grad():
            start, ends = leaf.clone(), []
            direction = torch.randn_like(leaf) * (leaf.abs().mean() if leaf.any() else 1)
            for sign in (1, -1):
                leaf.copy_(start + sign * step * direction)
                ends.append((function() * probe).real.sum())
            leaf.copy_(start)
            found = (gradient * direction.conj()).real.sum()
            typical = gradient.norm() * direction.norm() / leaf.numel() ** 0.5
        assert abs(found - (ends[0] - ends[1]) / (2 * step)) <= rel * typical + 1e-8


def matrix_of(function, shape):
    """The matrix of a linear NumPy function."""
    return np.stack([np.ravel(function(e.reshape(shape))) for e in np.eye(np.prod(shape))], 1)


def blur_matrix(kernel, shape):
    return matrix_of(lambda x: ndimage.convolve(x, np.asarray(kernel), mode="wrap"), shape)


def difference_matrices(shape, neumann=False):
    def along(axis):
        return lambda x: np.diff(x, axis=axis, append=x.take([-1 if neumann else 0], axis))

    return [matrix_of(along(axis), shape) for axis in range(len(shape))]


def total_variation(x, shape, neumann=False):
    return cp.sum(cp.norm(cp.vstack([D @ x for D in difference_matrices(shape, neumann)]), axis=0))


def assert_optimal(objective, variable, point, constraints=(), rtol=1e-5):
    """`point` is feasible, and as good as CVXPY's optimum."""
    best = cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)
    variable.value = np.asarray(point).reshape(variable.shape)
    assert abs(objective.value - best) <= rtol * abs(best)
    assert all(np.max(constraint.violation()) <= 1e-6 for constraint in constraints)


def photograph(size=128):
    return data.camera().reshape(256, 2, 256, 2).mean((1, 3))[30:, 60:][:size, :size] / 255


psnr = functools.partial(scores.psnr, clip=False)
photographed = sensor.photographed


def night(kernel, size):
    """A camera's JPEG of a dim scene with lamps, blurred in light, and its sharp values."""
    rng = np.random.default_rng(0)
    light, lamps = 0.3 * photograph(size) ** 2.2, np.zeros((size, size))
    lamps[25::47, 30::53] = 60
    light += ndimage.gaussian_filter(lamps, 0.7)
    blurred = sensor.with_noise(ndimage.convolve(light, kernel), rng, 5e-4, shot=5e-5)
    return sensor.stored(blurred.clip(0) ** (1 / 2.2), 92), light.clip(0, 1) ** (1 / 2.2)


def run(*command, **options):
    options = {"env": LOOPBACK, "timeout": 200, **options}
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr[-3000:]
    return result.stdout


def run_examples(text):
    """Run the Python examples of a page of the manual in turn, and parse its commands."""
    names = {}
    for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(example, names)
    for arguments in commands_in(text):
        assert parser().parse_args(arguments).command


def commands_in(text):
    found = re.findall(r"^(?:dradmm|torchrun .* torch_dradmm) (.*)", text.replace("\\\n", ""), re.M)
    return [shlex.split(arguments, comments=True) for arguments in found]
