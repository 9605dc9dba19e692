"""What the command keeps of a solved batch, and of each of its frames or slices."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._diagnostics import Diagnostic
from .transfers import Download

# The status is in each file's record, and a kernel's flaws are said once for the whole run.
_SAID_ELSEWHERE = ("convergence", "pedestal", "offset", "options")


@dataclass(frozen=True, eq=False)
class Outcome:
    """One restored frame or slice."""

    image: Tensor
    facts: dict[str, Any]
    curve: tuple[list[int], list[float]] | None
    psf: Tensor | None  # (C or 1, *size)
    grid: Tensor | None  # (rows, columns, h, w), where the blur varies
    places: Tensor | None = None  # (2, rows, columns): where it is restored, and still blurred


@dataclass(frozen=True, eq=False)
class _Figures:
    """The results, and the fields of their solution that a record needs."""

    images: Tensor
    curve: tuple[Tensor, Tensor] | None
    residual: Tensor
    tolerance: Tensor
    iterations: Tensor
    noise: Tensor
    weight: Tensor | None
    center: Tensor | None
    psf: Tensor | None
    psf_grid: Tensor | None


class SolvedBatch:
    """A batch's results and figures, copied to the host at once without the solver's arrays."""

    def __init__(self, images: Tensor, solution: Any, said: list[Diagnostic]) -> None:
        self.status, self.certified = solution.status, solution.certified
        self.blur, self.said = solution.blur, said
        history = getattr(solution, "history", None)
        fields = [getattr(solution, name) for name in list(_Figures.__annotations__)[2:]]
        figures = _Figures(images, history and (history.iteration, history.residual), *fields)
        self.download = Download(figures, images.device)

    def outcomes(self) -> list[Outcome]:
        figures = self.download.result()
        return [self._outcome(figures, row) for row in range(len(figures.images))]

    def _outcome(self, found: _Figures, row: int) -> Outcome:
        """The outcome of one row. With tiles, it reports the tile furthest from its tolerance."""
        residual, tolerance = found.residual[row].reshape(-1), found.tolerance[row].reshape(-1)
        worst = int((residual / tolerance).nan_to_num(0).argmax())
        scope = "per tile" if found.residual.ndim > 1 else "whole picture"
        facts = {
            "status": self.status[row],
            "noise": found.noise[row].item(),
            "weight": None if found.weight is None else found.weight[row].item(),
            "iterations": int(found.iterations[row].max()),
            "residual": residual[worst].item(),
            "tolerance": tolerance[worst].item() if self.certified else None,
            "certificate": scope if self.certified else "none",
            "tiles": len(residual),
        }
        if self.blur is not None:
            keys = "model", "parameters", "verdict", "linear", "strength", "others"
            facts["blur"] = {key: getattr(self.blur[row], key) for key in keys}
        facts["diagnostics"] = [
            {"kind": x.kind, "finding": x.finding, "remedy": x.command_remedy or x.remedy}
            for x in self.said
            if x.sample in (None, row) and x.kind not in _SAID_ELSEWHERE
        ]
        if found.center is not None:
            facts["center"] = found.center[row].item()
        curve = found.curve and (found.curve[0].tolist(), found.curve[1][:, row].tolist())
        psf, grid = (None if x is None else x[row % len(x)] for x in (found.psf, found.psf_grid))
        varies = self.blur is None or self.blur[row].grid is not None
        blur = None if self.blur is None else self.blur[row]
        maps = None if blur is None or blur.restored is None else [blur.restored, blur.remaining]
        places = None if maps is None else torch.stack(maps).cpu()
        return Outcome(found.images[row], facts, curve, psf, grid if varies else None, places)
