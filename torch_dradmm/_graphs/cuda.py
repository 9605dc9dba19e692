"""The CUDA calls that graphs need, in one class that the tests replace with a stand-in."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import torch

_MEMORY_SHARE = 1 / 16  # of a device, which kept graphs may hold


class Capture(NamedTuple):
    replay: Callable[[], object]
    result: Any  # its tensors are overwritten by each replay
    size: int  # the bytes that the graph holds


class Driver:
    def __init__(self) -> None:
        self._lock = threading.Lock()  # torch allows one capture at a time
        self._streams: dict[torch.device, torch.cuda.Stream] = {}
        self._plans: dict[torch.device, int] = {}

    def supports(self, device: torch.device) -> bool:
        """Whether graphs can be used on `device`. They cannot while the caller captures one."""
        return device.type == "cuda" and not torch.cuda.is_current_stream_capturing()

    def stream(self, device: torch.device) -> Hashable:
        """The current stream.

        A graph is used on one stream only, which orders the uses of its memory.
        """
        return torch.cuda.current_stream(device).cuda_stream

    def budget(self, device: torch.device) -> float:
        return _MEMORY_SHARE * torch.cuda.get_device_properties(device).total_memory

    def may_have_lost_plans(self, device: torch.device) -> bool:
        """Whether torch may have dropped an FFT's plan since the last call. Graphs use those."""
        cache = torch.backends.cuda.cufft_plan_cache[device.index]
        before, self._plans[device] = self._plans.get(device, 0), cache.size
        return cache.size < before or cache.size >= cache.max_size

    def capture(self, device: torch.device, work: Callable[[], Any]) -> Capture:
        """Run `work` once, and then record it.

        That run makes any plan or handle that a capture could not. Unlike `torch.cuda.graph`, this
        neither waits for the device nor empties the allocator's cache, and it restores the stream
        whatever fails.
        """
        work()
        with self._lock, torch.cuda.device(device):
            if device not in self._streams:  # few programs draw on the streams of high priority
                self._streams[device] = torch.cuda.Stream(device, priority=-1)
            graph, before = torch.cuda.CUDAGraph(), torch.cuda.memory_reserved(device)
            with torch.cuda.stream(self._streams[device]):
                graph.capture_begin(capture_error_mode="thread_local")
                try:
                    result = work()
                finally:
                    graph.capture_end()
            size = max(torch.cuda.memory_reserved(device) - before, 0)

        def replay() -> None:
            with torch.cuda.device(device):
                graph.replay()

        return Capture(replay, result, size)


driver = Driver()
