"""Weight files: safetensors with the format version, the architecture and a checksum inside."""

from __future__ import annotations

import functools
import hashlib
import json
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import is_out_of_memory
from .._files import atomic_path
from .convex import AdaptiveFilters
from .deblurrer import LARGE, CameraDeblurrer
from .estimator.round import KernelRound
from .format1 import FilterBank, UnrolledDeblurrer
from .retired import RetiredModel
from .scorer import Scorer

FORMAT_VERSION = 2
Model = (
    CameraDeblurrer
    | AdaptiveFilters
    | UnrolledDeblurrer
    | FilterBank
    | KernelRound
    | Scorer
    | RetiredModel
)
# (format, prior) ↦ its model
MODELS: dict[tuple[int, str], type[Model]] = {
    (1, "learned"): UnrolledDeblurrer,
    (1, "convex"): FilterBank,
    (2, "learned"): CameraDeblurrer,
    (2, "convex"): AdaptiveFilters,
    (2, "estimator"): KernelRound,
    (2, "scorer"): Scorer,
}
# The models that are no priors.
ESTIMATORS = {"estimator": "the kernel's estimator", "scorer": "the kernels' scorer"}
RETIRED = ("blur-map", "subjects")


class Placement(NamedTuple):
    """The precision, device and size class of the data that a model will get."""

    dtype: torch.dtype
    device: torch.device
    large: bool

    @staticmethod
    def of(like: Tensor) -> Placement:
        return Placement(like.real.dtype, like.device, like.shape[2:].numel() >= LARGE)


def shipped_path(name: str) -> Path:
    """The path of a shipped weight file: inside the package in a wheel, and at the top of a
    checkout.
    """
    here = Path(__file__).parent
    folder = here / "shipped" if (here / "shipped").is_dir() else here.parents[1] / "weights"
    return folder / f"{name}.safetensors"


def kind_of(model: Model) -> tuple[int, str]:
    """The weight format of `model`, and its name in a weight file."""
    if isinstance(model, RetiredModel):
        return 2, model.name
    return next(key for key, kind in MODELS.items() if isinstance(model, kind))


def described(model: Model) -> str:
    name = kind_of(model)[1]
    if name in RETIRED:
        return f"the {name} network, which the scorer has replaced"
    return ESTIMATORS.get(name, f"a {name} prior")


def _stored_as(model: Model, name: str) -> torch.dtype:
    """The type in which a tensor is saved. Half precision suffices where no picture is drawn."""
    coarse = isinstance(model, Scorer) or name.startswith(("pilot.brightness.", "pilot.colour."))
    return torch.float16 if coarse else torch.float32


def save_model(model: Model, path: Path) -> None:
    from safetensors.torch import save

    tensors = {
        name: x.detach().to("cpu", _stored_as(model, name)).contiguous()
        for name, x in model.state_dict().items()
    }
    if not all(x.isfinite().all() for x in tensors.values()):
        raise ValueError("Some weights are not finite, so training has diverged; lower its rate.")
    version, name = kind_of(model)
    metadata = {
        "format_version": str(version),
        "model": name,
        "architecture": json.dumps(model.architecture),
        "sha256": _digest(tensors),
    }
    with atomic_path(path) as temporary:
        temporary.write_bytes(save(tensors, metadata))


def load_model(path: Path, like: Tensor | None = None) -> Model:
    """The frozen model in a file, placed for data `like` this.

    It is cached until the file changes.
    """
    like = torch.empty(0, dtype=torch.float32, device="cpu") if like is None else like
    if not path.is_file():
        raise FileNotFoundError(f"There is no weight file at {path}; check the path, or reinstall.")
    status = path.stat()
    return _load(path.resolve(), (status.st_mtime_ns, status.st_size), Placement.of(like))


@functools.lru_cache(maxsize=8)
def _load(path: Path, _stamp: tuple[int, int], placement: Placement) -> Model:
    from safetensors import SafetensorError, safe_open

    remedy = "Reinstall the package or, for your own weights, run `dradmm train` again."
    try:
        with torch.inference_mode(False), torch.device("cpu"), safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
            version = int(metadata["format_version"])
            if version <= FORMAT_VERSION:
                if _digest(tensors) != metadata["sha256"]:
                    raise ValueError("its checksum does not match")
                if metadata["model"] in RETIRED:
                    return RetiredModel(
                        metadata["model"], json.loads(metadata["architecture"]), tensors
                    )
                kind = MODELS[version, metadata["model"]]
                with torch.random.fork_rng(devices=[]):  # building a model draws random numbers
                    model = kind(**json.loads(metadata["architecture"]))
                model.load_state_dict(tensors)
                return fitted_to(model, placement)
    except (SafetensorError, KeyError, TypeError, ValueError, RuntimeError) as error:
        if is_out_of_memory(error):
            raise
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).splitlines()[0]
        raise ValueError(
            f"The weight file {path} is damaged or not ours ({cause}). {remedy}"
        ) from error
    raise ValueError(
        f"{path} has weight format {version}, newer than this release's {FORMAT_VERSION}; "
        "upgrade torch-dradmm."
    )


def fitted_to(model: Model, placement: Placement) -> Model:
    """Freeze and move `model`.

    Double precision makes a network several times slower and its picture no better. So format 2 has
    it only for small pictures, which is where gradients are checked.
    """
    single = kind_of(model)[0] > 1 and placement.large
    dtype = torch.float32 if single else placement.dtype
    return model.requires_grad_(False).to(placement.device, dtype)


def _digest(tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].numpy().tobytes())
    return digest.hexdigest()
