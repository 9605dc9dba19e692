"""The kinds of values that the flags take."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any


def at_least(kind: type, least: float, strictly: bool = False) -> Callable[[str], Any]:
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


count, amount, positive = at_least(int, 1), at_least(float, 0), at_least(float, 0, True)


def amount_or_map(text: str) -> float | Path:
    return Path(text) if Path(text).is_file() else amount(text)


def noise(text: str) -> float | str | Path:
    return text if text in ("poisson", "impulse") else amount_or_map(text)


def amount_or_auto(text: str) -> float | str:
    return text if text == "auto" else amount(text)


def amount_or_frames(text: str) -> float | Path:
    try:
        float(text)
    except ValueError:
        return Path(text)
    return Path(text) if Path(text).exists() else amount(text)


def positives(text: str) -> tuple[float, ...]:
    return tuple(map(positive, text.split(",")))


def voxel(text: str) -> tuple[float, ...]:
    if len(sizes := positives(text)) != 3:
        raise argparse.ArgumentTypeError(f"{text!r} is not three sizes Z,Y,X")
    return sizes


def span(text: str) -> slice:
    try:
        ends = [int(end) if end else None for end in text.split(":")]
        picked = slice(*ends) if len(ends) > 1 else slice(int(text), int(text) + 1 or None)
        picked.indices(0)
    except (ValueError, TypeError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number or START:STOP[:STEP]") from None
    return picked


def share(text: str) -> float:
    if (value := amount(text)) > 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0 to 1")
    return value


def box_or_map(text: str) -> tuple[int, ...] | Path:
    if Path(text).is_file():
        return Path(text)
    if text.count(",") != 3:
        raise argparse.ArgumentTypeError(f"{text!r} is no file, and not X,Y,WIDTH,HEIGHT")
    return tuple(map(at_least(int, 0), text.split(",")))
