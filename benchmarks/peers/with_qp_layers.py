"""qpth and cvxpylayers, at their defaults, on min ½‖Fx‖² + qᵀx subject to Ax ≤ upper."""

import cvxpy as cp
from cvxpylayers.torch import CvxpyLayer
from qpth.qp import QPFunction


def by_qpth(F, q, A, upper):
    none = F.new_empty(0)
    return QPFunction(verbose=-1)(F.mT @ F, q, A, upper, none, none)


def cvxpy_layer(unknowns, rows):
    shapes = (2 * unknowns, unknowns), unknowns, (rows, unknowns), rows
    x, (F, q, A, upper) = cp.Variable(unknowns), map(cp.Parameter, shapes)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(F @ x) / 2 + q @ x), [A @ x <= upper])
    layer = CvxpyLayer(problem, [F, q, A, upper], [x])
    return lambda *tensors: layer(*tensors)[0]
