"""The structure of DeepInverse's linear physics, which is never imported here.

A filter or a mask is read off the physics' own response, so none of its conventions is repeated.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from .._held import held
from .._tensors import is_traced, norm, per_sample, region
from .blur import convolution
from .linear_map import LinearMap, identity
from .sampling import masking
from .space import Space


def is_physics(source: Any) -> bool:
    return hasattr(source, "A") and hasattr(source, "A_adjoint")


def deepinverse_class(source: Any) -> str:
    """The name of the class of `source` if DeepInverse defines it, and "" for a user's subclass."""
    kind = type(source)
    return kind.__name__ if kind.__module__.startswith("deepinv.") else ""


def with_structure(owner: nn.Module, physics: Any, linear: LinearMap) -> LinearMap:
    """Add the structure that can be read off `physics` to `linear`, the map that applies it."""
    space, name = linear.domain, deepinverse_class(physics)
    wraps = getattr(physics, "padding", "circular") == "circular"
    if name == "Denoising":
        return identity(space)
    if name in ("Inpainting", "Demosaicing"):
        return masking(linear(space.zeros() + 1), space, has_gains=True)
    if name in ("Blur", "BlurFFT") and wraps and linear.codomain.shape == space.shape:
        return convolution(linear(_centred_impulse(space)), space.ndim - 2, space)
    prox = getattr(type(physics), "prox_l2", None)
    if prox is None or prox.__qualname__ == "LinearPhysics.prox_l2" or not wraps:
        # These physics solve by their own conjugate gradients, to their own tolerance.
        return linear
    call = held(owner, physics.prox_l2)

    def resolvent(v: Tensor, step: Tensor) -> Tensor:
        return call(v, linear.codomain.zeros(), per_sample(step.expand(len(v)), v.ndim))

    verdicts = vars(owner).setdefault("_closed", {})
    key = (space.shape, str(space.dtype))
    if key not in verdicts and not is_traced():
        verdicts[key] = _is_resolvent(resolvent, linear)
    return replace(linear, resolvent=resolvent) if verdicts.get(key) else linear


def _centred_impulse(space: Space) -> Tensor:
    impulse = space.zeros()
    centre = [slice(size // 2, size // 2 + 1) for size in space.shape[2:]]
    region(impulse, centre).fill_(1)
    return impulse


@torch.no_grad()
def _is_resolvent(resolvent: Callable[[Tensor, Tensor], Tensor], linear: LinearMap) -> bool:
    """Whether `resolvent` solves x + step·A*Ax = v to rounding, with a step for each sample."""
    space = linear.domain
    v = space.probe()
    step = (1 + torch.arange(len(v), device=space.device) / len(v)) / linear.mean_eigenvalue()
    try:
        x = resolvent(v, step)
        error = x + per_sample(step, v.ndim) * linear.transposed(linear(x)) - v
    except (RuntimeError, TypeError, ValueError):  # such as one that takes only a number
        return False
    return bool((norm(error) <= torch.finfo(space.real).eps ** 0.6 * norm(v)).all())
