"""This process's place among those that `torchrun` started, and its device."""

from __future__ import annotations

import os
import sys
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
    """The device for `--device`.

    With `auto` or `cuda`, each local rank gets its own GPU, or the next one that works.
    """
    try:
        device = torch.device("cuda" if name == "auto" else name)
    except RuntimeError:
        raise ValueError(
            f"--device {name} is not a device; use auto, cpu, cuda or cuda:N."
        ) from None
    if device.type != "cuda":
        return device
    gpus, rank = torch.cuda.device_count(), int(os.environ.get("LOCAL_RANK", "0"))
    wanted = [(rank + step) % gpus for step in range(gpus)]
    faults = []
    for index in wanted if device.index is None else {device.index} & set(wanted):
        if (fault := _fault_of(torch.device("cuda", index))) is None:
            return torch.device("cuda", index)
        faults.append(fault)
    cause = f"torch cannot use the GPU: {faults[0]}" if faults else f"{gpus} GPUs found"
    if name != "auto":
        raise ValueError(f"--device {name} is not available ({cause}); use --device auto.")
    if faults:
        print(f"dradmm: warning: running on the CPU, since {cause}", file=sys.stderr)
    return torch.device("cpu")


def _fault_of(gpu: torch.device) -> str | None:
    """Why `gpu` cannot be used, or None. torch also counts GPUs that are busy or unsupported."""
    try:
        torch.ones(1, device=gpu).add(1).item()
    except (RuntimeError, AssertionError, torch.cuda.DeferredCudaCallError) as error:
        return (str(error).strip() or type(error).__name__).splitlines()[0]
    return None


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
