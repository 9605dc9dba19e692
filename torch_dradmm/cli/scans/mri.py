"""From an MRI scan's file to `reconstruct_mri`."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._tensors import region
from ...io.scans.kspace import Samples, open_kspace
from ...recipes.mri import reconstruct_mri
from .scanner import Scanner


class MRIScanner(Scanner):
    def __init__(self, path: Path, options: Namespace) -> None:
        super().__init__(path, options)
        self.acquired, self.keeps_phase = open_kspace(path), options.complex
        self.count = self.acquired.count

    def load(self, index: int) -> Samples:
        return self.acquired.read(index)

    def kind(self, loaded: Samples) -> Any:
        return (
            loaded.values.shape,
            None if loaded.trajectory is None else loaded.trajectory.tobytes(),
        )

    def batch(self, loaded: Sequence[Samples]) -> tuple[Tensor, float]:
        """The k-space scaled to about 1, and that unit.

        Raw values may be too small to square in float32.
        """
        kspace = torch.from_numpy(np.stack([each.values for each in loaded]))
        unit = float(kspace.abs().amax().clamp_min(1e-30).log2().round().exp2())
        return kspace / unit, unit

    def solve(self, batch: Any, first: Samples) -> tuple[Tensor, Any]:
        kspace, unit = batch
        keywords = {**self.keywords, "trajectory": first.trajectory, "shape": first.shape}
        keywords |= {
            name: keywords[name] / unit for name in ("weight", "noise", "tol") if name in keywords
        }
        x, solution = reconstruct_mri(kspace, None, "auto", return_solution=True, **keywords)
        pairs = zip(x.shape[2:], first.crop or x.shape[2:], strict=True)
        x = unit * region(
            x, [slice(max(n // 2 - kept // 2, 0), n // 2 + (kept + 1) // 2) for n, kept in pairs]
        )
        solution = replace(solution, noise=unit * solution.noise, weight=unit * solution.weight)
        return torch.cat([x.real, x.imag], 1) if self.keeps_phase else x.abs(), solution
