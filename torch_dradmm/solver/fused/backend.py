"""What the fused stepper asks of a back end. `solver.step` has the equations and their symbols.

Every tensor that is not a formula's term is contiguous, and has the shape of its block or of s.
A bar, as in h̄, marks a gradient; `reverse.py` derives those.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._tensors import PerSample, directly
from ...ops.linear_map import Differences
from ...prox.formulas import Formula
from ...prox.function import Function
from ..step import StepParameters
from ..subproblems.channels import ChannelSystem
from ..subproblems.spectral import Spectral
from .gap import GapSums

SUMS = 7  # the fields of `convergence.residual.Sums` that a tested step adds up
SENSITIVITIES = 6  # see `BlockKernels.sensitivities`


class KernelError(RuntimeError):
    """A kernel could not be compiled or launched."""

    def __init__(self, cause: Exception, device: torch.device) -> None:
        super().__init__(f"A Triton kernel failed; DRADMM_FUSED=0 does without them.\n{cause}")
        self.device = device


@dataclass(frozen=True, eq=False)
class Block:
    """One block of the constraint as real numbers, on the axes (N, C, direction, z, y, x)."""

    index: int  # among the problem's blocks
    size: tuple[int, ...]
    parts: int  # 2 if x holds pairs (real, imaginary), which a norm takes together; else 1
    grouped: tuple[bool, bool]  # whether a norm runs along C, and along the directions
    differences: Differences | None  # if given, the kernels apply D and D* themselves
    formula: type[Formula]
    function: Function
    terms: Sequence[Tensor | None]  # the formula's; real, and broadcasting against `size`


class BlockState(NamedTuple):
    """A block of the iterate and of the anchor. None stands for zero."""

    v: Tensor
    u: Tensor | None
    v0: Tensor | None = None
    x0: Tensor | None = None
    h: Tensor | None = None  # after an update that looked ahead, this stands for v and u
    adjoint: bool = False  # `v` is h̄, and the target is α/β times that


class Target(NamedTuple):
    """Where a block's target t = v + w goes. A block with differences writes D*t there."""

    into: Tensor
    weighted: bool  # multiply the target by β₁
    added: bool  # add to the target, and do not overwrite it


class CertificateArrays(NamedTuple):
    """The arrays into which a tested step writes a block's evidence."""

    u_tilde: Tensor
    q: Tensor
    p: Tensor


class Gradients(NamedTuple):
    """The further inputs and outputs of a step backwards. None is zero, or not wanted."""

    to_v: Tensor | None = None  # added to v̄⁺
    to_u: Tensor | None = None  # added to ū⁺
    to_h: Tensor | None = None  # added to h̄
    carry: Tensor | None = None  # (1 − θ)·ū⁺, which passes from step to step beside h̄
    of_v0: Tensor | None = None  # these three are sums over the steps
    of_x0: Tensor | None = None
    of_terms: Sequence[Tensor | None] = (None,) * 4  # each has one entry for each group
    of_v: Tensor | None = None  # these two are written only at the first step
    of_u: Tensor | None = None


class BlockKernels(ABC):
    """The passes over one block. `k` is what `Backend.coefficients` has returned.

    A `source` is the block's image d = Ds or, if it has differences, s itself.
    """

    looks_ahead = False  # for θ = 1, `update` can write the next step's target in the same pass
    gap_sums: GapSums | None = None  # set if `certify` returns further rows, for the gap

    @abstractmethod
    def gather(self, k: Any, state: BlockState, target: Target) -> None:
        """Write the block's target, for step (a)."""

    @abstractmethod
    def update(
        self, k: Any, state: BlockState, source: Tensor, r: Tensor | None, ahead: Target | None
    ) -> BlockState:
        """Take steps (b) and (c), overwriting `state`. The prox's argument goes into `r`."""

    @abstractmethod
    def certify(
        self, k: Any, state: BlockState, source: Tensor, r: Tensor | None, into: CertificateArrays
    ) -> Tensor:
        """Like `update`, but also write the certificate and return its sums, `(SUMS, N)`."""

    @abstractmethod
    def reverse(
        self, k: Any, of_h: Tensor, source: Tensor | None, r: Tensor | None, gradients: Gradients
    ) -> None:
        """From a step's h̄ and ζ, the `source`, to h̄ of the step before, whose prox had `r`.

        Without `r` there is no step before, and `gradients.of_v` and `of_u` are written instead.
        """

    @abstractmethod
    def sensitivities(
        self,
        k: Any,
        before: BlockState,
        source: Tensor,
        v: Tensor,
        of_u: Tensor | None,
        of_h: Tensor,
        zeta: Tensor | None,
    ) -> Tensor:
        """The inner products behind one step's gradients for β, μ and θ, `(SENSITIVITIES, N)`.

        `v` is the step's v⁺, and `of_u` its ū⁺. In order they are ⟨r̄, r − v⁺⟩, ⟨r̄, v₀ − h⟩,
        ⟨ū⁺, v⁺ − h − u⟩, ⟨h̄, h − v⟩, ⟨t̄, t − d⟩ and ⟨w̄, x₀⟩.
        """


class SystemKernels(ABC):
    """Step (a) for a system that the Fourier or the cosine transform makes diagonal."""

    @abstractmethod
    def right_sides(self) -> Sequence[Tensor] | Tensor:
        """Memory for Σ β₁·D*t and, if one block is a convolution, for that block's β₁·t."""

    @abstractmethod
    def solve(self, k: Any, sides: Any, with_data: bool) -> Sequence[Tensor] | Tensor:
        """s and any convolution's image, which may overwrite `sides`. The data add A*b."""


class Backend(ABC):
    """A set of kernels for one device and precision."""

    name: str  # what `Solution.engine` says
    reuses_memory = False  # fresh arrays cost page faults, so a solve keeps its working ones
    per_sample: PerSample = staticmethod(directly)

    @abstractmethod
    def coefficients(self, parameters: StepParameters, samples: int) -> Any:
        """β, μ, θ and α in the form that the kernels read."""

    @abstractmethod
    def block(self, block: Block) -> BlockKernels: ...

    @abstractmethod
    def system(self, s: Spectral) -> SystemKernels | None:
        """The kernels for a diagonal system, or None if they cannot transform it."""

    def dictionary_system(self, s: ChannelSystem) -> SystemKernels | None:
        """Kernels for a system with a `dictionary`, whose target is its second right side."""
        return None
