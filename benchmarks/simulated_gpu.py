"""What a solve would ask of a GPU, watched on a CPU; and a stand-in for CUDA graphs.

Triton's kernels run under its interpreter, so TRITON_INTERPRET=1 must be set before it is imported.
"""

import math
from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
import torch
from torch.utils._python_dispatch import (
    TorchDispatchMode,
    _disable_current_modes,
    _get_current_dispatch_mode_stack,
)
from torch.utils._pytree import tree_leaves

from torch_dradmm._graphs import cuda, replay
from torch_dradmm._graphs.waits import reads_values

# On CUDA these check their status on the host.
_FACTORING = {"_linalg_eigh", "_linalg_svd"}


def _launches(function):
    name = function.overloadpacket.__name__
    view = function.is_view or torch.Tag.inplace_view in function.tags
    return not (view or "empty" in name or name == "_unsafe_view")


def _bytes(x):
    """Those that it really has, without the repeats of `expand`."""
    if x.layout != torch.strided:
        return 0
    return x.element_size() * math.prod(
        n for n, step in zip(x.shape, x.stride(), strict=True) if step
    )


class Waits(TorchDispatchMode):
    """Lists the calls that would make the host wait for a GPU, or copy a constant to it.

    It also counts the launches there and the bytes that they move, with an FFT as one pass. Unless
    it `allows_kernels`, the fused kernels give way to it. Their bytes count only if it
    `traces_kernels`, which is slow.
    """

    def __init__(self, allows_kernels=False, traces_kernels=False):
        super().__init__()
        self.allows_kernels, self.calls, self.patches = allows_kernels, [], ExitStack()
        self.traces_kernels = traces_kernels
        self.factorisations = self.launches = self.bytes = self.graphs = 0

    @property
    def copies(self):
        return self.calls.count("lift_fresh")

    @property
    def waits(self):
        return len(self.calls) - self.copies

    def __enter__(self):
        for name in ("tolist", "numpy"):  # on a CPU they read the memory without dispatching
            reader = self._noting(name, getattr(torch.Tensor, name))
            self.patches.enter_context(mock.patch.object(torch.Tensor, name, reader))
        if self.allows_kernels:
            self.patches.enter_context(_watched_kernels())
        return super().__enter__()

    def __exit__(self, *error):
        self.patches.close()
        return super().__exit__(*error)

    def _noting(self, name, reader):
        def noted(x, **options):
            if self in _get_current_dispatch_mode_stack():
                self.calls.append(name)
            return reader(x, **options)

        return noted

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name, result = function.overloadpacket.__name__, function(*args, **(kwargs or {}))
        if reads_values(function, args) or name == "lift_fresh":
            self.calls.append(name)
        self.factorisations += name in _FACTORING
        if _launches(function):
            self.launches += 1
            tensors = [x for x in tree_leaves((args, result)) if isinstance(x, torch.Tensor)]
            self.bytes += sum(map(_bytes, tensors))
        return result


def _modes(kind):
    return [mode for mode in _get_current_dispatch_mode_stack() if isinstance(mode, kind)]


@contextmanager
def _watched_kernels():
    """Show each launch of a Triton kernel to the `Waits` and `_Graph` in force."""
    from triton.runtime.interpreter import InterpretedFunction

    run = getattr(InterpretedFunction.run, "original", InterpretedFunction.run)

    def watched(*arguments, **options):
        graphs, watchers = _modes(_Graph), _modes(Waits)
        if graphs:  # a capture runs nothing
            return graphs[0].operations.append((lambda: run(*arguments, **options), None))
        traced = any(watcher.traces_kernels for watcher in watchers)
        with _disable_current_modes(), _traffic(traced) as accesses:
            run(*arguments, **options)
        for watcher in watchers:
            watcher.launches += 1
            watcher.bytes += sum(_distinct_bytes(each) for each in accesses.values())

    watched.original = run
    with mock.patch.object(InterpretedFunction, "run", watched):
        yield


@contextmanager
def _traffic(wanted):
    """The addresses that a kernel's loads and stores really touch, with their sizes."""
    from triton.runtime.interpreter import InterpreterBuilder

    accesses = {"create_masked_load": [], "create_masked_store": []}

    def noting(name, place_of_mask):
        access = getattr(InterpreterBuilder, name)

        def noted(builder, pointers, *rest, **options):
            used = np.broadcast_to(rest[place_of_mask].data, pointers.data.shape).astype(bool)
            size = max(pointers.get_element_ty().primitive_bitwidth // 8, 1)
            accesses[name].append((pointers.data[used], size))
            return access(builder, pointers, *rest, **options)

        return mock.patch.object(InterpreterBuilder, name, noted)

    with ExitStack() as patches:
        for place, name in enumerate(accesses if wanted else ()):
            patches.enter_context(noting(name, place))
        yield accesses


def _distinct_bytes(accesses):
    """An address that one launch touches again comes from the cache, and counts once."""
    return sum(
        size * len(np.unique(np.concatenate([x for x, own in accesses if own == size])))
        for size in {size for _, size in accesses}
    )


class _Graph(TorchDispatchMode):
    """It records operations, and replays them on the same memory."""

    allows_kernels = True

    def __init__(self):
        super().__init__()
        self.operations, self.replays = [], 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if _launches(function):
            self.operations.append((lambda: function(*args, **(kwargs or {})), result))
        return result

    def replay(self):
        self.replays += 1
        for watcher in _modes(Waits):
            watcher.graphs += 1
        with _disable_current_modes(), torch.no_grad(), np.errstate(all="ignore"):
            for operation, result in self.operations:
                for old, new in zip(tree_leaves(result), tree_leaves(operation()), strict=True):
                    if old is not None and old is not new:
                        old.copy_(new)


class StandIn(cuda.Driver):
    """Graphs for CPU tensors. `graphs` lists all that were captured."""

    def __init__(self):
        super().__init__()
        self.graphs = []

    def supports(self, device):
        return True

    def stream(self, device):
        return 0

    def budget(self, device):
        return 2**30

    def may_have_lost_plans(self, device):
        return False

    def capture(self, device, work):
        with _disable_current_modes(), _Graph() as graph:
            result = work()
        self.graphs.append(graph)
        return cuda.Capture(graph.replay, result, 0)


@contextmanager
def graphs_on_the_cpu(triton=True):
    """Within this, solves on the CPU use the stand-in's graphs as they would use CUDA's."""
    replay.release_graphs()
    with ExitStack() as patches:
        patches.callback(replay.release_graphs)
        if triton:
            patches.enter_context(_watched_kernels())
        yield patches.enter_context(mock.patch.object(cuda, "driver", StandIn()))
