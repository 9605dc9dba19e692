"""Every operator and subproblem solver with every backward pass, against oracles in float64."""

import deepinv
import pytest
import torch
from torch.nn import functional as F

import torch_dradmm as dr
from tests import catalogue
from tests.helpers import assert_slope_of, randn
from torch_dradmm import ops, prox

SIDE = 10  # more unknowns than CG takes steps, so that its solves are inexact
WEIGHT, DELTA, RIDGE = 0.02, 0.1, 0.02
COMPLEX = ("MaskedFourier", "NUFFT")


def operator_named(name, side=SIDE):
    dtype = torch.complex128 if name in COMPLEX else torch.float64
    shape, kernel = (1, 1, side, side), torch.rand(1, 1, 3, 3, dtype=torch.float64)
    own = {
        "a function": ops.as_operator(lambda x: F.conv2d(x, kernel, padding=1)),
        "a physics with its own prox": ops.as_operator(
            deepinv.physics.Downsampling(shape[1:], kernel, 2)
        ),
    }
    return {**catalogue.operators(shape, dtype), **own}[name].double(), shape, dtype


OPERATORS = [
    *catalogue.operators((1, 1, 4, 4), torch.complex128),
    "a function",
    "a physics with its own prox",
]


def scene(name, side=SIDE):
    """An operator, a smooth picture, and the leaves: data, a weight map and its own tensors."""
    operator, shape, dtype = operator_named(name, side)
    truth = F.interpolate(torch.rand(1, 1, 3, 3), shape[2:], mode="bicubic").to(dtype)
    b = operator(truth)
    own = [x for x in operator.buffers() if x.is_floating_point() or x.is_complex()]
    own = [] if "sparse" in name or "physics" in name else own
    leaves = [b + 0.02 * torch.randn_like(b), torch.full((side, side), WEIGHT).double(), *own]
    return operator, truth, [x.requires_grad_() for x in leaves]


def layer_for(operator, weight, delta=DELTA, **options):
    priors = [prox.HuberTV(weight, "anisotropic", delta=delta), prox.ElasticNet(0.0, RIDGE)]
    return dr.Reconstruction(operator, priors, **options)


def reals(x):
    return torch.view_as_real(x).flatten() if x.is_complex() else x.flatten()


def by_newton(operator, x, b, weight, delta=DELTA):
    """One dense Newton step from `x`. At the optimum it stays there, and has its derivative."""
    shape, parts = x.shape, 1 + x.is_complex()
    basis = torch.eye(len(reals(x)), dtype=torch.float64).view(-1, *shape, parts)
    basis = torch.view_as_complex(basis) if x.is_complex() else basis[..., 0]
    A = operator(basis[:, 0])
    A = (torch.view_as_real(A) if A.is_complex() else A).flatten(1).T

    def prior(point, weight):
        image = point.view(*shape, parts)
        power = torch.stack([image.roll(-1, axis) - image for axis in (2, 3)]).square().sum(-1)
        size = power.clamp_min(delta**2).sqrt()
        huber = torch.where(power < delta**2, power / (2 * delta), size - delta / 2)
        return (weight * huber).sum() + RIDGE / 2 * point.square().sum()

    point = reals(x).detach()
    slope = A.T @ (A @ point - reals(b)) + torch.func.grad(prior)(point, weight)
    curvature = A.T @ A + torch.func.jacrev(torch.func.grad(prior))(point, weight)
    return point - torch.linalg.solve(curvature.detach(), slope)


def errors(found, expected):
    return [((a - b).norm() / b.norm()).item() for a, b in zip(found, expected, strict=True)]


@pytest.mark.parametrize(
    ("name", "side"),
    # With more unknowns, CG does more of the work before dense factors take over.
    [(name, SIDE) for name in OPERATORS] + [(n, 18) for n in ("Radon", "FanBeam", "a function")],
)
def test_an_implicit_gradient_is_that_of_the_optimum(name, side):
    operator, truth, leaves = scene(name, side)
    b, weight = leaves[:2]

    def gradients(x):
        return torch.autograd.grad((reals(x) - reals(truth)).square().sum(), leaves)

    tight = layer_for(operator, weight, rtol=1e-8)(b)
    optimum = by_newton(operator, tight, b, weight)
    assert (optimum - reals(tight)).abs().max() < 1e-4
    expected = gradients(optimum)
    assert max(errors(gradients(tight), expected)) < 1e-4
    # At the default tolerance, a difference near Huber's corner may fall on its wrong side, which
    # in so small a picture shows. So this has the same curvature, and no corner within reach.
    rough = layer_for(operator, 100 * weight, 100 * DELTA)(b)
    optimum = by_newton(operator, rough, b, 100 * weight, 100 * DELTA)
    assert max(errors(gradients(rough), gradients(optimum))) < 0.05


@pytest.mark.parametrize(("backward", "start"), [("unrolled", "data"), ("checkpoint", "zero")])
@pytest.mark.parametrize("name", OPERATORS)
def test_an_unrolled_gradient_is_that_of_the_steps_taken(name, backward, start):
    operator, _, leaves = scene(name)
    layer = layer_for(operator, leaves[1], unroll=2, backward=backward, start=start, learn="beta")
    assert_slope_of(lambda: layer(leaves[0]), [*leaves, *layer.double().parameters()], 1e-6, 1e-3)


# The name of an s-step ↦ what makes DRADMM choose it, given a square matrix M and a fit
SUBPROBLEMS = {
    "prox": lambda M, fit: {"g": prox.ElasticNet(0.1, 0.5)},
    "diagonal": lambda M, fit: {"g": fit(ops.Mask(M[0]))},
    "FFT": lambda M, fit: {"g": fit(ops.Blur(M[0, :3]))},
    "dense eigendecomposition": lambda M, fit: {"g": fit(M)},
    "dense Cholesky": lambda M, fit: {"g": fit(M), "D": M.T},
    "preconditioned CG": lambda M, fit: {"g": fit(ops.Blur(M[0, :3])), "D": ops.Mask(M[1] + 2)},
    "CG": lambda M, fit: {"g": fit(lambda s: s @ M)},
    "linearized prox": lambda M, fit: {"g": prox.ElasticNet(0.1, 0.5), "D": M},
    "proximal gradient": lambda M, fit: {"g": prox.ElasticNet(0.1, 0.5), "D": M, "H": 0.2},
}


@pytest.mark.parametrize("name", SUBPROBLEMS)
def test_each_subproblem_solver_with_each_backward_pass(name):
    M, data, c = (
        x.requires_grad_() for x in (torch.eye(6) + randn(6, 6) / 5, randn(6), randn(1, 6))
    )

    def solve(**options):
        parts = SUBPROBLEMS[name](M, lambda A: prox.LeastSquares(A, data))
        return dr.DRADMM(prox.Huber(1.0, delta=1.0), **parts, **options)(c)

    assert solve(unroll=1).subproblems["s"] == name
    leaves = [c, M] if name != "prox" else [c]
    leaves += [data] if "prox" not in name else []
    for backward in ("unrolled", "checkpoint"):
        assert_slope_of(lambda: solve(unroll=6, backward=backward).s, leaves, 1e-6, 1e-4)  # noqa: B023
    assert_slope_of(lambda: solve(rtol=1e-10).s, leaves, 1e-4, 1e-4)
    rough, tight = (torch.autograd.grad(solve(rtol=r).s.sin().sum(), leaves) for r in (None, 1e-10))
    assert max(errors(rough, tight)) < 0.05


def exact_nufft(trajectory, side):
    """The sum that defines it, as a function of the trajectory that autograd can follow."""
    places = torch.cartesian_prod(*[torch.arange(side) - side // 2] * 2).double()
    matrix = torch.exp(-2j * torch.pi * (trajectory @ places.T)) / side
    return ops.as_operator(lambda x: x.flatten(2) @ matrix.T, input_shape=(1, side, side))


@pytest.mark.parametrize("options", [{"rtol": 1e-8}, {"unroll": 2}])
def test_a_trajectorys_gradient_is_that_of_the_exact_sum(options):
    trajectory = (torch.rand(40, 2).double() - 0.5).requires_grad_()
    truth, found = randn(1, 1, 6, 6, dtype=torch.complex128), []
    for operator in (ops.NUFFT(trajectory, (6, 6)), exact_nufft(trajectory, 6)):
        x = layer_for(operator, WEIGHT, **options)(operator(truth))
        found += torch.autograd.grad((x - truth).abs().square().sum(), trajectory)
    assert errors(found[:1], found[1:])[0] < 1e-3  # the NUFFT itself is within 1e-4


@pytest.mark.parametrize("options", [{"rtol": 1e-9}, {"unroll": 2, "backward": "checkpoint"}])
@pytest.mark.parametrize("name", ["Radon", "FanBeam"])
def test_angles_given_for_a_call_get_their_gradient(name, options):
    operator, shape, dtype = operator_named(name, 6)
    angles = (torch.tensor(operator.angles).double() + 2).requires_grad_()
    b, layer = operator(torch.rand(shape, dtype=dtype)), layer_for(operator, WEIGHT, **options)
    assert_slope_of(lambda: layer(b, angles=angles), [angles], 1e-6, 1e-3)
