"""Keeping the state that a user's function had in the forward pass, for the backward pass.

The backward pass may call the function again. By then `torch.func.functional_call` may have put
other tensors back, or a physics may have been updated for the next batch.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

F = TypeVar("F", bound=Callable[..., Any])
_Holdings = list[tuple[dict[str, Any], dict[str, Any]]]  # a module's dictionaries, each with a copy


def held(owner: nn.Module, function: F, check: Callable[[], None] | None = None) -> F:
    """Wrap `function`, so that a later backward pass runs it with the attributes `owner` has now.

    Only attributes can be put back. `check` runs before the first such call, to detect other
    changes.
    """
    if torch.compiler.is_compiling() or not torch.is_grad_enabled():
        return function
    then, own_pass, checked = _holdings(owner), backward_pass(), list[int]()

    def call(*arguments: Any, **keywords: Any) -> Any:
        if backward_pass() in (own_pass, -1):
            return function(*arguments, **keywords)
        with _restored(then):
            if check is not None and not checked:
                checked.append(backward_pass())
                check()
            return function(*arguments, **keywords)

    result: Any = call
    return result


def backward_pass() -> int:
    """The number of the backward pass that is running, or -1."""
    return torch._C._current_graph_task_id()


def require_unchanged(now: Tensor, then: Tensor, what: str) -> None:
    """Raise a `RuntimeError` unless a result of the backward pass repeats that of the forward."""
    slack = torch.finfo(then.dtype).eps ** 0.5  # a GPU's sums come in any order
    with torch.no_grad():
        changed = (now - then).norm() > slack * then.norm()
    torch._assert_async(
        ~changed,
        f"{what} has changed since the forward pass, so the gradient would be wrong. Call "
        "backward() before you change it, or keep its tensors in a module and assign new ones.",
    )


def _holdings(owner: nn.Module) -> _Holdings:
    modules = list(owner.modules())
    # A bound method, such as physics.A, brings its own module along.
    owners = [
        getattr(x, "__self__", None) for m in modules for x in vars(m).values() if callable(x)
    ]
    modules += [m for each in owners if isinstance(each, nn.Module) for m in each.modules()]
    dictionaries = [d for m in modules for d in (vars(m), m._parameters, m._buffers, m._modules)]
    return [(d, dict(d)) for d in dictionaries]


@contextmanager
def _restored(then: _Holdings) -> Iterator[None]:
    changed = [(d, content) for d, content in then if not _is_same(d, content)]
    now = [(d, dict(d)) for d, _ in changed]
    _put_back(changed)
    try:
        yield
    finally:
        _put_back(now)


def _is_same(a: dict[str, Any], b: dict[str, Any]) -> bool:
    return a.keys() == b.keys() and all(a[name] is b[name] for name in a)


def _put_back(holdings: _Holdings) -> None:
    for dictionary, content in holdings:
        for name in dictionary.keys() - content.keys():
            del dictionary[name]
        dictionary.update(content)
