"""Fit the log-odds that restoring with an estimated kernel helps, on simulated photographs.

Give `--scenes` that the estimator was not trained on. The coefficients go into `trust.py` and
`linearity.py`. Sharp pictures, Gaussians and clear formulas are too few in one run to settle their
own coefficients, so those of the trust are an update of the shipped ones.
"""

import itertools
import multiprocessing

import numpy as np
import torch
from PIL import Image
from scipy import optimize, special

from torch_dradmm.estimates.blur import estimation, linearity, shapes, trust
from torch_dradmm.estimates.blur.evidence import BlurEvidence
from torch_dradmm.estimates.blur.photographs import PhotoBatch
from torch_dradmm.estimates.blur.pyramid import Rounds
from torch_dradmm.recipes.measurement import Measurement, Requested
from torch_dradmm.recipes.noise.gaussian import Gaussian
from torch_dradmm.recipes.physics.camera import Camera
from torch_dradmm.recipes.pipeline.restore import restore
from torch_dradmm.recipes.priors.classical import TotalVariation
from torch_dradmm.training.kernel_errors import TrueBlur
from torch_dradmm.training.simulation.patches import Patches
from torch_dradmm.training.simulation.snapshots import snapshot

from .cameras import registered_psnr
from .common import arguments, table

# (photographs, their side, the share of each sort of blur that is kept)
GROUPS = (
    (260, 320, {"none": 1, "regular": 1, "shake": 1}),
    (90, 160, {"none": 1, "regular": 0.25, "shake": 0.25}),
    (80, 400, {"none": 0, "regular": 1, "shake": 0}),
)
HELPS = 0.2  # dB
INERTIA = 30  # of the ridge about the shipped coefficients
OF_THE_PICTURE = [3, 4]  # features that differ between two of its kernels only by chance


def scenes(folder):
    files = [] if folder is None else sorted(folder.iterdir())
    pictures = [np.array(Image.open(path).convert("RGB"), "float32") / 255 for path in files]
    return Patches([torch.from_numpy(x).permute(2, 0, 1) for x in pictures] or None, 20, 1)


def sort_of(kernel):
    solid = (kernel > kernel.max() / 3).mean() > 0.4
    regular = solid or np.allclose(kernel, kernel[::-1, ::-1], atol=1e-6)
    return "none" if kernel.size == 1 else "regular" if regular else "shake"


@torch.no_grad()
def trials(patches, side, kept, index):
    """For each candidate of one photograph: its features, if it is sharp, and what TV gains.
    Then the signs of a curve, and whether there is one. Then the round's `attempt_rows`."""
    torch.set_num_threads(1)
    rng = np.random.default_rng([side, index])
    shot = snapshot(rng, patches, side, colour=False)
    while (chance := kept[sort_of(shot.kernels[0])]) < 1 and rng.random() > chance:
        shot = snapshot(rng, patches, side, colour=False)
    b, rows = torch.from_numpy(shot.picture)[None, None] / 255, []
    photos = PhotoBatch(b, None, torch.tensor([True]), None)
    usual = BlurEvidence.usual(Rounds.of(photos, side // 3))
    before, sharp = registered_psnr(shot.picture / 255, shot.truth, 16), shot.kernels[0].size == 1
    tried, found = estimation.candidates_for(usual, "auto", None, lambda: None)
    for each in found:
        gain = -np.inf
        if not sharp:
            kernel = estimation.finished(usual.rounds, each)
            camera = Camera(shapes.framed(kernel, int(shapes.reach(kernel))))
            tone, steps = (
                each.tone if each.tone.gamma > 1 else None,
                Requested(options={"unroll": 30}),
            )
            data = Measurement(b, None, camera, Gaussian(robust=True), steps, tone=tone)
            result = restore(data, TotalVariation()).picture[0, 0].numpy()
            gain = registered_psnr(result, shot.truth, 16) - before
        rows.append([] if each.signs.flat else [*each.signs.features[0].tolist(), sharp, gain])
    signs = linearity.curve_signs(usual, found[0].candidate.kernel)
    of_curve = [*signs[0].tolist(), not shot.camera.response.is_linear]
    return list(filter(None, rows)), of_curve, attempt_rows(shot, tried.each)


def attempt_rows(shot, tried):
    """For each attempt at a shake: its features, and the dB of a Wiener filter with its kernel."""
    if sort_of(shot.kernels[0]) != "shake" or tried[0].signs.flat:
        return np.empty((0, 0))
    kernels = torch.cat([each.candidate.kernel for each in tried])
    true = torch.from_numpy(shot.kernels[0]).to(kernels)[None, None]
    blur = TrueBlur(shapes.framed(true, kernels.shape[-1] // 2).expand_as(kernels))
    decibels = -10 / np.log(10) * blur.restoration_error(kernels, blur.shift_to(kernels))
    return np.c_[torch.cat([each.signs.features for each in tried]), decibels]


def regression(features, margins, shipped=None):
    """Logistic, on the signs of the `margins`, with their sizes as weights."""

    def loss(c):
        likelihood = abs(margins) @ special.log_expit(np.sign(margins) * (features @ c))
        ridge = 0.1 * c[1:] @ c[1:] if shipped is None else INERTIA * np.square(c - shipped).sum()
        return ridge - likelihood

    return optimize.minimize(loss, np.zeros(features.shape[1])).x


def report_curve(photographs, curves):
    """The curve matters where a restoration helps, and the more the larger its trace is."""
    helped = np.array(
        [c for own, c in zip(photographs, curves, strict=True) if own and own[0][-1] > 0]
    )
    units = np.array([1, 10, 2, 1, 10, 10])  # the ridge is for features of about one size
    margins = (2 * helped[:, -1] - 1) * (0.5 + helped[:, 2])
    fitted = units * regression(units * helped[:, :-1], margins)
    right = (helped[:, :-1] @ fitted > 0) == helped[:, -1]
    print("CURVED =", tuple(fitted.round(2).tolist()), f"# right for {right.mean():.0%}")


def report_attempts(photographs):
    pairs = [pair for rows in photographs for pair in itertools.combinations(rows, 2)]
    apart = np.diff(pairs, axis=1)[:, 0]
    # A photograph's pairs are far from independent.
    fitted = regression(apart[:, :-1], apart[:, -1].clip(-2, 2) / 5)
    losses = [x[:, -1].max() - x[(x[:, :-1] @ fitted).argmax(), -1] for x in photographs if len(x)]
    print("CLOSER =", tuple(fitted.round(2).tolist()), f"# {np.mean(losses):.2f} dB from the best")


def report(photographs):
    found = np.array([row for rows in photographs for row in rows])
    pairs = np.array([(own[0], row) for own in photographs for row in own[1:] if not row[-2]])
    apart, lead = pairs[:, 1, :-2] - pairs[:, 0, :-2], np.diff(pairs[..., -1].clip(-1))[:, 0]
    apart[:, OF_THE_PICTURE] = 0
    print("BETTER =", tuple(regression(apart, lead.clip(-2, 2), trust.BETTER).round(2).tolist()))
    features, sharp, gains = found[:, :-2], found[:, -2] > 0, found[:, -1]
    # A loss counts for more than a gain.
    helps = np.where(gains > HELPS, (gains - HELPS).clip(max=2), 2 * (gains - HELPS).clip(-1.5))
    print("HELPS =", tuple(regression(features, helps, trust.HELPS).round(2).tolist()))
    print("SHARP =", tuple(regression(features, 2 * sharp - 1, trust.SHARP).round(2).tolist()))
    odds = np.empty(len(gains))
    for fold in np.array_split(np.arange(len(gains)), 10):
        rest = np.setdiff1d(np.arange(len(gains)), fold)
        odds[fold] = features[fold] @ regression(features[rest], helps[rest], trust.HELPS)
    rows = []
    for low, high in ((-np.inf, 0), (0, 1), (1, 2), (2, np.inf)):
        part = gains[(odds >= low) & (odds < high)]
        rows.append((f"{low} to {high}", len(part), f"{np.median(part):+.2f}", (part < -0.3).sum()))
    table("trust", ("log-odds, cross-validated", "kernels", "median gain, dB", "harmful"), rows)


def main():
    patches = scenes(arguments(__doc__).scenes)
    cases = [(patches, side, kept, i) for count, side, kept in GROUPS for i in range(count)]
    with multiprocessing.get_context("spawn").Pool() as pool:
        photographs, curves, attempts = zip(*pool.starmap(trials, cases), strict=True)
    report_curve(photographs, curves)
    report_attempts(attempts)
    report(photographs)


if __name__ == "__main__":
    main()
