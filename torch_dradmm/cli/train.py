"""`dradmm train`."""

from __future__ import annotations

import sys
from argparse import Namespace
from pathlib import Path

import torch

from .._precision import has_bfloat16
from ..io.formats import read_picture
from ..io.kinds import MAX_PIXELS
from ..io.picture import to_floats
from ..models.weights import (
    ESTIMATORS,
    RETIRED,
    Model,
    described,
    kind_of,
    load_model,
    save_model,
    shipped_path,
)
from ..training.simulation.patches import Patches
from ..training.stages import Training
from .batch.search import pictures_in, summary
from .ranks import Ranks

_SMALLEST = 96


def train(options: Namespace, ranks: Ranks) -> int:
    start, photographs = _start(options.prior, options.start), None
    if options.images is not None:
        photographs = []
        paths, left_out = pictures_in(options.images)
        if left_out and ranks.rank == 0:
            print(summary(left_out, "dradmm: warning: left out "), file=sys.stderr)
        for path in paths:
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
    mixed_precision = not options.float32 and has_bfloat16(ranks.device)
    training = Training(
        patches,
        options.output,
        ranks.device,
        options.length,
        options.batch,
        mixed_precision,
        options.rate,
    )
    model = training.prior(options.prior, start)
    if ranks.rank == 0:
        path = options.output / f"{options.prior}.safetensors"
        save_model(model, path)
        use = f"copy it over {shipped_path(options.prior)}"
        print(
            f"Wrote {path}; {use if options.prior in ESTIMATORS else f'use it as --prior {path}'}"
        )
    return 0


def _start(prior: str, source: str | None) -> Model | None:
    if source is None:
        return None
    path = shipped_path(prior) if source == "shipped" else Path(source)
    model = load_model(path)
    version, found = kind_of(model)
    builds_on = (version, found) == (2, "learned") and prior in ("convex", "handheld")
    if found != prior and not builds_on:
        remedy = "leave out --from" if found in RETIRED else f"run `dradmm train {found}` with it"
        raise ValueError(f"{path} holds {described(model)}; {remedy}.")
    return model
