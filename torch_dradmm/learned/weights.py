"""Weight files: safetensors with the format version, the architecture and a checksum inside."""

from __future__ import annotations

import functools
import hashlib
import json
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from .._files import atomic_path
from .convex import FilterBank
from .unrolled import UnrolledDeblurrer

FORMAT_VERSION = 1
Model = UnrolledDeblurrer | FilterBank
MODELS: dict[str, type[Model]] = {"learned": UnrolledDeblurrer, "convex": FilterBank}


def shipped_path(name: str) -> Path:
    """A wheel has the weights inside the package, a checkout at its top."""
    here = Path(__file__).parent
    folder = here / "shipped" if (here / "shipped").is_dir() else here.parents[1] / "weights"
    return folder / f"{name}.safetensors"


def save_model(model: Model, path: Path) -> None:
    tensors = {name: x.detach().cpu().contiguous() for name, x in model.state_dict().items()}
    metadata = {
        "format_version": str(FORMAT_VERSION),
        "model": next(name for name, kind in MODELS.items() if isinstance(model, kind)),
        "architecture": json.dumps(model.architecture),
        "sha256": _digest(tensors),
    }
    with atomic_path(path) as temporary:
        temporary.write_bytes(save(tensors, metadata))


def load_model(path: Path, dtype: torch.dtype, device: torch.device) -> Model:
    """The frozen model in a file. It is read once, and again if the file changes."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no weight file at {path}; check the path, or reinstall.")
    status = path.stat()
    return _load(path.resolve(), (status.st_mtime_ns, status.st_size), dtype, device)


@functools.lru_cache(maxsize=8)
def _load(path: Path, _stamp: tuple[int, int], dtype: torch.dtype, device: torch.device) -> Model:
    remedy = "Reinstall the package or, for your own weights, run `dradmm train` again."
    try:
        with torch.inference_mode(False), safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
            version = int(metadata["format_version"])
            if version <= FORMAT_VERSION:
                if _digest(tensors) != metadata["sha256"]:
                    raise ValueError("its checksum does not match")
                with torch.random.fork_rng(devices=[]):  # building a model draws random numbers
                    model = MODELS[metadata["model"]](**json.loads(metadata["architecture"]))
                model.load_state_dict(tensors)
                return model.requires_grad_(False).to(device, dtype)
    except (SafetensorError, KeyError, TypeError, ValueError, RuntimeError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).splitlines()[0]
        raise ValueError(
            f"The weight file {path} is damaged or not ours ({cause}). {remedy}"
        ) from error
    raise ValueError(
        f"{path} has weight format {version}, newer than this release's {FORMAT_VERSION}; "
        "upgrade torch-dradmm."
    )


def _digest(tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].numpy().tobytes())
    return digest.hexdigest()
