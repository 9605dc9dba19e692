"""The former names of modules. `torch.save` writes those into the files of whole layers."""

from __future__ import annotations

import importlib
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A name within the package, or the start of one ↦ today's. The first match counts.
_MOVED = {
    "_warnings": "_diagnostics",
    "blind.choice": "estimates.blur.finding",
    "blind": "estimates.blur",
    "learned.format1.network": "models.format1",
    "learned.format1.unrolled": "models.format1",
    "learned": "models",
    "ops.fourier_radon": "ops.scanners.fourier_radon",
    "ops.radon": "ops.scanners.radon",
    "recipes.tiling": "recipes.pipeline.findings",
}


class FormerNames:
    """A finder and a loader for the import system."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, inner = name.partition(".")
        for old, new in _MOVED.items() if package == __package__ else ():
            if f"{inner}.".startswith(f"{old}."):
                loader: Any = self
                return ModuleSpec(
                    name, loader, origin=f"{package}.{new}{inner[len(old) :]}", is_package=True
                )
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        today = importlib.import_module(str(module.__spec__.origin))
        vars(module)["__getattr__"] = lambda name: getattr(today, name)
