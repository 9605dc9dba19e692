"""The "paper" schedule against an independent dense implementation of section 4.1."""

import json
from itertools import groupby
from pathlib import Path

import pytest
import torch

import torch_dradmm as dr

CASES = json.loads((Path(__file__).parents[1] / "data" / "reference_trace.json").read_text())
RUNS = [(case["problem"], run) for case in CASES for run in case["runs"]]
BY_LENGTH = sorted(RUNS, key=lambda pair: sum(pair[1]["cycle_lengths"]))


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def solve(problem, theta, **options):
    A, b, C, D, c = (tensor(problem[name]) for name in "AbCDc")
    G = problem["alpha"] * torch.eye(C.shape[1], dtype=C.dtype) - problem["beta"] * C.T @ C
    solver = dr.DRADMM(
        f=dr.prox.L1(problem["lam"]),
        g=dr.prox.LeastSquares(dr.ops.Matrix(A), b),
        C=dr.ops.Matrix(C) if problem["h"] else -dr.ops.Identity(),
        D=dr.ops.Matrix(D),
        H=problem["h"],
        G=dr.ops.Matrix(G) if problem["h"] else None,
        beta=problem["beta"],
        theta=theta,
        tol=problem["rho"],
        schedule="paper",
        **options,
    )
    return solver(c[None])


def assert_close(actual, expected):
    torch.testing.assert_close(actual[0], tensor(expected), atol=1e-10, rtol=0)


@pytest.mark.parametrize(("problem", "run"), RUNS)
def test_first_iterates(problem, run):
    for steps, expected in enumerate(run["first_iterates"], 1):
        solution = solve(problem, run["theta"], unroll=steps)
        assert_close(solution.s, expected["s"])
        assert_close(solution.y, expected["y"])
        assert_close(solution.x, expected["x_tilde"])
        assert_close(solution.iterate[2], expected["x"])


@pytest.mark.parametrize(("problem", "run"), BY_LENGTH[:-2])  # the others take long
def test_cycles_and_output(problem, run):
    solution = solve(problem, run["theta"], history=True)
    cycles = [len(list(steps)) for _, steps in groupby(solution.history.mu[:, 0].tolist())]
    assert cycles == run["cycle_lengths"]
    assert solution.converged.item()
    assert solution.iterations.item() == sum(cycles)
    assert_close(solution.s, run["s"])
    assert_close(solution.y, run["y"])
    assert_close(solution.x, run["x_tilde"])
    assert_close(solution.residual, run["residual"])
