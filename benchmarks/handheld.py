"""What `deblur` gains on handheld photographs, with nothing given and with the true kernel."""

import warnings
from dataclasses import dataclass

import cv2
import numpy as np
import torch
from PIL import Image
from skimage import data, filters, registration

import torch_dradmm as dr
from torch_dradmm.training.simulation import handheld, streets
from torch_dradmm.training.simulation.shake import tremor

from .common import arguments, table, timed
from .scaling import pair_seconds

FOLDERS = ("day", "night", "robot", "day-roll", "night-roll", "defocus", "moving")
FOLDERS += ("walkers", "focus", "gopro")
RIM = 24


@dataclass(frozen=True)
class Pair:
    picture: np.ndarray
    truth: np.ndarray
    kernel: np.ndarray | None = None


def read(path):
    return np.array(Image.open(path).convert("RGB"))


def traced(poses):
    """The kernel of a path of (x, y, degrees), without its roll."""
    half = int(abs(poses[:, :2]).max()) + 2
    x, y = (1 - abs(np.arange(-half, half + 1) - poses.T[:2, :, None])).clip(0)
    return (y.T @ x / len(poses)).astype("float32")


def measured_sets(folder):
    """`SCENE_NAME.*` in a set's folder shows `truth/SCENE.*`; `poses.npz` has the known paths."""
    truths, poses = {p.stem: p for p in (folder / "truth").iterdir()}, np.load(folder / "poses.npz")
    for name in FOLDERS:
        known = name in ("day", "night")
        yield (
            name,
            [
                Pair(
                    read(path),
                    read(truths[path.stem.split("_")[0]]) / 255,
                    traced(poses[path.stem]) if known else None,
                )
                for path in sorted((folder / name).iterdir())
            ],
        )
    sharp = [read(path) for name, path in sorted(truths.items()) if name.startswith("kodak")]
    yield "sharp", [Pair(picture, picture / 255) for picture in sharp]


def simulated_sets():
    rng, scenes = np.random.default_rng(0), [data.astronaut()[:400, :400], data.coffee()[:, :400]]
    for name, lighting in (("day", streets.by_day), ("night", streets.by_night)):
        pairs = []
        for scene in scenes:
            camera = handheld.Processing(handheld.Response.drawn(rng), 0.001, 0.01, quality=90)
            light, kernel = lighting(rng, camera.response.to_light(scene / 255)), tremor(rng, 25)
            picture = camera.file(handheld.blurred(light, kernel), rng)
            pairs.append(Pair(picture, camera.response.to_values(light).clip(0, 1), kernel))
        yield name, pairs
    yield "sharp", [Pair(scene, scene / 255) for scene in scenes]


def aligned_psnr(result, truth):
    """After a homography and a gain, since a blurred picture has no one pose."""
    result, truth = result.clip(0, 1).astype("float32"), truth.astype("float32")
    grey = [x.mean(2) for x in (result, truth)]
    window = filters.window("hann", grey[0].shape)
    bands = [window * filters.difference_of_gaussians(x, 3, 20) for x in grey]
    shifted = np.eye(3, dtype="float32")
    shifted[:2, 2] = -registration.phase_cross_correlation(*bands, normalization=None)[0][::-1]
    poses, stop = [np.eye(3, dtype="float32"), shifted], (cv2.TERM_CRITERIA_COUNT, 12, 0)
    for width in (15, 3):
        try:
            start = poses[-1].copy()
            found = cv2.findTransformECC(*grey, start, cv2.MOTION_HOMOGRAPHY, stop, None, width)
            poses.append(found[1])
        except cv2.error:  # the poses so far remain
            break

    def error(pose):
        flags, marked = cv2.INTER_LANCZOS4 | cv2.WARP_INVERSE_MAP, np.full_like(truth, np.nan)
        marked[1:-1, 1:-1] = truth[1:-1, 1:-1]
        moved = cv2.warpPerspective(
            marked, pose, truth.shape[1::-1], None, flags, cv2.BORDER_REPLICATE
        )
        x, y = (each[RIM:-RIM, RIM:-RIM].astype(float) for each in (result, moved))
        x, y = x[np.isfinite(y)], y[np.isfinite(y)]
        return np.mean((x * (x @ y) / (x @ x) - y) ** 2)

    return -10 * np.log10(min(map(error, poses)) + 1e-6)


def harmed_share(result, picture, truth, side=48, reach=5):
    """The share of tiles that lose over 1 dB and end below 38 dB, each at its best whole shift."""
    rows, columns = ((n - 2 * reach) // side for n in truth.shape[:2])

    def tiles(x, top, left):
        x = x[top:, left:][: rows * side, : columns * side].astype("float32")
        return x.reshape(rows, side, columns, -1)

    shifts, true = list(np.ndindex(2 * reach + 1, 2 * reach + 1)), tiles(truth, reach, reach)
    after, before = (
        np.min([((tiles(x, *shift) - true) ** 2).mean((1, 3)) for shift in shifts], 0)
        for x in (result.clip(0, 1), picture)
    )
    return np.mean((after > 10**0.1 * before) & (after > 10**-3.8))


def row(name, pairs, known, prior):
    scores = []
    for pair in pairs:
        blur = {"psf": pair.kernel, "linear": True} if known else {}
        with warnings.catch_warnings(action="ignore", category=dr.ModelWarning):
            result, seconds = timed(
                lambda p=pair, blur=blur: dr.deblur(p.picture, channel_axis=-1, prior=prior, **blur)
            )
        before, after = (aligned_psnr(x, pair.truth) for x in (pair.picture / 255, result))
        planes = torch.from_numpy(pair.picture).permute(2, 0, 1).contiguous().float()
        harmed = harmed_share(result, pair.picture / 255, pair.truth)
        scores.append((before, after - before, harmed, seconds, seconds / pair_seconds(planes, 20)))
    before, gain, harmed, seconds, cost = np.transpose(scores)
    gains = f"{before.mean():.1f}", f"{gain.mean():+.2f}", f"{gain.min():+.2f}"
    costs = f"{np.median(seconds):.1f}", f"{np.median(cost):.0f}", f"{cost.max():.0f}"
    return name, "the kernel" if known else "nothing", prior, *gains, f"{harmed.mean():.1%}", *costs


def main():
    options = arguments(__doc__, "learned", "tv")
    sets = list(simulated_sets() if options.handheld is None else measured_sets(options.handheld))
    rows = (
        row(name, pairs, known, prior)
        for known in (True, False)
        for prior in options.only
        for name, pairs in sets
        if not known or pairs[0].kernel is not None
    )
    header = "set", "given", "prior", "input, dB", "mean gain, dB", "worst, dB", "tiles harmed"
    header += "seconds", "FFT pairs", "at most"
    table("handheld", header, rows)


if __name__ == "__main__":
    main()
