"""Compiles Triton's kernels for NVIDIA chips, with no GPU at hand, and prints what each one uses.

Run it without TRITON_INTERPRET. Solves ask for the kernels as they would on a GPU, but a launch only
compiles, so their results mean nothing.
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
from torch_dradmm.solver.fused import engines
from torch_dradmm.solver.fused.gpu.backend import TritonBackend


class Chip:
    """Stands in for Triton's driver."""

    def __init__(self, capability):
        self.capability = capability

    def get_current_device(self):
        return self.capability  # Triton keeps its kernels by device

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
    return found | {
        "name": compiled.name,
        "atomics": len(re.findall(r"\b(atom|red)\.", compiled.asm["ptx"])),
    }


def solves(batch, side, weight, everything):
    def rand(*shape, dtype=torch.float32):
        return torch.rand(batch, *shape, dtype=dtype)

    blur = ops.Blur(dr.kernels.disk(1))
    robust = prox.RobustLeastSquares(delta=0.1)
    colour = prox.TV(weight, "coupled")
    dr.Reconstruction(ops.Crop(1) @ blur, colour, fidelity=robust, unroll=6).solve(rand(3, side, 9))
    if not everything:
        return
    double = torch.float64
    gradient(dr.Reconstruction(blur, prox.HuberTV(weight, delta=0.1), unroll=3), rand(1, 8, 9))
    learning = {"unroll": 1, "learn": ("beta", "theta", "mu")}
    layer = dr.Reconstruction(ops.Identity(), prox.Box(0, 1), fidelity=prox.Poisson(), **learning)
    gradient(layer.double(), rand(9, dtype=double))
    widest = prox.TV(weight, "coupled", boundary="neumann", spacing=(1, 2, 3))
    dr.Reconstruction(ops.Identity(), widest, unroll=4, beta=1.0)(rand(2, 3, 4, 5, dtype=double))
    layer = dr.Reconstruction(ops.Identity(), prox.TV(weight, "coupled"), unroll=1, beta=1.0)
    gradient(layer, rand(9, 4, 5, dtype=torch.complex64))


def gradient(layer, b):
    for tensor in layer.buffers():
        tensor.requires_grad_(tensor.is_floating_point())
    layer(b.requires_grad_()).abs().sum().backward()


def main(capabilities):
    compiled = {}

    def only_compile(kernel, grid):
        def run(*arguments, **options):
            result = kernel.run(*arguments, grid=grid, warmup=True, **options)
            compiled[result.hash] = result

        return run

    triton.JITFunction.__getitem__ = only_compile
    os.environ["DRADMM_FUSED"] = "triton"
    for dtype in (torch.float32, torch.float64):
        engines._tried[torch.device("cpu"), dtype] = TritonBackend()
    report = {}
    for capability in capabilities:
        compiled.clear()
        triton.runtime.driver.set_active(Chip(capability))
        solves(2, 8, 0.1, everything=True)
        before = len(compiled)
        solves(1, 16, 0.3, everything=False)
        solves(16, 11, torch.rand(16), everything=False)
        report[capability] = {
            "kernels": list(map(usage, compiled.values())),
            "again": len(compiled) - before,
        }
    print(json.dumps(report))


if __name__ == "__main__":
    main(map(int, sys.argv[1:]))
