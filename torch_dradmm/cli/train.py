"""`dradmm train`."""

from __future__ import annotations

from argparse import Namespace

import torch

from ..learned.weights import save_model
from ..training.patches import Patches
from ..training.stages import train_prior
from .arguments import MAX_PIXELS
from .formats import read_picture
from .picture import to_floats
from .plan import pictures_in
from .ranks import Ranks

_SMALLEST = 96


def train(options: Namespace, ranks: Ranks) -> int:
    photographs = None
    if options.images is not None:
        photographs = []
        for path in pictures_in(options.images):
            try:
                pixels = read_picture(path, MAX_PIXELS).pixels
            except Exception as error:
                raise ValueError(f"{path}: {error}") from error
            if min(pixels.shape[-2:]) < _SMALLEST:
                raise ValueError(f"{path} is smaller than {_SMALLEST} pixels a side; remove it.")
            photographs.append(to_floats(pixels[0, :, 0]).float())
        if not photographs:
            raise ValueError(f"There are no pictures in {options.images}.")
    torch.manual_seed(options.seed)
    patches = Patches(photographs, options.leaves, options.seed)
    model = train_prior(
        options.prior,
        patches,
        options.output,
        ranks.device,
        options.length,
        options.batch,
        not options.float32 and _has_bfloat16(ranks.device),
    )
    if ranks.rank == 0:
        path = options.output / f"{options.prior}.safetensors"
        save_model(model, path)
        print(f"Wrote {path}; use it as --prior {path}")
    return 0


def _has_bfloat16(device: torch.device) -> bool:
    """In hardware: emulated, it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()
