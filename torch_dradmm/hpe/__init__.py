"""The paper's NE-HPE frameworks, for any monotone inclusion 0 ∈ T(z) on batches `(N, n)`."""

from .admm import ADMMStep
from .bounds import Bounds
from .distances import Distance, Entropy, Euclidean, Product, Quadratic
from .ergodic import Ergodic
from .frameworks import Result, iterates, solve, solve_static
from .games import solve_matrix_game
from .problems import solve_saddle_point, solve_variational_inequality
from .steps import ErrorConditionViolated, Extragradient, ProximalPoint, Step, Trial

__all__ = [
    "ADMMStep",
    "Bounds",
    "Distance",
    "Entropy",
    "Ergodic",
    "ErrorConditionViolated",
    "Euclidean",
    "Extragradient",
    "Product",
    "ProximalPoint",
    "Quadratic",
    "Result",
    "Step",
    "Trial",
    "iterates",
    "solve",
    "solve_matrix_game",
    "solve_saddle_point",
    "solve_static",
    "solve_variational_inequality",
]
