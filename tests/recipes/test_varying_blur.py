"""Blur that varies across the picture: its operator, its restoration, and a camera's roll."""

import json

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data, registration

import torch_dradmm as dr
from tests.helpers import close
from torch_dradmm import ops
from torch_dradmm.cli.main import main
from torch_dradmm.estimates.blur import roll, search
from torch_dradmm.estimates.blur.motion import Motion, Traces
from torch_dradmm.kernels import batches
from torch_dradmm.ops.varying_blur import FramedBlur
from torch_dradmm.training.kernel_errors import TrueBlur
from torch_dradmm.training.scores import psnr
from torch_dradmm.training.simulation.rolling import rolled, soft_corners
from torch_dradmm.training.simulation.sensor import stored, with_noise

GRID = soft_corners(3, 3, 4.0)


def direct_sum(x, grid):
    """Each pixel, and its continuation beyond the frame, spreads as its own PSF."""
    (height, width), (rows, columns, h, w) = x.shape, grid.shape
    y = np.zeros((height + 4 * h, width + 4 * w))
    for i in range(-h, height + h):
        for j in range(-w, width + w):
            down, across = (
                [np.interp(at + 0.5, (np.arange(n) + 0.5) * size / n, one) for one in np.eye(n)]
                for at, n, size in ((i, rows, height), (j, columns, width))
            )
            top, left = i + 2 * h - h // 2, j + 2 * w - w // 2
            value = x[np.clip(i, 0, height - 1), np.clip(j, 0, width - 1)]
            y[top : top + h, left : left + w] += value * np.einsum("r,c,rchw", down, across, grid)
    return y[2 * h : -2 * h, 2 * w : -2 * w]


@given(st.tuples(*[st.integers(1, 5)] * 4), st.tuples(*[st.integers(5, 12)] * 2))
def test_it_is_the_direct_sum_over_pixels(sizes, frame):
    rng = np.random.default_rng(0)
    grid, x = rng.random(sizes) + 0.1, rng.random(frame)
    close(ops.VaryingBlur(grid)(torch.tensor(x)[None, None])[0, 0], direct_sum(x, grid), 1e-10)


def test_a_tile_on_its_periodic_grid_blurs_as_the_whole_picture_does():
    grid, x = torch.rand(1, 3, 4, 5, 4).double(), torch.rand(1, 2, 30, 40).double()
    tile = FramedBlur(grid, (30, 40), (8, 12), (10, 14))
    around = x[..., 4:22, 8:30].roll((-4, -4), (2, 3))
    close(tile(around)[..., :10, :14], ops.VaryingBlur(grid)(x)[..., 8:18, 12:26], 1e-10)
    y = torch.rand_like(around)
    close((tile(around) * y).sum(), (around * tile.adjoint(y)).sum(), 1e-9)


def test_gradients_reach_the_psfs():
    x = torch.rand(2, 1, 6, 7).double().requires_grad_()
    grid = torch.rand(2, 2, 2, 3, 2).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda x, g: ops.VaryingBlur(g)(x), (x, grid), fast_mode=True)
    own = torch.nn.Parameter(grid.detach())
    dr.deblur(x.detach(), ops.VaryingBlur(own), weight=0.01, unroll=3).square().sum().backward()
    assert (own.grad.abs().amax((3, 4)) > 0).all()


def test_its_certified_solution_is_the_optimum(rng):
    grid, b = rng.random((2, 2, 3, 3)) / 4, rng.random((6, 7))
    A = np.stack([direct_sum(e.reshape(6, 7), grid).ravel() for e in np.eye(42)], 1)
    x = cp.Variable(42)
    cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b.ravel()) / 2 + 0.05 * cp.norm1(x))).solve()
    layer = dr.Reconstruction(ops.VaryingBlur(grid), dr.prox.L1(0.05), rtol=1e-7)
    solution = layer.solve(torch.tensor(b)[None, None])
    assert solution.certified
    close(solution.s.flatten(), x.value, 2e-3)


@pytest.fixture(scope="module")
def soft():
    scene = data.camera()[80:144, 170:290].astype("float32") / 255
    blurred = ops.VaryingBlur(GRID)(torch.tensor(scene)[None, None])[0, 0].numpy()
    return with_noise(blurred, np.random.default_rng(0), 0.005).astype("float32"), scene


@pytest.mark.parametrize(
    "keywords", [{}, {"tile": 96}, {"prior": "convex"}, {"prior": "learned"}], ids=str
)
def test_a_grid_restores_far_better_than_its_middle(soft, keywords):
    photo, scene = soft
    x, solution = dr.deblur(photo, ops.VaryingBlur(3 * GRID), return_solution=True, **keywords)
    assert psnr(x, scene) > psnr(dr.deblur(photo, GRID[1, 1], noise=0.005, **keywords), scene) + 2
    assert solution.certified == (keywords.get("prior") != "learned")
    assert solution.converged.all() or not solution.certified
    close(solution.psf[0, 0], GRID[1, 1], 1e-6)
    close(solution.psf_grid[0], GRID, 1e-6)


def test_a_bad_grid_is_refused_by_its_cell():
    empty = GRID.copy()
    empty[2, 1] = 0
    with pytest.raises(ValueError, match="row 2, column 1"):
        ops.VaryingBlur(empty)
    with pytest.raises(ValueError, match=r"rows, columns, h, w.*not \(3, 9, 9\)"):
        ops.VaryingBlur(GRID[0])
    with pytest.raises(ValueError, match="for 2 samples"):
        dr.deblur(torch.rand(3, 1, 20, 20), ops.VaryingBlur(np.stack([GRID] * 2)))


def test_the_command_reads_saves_and_draws_a_grid(soft, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", soft[0][:48, :48])
    np.save("grid.npy", GRID)
    options = "--psf", "grid.npy", "--save-psf", "used.npy", "--plot", "--report", "r.jsonl"
    assert main(["deblur", "a.npy", "-o", "b.npy", *options]) == 0
    close(np.load("b.npy"), dr.deblur(soft[0][:48, :48], ops.VaryingBlur(GRID)), 1e-5)
    close(np.load("used.npy"), GRID, 1e-6)
    assert json.loads((tmp_path / "r.jsonl").read_text())["certificate"] == "whole picture"
    assert (tmp_path / "b.npy.plot.png").exists()
    np.save("grid.npy", GRID * (np.arange(3) != 1)[:, None, None])
    assert main(["deblur", "a.npy", "-o", "c.npy", "--psf", "grid.npy"]) == 2
    assert "row 0, column 1" in capsys.readouterr().err


def test_a_motion_follows_from_a_few_of_its_kernels_however_they_are_shifted():
    frame, time = (300, 400), np.linspace(-1, 1, 80)
    poses = np.stack([8 * time**2 - 3, 7 * time, time], 1)
    places = torch.cartesian_prod(torch.tensor([50, 150, 250]), torch.tensor([60, 200, 340]))
    points = np.zeros(frame, "float32")
    points[tuple(places.T)] = 1
    trails = torch.tensor(rolled(points, poses))
    seen = torch.stack([trails[i - 16 : i + 17, j - 16 : j + 17] for i, j in places])[:, None]
    shifted = torch.stack([k.roll((n % 3 - 1, 1 - n // 3), (1, 2)) for n, k in enumerate(seen)])
    shifted[0] = batches.gaussians(torch.tensor([[5.0]]), 33)  # a tile that has failed
    traces = Traces.of(shifted, places + 0.5, torch.ones(9) / 9, 0)
    motion = Motion.through(traces, frame)
    assert motion.roll() == pytest.approx(np.radians(time.std()) * 250, rel=0.1)
    true, found = TrueBlur(seen), motion.kernels(traces.places, 33)
    assert true.distance(found, true.shift_to(found)).max() < 0.25


def test_a_rolled_shot_gets_a_field_of_kernels(rng):
    scene, time = data.gravel()[:330, :480] / 255, np.linspace(-1, 1, 40)
    poses = np.stack([6 * time**2 - 2, 5 * time, time], 1)
    photo = stored(with_noise(rolled(scene**2.2, poses) ** (1 / 2.2), rng, 0.004))
    x, solution = dr.deblur(photo, prior="tv", unroll=8, return_solution=True)
    assert 0.6 < solution.blur[0].parameters["roll"] / time.std() < 1.2  # it reads low
    top, bottom = solution.psf_grid[0, [0, -1], 3, None]
    assert abs(batches.width(top[None]) - batches.width(bottom[None])) > 0.3
    offset = registration.phase_cross_correlation(scene, x, upsample_factor=8, normalization=None)
    assert psnr(ndimage.shift(x, offset[0], mode="reflect"), scene) > psnr(photo / 255, scene) + 1.5


@pytest.mark.filterwarnings("ignore::torch_dradmm.ModelWarning")
def test_no_roll_is_looked_for_in_a_defocus_that_varies(rng, monkeypatch):
    monkeypatch.setattr(search, "rolled", lambda *_: pytest.fail("a lens does not roll"))
    scene = torch.tensor(data.camera()[40:360, 100:420] / 255).float()[None, None]
    disks = [dr.kernels.disk(radius).numpy() for radius in (3, 4, 5)]
    grid = np.array([[np.pad(disk, (13 - len(disk)) // 2) for disk in disks]])
    blurred = ops.VaryingBlur(grid)(scene)[0, 0].numpy()
    photo = stored(with_noise(blurred, rng, 0.004))
    (blur,) = dr.deblur(photo, prior="tv", unroll=1, return_solution=True)[1].blur
    assert blur.model == "defocus"
    assert 3 < blur.parameters["radius"] < 5


def test_one_kernel_is_kept_against_a_field_that_fits_worse(rng, monkeypatch):
    scene, time = data.camera()[40:360, 100:420] / 255, np.linspace(-1, 1, 48)
    poses = np.stack([6 * time**2 - 2, 5 * time, 0 * time], 1)
    by_chance = torch.tensor(poses + np.outer(time, [0, 0, 3])).float()
    field = Motion(by_chance, torch.full((48,), 1 / 48), scene.shape)
    asked = []
    monkeypatch.setattr(search, "rolled", lambda *_: asked.append(field) or [roll._field(field)])
    photo = stored(with_noise(rolled(scene, poses), rng, 0.015))
    _, solution = dr.deblur(photo, prior="tv", unroll=1, return_solution=True)
    assert asked
    assert solution.blur[0].model == "shake"
    assert solution.psf_grid is None


def test_a_poor_first_attempt_does_not_make_a_roll_of_a_plain_shake(rng, monkeypatch):
    scene, time = data.camera()[40:360, 100:420] / 255, np.linspace(-1, 1, 48)
    poses = np.stack([6 * time**2 - 2, 5 * time, 0 * time], 1)
    poor = batches.framed(dr.kernels.motion(9, 60)[None, None].float(), 70)
    monkeypatch.setattr(search.Rounds, "attempts", lambda _, flips, __: [poor] * len(flips))
    photo = stored(with_noise(rolled(scene, poses), rng, 0.005))
    _, solution = dr.deblur(photo, prior="tv", unroll=1, return_solution=True)
    assert solution.psf_grid is None
    assert float(batches.width(solution.psf)) == pytest.approx(
        poses.var(0).sum() ** 0.5 / 2**0.5, rel=0.2
    )


@given(st.integers(0, 99))
def test_the_quick_bound_holds_for_the_norm_on_a_periodic_grid(seed):
    grid = torch.tensor(np.random.default_rng(seed).uniform(-0.2, 1, (2, 2, 3, 3)))
    blur, eye = (
        FramedBlur(grid, (7, 7), (0, 0), (7, 7)),
        torch.eye(100).double().view(-1, 1, 10, 10),
    )
    exact = np.linalg.norm(blur(eye).flatten(1), 2)
    assert exact <= blur.norm(eye[:1]) <= 2 * exact
