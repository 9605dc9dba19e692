"""Small helpers for batches of independent samples."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.nn import functional as F
from torch.utils._python_dispatch import TorchDispatchMode

T = TypeVar("T")


def plain(x: Any) -> Any:
    """Drop a subclass such as torchvision's `Image`, whose hooks would slow every operation."""
    wrapped = isinstance(x, Tensor) and type(x).__module__.startswith("torchvision")
    return x.as_subclass(Tensor) if wrapped else x


def is_transformed() -> bool:
    """Whether this runs under `torch.func` or forward-mode differentiation."""
    if torch.compiler.is_compiling():
        return False
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_traced() -> bool:
    """Whether tensors may have no values of their own to look at."""
    return torch.compiler.is_compiling() or is_transformed()


def is_batched(gradient: Tensor) -> bool:
    """Whether `gradient` stands for a batch of gradients, as in `jacobian(vectorize=True)`."""
    return torch._C._functorch.is_legacy_batchedtensor(gradient)


def is_watched() -> bool:
    """Whether a tracer or a dispatch mode must see every operation.

    A mode that need not, and so allows fused kernels, says so by `allows_kernels = True`.
    """
    if is_traced() or torch.jit.is_tracing():
        return True
    modes = map(torch._C._get_dispatch_stack_at, range(torch._C._len_torch_dispatch_stack()))
    return not all(getattr(mode, "allows_kernels", False) for mode in modes)


def is_bare(x: Tensor) -> bool:
    """Whether `x` is plain CPU memory that no autograd or tracer sees, so other libraries may use
    it.
    """
    seen = is_watched() or torch._C._len_torch_dispatch_stack() > 0
    return not (seen or x.requires_grad) and type(x) is Tensor and x.device.type == "cpu"


class LightMode(TorchDispatchMode):
    """A dispatch mode whose first use does not import torch's compiler, which takes seconds."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


class Memo(Generic[T]):
    """A value that is computed once, or once more if autograd has not yet seen it."""

    def __init__(self) -> None:
        self._values: dict[bool, T] = {}

    def __call__(self, compute: Callable[[], T]) -> T:
        recorded = torch.is_grad_enabled() or True in self._values
        if recorded not in self._values:
            self._values[recorded] = compute()
        return self._values[recorded]


def new_memo() -> Memo[Any]:
    """A factory for dataclass fields, since torch.compile cannot trace a class as one."""
    return Memo()


def outside_transforms() -> AbstractContextManager[Any]:
    """A context for making constants that `torch.func` cannot wrap, such as sparse matrices."""
    return torch._C._DisableFuncTorch() if is_transformed() else nullcontext()


# Calls a function that only does arithmetic on a few numbers for each sample. A GPU has a way to
# do that in one launch.
PerSample = Callable[..., Any]


def directly(function: Callable[..., T], *arguments: Any) -> T:
    return function(*arguments)


def per_sample(values: Tensor, ndim: int) -> Tensor:
    """View `(N,)` values so that they broadcast against a batch with `ndim` dimensions."""
    return values.reshape((-1,) + (1,) * (ndim - 1))


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The real inner product of each sample, `(N,)`."""
    if a.is_complex():
        a, b = torch.view_as_real(a.resolve_conj()), torch.view_as_real(b.resolve_conj())
    a, b = a.reshape(a.shape[0], -1), b.reshape(b.shape[0], -1)
    if a.shape[0] == b.shape[0] == 1 and not torch.compiler.is_compiling():
        return torch.dot(a[0], b[0])[None]  # needs no temporary
    return (a * b).sum(1)


def squared_norm(a: Tensor) -> Tensor:
    """‖a‖² of each sample, `(N,)`."""
    return dot(a, a)


def norm(a: Tensor) -> Tensor:
    """‖a‖ of each sample, `(N,)`."""
    return squared_norm(a).sqrt()


def sample_sum(a: Tensor) -> Tensor:
    """The sum of each sample, `(N,)`."""
    return a.reshape(a.shape[0], -1).sum(1)


def sample_mean(a: Tensor) -> Tensor:
    """The mean of each sample, `(N,)`."""
    return a.reshape(a.shape[0], -1).mean(1)


def centred(a: Tensor) -> Tensor:
    """Each sample less its mean."""
    return a - per_sample(sample_mean(a), a.ndim)


def magnitude_squared(a: Tensor) -> Tensor:
    """|a|², with a finite gradient at zero."""
    return torch.addcmul(a.real * a.real, a.imag, a.imag) if a.is_complex() else a.square()


def ratio(numerator: Tensor, denominator: Tensor, otherwise: float | Tensor = 0.0) -> Tensor:
    """Divide where the denominator is positive, with finite gradients elsewhere."""
    usable = denominator > torch.finfo(denominator.dtype).tiny
    if numerator.requires_grad or denominator.requires_grad or is_traced():
        denominator = torch.where(usable, denominator, 1)
    return torch.where(usable, numerator / denominator, otherwise)


def root(x: Tensor) -> Tensor:
    """The square root where `x` is positive and zero elsewhere, with finite gradients."""
    positive = x > 0
    if x.requires_grad or is_traced():
        x = torch.where(positive, x, 1)
    return torch.where(positive, x.sqrt(), 0)


def total(terms: Iterable[Tensor]) -> Tensor:
    """The sum of at least one tensor, without the copy that `sum` makes of the first."""
    result, *rest = list(terms)
    for term in rest:
        result = result + term
    return result


def map_tensors(function: Callable[..., Tensor], tree: T, *others: Any) -> T:
    """Apply `function` to the tensors in nested tuples, lists and dataclasses of one layout."""
    result: Any = tree
    if tree is None:
        return result
    if isinstance(tree, Tensor):
        result = function(tree, *others)
    elif isinstance(tree, (tuple, list)) and not others:
        result = type(tree)([map_tensors(function, branch) for branch in tree])
    elif isinstance(tree, (tuple, list)):
        result = type(tree)(
            [map_tensors(function, *row) for row in zip(tree, *others, strict=True)]
        )
    elif (names := fields_of(tree)) and not others:
        result = type(tree)(**{name: map_tensors(function, getattr(tree, name)) for name in names})
    elif names:
        rows = {name: [getattr(each, name) for each in (tree, *others)] for name in names}
        result = type(tree)(**{name: map_tensors(function, *row) for name, row in rows.items()})
    return result


def fields_of(tree: Any) -> list[str]:
    """The names of a dataclass's fields; none for anything else."""
    if tree is None or not hasattr(type(tree), "__dataclass_fields__"):
        return []
    return [field.name for field in dataclasses.fields(tree) if field.init]


def choose_rows(mask: Tensor, first: T, second: T) -> T:
    """For each sample, the tensors of `first` where the `(N,)` mask holds, else of `second`."""
    return map_tensors(lambda a, b: torch.where(per_sample(mask, a.ndim), a, b), first, second)


def region(x: Tensor, index: Sequence[slice]) -> Tensor:
    """The view of `x` that `index` selects on its last axes."""
    return x[(slice(None),) * (x.ndim - len(index)) + tuple(index)]


def tensors_of(tree: object) -> list[Tensor]:
    """The tensors that `map_tensors` visits, in its order."""
    if isinstance(tree, Tensor):
        return [tree]
    if not isinstance(tree, (tuple, list)):
        tree = [getattr(tree, name) for name in fields_of(tree)]
    return [tensor for branch in tree if branch is not None for tensor in tensors_of(branch)]


def box_mean(x: Tensor, side: int) -> Tensor:
    """The mean over squares of that odd side in the last two axes, cut off at the borders."""
    for size in ((side, 1), (1, side)):
        x = F.avg_pool2d(x, size, 1, [n // 2 for n in size], count_include_pad=False)
    return x


def widened(mask: Tensor, reach: int) -> Tensor:
    """Dilate `mask` by `reach` pixels along every spatial axis."""
    for axis in range(2, mask.ndim):
        size, done = mask.shape[axis], 0
        while shift := min(done + 1, min(reach, size - 1) - done):  # each pass doubles the reach
            source, mask, done = mask, mask.clone(), done + shift
            for to, start in ((0, shift), (shift, 0)):
                part = source.narrow(axis, start, size - shift)
                mask.narrow(axis, to, size - shift).logical_or_(part)
    return mask


def bounding_box(inside: Tensor, rim: int) -> tuple[slice, slice]:
    """The rows and columns that hold a mask `(H, W)`, which is not empty, and a rim around it."""
    ends = (inside.any(1 - axis).nonzero()[[0, -1], 0].tolist() for axis in (0, 1))
    rows, columns = (slice(max(first - rim, 0), last + rim + 1) for first, last in ends)
    return rows, columns


def resized(x: Tensor, sizes: Sequence[int]) -> Tensor:
    """Resize by linear interpolation.

    A signal is treated as one row, for a deterministic gradient.
    """
    if x.ndim == 3:
        return resized(x[:, :, None], (1, *sizes))[:, :, 0]
    return F.interpolate(x, sizes, mode="bilinear" if x.ndim == 4 else "trilinear")
