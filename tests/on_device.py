"""With `--device`, every test's solves and recipes run there.

The tests keep their data and their oracles on the CPU. The outermost call of a solver or a recipe
gets copies on the device, through which gradients pass, and its results come back.
"""

import copy
import functools
import importlib
import threading
import traceback

import torch
from torch import nn

import torch_dradmm as dr
from torch_dradmm import _floats
from torch_dradmm._checks import as_tensor
from torch_dradmm._tensors import is_traced, map_tensors
from torch_dradmm.recipes import arrays

RECIPES = [name for name in dr.__all__ if name.islower() and callable(getattr(dr, name))]
METHODS = [
    (dr.Reconstruction, "forward"),
    (dr.Reconstruction, "solve"),
    (dr.DRADMM, "forward"),
    (dr.QP, "solve"),
    (dr.LearnedDeblurrer, "forward"),
]
_state = threading.local()


class _StaysError(Exception):
    """The test has placed its tensors itself, or its own code may hold some out of reach."""


def device_named(name):
    if name == "simulated":
        return importlib.import_module("tests.simulated_device").DEVICE
    return torch.empty(0, device=name).device


def route_solves(monkeypatch, device):
    for owner, name in METHODS + [(dr, name) for name in RECIPES]:
        monkeypatch.setattr(owner, name, _routed(getattr(owner, name), device))

    def tensor(value):  # a NumPy image becomes a tensor within the recipe
        return as_tensor(value).to(device) if getattr(_state, "moved", False) else as_tensor(value)

    for module in (_floats, arrays):
        monkeypatch.setattr(module, "as_tensor", tensor)


def _routed(function, device):
    @functools.wraps(function)
    def routed(*args, **kwargs):
        if is_traced() or _is_called_by_the_library():
            return function(*args, **kwargs)
        try:
            with torch.inference_mode(False):
                given, named = _moved((args, kwargs), device, {})
        except _StaysError:
            return function(*args, **kwargs)
        _state.moved = True
        try:
            result = function(*given, **named)
        finally:
            _state.moved = False
        return _moved(result, torch.device("cpu"), {})

    return routed


def _is_called_by_the_library():
    names = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    return any(name.startswith("torch_dradmm.") for name in names)


def _moved(x, device, done):
    if id(x) not in done:
        done[id(x)] = x, _move(x, device, functools.partial(_moved, device=device, done=done))
    return done[id(x)][1]


def _move(x, device, moved):
    if isinstance(x, torch.Tensor):
        if x.device.type != "cpu" and device.type != "cpu":
            raise _StaysError
        return x.to(device)
    if isinstance(x, dict):
        return {key: each if _stays(key, each) else moved(each) for key, each in x.items()}
    if type(x) in (tuple, list):
        return type(x)(map(moved, x))
    if not callable(x):
        return map_tensors(moved, x)
    own = vars(x) if isinstance(x, nn.Module) and type(x).__module__.startswith("torch") else None
    if own is None or any(callable(each) and name != "callback" for name, each in own.items()):
        raise _StaysError
    twin = copy.copy(x)
    vars(twin).update({name: moved(own[name]) for name in ("_parameters", "_buffers", "_modules")})
    vars(twin).update({name: moved(each) for name, each in own.items() if torch.is_tensor(each)})
    return twin


def _stays(keyword, value):
    """A recipe moves a trained prior itself."""
    return keyword == "callback" or (keyword == "prior" and isinstance(value, dr.LearnedDeblurrer))
