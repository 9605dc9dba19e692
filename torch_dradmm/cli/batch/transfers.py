"""Copies to and from a GPU that run beside the solve, through pinned memory and other streams."""

from __future__ import annotations

import functools
from typing import Generic, TypeVar

import torch
from torch import Tensor

from ..._tensors import map_tensors, tensors_of

T = TypeVar("T")
MOST_PINNED = 2**30  # bytes of one copy. Pinned memory is scarce, and torch keeps what it gets.


def overlaps(device: torch.device, size: int) -> bool:
    """Whether a copy of so many bytes can run while the device works."""
    return device.type == "cuda" and size <= MOST_PINNED


@functools.cache
def _stream(device: torch.device, direction: str) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)


def _pinned(x: Tensor) -> Tensor:
    return torch.empty(x.shape, dtype=x.dtype, pin_memory=True)


def _size(tree: object) -> int:
    return sum(x.nbytes for x in tensors_of(tree))


class Upload(Generic[T]):
    """An asynchronous copy of the tensors in `tree` to `device`. Any thread may start one."""

    def __init__(self, tree: T, device: torch.device) -> None:
        self.device, self.done = device, None
        if not overlaps(device, _size(tree)):
            self.tree = map_tensors(lambda x: x.to(device), tree)
            return
        stream = _stream(device, "up")
        with torch.cuda.stream(stream):
            pinned = map_tensors(lambda x: _pinned(x).copy_(x), tree)
            self.tree = map_tensors(lambda x: x.to(device, non_blocking=True), pinned)
        self.done = stream.record_event()

    def result(self) -> T:
        """The copied tensors. The current stream waits for the copy, and the host does not."""
        if self.done is not None:
            stream = torch.cuda.current_stream(self.device)
            stream.wait_event(self.done)
            for x in tensors_of(self.tree):
                x.record_stream(stream)  # or the next upload might get its memory too soon
        return self.tree


class Download(Generic[T]):
    """An asynchronous copy of the tensors in `tree` to the host, while the next solve begins."""

    def __init__(self, tree: T, device: torch.device) -> None:
        self.done = None
        if not overlaps(device, _size(tree)):
            self.tree = map_tensors(Tensor.cpu, tree)
            return
        stream = _stream(device, "down")
        stream.wait_stream(torch.cuda.current_stream(device))
        with torch.cuda.stream(stream):
            self.tree = map_tensors(lambda x: _pinned(x).copy_(x, non_blocking=True), tree)
        for x in tensors_of(tree):
            if x.device == device:
                x.record_stream(stream)
        self.done = stream.record_event()

    def result(self) -> T:
        """Waits for the copy, and frees its pinned memory for the next one."""
        if self.done is not None:
            self.done.synchronize()
            ordinary = map_tensors(
                lambda x: torch.empty(x.shape, dtype=x.dtype).copy_(x), self.tree
            )
            self.tree, self.done = ordinary, None
        return self.tree
