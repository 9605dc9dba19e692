"""A scanner's products, with gradients for its sampling: the angles of CT or an MRI trajectory.

The products use sparse matrices that NumPy builds from the sampling. Neither autograd nor
`torch.compile` can follow that, so both see a scan as one operation.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._autograd import last_derivative
from ..._checks import require_finite
from ..linear_map import Apply, differentiable
from ..space import Space

Products = tuple[Apply, Apply]  # the scan and its adjoint, on the last axes of a tensor
_TURN = 1e-4  # the step in degrees of a central difference in float64
_NO_SECOND = "Angles and trajectories have no second derivative; detach them for one."


class ScanLayout(NamedTuple):
    """All that describes a scan, apart from its sampling."""

    model: str
    image: tuple[int, ...]
    measured: tuple[int, ...]
    lengths: tuple[float, ...] = ()


Build = Callable[[np.ndarray, ScanLayout, torch.dtype, torch.device], Products]
# (sampling, layout, x, y) ↦ the gradient of Re⟨y, Ax⟩ with respect to the sampling
Slope = Callable[[np.ndarray, ScanLayout, Tensor, Tensor], Tensor]


class Model:
    """One way to compute a scan. It caches the products that it built last."""

    def __init__(self, name: str, build: Build, slope: Slope | None = None) -> None:
        """Without a `slope`, the sampling is an angle for each entry of the output's last axis."""
        self.name, self.build, self.slope = name, build, slope or self._slope_of_angles
        self._kept = functools.lru_cache(maxsize=1)(self._built)
        self._turned = functools.lru_cache(maxsize=2)(self._built)
        _MODELS[name] = self

    def products(self, sampling: np.ndarray, layout: ScanLayout, like: Tensor | Space) -> Products:
        return self._kept(sampling.tobytes(), layout, like.dtype.to_real(), like.device)

    def _built(self, key: bytes, layout: ScanLayout, dtype: torch.dtype, device: Any) -> Products:
        return self.build(np.frombuffer(key), layout, dtype, device)

    def _slope_of_angles(
        self, angles: np.ndarray, layout: ScanLayout, x: Tensor, y: Tensor
    ) -> Tensor:
        wide = x.to(torch.promote_types(x.dtype, torch.float64))
        after, before = (
            self._turned((angles + turn).tobytes(), layout, torch.float64, x.device)[0](wide)
            for turn in (_TURN, -_TURN)
        )
        change = (y.conj_physical() * (after - before)).real
        return change.reshape(-1, len(angles)).sum(0) / (2 * _TURN)


_MODELS: dict[str, Model] = {}


def sampling_of(given: Any, name: str, space: Space) -> Tensor | np.ndarray:
    """The sampling in float64 on the host: an array if it is fixed, else a tensor."""
    if isinstance(given, Tensor):
        require_finite(given, name, space.context.wait)
        return given.to("cpu", torch.float64)
    if torch.compiler.is_compiling():
        return torch.as_tensor(given, dtype=torch.float64)
    return np.asarray(given, np.float64)


def scan_products(sampling: Tensor | np.ndarray, layout: ScanLayout, space: Space) -> Products:
    """The scan of `space` and its adjoint, both differentiable."""
    if torch.compiler.is_exporting():
        raise ValueError("torch cannot export a scanner's sparse matrices; use a dense Matrix.")
    if isinstance(sampling, np.ndarray):
        forward, adjoint = _MODELS[layout.model].products(sampling, layout, space)
        return differentiable(forward, adjoint), differentiable(adjoint, forward)
    return (
        lambda x: _Scan.apply(x, sampling, False, layout),
        lambda y: _Scan.apply(y, sampling, True, layout),
    )


class _Scan(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, sampling: Tensor, adjoint: bool, layout: ScanLayout) -> Tensor:
        return torch.ops.dradmm.scan(x, sampling, adjoint, *layout)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, sampling, ctx.adjoint, ctx.layout = inputs
        ctx.save_for_backward(x if sampling.requires_grad else None, sampling)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (x, sampling), of_x, of_sampling = ctx.saved_tensors, None, None
        if ctx.needs_input_grad[0]:
            of_x = _Scan.apply(gradient, sampling, not ctx.adjoint, ctx.layout)
        if ctx.needs_input_grad[1]:
            sources = [gradient, x, sampling] if ctx.adjoint else [x, gradient, sampling]
            with torch.no_grad():
                of_sampling = torch.ops.dradmm.scan_slope(*sources, *ctx.layout)
            of_sampling = last_derivative(of_sampling, sources, _NO_SECOND)
        return of_x, of_sampling, None, None


def _layout(model: str, *sizes: Any) -> ScanLayout:
    return ScanLayout(model, *map(tuple, sizes))


def _scan(x: Tensor, sampling: Tensor, adjoint: bool, *fields: Any) -> Tensor:
    layout = _layout(*fields)
    products = _MODELS[layout.model].products(sampling.numpy(force=True), layout, x)
    return products[adjoint](x).contiguous()


def _empty_scan(x: Tensor, _sampling: Tensor, adjoint: bool, *fields: Any) -> Tensor:
    _, image, measured, _ = fields
    given, result = (measured, image) if adjoint else (image, measured)
    return x.new_empty((*x.shape[: -len(given)], *result))


def _slope(x: Tensor, y: Tensor, sampling: Tensor, *fields: Any) -> Tensor:
    layout = _layout(*fields)
    slope = _MODELS[layout.model].slope(sampling.numpy(force=True), layout, x, y)
    return slope.to(sampling).contiguous()


_FIELDS = "str model, int[] image, int[] measured, float[] lengths"
_LIBRARY = torch.library.Library("dradmm", "FRAGMENT")
_LIBRARY.define(f"scan(Tensor x, Tensor sampling, bool adjoint, {_FIELDS}) -> Tensor")
_LIBRARY.define(f"scan_slope(Tensor x, Tensor y, Tensor sampling, {_FIELDS}) -> Tensor")
_LIBRARY.impl("scan", _scan, "CompositeExplicitAutograd")
_LIBRARY.impl("scan_slope", _slope, "CompositeExplicitAutograd")
torch.library.register_fake("dradmm::scan", _empty_scan)
torch.library.register_fake("dradmm::scan_slope", lambda x, y, s, *_: s.new_empty(s.shape))
