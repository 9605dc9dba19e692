"""The last steps to a kernel: the precise fits, and the network that draws it from them."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from torch_dradmm._tone import ToneCurve
from torch_dradmm.cli.main import main
from torch_dradmm.estimates.blur import polish
from torch_dradmm.estimates.blur.fitting import Fitting
from torch_dradmm.estimates.blur.photographs import PhotoBatch, Photographs
from torch_dradmm.models.weights import load_model, shipped_path
from torch_dradmm.training.simulation import sensor

from .helpers import photograph

LINEAR = ToneCurve.of(torch.ones(1))


def kernel_with_a_tail(share):
    """A short bright stroke, and a long faint one that leads away from it."""
    head, tail = np.zeros((2, 31, 31))
    head[8:14, 8], tail[14, 9:24] = 1 / 6, 1 / 15
    kernel = ndimage.gaussian_filter((1 - share) * head + share * tail, 0.45)
    return torch.tensor(kernel).float()[None, None]


def taken(kernel, scene):
    blurred = sensor.exposed(scene, kernel[0, 0].numpy())[0]
    picture = sensor.stored(sensor.with_noise(blurred, np.random.default_rng(0), 0.004))
    b = torch.tensor(picture)[None, None] / 255
    return Photographs.of(PhotoBatch(b, None, torch.tensor([True]), False))


@pytest.fixture(scope="module")
def photographs():
    return taken(kernel_with_a_tail(0.25), photograph(230))


def test_the_edges_and_the_spectrum_both_point_to_a_missing_tail(photographs):
    head = kernel_with_a_tail(0)
    scores = Fitting.of(photographs, LINEAR, head, 0).fits(head, 0.02).scores[0]
    for score in scores[:2]:
        assert score[14, 13:23].mean() > score[18:, 13:23].mean(1).max()


@pytest.mark.parametrize("share", [0.25, 0.45])
def test_a_faint_tail_is_kept_and_a_heavy_one_gets_its_true_share(photographs, share):
    kernel = polish.polished(photographs, LINEAR, kernel_with_a_tail(share))
    assert kernel[..., 12:].sum() == pytest.approx(0.2, abs=0.06)


def test_the_forecast_tells_a_wrong_kernel_from_the_true_one(photographs):
    true = kernel_with_a_tail(0.25)
    right, wrong = (polish.forecast(photographs, LINEAR, k) for k in (true, true.mT))
    assert (right < wrong - 0.3).all()


def test_a_soft_lens_is_not_added_to_the_shake():
    true = kernel_with_a_tail(0.4)
    photographs = taken(true, ndimage.gaussian_filter(photograph(160), 0.8))
    thick = torch.tensor(ndimage.gaussian_filter(true, 0.7, axes=(2, 3)))
    thin = polish.refitted(photographs, LINEAR, thick)
    assert (thin - true).abs().sum() < 0.7 * (thick - true).abs().sum()


def test_the_command_trains_the_polish(tmp_path):
    options = ["-o", str(tmp_path), "--length", "0.0005", "--batch", "1", "--leaves", "2"]
    assert main(["train", "polish", "--from", "shipped", *options]) == 0
    paths = shipped_path("polish"), tmp_path / "polish.safetensors"
    old, new = (load_model(path).network.head.weight for path in paths)
    assert 0 < (new - old).abs().max() < 0.01
