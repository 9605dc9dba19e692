import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import torch_dradmm as dr
from tests.helpers import close, randn
from tests.solver.test_certificate import lasso, solver
from torch_dradmm import hpe, prox


def simplex_points(count, n):
    return (3 * randn(count, n)).softmax(1)


def affine(n=4, batch=2, strength=0.0):
    """A monotone F(z) = Mz + q, with its zeros and Lipschitz constant."""
    skew = randn(n, n)
    M, q = skew - skew.T + strength * torch.eye(n), randn(batch, n)
    return (
        (lambda z: z @ M.T + q),
        M,
        -torch.linalg.solve(M, q.T).T,
        torch.linalg.matrix_norm(M, 2).item(),
    )


@given(n=st.integers(2, 7), delta=st.floats(0.01, 1))
def test_distances_are_regular_bregman_distances(n, delta):
    root = randn(n, n - 1)
    generators = [
        (hpe.Euclidean(), lambda z: z.square().sum(1) / 2),
        (hpe.Quadratic(root @ root.T), lambda z: (z @ root).square().sum(1) / 2),
        (hpe.Entropy(n, delta), lambda z: ((z + delta / n) * (z + delta / n).log()).sum(1)),
    ]
    a, b = simplex_points(20, n).requires_grad_(), simplex_points(20, n)
    for distance, w in generators:
        (slope,) = torch.autograd.grad(w(a).sum(), a)
        close(distance.gradient(a), slope)
        close(distance(a, b), w(b) - w(a) - (slope * (b - a)).sum(1))
        size, change = distance.norm(a - b), distance.gradient(a) - distance.gradient(b)
        assert (distance(a, b) >= distance.m / 2 * size**2 - 1e-12).all()
        assert (distance.dual_norm(change) <= distance.M * size + 1e-7).all()
        assert ((change * (a - b)).sum(1) <= distance.dual_norm(change) * size + 1e-9).all()


def test_the_entropys_mirror_step_solves_its_subproblem():
    entropy, v = hpe.Entropy(6, 0.5), 3 * randn(5, 6)
    z = entropy.mirror(v)
    close(z.sum(1), 1)
    slack = entropy.gradient(z) - v
    assert (z == 0).any()
    close(z * (slack - slack.amin(1, keepdim=True)), 0)


@pytest.mark.parametrize("exact", [False, True])
def test_framework_1_decays_within_its_bounds(exact):
    F, M, _, L = affine(batch=1)
    eye, start, mu = torch.eye(4, dtype=torch.float64), randn(1, 4), 0.3
    resolvent = lambda v, t: torch.linalg.solve(eye + t * M, (v - t * F(0 * v)).T).T  # noqa: E731
    step = hpe.ProximalPoint(resolvent, 0.7) if exact else hpe.Extragradient(F, L)
    target = torch.linalg.solve(M + mu * eye, (mu * start - F(0 * start)).T).T
    d0 = step.distance(start, target).item()
    bounds, mean = hpe.Bounds(step, d0), hpe.Ergodic()
    for k, (trial, r) in enumerate(
        itertools.islice(hpe.iterates(step, start, mu, check=True), 40), 1
    ):
        close(r, F(trial.z_tilde) + mu * (trial.z_tilde - start))
        assert step.distance(trial.z, target) <= (1 - bounds.contraction(mu)) ** k * d0
        assert r.norm() <= bounds.pointwise(k, mu)[0]
        if k > 5:
            mean.add(trial.z_tilde, r, trial.epsilon, trial.stepsize)
            _, r_mean, epsilon = mean.triple()
            assert r_mean.norm() <= bounds.ergodic(k, mu, 5)[0]
            assert -1e-12 <= epsilon <= bounds.ergodic(k, mu, 5)[1]


def test_the_ergodic_triple_is_the_papers():
    z, r, epsilon, weights = (
        randn(6, 1, 3),
        randn(6, 1, 3),
        torch.rand(6, 1).double(),
        torch.rand(6, 1).double(),
    )
    mean = hpe.Ergodic()
    for index, row in enumerate(zip(z, r, epsilon, weights, strict=True)):
        mean.add(*row)
        mean.reset(torch.tensor([index == 1]))
    z, r, epsilon, shares = z[2:, 0], r[2:, 0], epsilon[2:, 0], weights[2:, 0] / weights[2:].sum()
    expected = shares @ z, shares @ r, shares @ (epsilon + (r * (z - shares @ z)).sum(1))
    for found, value in zip(mean.triple(), expected, strict=True):
        close(found[0], value)


def test_frameworks_2_and_3_keep_their_iteration_bounds():
    F, _, zero, L = affine(batch=1)
    step, start = hpe.Extragradient(F, L), randn(1, 4)
    bounds = hpe.Bounds(step, step.distance(start, zero).item())
    static = hpe.solve_static(step, start, tol=0.01, bound=bounds.safe_bound(), check=True)
    dynamic = hpe.solve(step, start, tol=0.01, schedule="paper", check=True)
    assert static.iterations <= bounds.static_iterations(0.01, bounds.safe_bound())
    assert dynamic.iterations <= bounds.dynamic_iterations(0.01)
    assert F(static.z).norm() <= 0.01 >= F(dynamic.z).norm()
    with pytest.warns(dr.ConvergenceWarning, match="Raise bound"):
        assert not hpe.solve_static(step, start, tol=0.01, bound=0.01).converged


@pytest.mark.parametrize("schedule", ["paper", "adaptive", "none"])
@pytest.mark.parametrize("ergodic", [False, True])
@pytest.mark.parametrize("known", [False, True])
def test_a_variational_inequality_is_certified(schedule, ergodic, known):
    (F, _, _, L), tol = affine(strength=0.5), 0.1 if ergodic else 1e-3
    options = {
        "tol": tol,
        "schedule": schedule,
        "ergodic": ergodic,
        "check": True,
        "lipschitz": L if known else None,
    }
    result = hpe.solve_variational_inequality(F, 5 * randn(2, 4), prox.Box(-0.3, 0.3), **options)
    assert result.converged.all()
    assert (result.r.norm(dim=1) <= tol).all()
    for _ in range(50):  # r ∈ T^[ε](z) against points of T's graph
        u = randn(2, 4).clamp(-0.3, 0.3)
        assert (((result.r - F(u)) * (result.z - u)).sum(1) >= -result.epsilon - 1e-12).all()


def test_a_saddle_point_matches_its_linear_system():
    A, b = randn(3, 2), randn(2, 3)

    def function(x, y):
        return x.square().sum(1) / 2 + ((x @ A.T - b) * y).sum(1) - y.square().sum(1) / 2

    x, y, _ = hpe.solve_saddle_point(function, randn(2, 2), randn(2, 3), tol=1e-8)
    close(x, torch.linalg.solve(torch.eye(2) + A.T @ A, A.T @ b.T).T, 1e-7)
    close(y, x @ A.T - b, 1e-7)


def test_mirror_prox_with_the_entropy():
    A, uniform = randn(3, 3), torch.full((1, 3), 1 / 3, dtype=torch.float64)
    x, y, _ = hpe.solve_saddle_point(
        lambda x, y: (x @ A * y).sum(1),
        uniform,
        uniform,
        hpe.Entropy(3),
        hpe.Entropy(3),
        tol=1e-3,
        check=True,
    )
    assert (x @ A).max() - (y @ A.T).min() < 5e-3


@pytest.mark.parametrize("theta", [0.3, 0.8, 1.0, 1.3, 1.6])
@pytest.mark.parametrize("general", [False, True])
def test_dr_admm_is_an_instance(theta, general):
    p, options = lasso(square=not general), {"H": 0.4 * general, "beta": 0.8, "theta": theta}
    optimum, plain = solver(p, **options, tol=1e-8)(p.c), hpe.ADMMStep(solver(p, **options), p.c)
    d0 = plain.distance(plain.join(), plain.join(optimum.s, optimum.y, optimum.x)).item()
    step = hpe.ADMMStep(solver(p, **options), p.c, d0)
    assert theta >= 1 or step.sigma == theta + (theta - 1) ** 2
    result = hpe.solve(step, step.join(), tol=0.5, schedule="paper", check=True)
    own = solver(p, **options, tol=0.5, schedule="paper")(p.c)
    assert result.iterations == own.iterations <= hpe.Bounds(step, d0).dynamic_iterations(0.5)
    close(result.residual, own.residual, 1e-8)
    close(result.z, step.join(own.s, own.y, own.x), 1e-8)

    trials = [
        trial
        for trial, _ in itertools.islice(hpe.iterates(step, step.join(), 0.5, check=True), 150)
    ]
    target, rate = trials[-1].z, 1 - hpe.Bounds(step, d0).contraction(0.5)
    first = step.distance(step.join(), target) + step.eta
    assert all(
        step.distance(t.z, target) + t.eta <= rate**k * first for k, t in enumerate(trials[:20], 1)
    )


def test_plain_admm_with_the_ergodic_rule():
    p = lasso()
    step = hpe.ADMMStep(solver(p, beta=1.0, theta=1.0), p.c)
    result = hpe.solve(step, step.join(), tol=0.02, schedule="none", ergodic=True, check=True)
    s, y, x = step.split(result.z)
    close(step.split(result.r)[2], y @ p.C.T + s @ p.D.T - p.c)
    close((s @ p.A.T - p.b) @ p.A, x @ p.D)
    assert 0 < result.epsilon <= 0.02


def test_wrong_steps_are_caught():
    F, _, _, L = affine()
    with pytest.raises(hpe.ErrorConditionViolated):
        hpe.solve(hpe.Extragradient(F, L / 5), randn(2, 4), tol=1e-3, check=True)
    p = lasso()
    boastful = hpe.ADMMStep(solver(p, beta=1.0, theta=0.5), p.c)
    boastful.sigma = 0.1
    with pytest.raises(hpe.ErrorConditionViolated):
        hpe.solve(boastful, boastful.join(), tol=1e-3, check=True)


@pytest.mark.parametrize(
    ("shape", "scale", "offset"),
    [((1, 1), 1, 0), ((1, 4), 1, 0), ((5, 8), 1, 50), ((20, 12), 1e3, 0), ((3, 3), 0, 2)],
)
def test_a_matrix_game_agrees_with_linprog(shape, scale, offset):
    (m, n), payoff = shape, scale * np.random.default_rng(0).normal(size=shape) + offset
    bounds = [(0, None)] * m + [(None, None)]
    best = optimize.linprog(
        [0] * m + [1], np.c_[payoff.T, -np.ones(n)], np.zeros(n), [[1] * m + [0]], [1], bounds
    )
    game = hpe.solve_matrix_game(payoff, tol=1e-6)
    row, column = game.row.numpy(), game.column.numpy()
    close([row.sum(), column.sum()], 1)
    assert min(row.min(), column.min()) >= 0
    close(game.gap, (row @ payoff).max() - (payoff @ column).min(), 1e-9)
    assert game.gap <= 1e-6
    close(game.value, best.fun, 1e-6)


def test_games_in_a_batch_are_independent():
    payoffs = randn(3, 4, 5)
    games = hpe.solve_matrix_game(payoffs, tol=1e-5)
    close(games.row[1], hpe.solve_matrix_game(payoffs[1], tol=1e-5).row, 1e-9)
    with pytest.warns(dr.ConvergenceWarning):
        assert not hpe.solve_matrix_game(payoffs, max_iter=3).converged.all()


def test_a_step_below_rounding_is_no_certificate():
    A, star = 10 * torch.randn(20, 5), 10 * torch.randn(1, 5)
    with pytest.warns(dr.ConvergenceWarning, match="float64"):
        result = hpe.solve_variational_inequality(lambda z: (z - star) @ A.T @ A, torch.zeros(1, 5))
    A = A.double()
    assert result.residual >= ((result.z - star).double() @ A.T @ A).norm() / 2
    assert result.iterations < 3000


def test_a_kink_is_named():
    def force(z):
        return torch.stack([(z[:, 0] - 1).sign(), z[:, 1] - 5], 1)

    with pytest.warns(dr.ConvergenceWarning, match="collapsed"):
        result = hpe.solve_variational_inequality(force, torch.tensor([[0.9, 0.1]]).double())
    assert not result.converged
