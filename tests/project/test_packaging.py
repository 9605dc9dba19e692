"""The package as users install and import it."""

import ast
import inspect
import shutil
import site
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import torch_dradmm as dr
from tests.helpers import close, photograph, photographed, run

pytestmark = pytest.mark.host
ROOT = Path(__file__).parents[2]
SCRIPT = """
import sys, torch_dradmm
from torch_dradmm.cli.main import main
assert torch_dradmm.__file__.startswith(sys.argv[1]), torch_dradmm.__file__
for prior in ("tv", "learned"):
    assert main(["deblur", "a.npy", "--psf", "disk:2", "--prior", prior, "-o", prior + ".npy"]) == 0
assert main(["deblur", "a.npy", "-o", "blind.npy"]) == 0
"""


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_deblurs(tmp_path, route):
    source, pip = tmp_path / "source", [sys.executable, "-m", "pip", "--quiet"]
    for name in ("torch_dradmm", "weights"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    if route == "wheel":
        run(*pip, "wheel", *offline, "-w", tmp_path, source)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Snapshot"]):
            run(*git, *command)
        requirement = f"git+{source.as_uri()}"
    target = tmp_path / "site"
    run(*pip, "install", *offline, "--no-compile", "--target", target, requirement)
    shutil.rmtree(source)
    assert (target / "torch_dradmm" / "py.typed").exists()
    assert (target / "bin" / "dradmm").exists()
    image = photographed(photograph(36), dr.kernels.disk(2), 0.01)[0].astype("float32")
    np.save(tmp_path / "a.npy", image)
    # -S leaves out the .pth file that points at the checkout.
    paths = f"import sys; sys.path[:0] = {[str(target), *site.getsitepackages()]}"
    run(sys.executable, "-S", "-c", paths + SCRIPT, target, cwd=tmp_path)
    for prior in ("tv", "learned"):
        close(
            np.load(tmp_path / f"{prior}.npy"),
            dr.deblur(image, dr.kernels.disk(2), prior=prior),
            1e-4,
        )


def test_deblurring_imports_nothing_heavy():
    script = "import sys, torch, torch_dradmm as dr\n"
    script += "dr.deblur(torch.rand(8, 8), torch.ones(2, 2)); print(*sys.modules)"
    heavy = {
        "scipy",
        "skimage",
        "torchvision",
        "matplotlib",
        "safetensors",
        "torch._dynamo",
        "sympy",
    }
    assert not heavy & set(run(sys.executable, "-c", script).split())


PUBLIC = {
    dr: "ConvergenceWarning DRADMM Geometry LearnedDeblurrer ModelWarning QP RecipeSolution "
    "Reconstruction "
    "Schedule Solution deblur denoise estimate_psf hpe inpaint io kernels ops prox reconstruct_ct "
    "reconstruct_mri sparse_recover superresolve",
    dr.kernels: "disk gaussian motion widefield",
    dr.io: "Picture read read_psf write",
    dr.ops: "Blur ConeBeam Conv Crop DCT Difference Downsample FFT FanBeam Gradient Identity "
    "LinearOperator Mask MaskedFourier Matrix NUFFT Radon STFT Stack VaryingBlur "
    "Wavelet as_operator check_adjoint",
    dr.prox: "Analysis Box Denoiser ElasticNet Equality GroupL1 Huber HuberTV L1 L21 L2Ball "
    "LeastSquares Linear NonNegative "
    "NuclearNorm Poisson Prox Quadratic RobustLeastSquares Simplex TGV TV WaveletL1 as_prior",
    dr.hpe: "ADMMStep Bounds Distance Entropy Ergodic ErrorConditionViolated Euclidean "
    "Extragradient Product "
    "ProximalPoint Quadratic Result Step Trial iterates solve solve_matrix_game solve_saddle_point "
    "solve_static solve_variational_inequality",
}


@pytest.mark.parametrize("module", PUBLIC, ids=lambda module: module.__name__)
def test_the_public_names_are_the_promised_ones_and_have_examples(module):
    assert sorted(module.__all__) == PUBLIC[module].split()
    for name in module.__all__:
        value = getattr(module, name)
        assert inspect.ismodule(value) or ">>>" in value.__doc__, name


def test_no_two_classes_share_a_name():
    """`prox.Quadratic` and `hpe.Quadratic` do, and both are public."""
    sources = [path.read_text() for path in (ROOT / "torch_dradmm").rglob("*.py")]
    names = [n.name for s in sources for n in ast.parse(s).body if isinstance(n, ast.ClassDef)]
    assert [name for name, count in Counter(names).items() if count > 1] == ["Quadratic"]
