"""Calling functions through graphs, which are kept for later calls of the same structure.

A graph reads fixed addresses. So it is captured on copies of the arguments, and each later call
first refills those. A function is run as it stands the first time, which also compiles its kernels
and plans its transforms, and is captured the second time.
"""

from __future__ import annotations

import os
import pickle
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._checks import Branches, is_out_of_memory, is_recording_branches, read
from .._diagnostics import Diagnostic, emit, last_line
from .._tensors import is_watched, map_tensors, tensors_of
from . import cuda
from .blueprint import Blueprint
from .waits import Guard, NotCapturableError

T = TypeVar("T")
# Above this many values a kernel outlasts its launch, so a graph would only hold memory.
LARGEST = 2**22
_MOST_KEPT, _MOST_VARIANTS = 64, 4
_REMEDY = "Please report this. DRADMM_GRAPHS=0 does without graphs quietly."


def can_replay(device: torch.device, values: int) -> bool:
    """Whether graphs may serve work on so many values, here and now."""
    if is_watched() or values > LARGEST or os.environ.get("DRADMM_GRAPHS") == "0":
        return False
    return cuda.driver.supports(device) and not is_recording_branches()


@dataclass(frozen=True, eq=False)
class _Graph:
    inputs: Blueprint
    capture: cuda.Capture  # its result is the function's, with the conditions that it branched on
    outcomes: bytes  # the values of those conditions during the capture


@dataclass(eq=False)
class _Call:
    """The graphs and the last branches of one function, for arguments of one structure."""

    outcomes: list[np.ndarray] | None = None  # the branches of its last run
    graphs: dict[bytes, _Graph] = field(default_factory=dict)
    capturable: bool = True


@dataclass(eq=False)
class _Entry:
    """The graphs that share one copy of a problem."""

    device: torch.device
    references: Any  # keeps alive the objects whose ids are in the entry's key
    shared: Blueprint | None = None  # made for the first capture
    calls: defaultdict[bytes, _Call] = field(default_factory=lambda: defaultdict(_Call))
    size: int = 0


_lock = threading.Lock()
_kept: dict[Hashable, _Entry] = {}  # the least recently used first


def release_graphs() -> None:
    """Give up all kept graphs, and with them their memory."""
    with _lock:
        _kept.clear()


class Lease:
    """Exclusive use of the graphs for objects structured like `shared`, until `close`."""

    def __init__(self, shared: Any, device: torch.device) -> None:
        self.shared, self.device, self.is_loaded = shared, device, False
        self.blueprint = _blueprint(shared, device)
        self.entry = _Entry(device, self.blueprint and self.blueprint.shared)
        if self.blueprint is None:
            return
        stream, inference = cuda.driver.stream(device), torch.is_inference_mode_enabled()
        self.key = self.blueprint.structure, device, stream, inference, _precision(device)
        with _lock:
            if cuda.driver.may_have_lost_plans(device):
                _kept.clear()
            self.entry = _kept.pop(self.key, self.entry)

    def close(self) -> None:
        if self.blueprint is None:
            return
        with _lock:
            cuda.driver.may_have_lost_plans(self.device)  # notes the plans that this use has added
            _kept[self.key] = self.entry
            while len(_kept) > _MOST_KEPT:
                del _kept[next(iter(_kept))]
            own = [key for key, entry in _kept.items() if entry.device == self.device]
            while sum(_kept[key].size for key in own) > cuda.driver.budget(self.device):
                del _kept[own.pop(0)]
        self.blueprint = None

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """`function(shared, *arguments)`. A later call may overwrite the result's tensors.

        The function may depend on nothing but its arguments, and may branch on their values only by
        `holds`, or by a `read` of truth values.
        """
        inputs = self.blueprint and _blueprint((function, arguments), self.device)
        call = self.entry.calls[inputs.structure] if inputs else None
        if inputs is None or call is None or not call.capturable:
            return function(self.shared, *arguments)
        if call.outcomes is not None and (graph := self._graph(call, inputs)) is not None:
            if not self.is_loaded:
                assert self.entry.shared is not None
                assert self.blueprint is not None
                _refill(self.entry.shared.tensors, self.blueprint.tensors)
                self.is_loaded = True
            _refill(graph.inputs.tensors, inputs.tensors)
            graph.capture.replay()
            result, conditions = graph.capture.result
            if conditions is None or read(conditions).tobytes() == graph.outcomes:
                return result
        branches = Branches()
        with branches.recording():
            result = function(self.shared, *arguments)
        call.outcomes = branches.outcomes
        return result

    def _graph(self, call: _Call, inputs: Blueprint) -> _Graph | None:
        """The graph that takes the branches of the last run."""
        assert call.outcomes is not None
        outcomes = b"".join(each.tobytes() for each in call.outcomes)
        if outcomes in call.graphs or len(call.graphs) >= _MOST_VARIANTS:
            return call.graphs.get(outcomes)
        try:
            call.graphs[outcomes] = self._captured(inputs, call.outcomes, outcomes)
        except RuntimeError as error:
            call.capturable = False
            if is_out_of_memory(error):
                release_graphs()
            elif not isinstance(error, NotCapturableError):
                finding = f"Some work cannot be a CUDA graph ({last_line(error)}), and is slower."
                emit([Diagnostic("graph", finding, _REMEDY)], category=RuntimeWarning)
        return call.graphs.get(outcomes)

    def _captured(self, given: Blueprint, branches: list[np.ndarray], outcomes: bytes) -> _Graph:
        entry = self.entry
        assert self.blueprint is not None
        if entry.shared is None:
            entry.shared = _with_own_tensors(self.blueprint)
            entry.size += _size(entry.shared.tensors)
        inputs, problem = _with_own_tensors(given), entry.shared

        def work() -> tuple[Any, Tensor | None]:
            # New objects each time, so that what they work out on first use is in the graph.
            shared, (function, arguments) = problem.rebuilt(), inputs.rebuilt()
            assumed = Branches(branches)
            with Guard(self.device), assumed.recording():
                result, conditions = function(shared, *arguments), assumed.conditions
                return result, torch.cat([x.flatten() for x in conditions]) if conditions else None

        capture = cuda.driver.capture(self.device, work)
        entry.size += _size(inputs.tensors) + capture.size
        return _Graph(inputs, capture, outcomes)


def replayed(function: Callable[..., T], like: Tensor, *arguments: Any) -> T:
    """`function(like, *arguments)`, through a graph where that is possible and pays.

    `Lease.call` says what the function must be like. `like` is its largest tensor.
    """
    if not can_replay(like.device, like.numel()):
        return function(like, *arguments)
    lease = Lease((function, like, arguments), like.device)
    try:
        tensors = [] if lease.blueprint is None else lease.blueprint.tensors
        if torch.is_grad_enabled() and any(x.requires_grad for x in tensors):
            return function(like, *arguments)
        return copied(lease.call(_applied))
    finally:
        lease.close()


def _applied(call: tuple[Callable[..., T], Tensor, Sequence[Any]]) -> T:
    function, like, arguments = call
    return function(like, *arguments)


def copied(tree: T) -> T:
    """Copy the tensors of `tree` in few launches. Tensors that were shared stay shared."""
    old = list({id(x): x for x in tensors_of(tree)}.values())
    new = list(map(_like, old))
    _refill(new, old)
    copies = dict(zip(map(id, old), new, strict=True))
    return map_tensors(lambda x: copies[id(x)], tree)


def _blueprint(tree: Any, device: torch.device) -> Blueprint | None:
    try:
        return Blueprint.of(tree, device)
    except (pickle.PicklingError, TypeError, ValueError):  # such as a sparse matrix
        return None


def _precision(device: torch.device) -> Hashable:
    """The settings that choose among torch's kernels."""
    backends: Any = torch.backends
    products = backends.cuda.matmul.fp32_precision, backends.cudnn.conv.fp32_precision
    autocast = torch.is_autocast_enabled(device.type) and torch.get_autocast_dtype(device.type)
    return *products, autocast, torch.are_deterministic_algorithms_enabled()


def _distinct(x: Tensor) -> Tensor:
    """`x` without the repeats of `expand`."""
    if 0 not in x.stride():
        return x
    return x[tuple(slice(None if stride else 1) for stride in x.stride())]


def _like(x: Tensor) -> Tensor:
    own = torch.empty(_distinct(x).shape, dtype=x.dtype, device=x.device)
    return own if own.shape == x.shape else own.expand(x.shape)


def _with_own_tensors(blueprint: Blueprint) -> Blueprint:
    tensors = list(map(_like, blueprint.tensors))
    _refill(tensors, blueprint.tensors)
    return replace(blueprint, tensors=tensors)


@torch.no_grad()
def _refill(copies: Sequence[Tensor], originals: Sequence[Tensor]) -> None:
    """One launch copies all contiguous tensors of one dtype."""
    groups = defaultdict(list)
    for own, given in zip(copies, originals, strict=True):
        if own is given:
            continue
        own, given = _distinct(own), _distinct(given)
        if given.is_contiguous() and not (given.is_conj() or given.is_neg()):
            groups[own.dtype].append((own, given))
        else:
            own.copy_(given)
    for pairs in groups.values():
        torch._foreach_copy_([own for own, _ in pairs], [given for _, given in pairs])


def _size(tensors: Sequence[Tensor]) -> int:
    return sum(x.untyped_storage().nbytes() for x in tensors)
