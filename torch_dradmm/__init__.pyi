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
from .recipes.pipeline.findings import RecipeSolution
from .recipes.sparse import sparse_recover
from .recipes.superresolution import superresolve
from .recipes.unknown_blur import estimate_psf
from .solver.dradmm import DRADMM
from .solver.schedules import Schedule
from .solver.solution import ConvergenceWarning, Solution

__version__: str
__all__ = [
    "DRADMM",
    "QP",
    "ConvergenceWarning",
    "Geometry",
    "LearnedDeblurrer",
    "ModelWarning",
    "RecipeSolution",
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
