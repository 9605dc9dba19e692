"""`QP`: how often it is right, and both passes of a batch beside qpth and cvxpylayers."""

import warnings

import numpy as np
import torch

import torch_dradmm as dr

from . import random_programmes
from .common import arguments, table, timed
from .peers import with_qp_layers

COUNT, BATCH, UNKNOWNS, ROWS = 100, 128, 40, 40


def reliability(kind):
    right, false, steps = 0, 0, []
    for seed in range(1000, 1000 + COUNT):
        programme, answer = random_programmes.draw(seed, kind)
        with warnings.catch_warnings(action="ignore", category=dr.ConvergenceWarning):
            solution = dr.QP().solve(*programme)
        (status,), x = solution.status, solution.s[0].numpy()
        if isinstance(answer, str):
            is_right = status == answer
        else:
            is_right = (
                status == "converged" and random_programmes.error(x, programme, answer) < 1e-5
            )
        right, false = right + is_right, false + (not is_right and status != "max_iter")
        steps.append(solution.iterations.item())
    return kind, right, false, f"{np.median(steps):.0f}"


def exact_gradients(F, q, A, upper, x, probe):
    """From each sample's KKT system, on the rows that are active at `x`."""
    loss = 0
    for i, active in enumerate((A @ x[..., None])[..., 0] > upper - 1e-7):
        rows, zeros = A[i, active], A.new_zeros(active.sum(), active.sum())
        system = torch.cat([torch.cat([F[i].T @ F[i], rows.T], 1), torch.cat([rows, zeros], 1)])
        loss += (
            torch.linalg.solve(system, torch.cat([-q[i], upper[i, active]]))[:UNKNOWNS] @ probe[i]
        )
    return torch.autograd.grad(loss, (F, q, A, upper))


def speeds(device):
    """Minimise ½‖Fx‖² + qᵀx subject to Ax ≤ upper, each sample with its own four tensors."""
    torch.manual_seed(0)
    shapes = (2 * UNKNOWNS, UNKNOWNS), (UNKNOWNS,), (ROWS, UNKNOWNS), (ROWS,), (UNKNOWNS,)
    F, q, A, upper, probe = (
        torch.randn(BATCH, *shape).to(device, torch.float64) for shape in shapes
    )
    leaves = [x.requires_grad_() for x in (F / UNKNOWNS**0.5, q, A, upper.abs())]
    layers = {
        "torch-dradmm": lambda F, q, A, upper: dr.QP()(F.mT @ F, q, A, None, upper),
        "qpth": with_qp_layers.by_qpth,
        "cvxpylayers": with_qp_layers.cvxpy_layer(UNKNOWNS, ROWS),
    }
    exact = exact_gradients(*leaves, layers["torch-dradmm"](*leaves).detach(), probe)
    for name, layer in layers.items():
        found, seconds = timed(
            lambda layer=layer: torch.autograd.grad((layer(*leaves) * probe).sum(), leaves), 5
        )
        error = max((a - b).norm() / b.norm() for a, b in zip(found, exact, strict=True))
        yield name, f"{1e3 * seconds:.0f}", f"{error:.0e}"


if __name__ == "__main__":
    device = arguments(__doc__).device
    table("qp_layers", ("layer", "both passes, ms", "error of the gradients"), speeds(device))
    header = "programmes", f"right, of {COUNT}", "false verdicts", "steps"
    table("programmes", header, map(reliability, random_programmes.KINDS))
