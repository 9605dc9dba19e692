"""TF32, deterministic algorithms and MPS, by watching the operations that a solve asks for."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_dradmm as dr
from tests.helpers import photograph
from torch_dradmm import _precision, ops, prox
from torch_dradmm.ops import space

pytestmark = pytest.mark.unrouted


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.dtypes, self.precisions = set(), set(), set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.names.add(function.__name__)
        self.dtypes |= {x.dtype for x in tree_leaves(result) if torch.is_tensor(x) and x.ndim}
        if function.__name__ == "mm.default":
            self.precisions.add(torch.backends.cuda.matmul.fp32_precision)
        return result


@pytest.fixture
def _restored_precision():
    yield
    torch.set_float32_matmul_precision("highest")
    torch.backends.cuda.matmul.fp32_precision = "none"
    torch.backends.mkldnn.matmul.fp32_precision = "none"


@pytest.mark.usefixtures("_restored_precision")
@pytest.mark.parametrize("older", [False, True])
def test_a_solve_turns_tf32_off_and_back_on(older):
    if older:
        torch.set_float32_matmul_precision("high")
    else:
        torch.backends.cuda.matmul.fp32_precision = "tf32"
    A, seen = torch.randn(5, 4), []

    def ridge(v, step):
        seen.append(torch.backends.cudnn.conv.fp32_precision)
        return v / (1 + step)

    with Operations() as watcher:
        dr.Reconstruction(A, ridge)(torch.randn(2, 5))
    assert watcher.precisions == {"ieee"}
    assert "tf32" not in seen
    with pytest.raises(ZeroDivisionError):
        dr.Reconstruction(A, lambda v, step: 1 / 0)(torch.randn(2, 5))
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"
    assert torch.backends.cudnn.allow_tf32
    assert not older or torch.get_float32_matmul_precision() == "high"


def run_recipes():
    b, kernel = torch.tensor(photograph(80)).float().clamp(max=0.7), dr.kernels.disk(2)
    known = torch.rand(80, 80) < 0.7
    for noise in (None, "poisson", "impulse"):
        dr.deblur(b, kernel, noise=noise, unroll=2)
    dr.denoise(b, unroll=2), dr.superresolve(b, 2, unroll=2), dr.inpaint(b, known, unroll=2)
    dr.reconstruct_mri(b + 1j, unroll=2), dr.reconstruct_ct(b[:16, :9], unroll=2)


def test_the_recipes_use_nothing_that_cuda_cannot_do_deterministically():
    with Operations() as watcher:
        run_recipes()
    refused = {"median", "nanmedian", "kthvalue", "mode", "cumsum", "histc", "bincount", "put_"}
    assert "sort" in {name.split(".")[0] for name in watcher.names}
    assert not refused & {name.split(".")[0] for name in watcher.names}


def test_a_device_without_float64_needs_it_only_for_dense_matrices(monkeypatch):
    b, kernel = torch.rand(1, 1, 12, 12, requires_grad=True), dr.kernels.disk(1)
    layer = dr.Reconstruction(lambda x: x + x.roll(1, 2) / 2, prox.TV(0.1))
    for module in (_precision, space):
        monkeypatch.setattr(module, "has_float64", lambda device: False)
    with Operations() as watcher:
        (layer(b) + dr.deblur(b, kernel, weight=torch.tensor(0.1))).sum().backward()
    assert not watcher.dtypes & {torch.float64, torch.complex128}
    with pytest.raises(ValueError, match=r"needs float64.*Solve on the CPU"):
        dr.Reconstruction(ops.Matrix(torch.eye(3)), prox.L1())(torch.ones(1, 3))


def test_python_numbers_can_move_to_a_device_without_float64():
    def move(x):
        if x.dtype == torch.float64:
            raise TypeError("no float64")
        return x

    layer = dr.Reconstruction(ops.Identity(), prox.TV(0.1), beta=1.0)._apply(move)
    assert {x.dtype for x in layer.buffers()} == {torch.float32}
