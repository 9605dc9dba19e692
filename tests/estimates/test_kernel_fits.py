"""The steps from a rough kernel to a precise one: the attempts, the curve and the last fits."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, optimize, stats

from tests.helpers import close, photograph
from torch_dradmm._tone import ToneCurve, to_linear, to_srgb
from torch_dradmm.estimates.blur import estimation, likelihood, refinement, refitting, scales
from torch_dradmm.estimates.blur.choice import winners
from torch_dradmm.estimates.blur.photographs import PhotoBatch, Photographs, Sample
from torch_dradmm.estimates.blur.pyramid import Estimate, Rounds
from torch_dradmm.estimates.blur.refitting import refitted
from torch_dradmm.estimates.blur.search import Search
from torch_dradmm.estimates.blur.smooth_spectra import SmoothSpectra
from torch_dradmm.kernels import batches
from torch_dradmm.training.simulation import sensor
from torch_dradmm.training.simulation.shake import tremor

LINEAR = ToneCurve.of(torch.ones(1))


def kernel_with_a_tail(share):
    """A short bright stroke, and a long faint one that leads away from it."""
    head, tail = np.zeros((2, 31, 31))
    head[8:14, 8], tail[14, 9:24] = 1 / 6, 1 / 15
    kernel = ndimage.gaussian_filter((1 - share) * head + share * tail, 0.45)
    return torch.tensor(kernel).float()[None, None]


def taken(kernel, scene, curved=False):
    scene = to_linear(torch.tensor(scene)).numpy() if curved else scene
    blurred = sensor.exposed(scene, kernel[0, 0].numpy())[0]
    blurred = to_srgb(torch.tensor(blurred)).numpy() if curved else blurred
    picture = sensor.stored(sensor.with_noise(blurred, np.random.default_rng(0), 0.004))
    b = torch.tensor(picture)[None, None] / 255
    return Photographs.of(PhotoBatch(b, None, torch.tensor([True]), False))


def searched(photographs, monkeypatch, kernel, curved=False):
    """A search whose attempts all find that kernel."""
    monkeypatch.setattr(Rounds, "attempts", lambda *_: [kernel, kernel])
    return Search(Rounds(photographs, 31, torch.tensor([curved])), "shake", lambda: None)


TRUE = kernel_with_a_tail(0.25)


@pytest.fixture(scope="module")
def photographs():
    return taken(TRUE, photograph(230))


@pytest.mark.parametrize("share", [0.12, 0.25, 0.45])
def test_the_fit_moves_a_tail_towards_its_true_share(photographs, share):
    start = kernel_with_a_tail(share)
    fit = likelihood.likeliest(photographs, LINEAR, start)
    before, after = ((k - TRUE)[..., 12:].sum().abs() for k in (start, fit))
    assert after < 0.6 * before + 0.02


def test_the_score_is_the_slope_of_the_exact_log_likelihood(monkeypatch):
    """On a tiny picture, as the mean over many draws, against SciPy's Gaussian density."""
    monkeypatch.setattr(likelihood, "_INNER_ITERATIONS", 60)
    torch.set_default_dtype(torch.float64)
    try:
        draws, side, noise = 400, 8, 0.2
        kernel = batches.normalised(torch.rand(1, 1, 3, 3))
        light = torch.randn(side, side).expand(1, draws, -1, -1)
        sample = Sample(LINEAR, light, light, mask=None, clipped=None, scale=None, grain=None)
        weights = torch.full_like(sample.light, noise**-2)
        random = torch.randn(3, draws, side, side)
        data = likelihood._Data(sample, torch.ones(1), torch.ones(1), weights, random)
        across, down, mixed = torch.rand(3, 1, 1, side, side)
        prior = likelihood._Prior(1 + across, 1 + down, mixed - 0.5)
        mean, draw = data.posterior(kernel, prior, torch.zeros(2, *light.shape))
        eye = torch.eye(side**2).view(-1, 1, side, side)
        covariance = np.linalg.inv(prior(eye).flatten(1).numpy() + 1e-8 * np.eye(side**2))
    finally:
        torch.set_default_dtype(torch.float32)

    def blurred(x, k):
        return ndimage.convolve(x.numpy(), k.numpy(), mode="wrap")

    def density(k):
        blur = blurred(eye, k).reshape(side**2, -1).T
        total = blur @ covariance @ blur.T + noise**2 * np.eye(side**2)
        return stats.multivariate_normal(cov=total).logpdf(sample.light[0, 0].flatten())

    change = torch.tensor([[[[0, 1, 0], [0, -1, 0], [0, 0, 0.0]]]], dtype=torch.float64)
    exact = (density(kernel + 1e-3 * change) - density(kernel - 1e-3 * change)) / 2e-3
    of_mean = blurred(mean, change) * (sample.light.numpy() - blurred(mean, kernel))
    of_draw = blurred(draw, change) * blurred(draw, kernel)
    assert (of_mean - of_draw).sum() / draws / noise**2 == pytest.approx(exact, rel=0.05, abs=1)


def test_the_misfit_of_a_spectrum_is_scipys_least(rng):
    down, across = rng.uniform(-1, 1, (2, 600)) * rng.uniform(0.01, 0.32, 600)
    r, angle = np.hypot(down, across), np.arctan2(down, across)
    waves = [wave(n * angle) for n in range(2, 13, 2) for wave in (np.cos, np.sin)]
    scene, noise = np.array([r**0, np.log(10 * r), -(r**2), *waves]), (r - 0.3) ** np.c_[:3]
    slope = np.sin(np.pi * down) ** 2 + np.sin(np.pi * across) ** 2
    passed = np.sinc(7 * across) ** 2 + 1e-3
    spread = np.r_[100, 0.5, 30, np.repeat([0.6, 0.4, 0.3, 0.3, 0.3, 0.3], 2), 100, 20, 40]
    usual = -0.3 * np.eye(18)[1]

    def logs(theta):
        return np.log(np.exp(theta[:15] @ scene) * passed + np.exp(theta[15:] @ noise) * slope)

    def errors(theta):
        return np.r_[(logs(theta) - target) / 600**0.5, 2e-3**0.5 * (theta - usual) / spread]

    truth = np.r_[1, -0.6, 8, 0.2 * rng.normal(size=12), -4, 1, 0]
    target = logs(truth) + 0.2 * rng.normal(size=600)
    smooth = SmoothSpectra.at(torch.tensor(down), torch.tensor(across))
    found = smooth.misfit(torch.tensor(passed).log()[None], torch.tensor(target)[None])
    assert found.item() == pytest.approx(2 * optimize.least_squares(errors, truth).cost, rel=1e-4)


def test_a_sample_is_fitted_as_if_it_were_alone(photographs, monkeypatch):
    monkeypatch.setattr(likelihood, "_STEPS", 2)
    values = photographs.values[..., :96, :96]
    both = Photographs(torch.cat([values, 0.5 * values.flip(2)]), None, torch.ones(2, dtype=bool))
    kernels = torch.cat([TRUE, TRUE.flip(2)])
    together = likelihood.likeliest(both, ToneCurve.of(kernels), kernels)
    close(together[:1], likelihood.likeliest(both.rows(torch.tensor([0])), LINEAR, TRUE), 1e-3)


@given(st.integers(0, 99), st.floats(0.5, 0.7))
def test_thinning_takes_the_lens_out_of_a_shake_and_spares_a_thin_one(seed, lens):
    true = torch.tensor(np.pad(tremor(np.random.default_rng(seed), 25), 4)).float()[None, None]
    thick = torch.tensor(ndimage.gaussian_filter(true, lens, axes=(2, 3)))
    error = (thick - true).abs().sum()
    assert (batches.thinned(thick) - true).abs().sum() < 0.7 * error
    assert (batches.thinned(true) - true).abs().sum() < 0.7 * error


def test_a_soft_lens_is_not_added_to_a_callers_kernel():
    true = kernel_with_a_tail(0.4)
    photographs = taken(true, ndimage.gaussian_filter(photograph(160), 0.8))
    thick = torch.tensor(ndimage.gaussian_filter(true, 0.7, axes=(2, 3)))
    thin = refitted(photographs, LINEAR, thick)
    assert (thin - true).abs().sum() < 0.7 * (thick - true).abs().sum()


def with_lamps(scene):
    """Dimmed, with points far above white."""
    scene = 0.4 * scene
    scene[tuple(np.random.default_rng(1).integers(20, len(scene) - 20, (2, 12)))] = 8
    return scene


def test_lamps_hold_a_true_kernel_in_its_last_fit():
    photographs = taken(TRUE, with_lamps(photograph(160)), curved=True)
    assert (refitted(photographs, ToneCurve.of(TRUE, 2.4), TRUE) - TRUE).abs().sum() < 0.15


def test_a_kernel_is_not_refitted_to_the_noise_of_a_foggy_picture(monkeypatch):
    photographs = taken(TRUE, 0.4 + 0.04 * photograph(160))
    held = refitted(photographs, LINEAR, TRUE)
    monkeypatch.setattr(refitting, "_DOUBT", 1e3)
    free = refitted(photographs, LINEAR, TRUE)
    assert (held - TRUE).abs().sum() < 0.6 * (free - TRUE).abs().sum()


@pytest.mark.parametrize(("share", "taken_over"), [(0.05, False), (0.3, True)])
def test_a_last_fit_that_loses_the_tail_is_dropped(photographs, monkeypatch, share, taken_over):
    search, refit = searched(photographs, monkeypatch, TRUE), kernel_with_a_tail(share)
    monkeypatch.setattr(Rounds, "fitted", lambda _, fit, __: refit if fit is refitted else TRUE)
    fit = refinement._fitted(search.rounds, TRUE, search.rounds.tone, is_sure=True)
    close(fit, batches.thinned(refit if taken_over else TRUE), 1e-6)


@pytest.mark.parametrize("found", [TRUE, TRUE.flip(2, 3)])
def test_a_kernel_scores_above_its_rotation(photographs, monkeypatch, found):
    best = searched(photographs, monkeypatch, found).board.ranked()[0]
    assert batches.overlap(scales.padded(best.kernel), scales.padded(TRUE)) > 0.99


@pytest.mark.parametrize("curved", [False, True])
def test_an_inexact_kernel_tells_whether_there_is_a_curve(curved, monkeypatch):
    photographs = taken(TRUE, photograph(230), curved)
    assert searched(photographs, monkeypatch, kernel_with_a_tail(0.18)).has_no_curve() != curved


def test_the_trails_of_lamps_show_the_curve_of_a_dark_scene(monkeypatch):
    photographs = taken(TRUE, with_lamps(0.5 * photograph(230)), curved=True)
    assert not searched(photographs, monkeypatch, kernel_with_a_tail(0.18), True).has_no_curve()


def test_an_attempt_on_a_mirror_image_is_mirrored_back(photographs, monkeypatch):
    def descend(self, _):
        """Answer with the picture itself, which is mirrored as its kernel would be."""
        return Estimate(self.photographs.values, None)

    monkeypatch.setattr(Rounds, "descend", descend)
    rounds = Rounds(photographs, 31, torch.tensor([False]))
    for kernel in rounds.attempts([(), (2,), (2, 3)], lambda: None):
        close(kernel, photographs.values, 0)


def test_a_tail_that_was_taken_for_a_curve_is_found_without_one(photographs, monkeypatch):
    short = kernel_with_a_tail(0.0)
    monkeypatch.setattr(Rounds, "attempts", lambda self, *_: [short if self.curved else TRUE] * 2)
    rounds = Rounds(photographs, 31, torch.tensor([True]))
    search = estimation._searched(rounds, "shake", True, lambda: None, local=False)
    assert not search.rounds.curved
    assert (
        batches.overlap(scales.padded(winners(search.board, 1)[0].kernel), scales.padded(TRUE))
        > 0.99
    )


@given(st.floats(0, 1), st.integers(-4, 4))
def test_the_overlap_of_two_kernels_is_bhattacharyyas_at_any_shift(share, shift):
    first, second = torch.zeros(2, 1, 1, 31, 31)
    first[..., 15, 15], second[..., 15 + shift, 15], second[..., 5, 5] = 1, share, 1 - share
    assert batches.overlap(first, second) == pytest.approx(max(share, 1 - share) ** 0.5, abs=1e-5)
