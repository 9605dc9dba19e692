"""Reconstructing a cone-beam scan, slab by slab, from the start that FDK gives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..estimates.faulty import stray_photons
from ..ops.scanners.fan_beam import Geometry
from .measurement import Measurement, Requested
from .physics.borders import filled
from .physics.fdk import fdk
from .physics.sinograms import WithoutStripes, scan_of
from .physics.slabs import Cone, Slab
from .physics.tomography import Tomography
from .pipeline.findings import Restoration, TiledSolution
from .pipeline.restore import restore
from .priors import as_prior

# some rows ↦ their line integrals `(N, 1, rows, columns, views)`, and where those are known
Reader = Callable[[range], tuple[Tensor, Tensor]]
_SURVEYED = 9  # rows, from which the axis, the noise and the weight are found


@dataclass(frozen=True, eq=False)
class ConeScan:
    """A scan with one axis, noise level and weight, so that its slabs fit together."""

    cone: Cone
    read: Reader
    survey: Measurement  # some rows, as the channels of a fan-beam scan
    prior: Any

    @staticmethod
    def of(
        read: Reader,
        cone: Cone,
        angles: Tensor,
        center: Any,
        sigma: Tensor | None,
        requested: Requested,
        prior: Any,
    ) -> ConeScan:
        rows = np.unique(
            ((np.arange(2 * _SURVEYED) + 0.5) / (2 * _SURVEYED) * cone.shape[0]).astype(int)
        )
        parts = [read(range(row, row + 1)) for row in rows]
        # The rows with most contrast, since some may see only air.
        parts.sort(key=lambda part: -float(part[0].std()))
        b, known = (torch.cat(x, 2).flatten(1, 2) for x in zip(*parts[:_SURVEYED], strict=True))
        survey = scan_of(b, known, angles, center, cone.geometry, sigma, requested)
        prior = as_prior(prior, b)
        weight = prior.automatic_weight(survey) if requested.weight is None else requested.weight
        steps = (cone.geometry.row_height / cone.geometry.pixel, 1.0, 1.0)
        survey = replace(survey, requested=replace(requested, weight=weight, spacing=steps))
        assert isinstance(survey.physics, Tomography)
        if np.ptp(survey.physics.center.tolist()):
            raise ValueError(
                "A batch of cone-beam scans shares one axis; give center= as a number."
            )
        wider: Geometry = survey.physics.grid or cone.geometry
        return ConeScan(replace(cone, geometry=wider), read, survey, prior)

    def whole(self, slabs: list[Slab]) -> Restoration:
        """The slabs joined. Each has its own certificate, as tiles do."""
        if len(slabs) == 1:
            return self.restored(slabs[0])
        pictures, outcomes = [], []
        for slab in slabs:
            result = self.restored(slab)
            pictures.append(result.picture)
            outcomes.append(TiledSolution.of(result.solution))
            findings = result.findings()
            del result  # or two slabs' arrays would be alive at once
        return Restoration(torch.cat(pictures, 2), TiledSolution.joined(outcomes), lambda: findings)

    def restored(self, slab: Slab) -> Restoration:
        """The slices that `slab` keeps."""
        fan = self.survey.physics
        assert isinstance(fan, Tomography)
        b, known = self._measured(slab.rows)
        scanner = self._scanner(slab.rows, slab.solved)
        for rest in (
            range(slab.crossed.start, slab.solved.start),
            range(slab.solved.stop, slab.crossed.stop),
        ):
            for first in rest[:: len(slab.solved)]:
                part = range(first, min(first + len(slab.solved), rest.stop))
                b = b - self._scanner(slab.rows, part)(self._fdk(part))
        start, operator = fdk(scanner, b, smoothing=1.0), scanner
        if fan.stripes is not None:
            whitening = WithoutStripes(known.to(b), fan.stripes)
            operator, b = whitening @ scanner, whitening(b)
        kept = slice(slab.kept.start - slab.solved.start, slab.kept.stop - slab.solved.start)
        physics = replace(fan, linear=operator, start=start.clamp_min(0), slices=kept)
        mask = None if known.all() else known
        data = Measurement(b * known, mask, physics, self.survey.noise, self.survey.requested)
        return restore(data, self.prior)

    def _measured(self, rows: range) -> tuple[Tensor, Tensor]:
        """Those rows without the lost views, with their unknown values filled in."""
        assert isinstance(self.survey.physics, Tomography)
        b, known = (x[..., self.survey.physics.views].flatten(1, 2) for x in self.read(rows))
        known = known & ~stray_photons(b, known)
        b = b if known.all() else filled(b * known, known.to(b))
        return b.unflatten(1, (-1, len(rows))), known.unflatten(1, (-1, len(rows)))

    def _scanner(self, rows: range, slices: range) -> Any:
        fan = self.survey.physics
        assert isinstance(fan, Tomography)
        return self.cone.scanner(fan.angles, float(fan.center[0]), rows, slices)

    def _fdk(self, slices: range) -> Tensor:
        rows = self.cone.rows_for(slices)
        return fdk(self._scanner(rows, slices), self._measured(rows)[0])
