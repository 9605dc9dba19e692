"""What the tests of the engines share."""

import importlib.util
import os
import shutil
from dataclasses import replace
from unittest import mock

import pytest
import torch

import torch_dradmm as dr
from torch_dradmm import ops, prox
from torch_dradmm._tensors import tensors_of

needs_compiler = pytest.mark.skipif(shutil.which("c++") is None, reason="needs a C++ compiler")
needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton")
needs_interpreter = pytest.mark.skipif(
    not importlib.util.find_spec("triton") or os.environ.get("TRITON_INTERPRET") != "1",
    reason="needs Triton's interpreter",
)
# Where Triton's kernels run
DEVICE = torch.device("cpu" if os.environ.get("TRITON_INTERPRET") == "1" else "cuda")

if importlib.util.find_spec("triton"):
    from triton.runtime.interpreter import interpreter_builder

    # A fifth of the interpreter's time goes into conditions that only its debug mode asserts.
    interpreter_builder.options = replace(interpreter_builder.options, sanitize_overflow=False)


def using(engine):
    value = {"plain": "0", "fused": "1", "triton": "triton"}[engine]
    return mock.patch.dict(os.environ, DRADMM_FUSED=value)


def device_of(engine):
    return DEVICE if engine == "triton" else torch.device("cpu")


def plain(solve):
    with using("plain"):
        return solve()


def assert_same(engine, solve, tolerance):
    """The engine's solution is the plain step's, in every field."""
    with using(engine):
        fused = solve()
    reference = plain(solve)
    assert (fused.engine, reference.engine) == (engine, "plain")
    # After an exact first step, this one is a tolerance over a rounding error.
    fields = [tensors_of(replace(x, _relative_tolerance=None)) for x in (fused, reference)]
    for found, expected in zip(*fields, strict=True):
        torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)


def deblurring(**options):
    return dr.Reconstruction(ops.Crop(1) @ ops.Blur(dr.kernels.disk(1)), prox.TV(0.05), **options)
