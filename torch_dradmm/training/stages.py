"""The training of each shipped model, from nothing or from given weights."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch

from ..models.convex import AdaptiveFilters
from ..models.deblurrer import CameraDeblurrer
from ..models.estimator.round import KernelRound
from ..models.scorer import Scorer
from ..models.weights import Model, kind_of, load_model, shipped_path
from .captures import CaptureDataset
from .estimating import Estimating
from .loop import Objective, Stage, fit
from .mapping import Mapping
from .migration import Weights, adopt_filters, former_checkpoint, learned_from
from .photographing import ConvexPhotographing, LearnedPhotographing
from .scoring import Scoring
from .simulation.patches import Patches

_CAMERA_STEPS, _CONVEX_STEPS, _ESTIMATOR_STEPS, _SCORER_STEPS = 13000, 400, 5000, 10000
_MAP_STEPS = 2000
_TUNING_STEPS, _TUNING_PACE = 1000, 0.4


@dataclass(frozen=True)
class Training:
    """A run of `dradmm train`. `length` is a factor on the usual number of steps."""

    patches: Patches
    folder: Path
    device: torch.device
    length: float
    batch: int
    mixed_precision: bool
    rate: float = 1.0  # a factor on the learning rates

    def prior(self, name: str, start: Model | None) -> Model:
        """Train the weights of that name, from nothing or on from `start`."""
        start = None if start is None else copy.deepcopy(start).requires_grad_()
        stages: dict[str, Callable[[Model | None], Model]] = {
            "learned": self._learned,
            "handheld": self._handheld,
            "convex": self._convex,
            "estimator": self._estimator,
            "scorer": self._scorer,
        }
        return stages[name](start)

    def _seed(self, number: int) -> int:
        return 3 * self.patches.seed + number

    def _fit(self, objective: Objective, name: str, steps: int, batches: int, number: int) -> None:
        stage = Stage(
            name, math.ceil(self.length * steps), batches * self.batch, self._seed(number)
        )
        fit(objective, stage, self.folder, self.device)

    def _format_1(self, prior: str, start: Model | None) -> Weights | None:
        """Weights of format 1 to start from: those of `start`, or of a checkpoint in the folder."""
        if start is None:
            return former_checkpoint(self.folder, prior)
        return start.state_dict() if kind_of(start)[0] == 1 else None

    def _learned(self, model: Model | None) -> CameraDeblurrer:
        name, steps, pace, number = "tuning", _TUNING_STEPS, _TUNING_PACE, 5
        if not isinstance(model, CameraDeblurrer):
            weights = self._format_1("learned", model)
            model = CameraDeblurrer() if weights is None else learned_from(weights)
            name, steps, pace, number = "cameras", _CAMERA_STEPS, 1.0, 4
        captures = CaptureDataset(self.patches, LearnedPhotographing.size, self._seed(number))
        objective = LearnedPhotographing(model, captures, self.rate * pace, self.mixed_precision)
        self._fit(objective, name, steps, 2, number)
        return model

    def _handheld(self, model: Model | None) -> CameraDeblurrer:
        """The learned prior, with every second step on a blur behind a tone curve."""
        model = model or copy.deepcopy(load_model(shipped_path("learned"))).requires_grad_()
        assert isinstance(model, CameraDeblurrer)
        captures = CaptureDataset(
            self.patches, LearnedPhotographing.size, self._seed(5), handheld=True
        )
        pace = self.rate * _TUNING_PACE
        objective = LearnedPhotographing(model, captures, pace, self.mixed_precision)
        self._fit(objective, "handheld", _TUNING_STEPS, 2, 5)
        return model

    def _convex(self, model: Model | None) -> AdaptiveFilters:
        name, steps, pace, number = "convex-tuning", _CONVEX_STEPS, _TUNING_PACE, 5
        if not isinstance(model, AdaptiveFilters):
            weights = self._format_1("convex", model)
            pilot = (
                model if isinstance(model, CameraDeblurrer) else load_model(shipped_path("learned"))
            )
            model = AdaptiveFilters(pilot.architecture)
            model.pilot.load_state_dict(pilot.state_dict())
            if weights is not None:
                adopt_filters(model, weights)
            name, steps, pace, number = "convex-cameras", _CONVEX_STEPS, 1.0, 4
        captures = CaptureDataset(self.patches, ConvexPhotographing.size, self._seed(number))
        self._fit(
            ConvexPhotographing(model, captures, self.rate * pace, self.mixed_precision),
            name,
            steps,
            1,
            number,
        )
        return model

    def _estimator(self, model: Model | None) -> KernelRound:
        model = model or KernelRound()
        assert isinstance(model, KernelRound)
        objective = Estimating(model, self.patches, self.rate, self.mixed_precision)
        self._fit(objective, "estimator", _ESTIMATOR_STEPS, 1, 1)
        return model

    def _scorer(self, model: Model | None) -> Scorer:
        model = model or Scorer()
        assert isinstance(model, Scorer)
        settings = self.patches, self.rate, self.mixed_precision
        self._fit(Mapping(model.map, *settings), "map", _MAP_STEPS, 4, 2)
        model.map.requires_grad_(False)
        self._fit(Scoring(model, *settings), "scorer", _SCORER_STEPS, 1, 1)
        return model
