"""Picture files with what they say about their pixels, as the command reads and writes them.

Names load on first use, so that `dradmm --help` can list the formats without importing torch.
"""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from .picture import Picture
    from .reading import read, read_psf
    from .writing import write

__all__ = ["Picture", "read", "read_psf", "write"]
_HOMES = {"Picture": "picture", "read": "reading", "read_psf": "reading", "write": "writing"}


def __getattr__(name: str) -> _typing.Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_importlib.import_module(f".{_HOMES[name]}", __name__), name)
