"""With `--device`, a test is skipped where it first uses an extra or a codec that is missing.

A machine with a GPU often has little besides torch. Without `--device`, nothing may be missing.
"""

import importlib.machinery
import importlib.util
import sys
import types

import pytest

_OPTIONAL = {"astra", "astropy", "cvxpy", "deepinv", "h5py", "imagecodecs", "ismrmrd", "mypy"}
_OPTIONAL |= {"nibabel", "pillow_heif", "psfmodels", "pylops", "pywt", "tifffile"}
_OPTIONAL |= {"liffile", "mrc", "nd2", "ome_types", "pylibCZIrw"}


class _Missing(types.ModuleType):
    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        pytest.skip(f"needs {self.__name__}", allow_module_level=True)


def skip_what_is_missing():
    for name in _OPTIONAL:
        if importlib.util.find_spec(name) is None:
            sys.modules[name] = _Missing(name)
            sys.modules[name].__spec__ = importlib.machinery.ModuleSpec(name, None)
