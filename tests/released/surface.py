"""The public names, keywords and flags, as plain data."""

import dataclasses
import inspect

import torch_dradmm as dr
from torch_dradmm.cli.arguments import parser
from torch_dradmm.solver.options import Options
from torch_dradmm.solver.solution import Certificate, History


def _parameters(function):
    return list(inspect.signature(function).parameters)


def _methods(kind):
    for name, member in inspect.getmembers(kind, inspect.isfunction):
        public = not name.startswith("_") or name in ("__init__", "__call__")
        generated = name == "__init__" and kind is dr.Solution
        if public and not generated and member.__module__.startswith("torch_dradmm"):
            yield name, member


def _public():
    for module in (dr, dr.ops, dr.prox, dr.kernels, dr.hpe):
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def keywords():
    found = {"solver options": _parameters(Options.__init__)[2:]}
    for name, value in _public():
        if inspect.isclass(value):
            found |= {f"{name}.{key}": _parameters(method) for key, method in _methods(value)}
        elif inspect.isfunction(value):
            found[name] = _parameters(value)
    return found


def fields():
    results = [value for _, value in _public() if dataclasses.is_dataclass(value)]
    return {
        kind.__name__: [f.name for f in dataclasses.fields(kind) if not f.name.startswith("_")]
        for kind in (*results, Certificate, History)
    } | {"Solution": [f.name for f in dataclasses.fields(dr.RecipeSolution)]}


def flags():
    commands = next(a.choices for a in parser()._actions if a.dest == "command")
    return {
        f"{name} {flag}": {
            "required": action.required,
            "nargs": action.nargs,
            "default": repr(action.default),
            "choices": sorted(action.choices or ()),
        }
        for name, command in commands.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
    }


def surface():
    names = [name for name, _ in _public()]
    return {"names": names, "keywords": keywords(), "fields": fields(), "flags": flags()}
