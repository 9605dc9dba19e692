"""The cone beam, against balls that are projected in closed form."""

import weakref

import numpy as np
import pytest
import torch

import torch_dradmm as dr
from tests.helpers import assert_slope_of, close, psnr, randn
from tests.scans import balls, cone_geometry, cone_projections
from torch_dradmm.ops.scanners.cone_beam import Views
from torch_dradmm.recipes.physics import slabs
from torch_dradmm.recipes.physics.fdk import fdk

SIZE, ANGLES = 24, np.arange(0, 360, 12.0)
GEOMETRY, VOLUME, VIEWS = cone_geometry(SIZE), balls(SIZE), cone_projections(ANGLES, SIZE)


def batch(x):
    return torch.tensor(x, dtype=torch.float32)[None, None]


@pytest.mark.parametrize("thickness", [1, 0.5])
def test_the_projections_of_a_slab_are_those_of_the_formula(thickness):
    volume = VOLUME[8:].repeat(round(1 / thickness), 0)
    scanner = dr.ops.ConeBeam(
        ANGLES, GEOMETRY, (11, 20), (-1.5, 8.5), thickness=thickness, height=4
    )
    error = scanner(batch(volume))[0, 0].numpy() - VIEWS[13:, 3:23]
    assert np.linalg.norm(error) < 0.07 * np.linalg.norm(VIEWS[13:, 3:23])


def test_the_adjoint_and_the_gradient_are_exact():
    scanner = dr.ops.ConeBeam(
        [0, 45, 200], cone_geometry(6), (5, 8), (1.2, 3.9), slices=4, height=1
    )
    x, y = randn(2, 2, 4, 6, 6).requires_grad_(), randn(2, 2, 5, 8, 3)
    close((scanner(x) * y).sum(), (x * scanner.adjoint(y)).sum())
    close(scanner(x)[1, 1], scanner(x[1:, 1:])[0, 0])
    assert_slope_of(lambda: scanner(x), [x])


@pytest.mark.parametrize("angles", [np.arange(0, 360, 5.0), np.arange(20, 240, 4.0)])
def test_fdk_finds_the_densities_from_a_full_or_a_short_scan(angles):
    found = fdk(dr.ops.ConeBeam(angles, GEOMETRY, SIZE), batch(cone_projections(angles, SIZE)))[
        0, 0
    ]
    assert psnr(found.numpy(), VOLUME) > 29
    close(found[10:14, 9:13, 6:9].mean(), 0.3, 0.015)


@pytest.mark.parametrize(("memory", "count", "gain"), [(1e9, 1, 3), (7e6, 3, 3), (4.5e6, 4, 2)])
def test_the_recipe_beats_fdk_in_any_number_of_slabs(memory, count, gain, rng, monkeypatch):
    monkeypatch.setattr(slabs, "_CPU_MEMORY", memory)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (memory / 0.6, memory))
    b = (VIEWS + rng.normal(0, 0.1, VIEWS.shape)).astype("float32")
    x, solution = dr.reconstruct_ct(b, ANGLES, geometry=GEOMETRY, cone=True, return_solution=True)
    assert solution.converged.numel() == count
    assert solution.converged.all()
    start = fdk(dr.ops.ConeBeam(ANGLES, GEOMETRY, SIZE), batch(b))[0, 0].clamp_min(0).numpy()
    assert psnr(x, VOLUME) > psnr(start, VOLUME) + gain


def test_the_matrices_of_a_slab_are_freed_without_the_garbage_collector():
    scanner = dr.ops.ConeBeam([0, 40], cone_geometry(8), 8)
    views = Views(np.array(scanner.angles), scanner.layout(8), torch.float32, torch.device("cpu"))
    views.project(torch.ones(8, 8, 8))
    alive = weakref.ref(views)
    del views
    assert alive() is None
