"""The layer as an `nn.Module` in a user's network."""

import copy
import pickle
from pathlib import Path

import pytest
import torch
from torch import nn

import torch_dradmm as dr
from tests.helpers import TORCHRUN, close, run
from torch_dradmm import ops, prox

MODES = [{}, {"unroll": 4, "learn": ("beta", "theta", "mu")}]


def make_layer(sigma=1.0, weight=0.02, **options):
    kernel = nn.Parameter(dr.kernels.gaussian(sigma)[1:-1, 1:-1].clone())
    return dr.Reconstruction(
        ops.Blur(kernel), prox.TV(nn.Parameter(torch.tensor(weight))), **options
    )


def batch():
    return torch.rand(4, 1, 12, 12, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("options", MODES)
def test_optimiser_steps_use_the_new_kernel(options):
    layer = make_layer(**options)
    optimiser, results = torch.optim.Adam(layer.operator.parameters(), 1e-2), []
    for _ in range(3):
        results.append(layer(batch()))
        fresh = dr.Reconstruction(
            ops.Blur(layer.operator.kernel.detach().clone()), prox.TV(0.02), **options
        )
        close(results[-1], fresh(batch()), 1e-4)
        optimiser.zero_grad()
        results[-1].square().sum().backward()
        optimiser.step()
    assert (results[1] - results[0]).abs().max() > 1e-2
    assert (results[2] - results[1]).abs().max() > 1e-2


@pytest.mark.parametrize("options", MODES)
def test_copies_give_the_same_result(options, device):
    layer, b = make_layer(**options).to(device), batch().to(device)
    expected = layer(b)
    loaded = make_layer(0.9, 0.5, **options).to(device)
    loaded.load_state_dict(layer.state_dict())
    for other in (loaded, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        close(other(b), expected, 1e-6)
    with torch.inference_mode():
        close(layer(b), expected, 1e-4)
    result = layer.double()(b.double())
    assert result.dtype == torch.float64
    close(result, expected, 1e-2)


def test_state_dict_keys_are_a_stored_format():
    priors = [prox.TV(0.1), prox.Box(0, 1)]
    layer = dr.Reconstruction(
        ops.Crop(1) @ ops.Blur(torch.ones(3, 3)), priors, beta=1.0, unroll=2, learn=["mu"]
    )
    assert list(layer.state_dict()) == [
        "operator.inner.kernel",
        "priors.0.weight",
        "priors.1.lower",
        "priors.1.upper",
        "fidelity.weight",
        "options.beta",
        "options.per_step.mu",
    ]


def test_a_module_as_operator_under_inference_mode():
    layer = dr.Reconstruction(nn.Conv2d(1, 2, 3, padding=1, bias=False), prox.L1(0.01))
    b = torch.rand(1, 2, 5, 5)
    with torch.inference_mode():
        first = layer(b)
    close(first, pickle.loads(pickle.dumps(layer))(b), 1e-6)


@pytest.mark.unrouted
@pytest.mark.parametrize("options", MODES)
def test_autocast_keeps_the_solver_in_float32(options):
    layer, front = make_layer(**options), nn.Conv2d(1, 2, 3, padding=1)
    with torch.autocast("cpu", torch.bfloat16):
        b, weight = front(batch()).sigmoid().split(1, 1)
        result = layer(b, weight=0.002 * weight)
    assert (b.dtype, result.dtype) == (torch.bfloat16, torch.float32)
    close(result, layer(b.float(), weight=(0.002 * weight).float()), 1e-6)
    result.square().sum().backward()
    assert front.weight.grad.abs().min() > 1e-5


def test_distributed_data_parallel_gives_the_single_process_gradient(tmp_path):
    run(
        *TORCHRUN,
        "-m",
        "tests.layer.ddp_worker",
        tmp_path / "gradients.pt",
        cwd=Path(__file__).parents[2],
    )
    for options, shared in zip(MODES, torch.load(tmp_path / "gradients.pt"), strict=True):
        layer = make_layer(**options).double()
        layer(batch().double()).square().mean().backward()
        for parameter, gradient in zip(layer.parameters(), shared, strict=True):
            close(gradient, parameter.grad, 1e-8)
