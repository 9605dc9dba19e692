"""DR-ADMM for PyTorch: imaging and signal recovery with a checkable optimality certificate.

Names load on first use, so that the command line can answer `--help` without importing torch.
"""

from __future__ import annotations

import importlib as _importlib
import sys as _sys
import typing as _typing

from ._moved import FormerNames as _FormerNames

__version__ = "0.1.0"
_sys.meta_path.insert(0, _FormerNames())

if _typing.TYPE_CHECKING:
    from . import hpe, io, kernels, ops, prox
    from ._diagnostics import ModelWarning
    from .layer.reconstruction import Reconstruction
    from .ops.scanners.fan_beam import Geometry
    from .programmes.layer import QP
    from .recipes.ct import reconstruct_ct
    from .recipes.deblurring import deblur
    from .recipes.denoising import denoise
    from .recipes.inpainting import inpaint
    from .recipes.learned_deblurrer import LearnedDeblurrer
    from .recipes.mri import reconstruct_mri
    from .recipes.sparse import sparse_recover
    from .recipes.superresolution import superresolve
    from .recipes.unknown_blur import estimate_psf
    from .solver.dradmm import DRADMM
    from .solver.schedules import Schedule
    from .solver.solution import ConvergenceWarning, Solution

__all__ = [
    "DRADMM",
    "QP",
    "ConvergenceWarning",
    "Geometry",
    "LearnedDeblurrer",
    "ModelWarning",
    "Reconstruction",
    "Schedule",
    "Solution",
    "deblur",
    "denoise",
    "estimate_psf",
    "hpe",
    "inpaint",
    "io",
    "kernels",
    "ops",
    "prox",
    "reconstruct_ct",
    "reconstruct_mri",
    "sparse_recover",
    "superresolve",
]

_HOMES = {
    "DRADMM": "solver.dradmm",
    "ConvergenceWarning": "solver.solution",
    "Geometry": "ops.scanners.fan_beam",
    "LearnedDeblurrer": "recipes.learned_deblurrer",
    "ModelWarning": "_diagnostics",
    "QP": "programmes.layer",
    "Reconstruction": "layer.reconstruction",
    "Schedule": "solver.schedules",
    "Solution": "solver.solution",
    "deblur": "recipes.deblurring",
    "denoise": "recipes.denoising",
    "estimate_psf": "recipes.unknown_blur",
    "inpaint": "recipes.inpainting",
    "reconstruct_ct": "recipes.ct",
    "reconstruct_mri": "recipes.mri",
    "sparse_recover": "recipes.sparse",
    "superresolve": "recipes.superresolution",
}


def __getattr__(name: str) -> _typing.Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _importlib.import_module(f".{_HOMES.get(name, name)}", __name__)
    value = globals()[name] = getattr(module, name) if name in _HOMES else module
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
