"""Fan beams, MRI trajectories and computed PSFs, against independent implementations."""

import numpy as np
import psfmodels
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import torch_dradmm as dr
from tests.helpers import close, psnr
from tests.scans import DISCS, GEOMETRY, coils, discs, fan_sinogram, spokes, transformed
from torch_dradmm._tensors import tensors_of
from torch_dradmm.ops.scanners import fan_beam, gridding
from torch_dradmm.ops.space import Space


def error(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


def test_the_fan_beam_is_astras():
    astra = pytest.importorskip("astra")
    x, angles = discs(48).astype("float32"), np.arange(5, 360, 23.0)
    x[2:9, 3:12] = 1  # outside the circle
    rays = astra.create_proj_geom("fanflat", 0.9, 80, np.radians(angles), 60, 45)
    projector = astra.create_projector(
        "strip_fanflat", rays, astra.create_vol_geom(48, 48, -12, 12, -12, 12)
    )
    found = dr.ops.FanBeam(angles, GEOMETRY, 80)(torch.from_numpy(x)[None, None])
    assert error(found[0, 0].T, astra.create_sino(x, projector)[1]) < 0.012


def test_a_fan_beams_tables_do_not_grow_with_the_slice_times_the_views():
    def entries(views):
        rays = (
            np.linspace(0, 360, views),
            GEOMETRY,
            60,
            29.5,
            torch.float32,
            torch.device("cpu"),
        )
        return sum(x.values().numel() for x in tensors_of(fan_beam._rebinning(*rays)))

    assert entries(200) - entries(100) <= 2 * 16 * 60 * 100


@pytest.mark.parametrize(
    ("angles", "center"), [(np.arange(0, 360, 9.0), 33.8), (np.arange(0, 230, 4.0), 28.3)]
)
def test_a_fan_beams_axis_and_slice_are_found(angles, center, rng):
    sinogram = fan_sinogram(angles, 64, center) + rng.normal(0, 0.02, (64, len(angles)))
    x, solution = dr.reconstruct_ct(
        sinogram, angles, center="auto", geometry=GEOMETRY, return_solution=True
    )
    assert solution.center.item() == pytest.approx(center, abs=0.2)
    assert psnr(x, discs(48)) > 30


def test_a_slice_may_show_only_a_part_of_the_sample():
    angles, part = np.arange(0, 360, 8.0), dr.Geometry(**vars(GEOMETRY) | {"size": 24})
    x = dr.reconstruct_ct(fan_sinogram(angles, 64, 31.5), geometry=part, weight=0.02)
    assert abs(x - discs(48)[12:36, 12:36]).mean() < 0.02 * DISCS[0][-1] / 0.5


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"source_to_detector": 45}, "from the source, not from the axis"),
        ({"image_pixel": 500}, "inside it.*one unit"),
        ({"detector_pixel": 0.0009}, "field.*one unit"),
        ({"size": 0}, "size"),
    ],
)
def test_impossible_distances_are_refused(change, words):
    with pytest.raises(ValueError, match=words):
        dr.reconstruct_ct(np.ones((64, 9)), geometry=dr.Geometry(**vars(GEOMETRY) | change))


def test_a_fan_beams_angles_are_degrees():
    with pytest.raises(ValueError, match="degrees"):
        dr.reconstruct_ct(np.ones((64, 9)), np.linspace(0, 6.2, 9), geometry=GEOMETRY)


@given(st.lists(st.integers(1, 9), min_size=2, max_size=3), st.integers(0, 99), st.booleans())
def test_the_nufft_is_the_direct_sum_and_its_gram_is_toeplitz(shape, seed, in_parts):
    rng = np.random.default_rng(seed)
    points, x = rng.random((3, 11, len(shape))) - 0.5, rng.normal(size=(2, 2, *shape, 2)) @ [1, 1j]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gridding, "_MOST_ENTRIES", 700 if in_parts else 2**27)
        operator, z = dr.ops.NUFFT(points, shape), torch.from_numpy(x)
        assert error(operator(z), transformed(x, points)) < 3e-4
    weights = torch.rand(2, 1, 3, 11, dtype=torch.float64)
    toeplitz = operator._bind(Space.of(z)).normal(weights)(z)
    assert error(toeplitz, operator.adjoint(weights * operator(z)).numpy()) < 5e-4


@pytest.mark.parametrize("maps", ["none", "given", "found"])
def test_few_spokes_give_the_image(maps, rng):
    body, points, own = discs(40), spokes(20, 40), coils(1 if maps == "none" else 4, 40)
    kspace = transformed(own * body, points) + rng.normal(0, 0.003, (len(own), 20, 80, 2)) @ [1, 1j]
    keywords = {"trajectory": points, "shape": (40, 40)}
    x = dr.reconstruct_mri(kspace, sensitivities=own if maps == "given" else None, **keywords)
    assert psnr(abs(x), body) > (28 if maps == "found" else 32)
    if maps == "given":
        last = [np.moveaxis(each, 0, -1) for each in (kspace, own)]
        close(dr.reconstruct_mri(last[0], None, last[1], coil_axis=-1, **keywords), x, 1e-6)


def test_a_volume_comes_from_a_trajectory_in_three_dimensions_with_gaps(rng):
    body = ndimage.gaussian_filter(np.pad(np.ones((5, 6, 4)), 3), 0.4)
    points = rng.normal(0, 0.18, (900, 3)).clip(-0.5, 0.5)
    kspace, known = transformed(body, points), rng.random(900) > 0.1
    x = dr.reconstruct_mri(
        np.where(known, kspace, np.nan), known, trajectory=points, shape=body.shape, weight=1e-3
    )
    assert psnr(abs(x), body) > 28


@pytest.mark.parametrize(
    ("scale", "words"), [(2 * np.pi, "radians"), (40, "across"), (1e-3, "length")]
)
def test_a_trajectory_in_another_unit_is_refused(scale, words):
    with pytest.raises(ValueError, match=f"cycles a pixel.*{words}"):
        dr.reconstruct_mri(
            np.ones((4, 80), complex), trajectory=scale * spokes(4, 40), shape=(40, 40)
        )


@pytest.mark.parametrize(("index", "depth"), [(1.515, 0), (1.4, 3)])
def test_the_widefield_psf_is_that_of_psfmodels(index, depth):
    ours = dr.kernels.widefield(
        1.3, 0.52, (0.1, 0.06, 0.06), sample_index=index, depth=depth, shape=(15, 21, 21)
    )
    optics = {"ni0": 1.515, "ni": 1.515, "ns": index, "NA": 1.3, "wvl": 0.52, "model": "scalar"}
    stages = depth * 1.515 / index + np.arange(-110, 110) * 0.01
    theirs = psfmodels.make_psf(stages, nx=21, dxy=0.06, pz=depth, **optics)
    peak = theirs[:, 10, 10].argmax()
    theirs = theirs[peak - 70 : peak + 71 : 10]
    assert error(ours, theirs / theirs.sum()) < 0.015


@pytest.mark.parametrize(
    ("arguments", "words"),
    [((1.4, 520, (0.3, 0.1, 0.1)), "one unit"), ((1.6, 0.5, (0.3, 0.1, 0.1)), "immersion_index")],
)
def test_impossible_optics_are_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        dr.kernels.widefield(*arguments)


def test_a_pickled_nufft_that_holds_its_trajectory_as_bytes_opens():
    points, x = np.random.default_rng(0).uniform(-0.5, 0.5, (3, 5, 2)), torch.randn(1, 1, 6, 6) + 0j
    fresh, loaded = dr.ops.NUFFT(points, (6, 6)), dr.ops.NUFFT.__new__(dr.ops.NUFFT)
    state = {name: value for name, value in vars(fresh).items() if name != "trajectory"}
    loaded.__setstate__({**state, "points": points.tobytes(), "samples": (3, 5)})
    assert torch.equal(loaded(x), fresh(x))
