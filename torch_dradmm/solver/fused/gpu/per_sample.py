"""One kernel for arithmetic on a few numbers for each sample, made from the torch code itself.

A stopping test and a new penalty take some 150 such operations, each of which would be a launch.
They are traced once and written out as a Triton kernel, so their rules stand in only one place.
`torch.compile` could do the same, but keeps a first solve waiting for many seconds.
"""

from __future__ import annotations

import functools
import hashlib
import linecache
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import triton.language as tl
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from ...._tensors import LightMode, fields_of, map_tensors, tensors_of
from .launching import WARPS, kernel, launch

T = TypeVar("T")
_TILE = 32 * WARPS
# Every value in a kernel is a float64, which holds integers and truth values too. A result of
# another dtype is rounded to that, so the kernel agrees with torch to the last digit or two.
_LARGER = "tl.where(({0} > {1}) | ({0} != {0}), {0}, {1})"
_SMALLER = "tl.where(({0} < {1}) | ({0} != {0}), {0}, {1})"
_POINTWISE = {
    "_to_copy": "{0}",
    "abs": "tl.abs({0})",
    "add": "{0} + {alpha} * {1}",
    "addcmul": "{0} + {value} * {1} * {2}",
    "bitwise_and": "{0} * {1}",
    "bitwise_not": "1 - {0}",
    "bitwise_or": "{0} + {1}",
    "clamp_max": _SMALLER,
    "clamp_min": _LARGER,
    "div": "{0} / {1}",
    "eq": "{0} == {1}",
    "exp2": "tl.exp2({0})",
    "floor": "tl.floor({0})",
    "fmin": "tl.where(({0} < {1}) | ({1} != {1}), {0}, {1})",
    "ge": "{0} >= {1}",
    "gt": "{0} > {1}",
    "le": "{0} <= {1}",
    "log2": "tl.log2({0})",
    "lt": "{0} < {1}",
    "masked_fill": "tl.where({1} != 0, {2}, {0})",
    "maximum": _LARGER,
    "minimum": _SMALLER,
    "mul": "{0} * {1}",
    "ne": "{0} != {1}",
    "neg": "-{0}",
    "ones_like": "zero + 1",
    "pow": "tl.where({1} == 2, {0} * {0}, tl.exp2({1} * tl.log2({0})))",
    "reciprocal": "1 / {0}",
    "round": "tl.floor({0} + 0.5)",
    "rsub": "{1} - {alpha} * {0}",
    "scalar_tensor": "{0}",
    "sqrt": "tl.sqrt({0})",
    "sub": "{0} - {alpha} * {1}",
    "where": "tl.where({0} != 0, {1}, {2})",
    "zeros_like": "zero",
}
_REARRANGING = ("cat", "clone", "flip", "stack")  # and all views
_ROUNDED = {
    torch.float64: "{}",
    torch.float32: "({}).to(tl.float32).to(tl.float64)",
    torch.int64: "({}).to(tl.int64).to(tl.float64)",
    torch.bool: "(({}) != 0).to(tl.float64)",
}


def in_one_kernel(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, where every tensor is `(..., N)` or `(..., 1)`.

    Tensors may be nested in lists, tuples and dataclasses. A number that is an argument of its own
    may change from call to call, and `function` gets it as a tensor. All else is a constant.
    """
    tensors = tensors_of(arguments)
    if torch.is_grad_enabled() and any(x.requires_grad for x in tensors):
        return function(*arguments)
    numbers = [float(x) for x in arguments if _is_number(x)]
    key = function, *[float if _is_number(x) else _structure(x) for x in arguments]
    if (program := _programs.get(key)) is None:
        program = _programs[key] = _traced(function, arguments)
    return program(tensors, numbers)


def _is_number(x: Any) -> bool:
    return type(x) in (int, float)


def _structure(tree: Any) -> Hashable:
    if isinstance(tree, Tensor):
        return tree.dtype, tree.shape[:-1]
    if isinstance(tree, tuple | list):
        return tuple(map(_structure, tree))
    names = fields_of(tree)
    return (type(tree), *[_structure(getattr(tree, name)) for name in names]) if names else tree


@dataclass(frozen=True, eq=False)
class _Program:
    kernel: Any
    result: Any  # with an example of each tensor
    inputs: Sequence[int | None]  # for each of those, the argument that it merely passes on

    def __call__(self, tensors: Sequence[Tensor], numbers: Sequence[float]) -> Any:
        samples, device = max(x.shape[-1] for x in tensors), tensors[0].device
        results, outputs = [], []
        for example, index in zip(tensors_of(self.result), self.inputs, strict=True):
            if index is None:
                shape = (*example.shape[:-1], samples)
                outputs.append(torch.empty(shape, dtype=example.dtype, device=device))
            results.append(outputs[-1] if index is None else tensors[index])
        strides = [
            stride * (size > 1)
            for x in tensors
            for size, stride in zip(x.shape, x.stride(), strict=True)
        ]
        given = samples, *tensors, *strides, *numbers, *outputs
        launch(self.kernel, math.ceil(samples / _TILE), device, *given)
        rest = iter(results)
        return map_tensors(lambda _: next(rest), self.result)


_programs: dict[Hashable, _Program] = {}


class _Tracer(LightMode):
    """Traces one sample, and records for each entry of each tensor the line that computes it."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: dict[str, int] = {}
        self.known: dict[int, tuple[Tensor, Tensor]] = {}  # id ↦ the tensor, and its entries' lines

    def define(self, x: Tensor, expressions: Sequence[str]) -> Tensor:
        rounded = [_ROUNDED[x.dtype].format(expression) for expression in expressions]
        lines = [self.lines.setdefault(line, len(self.lines)) for line in rounded]
        self.known[id(x)] = x, torch.tensor(lines, device="cpu").view(x.shape)
        return x

    def names(self, x: Any, shape: torch.Size) -> list[str]:
        if not isinstance(x, Tensor):
            literal = repr(float(x)) if math.isfinite(x) else f"float('{x}')"
            return [f"tl.full((), {literal}, tl.float64)"] * shape.numel()
        return [f"x{line}" for line in self.known[id(x)][1].expand(shape).flatten().tolist()]

    def apply(self, formula: str, like: Tensor, *operands: Any, **constants: Any) -> Tensor:
        rows = zip(*[self.names(x, like.shape) for x in operands], strict=True)
        return self.define(like, [formula.format(*row, **constants) for row in rows])

    def __torch_dispatch__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = function.overloadpacket.__name__, kwargs or {}
        result = function(*args, **kwargs)
        if function.is_view or name in _REARRANGING:
            lines = function(*map_tensors(lambda x: self.known[id(x)][1], args), **kwargs)
            for x, own in zip(tensors_of(result), tensors_of(lines), strict=True):
                self.known[id(x)] = x, own
            return result
        if name == "sum" and args[1] == [0]:
            rows = zip(*self._rows(args[0]), strict=True)
            return self.define(result, [" + ".join(row) for row in rows])
        if name == "clamp":
            raised = self.apply(_LARGER, torch.empty_like(result), args[0], args[1])
            return self.apply(_SMALLER, result, raised, args[2])
        if name not in _POINTWISE:
            raise NotImplementedError(f"A per-sample kernel has no rule for {function}.")
        constants = {"alpha": 1, "value": 1} | kwargs
        return self.apply(_POINTWISE[name], result, *args, **constants)

    def _rows(self, x: Tensor) -> list[list[str]]:
        names, length = self.names(x, x.shape), x[0].numel()
        return [names[first : first + length] for first in range(0, len(names), length)]


def _traced(function: Callable[..., Any], arguments: Sequence[Any]) -> _Program:
    tracer, pointers, strides, numbers = _Tracer(), list[Tensor](), list[str](), list[str]()
    real = next(x.dtype for x in tensors_of(arguments) if x.is_floating_point())

    def example(x: Tensor) -> Tensor:
        own = torch.ones(*x.shape[:-1], 1, dtype=x.dtype, device="cpu")
        steps = [f"stride{len(strides) + axis}" for axis in range(x.ndim)]
        loads = []
        for index in own.nonzero().tolist():
            terms = [f"{i} * {step}" for i, step in zip([*index[:-1], "n"], steps, strict=True)]
            loads.append(f"tl.load(in{len(pointers)} + {' + '.join(terms)}).to(tl.float64)")
        strides.extend(steps)
        pointers.append(own)
        return tracer.define(own, loads)

    def number() -> Tensor:
        numbers.append(f"number{len(numbers)}")
        return tracer.define(torch.ones(1, dtype=real, device="cpu"), [f"zero + {numbers[-1]}"])

    with _disable_current_modes(), torch.inference_mode(False), torch.no_grad():
        examples = [number() if _is_number(x) else map_tensors(example, x) for x in arguments]
        with tracer:
            result = function(*examples)
        passed_on = {id(x): index for index, x in enumerate(pointers)}
        outputs = [x for x in tensors_of(result) if id(x) not in passed_on]
        stores = []
        for i, x in enumerate(outputs):
            for row, name in enumerate(tracer.names(x, x.shape)):
                value = f"zero + {name}" + " != 0" * (x.dtype == torch.bool)
                stores.append(f"tl.store(out{i} + {row} * samples + n, {value}, inside)")
    parameters = ["samples", *[f"in{i}" for i in range(len(pointers))], *strides]
    parameters += [f"{name}: tl.float64" for name in numbers]
    parameters += [f"out{i}" for i in range(len(outputs))]
    body = [
        f"n = tl.program_id(0).to(tl.int64) * {_TILE} + tl.arange(0, {_TILE})",
        "inside = n < samples",
        "n = tl.minimum(n, samples - 1)",
        f"zero = tl.full(({_TILE},), 0, tl.float64)",
        *[f"x{line} = {expression}" for expression, line in tracer.lines.items()],
        *stores,
    ]
    name = function.__name__.strip("_")
    source = f"def {name}({', '.join(parameters)}):\n" + "".join(f"    {x}\n" for x in body)
    inputs = [passed_on.get(id(x)) for x in tensors_of(result)]
    return _Program(_kernel_from(name, source), result, inputs)


@functools.cache
def _kernel_from(name: str, source: str) -> Any:
    """Make a kernel from `source`.

    Triton reads it through `inspect`, so it is put in `linecache`.
    """
    file = f"<{name}-{hashlib.sha256(source.encode()).hexdigest()[:16]}>"
    linecache.cache[file] = len(source), None, source.splitlines(keepends=True), file
    namespace: dict[str, Any] = {"tl": tl, "__name__": __name__}
    exec(compile(source, file, "exec", dont_inherit=True), namespace)
    return kernel(namespace[name])
