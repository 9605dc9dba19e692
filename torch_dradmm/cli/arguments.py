"""The command's arguments. This module imports nothing heavy, so that `--help` is instant."""

from __future__ import annotations

import argparse
import re
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..io import kinds
from ..io.kinds import MAX_PIXELS
from . import values

_EXAMPLES = {
    "deblur": [
        "photo.jpg -o sharp.png --compare --save-psf psf.npy",
        "photo.jpg --psf disk:4 --refine-psf -o sharp.png",
        "photos/ --psf psf.tif -o restored/ --prior learned --report report.jsonl",
        "stack.tif --psf gaussian:2,1,1 --noise poisson --background 140 -o restored/",
        "stack.ome.tif --psf widefield --numerical-aperture 1.4 --wavelength 520 -o restored/",
    ],
    "denoise": ["'night/*.png' -o clean/ --prior learned"],
    "inpaint": ["scan.png --mask scratches.png --invert-mask -o mended.png"],
    "superresolve": ["small.png --factor 2 -o large.png"],
    "ct": [
        "scan.h5 -o slices/",
        "views/ --flat flats/ --dark darks/ --angles 0:360 -o slices/ --source-to-axis 410 "
        "--source-to-detector 553 --detector-pixel 0.2",
    ],
    "mri": ["knee.h5 -o slices/ --slices 10:20"],
    "train": ["learned -o run/", "learned -o run/ --from shipped --images my_photos/"],
    "check": ["--device cuda --batch 32"],
}
_SUMMARIES = {
    "deblur": "undo a blur, known or not",
    "denoise": "remove noise",
    "inpaint": "fill in missing pixels",
    "superresolve": "enlarge by a whole factor",
    "ct": "reconstruct slices from projections: NXtomo, Data Exchange, a TIFF stack or a folder",
    "mri": "reconstruct slices from k-space: ISMRMRD or fastMRI HDF5",
    "train": "train a prior; run it again to resume",
    "check": "compare a GPU's results and speed with the CPU's",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        # So that `--angles -90:90` and `--slices -5:` are values, and not unknown flags.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def _examples(*commands: str) -> str:
    lines = [f"  dradmm {name} {example}" for name in commands for example in _EXAMPLES[name]]
    formats = [kinds.HELP, ""] * bool({*commands} - {"ct", "mri", "check"})
    return "\n".join([*formats, "examples:", *lines])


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
            command.add_argument(
                "--batch", type=values.count, default=8, help="pictures (default: 8)"
            )
            command.add_argument(
                "--size",
                type=values.at_least(int, 32),
                default=256,
                help="their side (default: 256)",
            )
        elif name in ("ct", "mri"):
            _scans(command, name)
            _run(command, "slices")
        else:
            _model(command, name)
            _files(command)
            _run(command, "pictures")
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
            "motion:LENGTH,ANGLE"
            + "; or widefield (default: estimated for each picture)"
            * (name == "deblur"),
        )
        add(
            "--psf-key",
            metavar="KEY",
            help="the name or number (from 1) of one of a file's kernels",
        )
        add(
            "--psf-background",
            type=values.amount_or_auto,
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
        add(
            "--region",
            type=values.box_or_map,
            metavar="X,Y,WIDTH,HEIGHT",
            help="find and undo the blur of this part only; or a picture that is white there",
        )
        add(
            "--strength",
            type=values.share,
            help="from 0 to 1: how much of the restoration to mix into the input (default: 1)",
        )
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
            "--ignore-saturated",
            action="store_true",
            help="treat pixels at the largest value as missing",
        )
        _microscope(command)
    if name in ("deblur", "denoise"):
        add(
            "--robust",
            action=argparse.BooleanOptionalAction,
            help="allow for clipped pixels and outliers (the default of deblur); --no-robust fits "
            "plain least squares, or the plain Poisson likelihood",
        )
        add(
            "--background",
            type=values.amount_or_map,
            default=0.0,
            help="with --noise poisson: the dark level, or a picture of it",
        )
        add(
            "--gain",
            type=values.positive,
            help="likewise the counts for a photon (default: estimated)",
        )
        add("--read-noise", type=values.amount, help="likewise the noise in the dark, in counts")
    if name == "superresolve":
        add("--factor", type=values.count, default=2, help="default: 2")
    add(
        "--prior",
        default=None if name == "deblur" else prior,
        help=f"tv, tgv, smooth, wavelet, points, convex, learned or a weight file (default: "
        f"{prior}{', but learned without --psf' * (name == 'deblur')})",
    )
    add("--weight", type=values.amount, help="the prior's weight (default: chosen from the noise)")
    add(
        "--noise",
        type=values.noise,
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
    light = command.add_mutually_exclusive_group().add_argument
    light("--linear", action="store_true", help="restore an sRGB picture in linear light")
    light("--no-linear", action="store_true", help="do not, even if it shows a tone curve")


def _files(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="files, folders or quoted globs"
    )
    add = command.add_argument_group("files").add_argument
    add("-o", "--output", required=True, help="a folder, or a file for a single input")
    add(
        "--format", choices=kinds.WRITTEN, help="of the files in the folder (default: each input's)"
    )
    add(
        "--depth",
        choices=("8", "16", "float"),
        help="of the output; floats keep the counts (default: each input's, or floats for a "
        "measurement that no longer fits)",
    )
    add("--plot", action="store_true", help="write OUTPUT.plot.png: before, after and the residual")
    add(
        "--compare",
        action="store_true",
        help="write OUTPUT.compare.html: a before/after slider, the kernel and the report",
    )
    add(
        "--max-pixels",
        type=values.count,
        default=MAX_PIXELS,
        metavar="N",
        help=f"refuse larger files (default: {MAX_PIXELS:,})",
    )
    add(
        "--tile",
        type=values.at_least(int, 0),
        metavar="SIZE",
        help="0 for no tiles (default: tiles for large pictures)",
    )


def _microscope(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group(
        "optics for --psf widefield (default: the file's)"
    ).add_argument
    add("--numerical-aperture", type=values.positive, metavar="NA")
    add("--wavelength", type=values.positives, metavar="NM", help="emitted; one for each channel")
    add(
        "--immersion-index",
        type=values.positive,
        metavar="N",
        help="1.515 for oil, the default above an NA of 1.333",
    )
    add("--sample-index", type=values.positive, metavar="N", help="default: the immersion's")
    add(
        "--sample-depth",
        type=values.amount,
        metavar="UM",
        help="of the stack's middle below the cover glass, in micrometres (default: half the "
        "stack)",
    )
    add("--voxel-size", type=values.voxel, metavar="Z,Y,X", help="in micrometres")


def _scans(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument
    add("inputs", nargs="+", metavar="SCAN")
    add("-o", "--output", required=True, help="a folder, which gets a file for each slice")
    add("--format", choices=kinds.SCIENTIFIC, default="tif", help="of those files (default: tif)")
    add("--slices", type=values.span, default=slice(None), metavar="START:STOP", help="only these")
    add("--prior", choices=("tv", "tgv", "wavelet"), default="tv", help="default: tv")
    add("--weight", type=values.amount, help="the prior's weight (default: chosen from the noise)")
    add("--noise", type=values.amount, help="its standard deviation (default: estimated)")
    if name == "mri":
        add("--complex", action="store_true", help="write real and imaginary parts, not magnitudes")
        add(
            "--sensitivities",
            type=Path,
            metavar="FILE",
            help="coil maps ([slices,] coils, rows, columns) in an npy or HDF5 file (default: "
            "estimated)",
        )
        return
    add(
        "--flat", type=values.amount_or_frames, help="the open beam: a TIFF, a folder or its counts"
    )
    add("--dark", type=values.amount_or_frames, help="likewise without a beam")
    add(
        "--angles",
        help="in degrees: a list or table in a file, or START:STOP without STOP itself, or "
        "START:STOP:STEP "
        "(default: the file's, or 0:180, or 0:360 for a point source)",
    )
    add(
        "--sinograms",
        action=argparse.BooleanOptionalAction,
        help="each page is a sinogram (views, detectors), and not a view (default: found out)",
    )
    add("--line-integrals", action="store_true", help="the values are -log(counts / open beam)")
    add("--center", type=values.amount_or_auto, default="auto", help="the axis on the detector")
    add("--no-nonnegative", action="store_true", help="allow values below zero")
    add = command.add_argument_group("a fan or cone beam, in any one unit of length").add_argument
    for distance in ("source-to-axis", "source-to-detector", "detector-pixel"):
        add(f"--{distance}", type=values.positive, metavar="LENGTH")
    add(
        "--image-pixel",
        type=values.positive,
        metavar="LENGTH",
        help="default: the detector's, at the axis",
    )
    add(
        "--center-row",
        type=float,
        metavar="ROW",
        help="the row at the source's height (default: the middle)",
    )
    add("--size", type=values.count, help="the slice's side in pixels (default: the detector's)")


def _run(command: argparse.ArgumentParser, things: str) -> None:
    group = command.add_argument_group("the run")
    existing, add = group.add_mutually_exclusive_group(), group.add_argument
    existing.add_argument("--overwrite", action="store_true", help="replace existing outputs")
    existing.add_argument(
        "--resume",
        action="store_true",
        help="skip the outputs that have converged, from the same input and options",
    )
    add("--report", type=Path, metavar="FILE", help="write a line of JSON for each output")
    add("--quiet", action="store_true", help="print only failures and warnings")
    add("--batch", type=values.count, metavar="N", help=f"{things} solved at once")
    add = command.add_argument_group("solver").add_argument
    add("--rtol", type=values.positive, help="the relative tolerance")
    add("--tol", type=values.positive, help="the absolute tolerance")
    add("--max-iter", type=values.count, metavar="N", help="default: 10,000")
    add(
        "--compile",
        action="store_true",
        help="take the steps through torch.compile; it can pay where no fused kernel applies",
    )


def _training(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("prior", choices=("learned", "convex", "handheld", "estimator", "scorer"))
    add("-o", "--output", type=Path, required=True, help="a folder for checkpoints and the weights")
    add("--from", dest="start", metavar="FILE", help="fine-tune a weight file, or `shipped`")
    add("--images", type=Path, help="a folder of sharp pictures (default: scikit-image's samples)")
    add(
        "--leaves",
        type=values.at_least(int, 0),
        default=600,
        help="synthetic pictures to add (default: 600)",
    )
    add(
        "--length",
        type=values.positive,
        default=1.0,
        help="a factor on the number of steps (default: 1)",
    )
    add(
        "--rate",
        type=values.positive,
        default=1.0,
        help="a factor on the learning rates (default: 1)",
    )
    add(
        "--batch",
        type=values.count,
        default=8,
        help="patches a step, over all processes (default: 8)",
    )
    add("--seed", type=values.at_least(int, 0), default=0)
    add("--float32", action="store_true", help="no bfloat16, even on a device that has it")
