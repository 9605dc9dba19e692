"""Compiles Triton's kernels for NVIDIA's chips, with no GPU at hand, and prints what each uses.

Run it without TRITON_INTERPRET, and with their capabilities, such as 80 90. Solves ask for kernels
as they would on a GPU, but a launch only compiles, so their results mean nothing.
"""

import json
import os
import re
import subprocess
import sys
import tempfile

import torch
import triton
from triton.backends.compiler import GPUTarget

import torch_dradmm as dr
from torch_dradmm import ops, prox
from torch_dradmm.estimates.noise.fit_kernel import fitted
from torch_dradmm.solver.fused import engines
from torch_dradmm.solver.fused.gpu.backend import TritonBackend


class Chip:
    """Stands in for Triton's driver."""

    def __init__(self, capability):
        self.capability = capability

    def get_current_device(self):
        return 0

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return GPUTarget("cuda", self.capability, 32)


def usage(compiled):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        text = subprocess.check_output(command, text=True)
    found = {key: int(value) for key, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", text)}
    atomics = len(re.findall(r"\s(atom|red)\.", compiled.asm["ptx"]))
    chip = int(re.search(r"\.target sm_(\d+)", compiled.asm["ptx"])[1])
    return found | {"name": compiled.name, "chip": chip, "atomics": atomics}


def for_chip(compiled, capability):
    """From Triton's first intermediate form, which is the same for every chip and slow to make."""
    with tempfile.NamedTemporaryFile("w", suffix=".ttir") as file:
        file.write(compiled.asm["ttir"])
        file.flush()
        options = {"num_warps": compiled.metadata.num_warps}
        return triton.compile(file.name, Chip(capability).get_current_target(), options)


def as_deblur_does(batch, height, weight):
    operator, prior = ops.Crop(1) @ ops.Blur(dr.kernels.disk(1)), prox.TV(weight, "coupled")
    layer = dr.Reconstruction(
        operator, prior, fidelity=prox.RobustLeastSquares(delta=0.1), unroll=6
    )
    layer.solve(torch.rand(batch, 3, height, 9))
    shapes = (batch, height, 530), (1, 6, 530), (3, 530), (batch, height, 1), (batch, height, 10)
    fitted(*map(torch.rand, shapes), 1)


def with_gradients(b, *parts, **options):
    layer = dr.Reconstruction(*parts, unroll=1, beta=1.0, **options).to(b.real.dtype)
    for tensor in layer.buffers():
        tensor.requires_grad_(tensor.is_floating_point())
    layer(b.requires_grad_()).abs().sum().backward()


def the_others():
    """Each remaining branch of the kernels, and those that need the most registers."""
    blur, double = ops.Blur(torch.ones(3)), torch.float64
    with_gradients(torch.rand(2, 9), blur, prox.Box(0, 1), fidelity=prox.Poisson(), theta=1.3)
    many = torch.rand(2, 9, 4, 5, dtype=torch.complex64)
    with_gradients(many, ops.Identity(), prox.HuberTV(0.1, "coupled", delta=0.1))
    widest = prox.TV(0.1, "coupled", boundary="neumann", spacing=(1, 2, 3))
    layer = dr.Reconstruction(ops.Identity(), widest, unroll=2, beta=1.0, schedule="none")
    layer(torch.rand(1, 2, 3, 4, 5, dtype=double))


def main(capability, *others):
    compiled = {}

    def only_compile(kernel, grid):
        def run(*arguments, **options):
            result = kernel.run(*arguments, grid=grid, warmup=True, **options)
            compiled[result.hash] = result

        return run

    triton.JITFunction.__getitem__ = only_compile
    triton.runtime.driver.set_active(Chip(capability))
    os.environ["DRADMM_FUSED"] = "triton"
    for dtype in (torch.float32, torch.float64):
        engines._tried[torch.device("cpu"), dtype] = TritonBackend()
    the_others()
    as_deblur_does(2, 8, 0.1)
    known = set(compiled)
    as_deblur_does(1, 16, 0.3)
    as_deblur_does(16, 11, torch.rand(16))
    again = [compiled[key].name for key in compiled.keys() - known]
    kernels = list(compiled.values())
    kernels += [for_chip(kernel, other) for other in others for kernel in kernels]
    print(json.dumps({"kernels": list(map(usage, kernels)), "compiled again": again}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
