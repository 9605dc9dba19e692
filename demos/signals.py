"""Restore the peaks of a clipped sound, and find the trend of a noisy series."""

import numpy as np
import torch
from matplotlib.figure import Figure

import torch_dradmm as dr

from .common import save

RATE = 16_000


def chord(seconds=2):
    """Plucked notes, each with eight overtones, at a peak of 1."""
    time, sound = torch.arange(seconds * RATE) / RATE, 0
    for start, pitch in enumerate([196.0, 246.9, 293.7, 392.0, 329.6]):
        since = (time - 0.3 * start).relu()
        for k in range(1, 9):
            sound = (
                sound + torch.sin(2 * torch.pi * k * pitch * since) * (-k * since).exp() / k**1.5
            )
    return (sound / sound.abs().max())[None, None]


def declipper(clipped, level, **options):
    """The sound with the sparsest spectrogram that agrees with the recording."""
    below = torch.where(clipped <= -level, -torch.inf, 0.0)
    above = torch.where(clipped >= level, torch.inf, 0.0)
    prior = dr.prox.Analysis(dr.ops.STFT(1024, hop=256), dr.prox.L1())
    return dr.Reconstruction(
        dr.ops.Identity(), prior, fidelity=dr.prox.Box(below, above), **options
    )


def series(length=1000):
    """A piecewise linear trend, and that with noise."""
    rng = np.random.default_rng(1)
    trend = np.interp(np.arange(length), np.linspace(0, length, 9), 3 * rng.normal(size=9))
    return torch.tensor(trend)[None], torch.tensor(trend + 0.5 * rng.normal(size=length))[None]


def trend_filter(weight):
    prior = dr.prox.Analysis(dr.ops.Difference(order=2), dr.prox.L1(weight))
    return dr.Reconstruction(dr.ops.Identity(), prior)


def main():
    figure = Figure(figsize=(12.4, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    sound, level = chord(), 0.45
    clipped = sound.clamp(-level, level)
    left.plot(sound[0, 0, 15000:15300], "k:", label="truth")
    for name, x in {"clipped": clipped, "restored": declipper(clipped, level)(clipped)}.items():
        label = f"{name}, {20 * (sound.norm() / (x - sound).norm()).log10():.1f} dB"
        left.plot(x[0, 0, 15000:15300], label=label)
        print(label)
    trend, noisy = series()
    right.plot(noisy[0], ".", color="0.75", markersize=3, label="series")
    right.plot(trend[0], "k:", label="truth")
    right.plot(trend_filter(100.0)(noisy)[0], label="trend filter")
    for view, title in ((left, "a clipped sound"), (right, "a trend")):
        view.set(title=title, xlabel="sample")
        view.legend(loc="lower left")
    save(figure, "signals")


if __name__ == "__main__":
    main()
