"""The command's arguments. This module imports nothing heavy, so that `--help` is instant."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..io import kinds

MAX_PIXELS = 500_000_000

_EXAMPLES = {
    "deblur": [
        "photo.jpg -o sharp.png --plot --save-psf psf.npy",
        "photo.jpg --psf disk:4 --refine-psf -o sharp.png",
        "photos/ --psf psf.tif -o restored/ --prior learned --report report.jsonl",
        "stack.tif --psf gaussian:2,1,1 --noise poisson --background 140 -o restored/",
    ],
    "denoise": ["'night/*.png' -o clean/ --prior learned"],
    "inpaint": ["scan.png --mask scratches.png --invert-mask -o mended.png"],
    "superresolve": ["small.png --factor 2 -o large.png"],
    "train": ["learned -o run/", "learned -o run/ --from shipped --images my_photos/"],
    "check": ["--device cuda --batch 32"],
}
_SUMMARIES = {
    "deblur": "undo a blur, known or not",
    "denoise": "remove noise",
    "inpaint": "fill in missing pixels",
    "superresolve": "enlarge by a whole factor",
    "train": "train a prior; run it again to resume",
    "check": "compare a GPU's results and speed with the CPU's",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def _at_least(kind: type, least: float, strictly: bool = False) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not least <= value < math.inf or (strictly and value == least):
            noun = "a whole number" if kind is int else "a number"
            raise argparse.ArgumentTypeError(
                f"{text!r} is not {noun} {'above' if strictly else 'of at least'} {least}"
            )
        return value

    return parse


_count, _amount, _positive = _at_least(int, 1), _at_least(float, 0), _at_least(float, 0, True)


def _amount_or_map(text: str) -> float | Path:
    return Path(text) if Path(text).is_file() else _amount(text)


def _noise(text: str) -> float | str | Path:
    return text if text in ("poisson", "impulse") else _amount_or_map(text)


def _dark_level(text: str) -> float | str:
    return text if text == "auto" else _amount(text)


def _examples(*commands: str) -> str:
    lines = [f"  dradmm {name} {example}" for name in commands for example in _EXAMPLES[name]]
    return "\n".join([kinds.HELP, "", "examples:", *lines])


def parser() -> argparse.ArgumentParser:
    layout: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    top = _Parser(
        prog="dradmm",
        description="Restore pictures with DR-ADMM. For several processes or GPUs:\n"
        "  torchrun --standalone --nproc-per-node 2 -m torch_dradmm deblur ...",
        epilog=_examples(*_EXAMPLES),
        **layout,
    )
    top.add_argument("--version", action="version", version=f"dradmm {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in _SUMMARIES.items():
        command = commands.add_parser(
            name, help=summary, description=summary, epilog=_examples(name), **layout
        )
        if name == "train":
            _training(command)
        elif name == "check":
            command.add_argument("--batch", type=_count, default=8, help="pictures (default: 8)")
            command.add_argument(
                "--size", type=_at_least(int, 32), default=256, help="their side (default: 256)"
            )
        else:
            _model(command, name)
            _files(command)
            _solver(command)
        command.add_argument("--device", default="auto", help="auto (default), cpu, cuda or cuda:N")
    return top


def _model(command: argparse.ArgumentParser, name: str) -> None:
    absent = dict.fromkeys(("psf", "psf_background", "save_psf", "gain", "read_noise"))
    command.set_defaults(
        **absent, factor=1, background=0.0, ignore_saturated=False, refine_psf=False
    )
    add = command.add_argument_group("model").add_argument
    prior = {"inpaint": "smooth", "superresolve": "tgv"}.get(name, "tv")
    if name in ("deblur", "superresolve"):
        add(
            "--psf",
            help="a kernel file, gaussian:SIGMA, gaussian:Z,Y,X, disk:RADIUS or "
            "motion:LENGTH,ANGLE" + " (default: estimated for each picture)" * (name == "deblur"),
        )
        add(
            "--psf-key",
            metavar="KEY",
            help="the name or number (from 1) of one of a file's kernels",
        )
        add(
            "--psf-background",
            type=_dark_level,
            metavar="LEVEL",
            help="take this dark level, or `auto`, off a measured kernel",
        )
        add(
            "--center-psf",
            action="store_true",
            help="move the kernel's centre of mass to its middle",
        )
    add(
        "--mask",
        type=Path,
        required=name == "inpaint",
        help="a picture: white where pixels are known",
    )
    add("--invert-mask", action="store_true", help="white marks the missing pixels instead")
    if name == "deblur":
        add("--refine-psf", action="store_true", help="take --psf as a guess, and improve it")
        add(
            "--save-psf",
            nargs="?",
            const="",
            metavar="PATH",
            help="write the kernel to an npy, tif, png, txt or csv file, or one for each input "
            "into a folder (default: OUTPUT.psf.npy)",
        )
        add(
            "--robust",
            action=argparse.BooleanOptionalAction,
            help="let clipped pixels and outliers go (default: yes, without --weight and --noise)",
        )
        add(
            "--ignore-saturated",
            action="store_true",
            help="treat pixels at the largest value as missing",
        )
    if name in ("deblur", "denoise"):
        add(
            "--background",
            type=_amount_or_map,
            default=0.0,
            help="with --noise poisson: the dark level, or a picture of it",
        )
        add("--gain", type=_positive, help="likewise the counts for a photon (default: estimated)")
        add("--read-noise", type=_amount, help="likewise the noise in the dark, in counts")
    if name == "superresolve":
        add("--factor", type=_count, default=2, help="default: 2")
    add(
        "--prior",
        default=None if name == "deblur" else prior,
        help=f"tv, tgv, smooth, wavelet, points, convex, learned or a weight file (default: "
        f"{prior}{', but learned without --psf' * (name == 'deblur')})",
    )
    add("--weight", type=_amount, help="the prior's weight (default: chosen from the noise)")
    add(
        "--noise",
        type=_noise,
        help="poisson, impulse, sigma or a picture of it (default: estimated); for 8 and 16-bit "
        "files, "
        "this and --background are counts from 1 up, and else fractions of full scale",
    )
    add(
        "--boundary",
        choices=("unknown", "periodic"),
        default="unknown",
        help="the scene beyond the frame",
    )
    sign = command.add_mutually_exclusive_group().add_argument
    sign("--nonnegative", action="store_true", help="keep the result at or above zero")
    sign("--no-nonnegative", action="store_true", help="do not, even for counts and stacks")
    add("--linear", action="store_true", help="restore an sRGB picture in linear light")


def _files(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="files, folders or quoted globs"
    )
    add = command.add_argument_group("files").add_argument
    add("-o", "--output", required=True, help="a folder, or a file for a single input")
    add(
        "--format", choices=kinds.WRITTEN, help="of the files in the folder (default: each input's)"
    )
    add("--depth", choices=("8", "16", "float"), help="of the output (default: each input's)")
    existing = command.add_mutually_exclusive_group()
    existing.add_argument("--overwrite", action="store_true", help="replace existing outputs")
    existing.add_argument(
        "--resume", action="store_true", help="skip the outputs that exist and have converged"
    )
    add("--report", type=Path, metavar="FILE", help="write a line of JSON for each file")
    add("--plot", action="store_true", help="write OUTPUT.plot.png: before, after and the residual")
    add(
        "--max-pixels",
        type=_count,
        default=MAX_PIXELS,
        metavar="N",
        help=f"refuse larger files (default: {MAX_PIXELS:,})",
    )
    add("--quiet", action="store_true", help="print only failures and warnings")


def _solver(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("solver").add_argument
    add("--rtol", type=_positive, help="the relative tolerance")
    add("--tol", type=_positive, help="the absolute tolerance")
    add("--max-iter", type=_count, metavar="N", help="default: 10,000")
    add(
        "--compile",
        action="store_true",
        help="use torch.compile from the first file on; it can pay on a GPU",
    )
    add(
        "--tile",
        type=_at_least(int, 0),
        metavar="SIZE",
        help="0 for no tiles (default: tiles for large pictures)",
    )
    add("--batch", type=_count, metavar="N", help="pictures solved at once (default: what fits)")


def _training(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("prior", choices=("learned", "convex", "handheld", "estimator", "blur-map"))
    add("-o", "--output", type=Path, required=True, help="a folder for checkpoints and the weights")
    add("--from", dest="start", metavar="FILE", help="fine-tune a weight file, or `shipped`")
    add("--images", type=Path, help="a folder of sharp pictures (default: scikit-image's samples)")
    add(
        "--leaves",
        type=_at_least(int, 0),
        default=600,
        help="synthetic pictures to add (default: 600)",
    )
    add(
        "--length", type=_positive, default=1.0, help="a factor on the number of steps (default: 1)"
    )
    add(
        "--rate",
        type=_positive,
        default=1.0,
        help="a factor on the learning rates of the stages on cameras (default: 1)",
    )
    add("--batch", type=_count, default=8, help="patches a step, over all processes (default: 8)")
    add("--seed", type=_at_least(int, 0), default=0)
    add("--float32", action="store_true", help="no bfloat16, even on a device that has it")
