"""Run every demo."""

import importlib
import pkgutil
from pathlib import Path

for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
    if module.name not in ("__main__", "common"):
        print(f"\n== demos.{module.name}")
        importlib.import_module(f"demos.{module.name}").main()
