"""What a type checker, and a caller who misspells a keyword, are told."""

import inspect
import typing
from pathlib import Path

import numpy as np
import pytest
from mypy import api

import torch_dradmm as dr
from torch_dradmm.solver.options import Options, SolverOptions

pytestmark = pytest.mark.host
ROOT = Path(__file__).parents[2]
RECIPES = "deblur denoise inpaint superresolve reconstruct_ct reconstruct_mri sparse_recover"
# The project warns of unused ignores, so each marked line must be an error, and no other.
PROGRAM = """
from pathlib import Path
from typing import Any, assert_type
import numpy as np
import torch
import torch_dradmm as dr

def use(array: np.ndarray[Any, Any], tensor: torch.Tensor) -> None:
    assert_type(dr.deblur(tensor, dr.kernels.disk(2), prior="learned", tile=512), torch.Tensor)
    assert_type(dr.denoise(array, noise="poisson", rtol=1e-3), np.ndarray[Any, Any])
    both = dr.reconstruct_ct(tensor, center="auto", return_solution=True)
    assert_type(both, tuple[torch.Tensor, dr.RecipeSolution])
    dr.inpaint(array, array > 0, prior=Path("mine.safetensors"))
    dr.Reconstruction(dr.ops.Identity(), dr.prox.TV(0.1), unroll=5, learn=("beta",))
    dr.deblur(tensor, prior="lerned")  # type: ignore
    dr.reconstruct_ct(array, tile=64)  # type: ignore
    dr.denoise(array, boundary="wrap")  # type: ignore
    dr.DRADMM(None, None, schedule="fast")  # type: ignore[arg-type]
"""


def test_a_users_program_is_checked(tmp_path, monkeypatch):
    (tmp_path / "program.py").write_text(PROGRAM)
    monkeypatch.chdir(ROOT)  # for the package, and the cache
    report, _, status = api.run([str(tmp_path / "program.py")])
    assert status == 0, report


def test_the_typed_options_are_the_real_ones():
    real = inspect.signature(Options).parameters.values()
    assert [p.name for p in real if p.kind is p.KEYWORD_ONLY] == list(SolverOptions.__annotations__)


@pytest.mark.parametrize("name", RECIPES.split())
def test_the_typed_keywords_are_the_real_ones(name):
    recipe = getattr(dr, name)
    real = {
        p.name for p in inspect.signature(recipe).parameters.values() if p.kind is p.KEYWORD_ONLY
    }
    for overload in typing.get_overloads(recipe):
        (keywords,) = typing.get_args(typing.get_type_hints(overload)["keywords"])
        typed = keywords.__annotations__.keys() - SolverOptions.__annotations__.keys()
        assert typed == real - {"return_solution"}
    with pytest.raises(TypeError, match=rf"^{name}\(\) has no keyword 'wieght'.* 'weight'"):
        recipe(*[np.ones((4, 4))] * (1 + (name != "denoise")), wieght=1)


def test_a_modules_unknown_keyword_names_the_module():
    with pytest.raises(
        TypeError, match=r"^Reconstruction\(\) has no keyword 'maxiter'.* 'max_iter'"
    ):
        dr.Reconstruction(dr.ops.Identity(), dr.prox.L1(), maxiter=3)
