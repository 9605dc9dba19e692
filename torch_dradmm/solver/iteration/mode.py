"""How one call runs: its backward pass, what takes its steps, and in which precision."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import torch
from torch import nn

from ..._graphs.replay import can_replay
from ..._precision import exact_products, is_autocasting
from ..._tensors import is_transformed, tensors_of
from ...ops.base import LinearOperator
from ...prox.base import Prox
from ..backward.passes import BACKWARDS, NoBackward
from ..fused.blocks import formulas_of
from ..fused.engines import backend_for
from ..fused.recorded import RecordedStepper
from ..fused.stepper import FusedStepper
from ..options import Options
from ..problem import Problem
from ..statement import Statement
from ..stepper import Stepper
from .compiled import CompiledStepper, can_compile, warn_eager
from .networks import NetworkStepper


@dataclass(frozen=True, eq=False)
class Mode:
    backward: NoBackward
    certain: bool  # a tensor that needs a gradient has been seen
    compiled: bool  # the caller has asked for `torch.compile`, and can have it
    divisible: bool  # the batch may be solved in parts
    exact: bool  # no part is a network, which may use the caller's fast products
    built_in: bool  # no part is the user's code, whose effects a CUDA graph would skip

    @staticmethod
    def of(statement: Statement, options: Options) -> Mode:
        modules = [module for root in (*statement.modules, options) for module in root.modules()]
        # A user's own operator or prox may hold tensors that cannot be seen or split by sample.
        opaque = any(not m.samplewise for m in modules if isinstance(m, (LinearOperator, Prox)))
        opaque = opaque or statement.has_hidden_parts
        tensors = [t for m in modules for t in (*m.parameters(False), *m.buffers(False))]
        certain = any(t.requires_grad for t in tensors + tensors_of(statement.inputs))
        backward = BACKWARDS[options.backward]
        if is_transformed():
            if options.unroll is None or not backward.functional:
                raise ValueError(
                    "torch.func and forward-mode derivatives need a fixed number of plain steps; "
                    "build the layer with unroll=K and its default backward."
                )
        elif not (torch.is_grad_enabled() and (certain or opaque)):
            backward = NoBackward()
        tracing = torch.compiler.is_compiling()
        eager = not is_transformed() and not (tracing and options.unroll is not None)
        return Mode(
            backward,
            certain,
            compiled=options.compiled and eager and can_compile(statement.like.device),
            divisible=not (opaque or backward.records or options.is_watched),
            exact=not tracing and all(m._certified for m in modules if isinstance(m, Prox)),
            built_in=not (opaque or tracing) and all(map(_is_built_in, modules)),
        )

    @contextmanager
    def precision(self, device: str) -> Iterator[None]:
        """A context that turns off autocast and TF32 for the solver's own arithmetic."""
        autocast = is_autocasting(device)
        with (
            torch.autocast(device, enabled=False) if autocast else nullcontext(),
            exact_products() if self.exact else nullcontext(),
        ):
            yield

    def stepper(self, problem: Problem, regularized: bool, reweighted: bool) -> Stepper:
        """The fastest stepper that this call and the problem's structure allow.

        If the problem is `reweighted`, each step has its own factor on the priors.
        """
        if problem.ends_with_denoisers:
            return NetworkStepper(problem, regularized)
        if self.compiled and problem.iterative:
            warn_eager("a subproblem needs inner iterations, whose number varies")
        elif self.compiled:
            return CompiledStepper(problem, regularized)
        space = problem.s.space
        backend = None if regularized and space.device.type == "cpu" else backend_for(space)
        if backend is None:
            return Stepper(problem, regularized)
        formulas = None if regularized else formulas_of(problem)
        if formulas is not None and not (self.backward.records or reweighted):
            return FusedStepper(problem, formulas, backend)
        if formulas is not None and RecordedStepper.suits(problem, formulas, reweighted):
            return RecordedStepper(problem, formulas, backend)
        return Stepper(problem, regularized, backend.per_sample)

    def replays(self, problem: Problem) -> bool:
        """Whether the solve uses CUDA graphs.

        An unrolled solve does not, so that its caller can capture it.
        """
        space = problem.s.space
        if not (self.built_in and space.context.wait) or self.backward.records:
            return False
        whole = space.context.samples is None and not problem.factorises
        return whole and can_replay(space.device, space.shape[0] * space.size)


def _is_built_in(module: nn.Module) -> bool:
    own = type(module).__module__.startswith(("torch_dradmm.", "torch.nn.modules.container"))
    return own and not getattr(module, "_runs_on_host", False)
