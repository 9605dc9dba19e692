"""One call of a solver: the choice of loop, of parts of the batch, and of backward pass."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._precision import exact_products
from .._tensors import is_transformed, tensors_of
from ..ops.base import LinearOperator
from ..ops.space import HALF_PRECISION, Context, Override
from ..prox.base import Prox
from .compiled import can_compile
from .implicit import attach_gradient
from .loop import to_tolerance, unrolled
from .options import Options
from .problem import Builder
from .report import Collector
from .run import Plan, Run
from .solution import ADVICE, Solution, warn_unconverged

# A CPU solves this many values at a time, so that the working arrays stay in its cache.
_CPU_CHUNK = 2**18


@dataclass(frozen=True, eq=False)
class Job:
    """A problem as its front end states it."""

    build: Builder
    modules: Sequence[nn.Module]  # the operators and functions
    like: Tensor  # has the device, and about the size of a sample
    batch: int
    inputs: Any  # every tensor of the call, in any nesting
    init: Any = None
    overrides: Sequence[Override] = ()
    plan: Plan | None = None
    reported: bool = True  # the caller sees more of the solution than its point


def full_precision(x: Any) -> Any:
    """Under autocast, half-precision inputs are solved in float32, as torch's own FFTs need."""
    half = isinstance(x, Tensor) and x.dtype in HALF_PRECISION
    return x.float() if half and torch.is_autocast_enabled(x.device.type) else x


def call_context(like: Tensor, overrides: Sequence[Override]) -> Context:
    """That of a whole batch, with the caller's autocast setting."""
    device = like.device.type
    autocast = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else None
    return Context(like.shape[0], autocast=autocast, overrides=overrides)


def solve(job: Job, options: Options) -> Solution:
    """Solve `job`, with gradients if anything in it requires them."""
    device, autocast = job.like.device.type, call_context(job.like, ()).autocast
    modules = [module for root in (*job.modules, options) for module in root.modules()]
    # A user's own operator or prox may hold tensors that cannot be seen or split by sample.
    opaque = any(not m.samplewise for m in modules if isinstance(m, LinearOperator | Prox))
    tensors = [t for m in modules for t in (*m.parameters(False), *m.buffers(False))]
    known = any(t.requires_grad for t in tensors + tensors_of(job.inputs))
    transformed = is_transformed()
    if transformed and (options.unroll is None or options.backward != "unrolled"):
        raise ValueError(
            "torch.func and forward-mode derivatives need a fixed number of plain steps; build the "
            "layer with unroll=K and its default backward."
        )
    differentiate = transformed or (torch.is_grad_enabled() and (known or opaque))
    record = differentiate and options.backward != "implicit"
    tracing = torch.compiler.is_compiling()
    traced = tracing and options.unroll is not None
    fused = traced or (options.compiled and not transformed and can_compile(job.like.device))
    if device == "cpu" and not tracing:
        _keep_freed_memory()
    in_place = not record and not fused
    context = Context(job.batch, None, in_place, options.unroll is None, autocast, job.overrides)

    exact = not tracing and all(m._certified for m in modules if isinstance(m, Prox))
    with (
        torch.autocast(device, enabled=False) if autocast else nullcontext(),
        exact_products() if exact else nullcontext(),
    ):
        with torch.set_grad_enabled(record):
            if options.unroll is not None:
                solution = unrolled(_start(job, options, context), options.unroll)
            else:
                # A loop whose length depends on the data cannot be traced.
                loop = torch.compiler.disable(_to_tolerance) if tracing else _to_tolerance
                solution = loop(job, options, context, not (opaque or record))
        if differentiate and not record:
            problem, _ = job.build(replace(context, in_place=False))
            solution = attach_gradient(problem, solution, options, probe=not known)
    return solution


@functools.cache
def _keep_freed_memory() -> None:
    """glibc hands the FFT's temporaries back to the system, and faulting them in again doubles its
    time. Once it has freed one large block, it keeps blocks up to that size for reuse."""
    np.empty(31 * 2**20, np.uint8)


def _start(job: Job, options: Options, context: Context) -> Run:
    warm_beta = job.init.last_beta if isinstance(job.init, Solution) else None
    plan = job.plan or (options.at_step if options.learn else None)
    assessed = job.reported or options.unroll is None
    return Run(job.build, context, options, plan, warm_beta, assessed)


def _to_tolerance(job: Job, options: Options, context: Context, divisible: bool) -> Solution:
    divisible = divisible and not options.history and options.callback is None
    size = job.batch
    if divisible and job.like.device.type == "cpu":
        size = max(_CPU_CHUNK // job.like[0].numel(), 1)
    collector = Collector(job.batch)
    with _progress_bar(job.batch) if options.progress else nullcontext() as bar:
        for first in range(0, job.batch, size):
            rows = torch.arange(first, min(first + size, job.batch), device=job.like.device)
            run = _start(job, options, replace(context, samples=rows if size < job.batch else None))
            show = (
                None
                if bar is None
                else lambda x, first=first: bar.update(max(first + x - bar.n, 0))
            )
            # A compiled step keeps its batch, since each new size would compile again.
            recorder = to_tolerance(run, collector, divisible and context.in_place, show)
    solution = collector.solution
    assert solution is not None
    _warn_unless_converged(solution)
    return replace(solution, history=recorder.history()) if options.history else solution


def _progress_bar(samples: int) -> Any:
    from tqdm.auto import tqdm

    return tqdm(
        total=samples + 1e-9, desc="DR-ADMM", bar_format="{l_bar}{bar}| {elapsed}<{remaining}"
    )


def _warn_unless_converged(solution: Solution) -> None:
    statuses = solution.status
    for status, advice in ADVICE.items():
        rows = [row for row, each in enumerate(statuses) if each == status]
        if rows:
            warn_unconverged(
                f"{len(rows)} of {len(statuses)} samples did not converge (sample {rows[0]}: "
                f"residual {solution.residual[rows[0]]:.2e}, tolerance "
                f"{solution.tolerance[rows[0]]:.2e}): {advice}"
            )
