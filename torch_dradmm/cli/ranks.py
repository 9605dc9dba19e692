"""This process's place among those that `torchrun` started, and its device."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta

import torch
import torch.distributed as dist


@dataclass(frozen=True)
class Ranks:
    rank: int
    count: int
    device: torch.device

    def add_up(self, numbers: Sequence[int]) -> list[int]:
        """Sum over all ranks, which also waits for them."""
        sums = torch.tensor(numbers, dtype=torch.long)
        if self.count > 1:
            dist.all_reduce(sums)
        return sums.tolist()


def choose_device(name: str) -> torch.device:
    """`auto` and `cuda` give each rank of a machine its own GPU."""
    gpus = torch.cuda.device_count()
    try:
        device = torch.device(("cuda" if gpus else "cpu") if name == "auto" else name)
    except RuntimeError:
        raise ValueError(
            f"--device {name} is not a device; use auto, cpu, cuda or cuda:N."
        ) from None
    if device.type != "cuda":
        return device
    if (device.index or 0) >= gpus:
        raise ValueError(
            f"--device {name} is not available ({gpus} GPUs found); use --device auto."
        )
    own = int(os.environ.get("LOCAL_RANK", "0")) % gpus
    return torch.device("cuda", own if device.index is None else device.index)


@contextmanager
def joined_ranks(device_name: str) -> Iterator[Ranks]:
    device = choose_device(device_name)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Ranks(0, 1, device)
        return
    nccl = device.type == "cuda" and dist.is_nccl_available()
    # A rank with small files may wait long for the others at the end.
    dist.init_process_group("cpu:gloo,cuda:nccl" if nccl else "gloo", timeout=timedelta(days=7))
    try:
        yield Ranks(dist.get_rank(), dist.get_world_size(), device)
    finally:
        dist.destroy_process_group()
