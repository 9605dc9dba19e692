"""Random quadratic programmes whose answer is known by construction, and some that have none."""

import numpy as np

KINDS = ("regular", "linear", "low rank", "degenerate", "badly scaled", "infeasible", "unbounded")


def draw(seed, kind):
    """(P, q, A, lower, upper), and the optimal cost or the status that is due."""
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 60)
    m = rng.integers(n // 2 + 1, 3 * n)
    rank = {"regular": n, "linear": 0}.get(kind, rng.integers(n))
    F = rng.normal(size=(rank, n))
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < rng.uniform(0.2, 1))
    x, ray = rng.normal(size=(2, n))
    # For each row: at its lower bound, slack, at its upper bound, or an equality
    side = rng.choice([-1, 0, 1, 2], m, p=[0.2, 0.5, 0.2, 0.1])
    if kind == "degenerate":
        A[m // 2 :] = A[: m - m // 2] * rng.choice([1, 2])
    if kind == "unbounded":
        ray /= np.linalg.norm(ray)
        F, A = (M - np.outer(M @ ray, ray) for M in (F, A))
    y = np.where(side == 2, rng.normal(size=m), side * rng.random(m))
    y *= rng.random(m) < (0.7 if kind == "degenerate" else 1)
    below, above = np.where(rng.random((2, m)) < 0.4, np.inf, rng.random((2, m)))
    lower = A @ x - np.where(np.isin(side, (-1, 2)), 0, below)
    upper = A @ x + np.where(side > 0, 0, above)
    P = F.T @ F
    q = -P @ x - A.T @ y
    answer = x @ P @ x / 2 + q @ x
    if kind == "unbounded":
        q, answer = q - 10 ** rng.uniform(-2, 0) * ray, kind
    if kind == "infeasible":  # a row that contradicts the sum of two others
        upper[:2], margin = np.maximum(A[:2] @ x, lower[:2]), 10 ** rng.uniform(-3, 0)
        lower, upper = np.append(lower, upper[:2].sum() + margin), np.append(upper, np.inf)
        A, answer = np.vstack([A, A[:2].sum(0)]), kind
    if kind == "badly scaled":
        columns, rows, cost = (10 ** rng.uniform(-4, 4, size) for size in (n, m, None))
        P, q, answer = cost * P * np.outer(columns, columns), cost * q * columns, cost * answer
        A, lower, upper = A * np.outer(rows, columns), lower * rows, upper * rows
    return (P, q, A, lower, upper), answer


def error(x, programme, optimum):
    """The larger of the cost's relative error and the worst row's relative violation."""
    P, q, A, lower, upper = programme
    size = abs(A) @ abs(x) + 1e-300
    violation = (np.maximum(lower - A @ x, A @ x - upper) / size).max()
    return max(abs(x @ P @ x / 2 + q @ x - optimum) / (abs(q) @ abs(x) + 1e-300), violation)
