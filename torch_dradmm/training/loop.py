"""A seeded, resumable optimisation loop for one process or many."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace
from pathlib import Path

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from tqdm import tqdm

from .._files import atomic_path

_SECONDS_BETWEEN_CHECKPOINTS = 60


class Objective(nn.Module):
    """A model with its loss: `forward(*batch)` is the mean loss of a batch of `example()`s."""

    partial: bool = False  # some steps leave some parameters out

    def example(self, step: int, slot: int) -> tuple[Tensor, ...]:
        """The example in one `slot` of a step's batch; torch's generator is seeded for it."""
        raise NotImplementedError

    def optimisers(self) -> list[torch.optim.Optimizer]:
        raise NotImplementedError

    def rate(self, step: int, steps: float) -> float:
        """The factor on the learning rates: a short warm-up, then a cosine decay."""
        return min(1.0, (step + 1) / 50) * (0.505 + 0.495 * math.cos(math.pi * step / steps))


def steady_rate(step: int, steps: float, warm_up: int = 50, decay: float = 0.7) -> float:
    """A factor that is constant, then falls linearly over the last share `decay` of the steps.

    A run can be lengthened until the fall begins.
    """
    return min((step + 1) / warm_up, 1.0, (steps - step) / (decay * steps))


@dataclass(frozen=True)
class Stage:
    """One run of an optimiser."""

    name: str
    steps: int
    batch: int  # the examples of all processes together
    seed: int


def fit(objective: Objective, stage: Stage, folder: Path, device: torch.device) -> None:
    """Train `objective`, going on from the stage's checkpoint in `folder` if there is one."""
    rank, world = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    if stage.batch % world:
        raise ValueError(f"{world} processes cannot share a batch of {stage.batch}; set --batch.")
    optimisers = objective.to(device).optimisers()
    peaks = [group["lr"] for each in optimisers for group in each.param_groups]
    checkpoint = folder / f"{stage.name}.pt"
    done = _resume(checkpoint, stage, objective, optimisers) if checkpoint.exists() else 0
    groups = [group for each in optimisers for group in each.param_groups]
    model: nn.Module = objective
    if world > 1:
        model = DistributedDataParallel(objective, find_unused_parameters=objective.partial)
    bar = tqdm(desc=stage.name, total=stage.steps, initial=done, disable=rank > 0, mininterval=2)
    saved, average = time.monotonic(), None
    for step in range(done, stage.steps):
        for group, peak in zip(groups, peaks, strict=True):
            group["lr"] = peak * objective.rate(step, stage.steps)
        indices = range(step * stage.batch + rank, (step + 1) * stage.batch, world)
        examples = [_example(objective, stage, index) for index in indices]
        loss = model(*(torch.stack(part).to(device) for part in zip(*examples, strict=True)))
        objective.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(objective.parameters(), 1.0, error_if_nonfinite=True)
        for optimiser in optimisers:
            optimiser.step()
        average = loss.item() if average is None else 0.99 * average + 0.01 * loss.item()
        bar.set_postfix(loss=f"{average:.4f}", refresh=False)
        bar.update()
        due = time.monotonic() - saved > _SECONDS_BETWEEN_CHECKPOINTS or step + 1 == stage.steps
        if due and rank == 0:
            _save(checkpoint, stage, step + 1, objective, optimisers)
            saved = time.monotonic()
    bar.close()


def _example(objective: Objective, stage: Stage, index: int) -> tuple[Tensor, ...]:
    # A seed per example makes the data independent of interruptions and of the process count.
    torch.default_generator.manual_seed((stage.seed * 10_000_019 + index) % 2**32)
    return objective.example(*divmod(index, stage.batch))


def _save(
    path: Path, stage: Stage, done: int, model: nn.Module, optimisers: list[torch.optim.Optimizer]
) -> None:
    state = {
        "format_version": 1,
        "stage": vars(stage),
        "done": done,
        "model": model.state_dict(),
        "optimisers": [optimiser.state_dict() for optimiser in optimisers],
    }
    with atomic_path(path) as temporary:
        torch.save(state, temporary)


def _resume(
    path: Path, stage: Stage, model: Objective, optimisers: list[torch.optim.Optimizer]
) -> int:
    state = torch.load(path, map_location="cpu", weights_only=True)
    then, done = Stage(*[state["stage"][name] for name in vars(stage)]), state["done"]
    # The length may change as long as every step so far has had the rate that it would now have.
    rates = [model.rate(done - 1, each.steps) for each in (then, stage)]
    if replace(then, steps=stage.steps) != stage or rates[0] != rates[1] or done > stage.steps:
        raise ValueError(
            f"{path} belongs to a run with {state['stage']}, not {vars(stage)}. "
            "Repeat its options to resume, or choose another output folder."
        )
    model.load_state_dict(state["model"])
    for optimiser, saved in zip(optimisers, state["optimisers"], strict=True):
        optimiser.load_state_dict(saved)
    return done
