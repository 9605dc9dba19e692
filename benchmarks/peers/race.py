"""Time to an objective gap, for any solver. It needs only NumPy and SciPy, like SCICO's process."""

import time
from dataclasses import dataclass

import numpy as np
from scipy import fft

GAP = 1e-4


@dataclass
class Task:
    """Periodic TV deblurring of the planes `b`, `(count, H, W)`, each on its own."""

    b: np.ndarray
    kernel: np.ndarray
    weight: float
    optimum: float = np.nan
    neumann: bool = False

    def padded_kernel(self):
        """The kernel on the image's grid, with its centre at the origin."""
        padded = np.zeros(self.b.shape[1:], self.kernel.dtype)
        padded[: self.kernel.shape[0], : self.kernel.shape[1]] = self.kernel
        return np.roll(padded, [-(size // 2) for size in self.kernel.shape], (0, 1))

    def objective(self, x):
        x = np.asarray(x, float).reshape(self.b.shape)
        spectrum = fft.rfft2(x, workers=-1) * fft.rfft2(self.padded_kernel().astype(float))
        misfit = fft.irfft2(spectrum, x.shape[1:], workers=-1) - self.b
        edge = [-1 if self.neumann else 0]
        down, across = (np.diff(x, axis=axis, append=x.take(edge, axis)) for axis in (1, 2))
        return 0.5 * np.sum(misfit**2) + self.weight * np.sqrt(down**2 + across**2).sum()

    def gap(self, x):
        return self.objective(x) / self.optimum - 1


def gaps_until_close(task, steps, limit):
    """The gap after each step, up to the first one within `GAP`. `steps` yields getters of x."""
    gaps = []
    for current in steps:
        gaps.append(task.gap(current()))
        if gaps[-1] <= GAP or len(gaps) >= limit:
            break
    return gaps


def race(task, solver, penalties, repeats, limit=600):
    """Sweep the penalties, then time the best one from scratch, with no objective in the loop."""
    best, curve = None, None
    for penalty in penalties:
        gaps = gaps_until_close(task, solver(task, penalty), limit if curve is None else len(curve))
        if curve is None or (len(gaps), gaps[-1]) < (len(curve), curve[-1]):
            best, curve = penalty, gaps
    runs = []
    for _ in range(repeats):
        start, times = time.perf_counter(), []
        for current in solver(task, best):
            if len(times) + 1 == len(curve):
                np.asarray(current())  # waits for a solver that runs asynchronously
            times.append(time.perf_counter() - start)
            if len(times) == len(curve):
                break
        runs.append(times)
    return {
        "penalty": best,
        "iterations": len(curve),
        "gaps": curve,
        "times": np.median(runs, 0).tolist(),
    }
