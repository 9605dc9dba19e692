"""Functions with a prox: priors, fidelities and constraints."""

from .adapters import as_prior
from .analysis import TV, Analysis, HuberTV, WaveletL1
from .base import Prox
from .constraints import Box, L2Ball, NonNegative, Simplex
from .denoiser import Denoiser
from .fidelities import Equality, LeastSquares, Poisson
from .norms import L1, L21, ElasticNet, GroupL1, Huber, NuclearNorm
from .quadratic import Linear, Quadratic
from .robust import RobustLeastSquares
from .tgv import TGV

__all__ = [
    "L1",
    "L21",
    "TGV",
    "TV",
    "Analysis",
    "Box",
    "Denoiser",
    "ElasticNet",
    "Equality",
    "GroupL1",
    "Huber",
    "HuberTV",
    "L2Ball",
    "LeastSquares",
    "Linear",
    "NonNegative",
    "NuclearNorm",
    "Poisson",
    "Prox",
    "Quadratic",
    "RobustLeastSquares",
    "Simplex",
    "WaveletL1",
    "as_prior",
]
