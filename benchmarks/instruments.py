"""Measured beads, stars, sinograms and k-space, beside what each field uses today."""

import functools
import resource
import sys

import numpy as np
from scipy import ndimage
from skimage import data, filters, restoration, transform

import torch_dradmm as dr
from torch_dradmm.training.scores import psnr

from .common import OUT, arguments, table, timed


def decibels(estimate, truth):
    """PSNR, against the truth's own peak."""
    return psnr(estimate, truth, abs(truth).max(), clip=False)


def show(name, pictures):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, len(pictures), figsize=(3 * len(pictures), 3.2), layout="tight")
    for own, (title, picture) in zip(axes, pictures.items(), strict=True):
        own.imshow(picture, cmap="gray", vmin=0, vmax=np.quantile(picture, 0.9995))
        own.set_title(title, fontsize=9)
        own.axis("off")
    OUT.mkdir(parents=True, exist_ok=True)
    figure.savefig(OUT / f"{name}.png", dpi=100)


def bead_rows(folder):
    """The widefield bead is hollow: its middle, over its rim, should be low."""
    wide, lattice = (np.load(folder / f"{name}_bead.npz") for name in ("widefield", "lattice"))
    stack, psf, pictures = wide["stack"], wide["psf"] / wide["psf"].sum(), {}
    odd = psf[1:, 1:, 1:]  # scikit-image would mirror an even kernel about the wrong centre
    middle = np.round(ndimage.center_of_mass(stack > stack.max() / 2)).astype(int)
    methods = {
        "measured": lambda: stack,
        "Richardson–Lucy, 200 steps": lambda: restoration.richardson_lucy(stack, odd, 200, False),
        "deblur": lambda: dr.deblur(stack, psf),
    }
    for name, method in methods.items():
        x, seconds = timed(method)
        pictures[name] = x[:, middle[1]]
        hollow = x[tuple(middle)] / x[middle[0]].max()
        yield "widefield", name, f"{seconds:.1f}", f"middle {hollow:.2f} of the rim"
    stack, raw = lattice["stack"], lattice["psf_raw"]
    light, psf = ((x - 140.0).clip(0).astype("float32") for x in (stack, raw))
    counts = {"noise": "poisson", "background": 140, "psf_background": 140}
    methods = {
        "measured": lambda: light,
        "Richardson–Lucy, 200 steps": lambda: restoration.richardson_lucy(
            light, psf / psf.sum(), 200, False
        ),
        "deblur, counts": lambda: 65535 * dr.deblur(stack, raw, **counts),
        "deblur, points": lambda: 65535 * dr.deblur(stack, raw, prior="points", **counts),
    }
    for name, method in methods.items():
        x, seconds = timed(method)
        pictures[f"lattice: {name}"] = x.max(1)
        share = 27 * ndimage.uniform_filter(x, 3).max() / (stack - 140.0).sum()
        yield "lattice", name, f"{seconds:.1f}", f"{share:.0%} of the light in 3³ voxels"
    show("beads", pictures)


def nucleus_rows(folder):
    """There is no truth, so look at the picture. Sharpness is the mean gradient over the mean."""
    stack, pictures = np.load(folder / "widefield_nucleus.npz")["stack"], {}
    voxel = 300, 130, 130
    psf = dr.kernels.widefield(1.45, 461, voxel, immersion_index=1.512).numpy()
    mirrored = np.pad(stack.astype("float32"), 16, "reflect")
    methods = {
        "measured": lambda: stack.astype("float32"),
        "Richardson–Lucy, 50 steps": lambda: restoration.richardson_lucy(mirrored, psf, 50, False)[
            16:-16, 16:-16, 16:-16
        ],
        "deblur": lambda: dr.deblur(stack, psf, spacing=voxel),
    }
    for name, method in methods.items():
        x, seconds = timed(method)
        pictures[name] = plane = x[len(x) // 2]
        sharpness = np.hypot(*np.gradient(plane)).mean() / plane.mean()
        yield "nucleus", name, f"{seconds:.1f}", f"sharpness {sharpness:.3f}"
    show("nucleus", pictures)


def star_rows(_):
    """Simulated, since only then are the fluxes known. The stars counted stand alone."""
    rng, sigma = np.random.default_rng(1), 0.3
    psf = (1 + np.hypot(*np.mgrid[-10:11, -10:11]) ** 2 / 2.5) ** -2.5
    stars = np.zeros((320, 320))
    stars[tuple(rng.integers(0, 320, (2, 6000)))] = np.minimum(8 * rng.random(6000) ** -1.2, 1e4)
    b = ndimage.convolve(stars, psf / psf.sum()) + 3 + rng.normal(0, sigma, stars.shape)
    alone = (ndimage.maximum_filter(stars, 7) == stars) & (
        25 * ndimage.uniform_filter(stars, 5) < stars + 1
    )
    faint, pictures = alone & (stars > 27 * sigma) & (stars < 33 * sigma), {"measured": b}
    for prior in ("tv", "points"):
        (x, found), seconds = timed(
            lambda p=prior: dr.deblur(b, psf, prior=p, return_solution=True)
        )
        flux = 9 * (ndimage.uniform_filter(x, 3) - np.median(x))
        kept, pictures[prior] = np.median(flux[faint] / stars[faint]), x
        result = f"{kept:.0%} of the flux at 30σ; σ̂ = {found.noise.item() / sigma:.2f}σ"
        yield "crowded field", f"deblur, {prior}", f"{seconds:.1f}", result
    show("stars", {name: np.log(x[:100, :100].clip(2) / 2) for name, x in pictures.items()})


def ct_rows(folder):
    """Every tenth view of the neutron scan, against filtered back-projection of the others."""
    scan = np.load(folder / "neutron_sinogram.npz")
    used = np.arange(len(scan["angles"])) % 10 == 0
    b, angles = scan["prepared"][:, used], scan["angles"][used]
    reference = transform.iradon(scan["prepared"][:, ~used], scan["angles"][~used])

    def sart(rounds):
        x = None
        for _ in range(rounds):
            x = transform.iradon_sart(b.astype(float), angles, x, clip=(0, np.inf))
        return x

    weight = dr.reconstruct_ct(b, angles, return_solution=True)[1].weight.item()
    others = [dr.reconstruct_ct(b, angles, weight=weight * 2**k) for k in range(-2, 4)]
    methods = {
        "filtered back-projection": lambda: transform.iradon(b, angles),
        "SART, 5 rounds": lambda: sart(5),
        "reconstruct_ct": lambda: dr.reconstruct_ct(b, angles),
    }
    pictures = {}
    for name, method in methods.items():
        pictures[name], seconds = timed(method)
        yield (
            "neutrons, 46 views",
            name,
            f"{seconds:.2f}",
            f"{decibels(pictures[name], reference):.1f} dB",
        )
    best = max(decibels(x, reference) for x in others)
    yield "neutrons, 46 views", "reconstruct_ct, best weight", "", f"{best:.1f} dB"
    counts = scan["raw"].T[:, :-1:3].astype("float32")
    integrals, alive = -np.log(counts.clip(1) / np.median(counts[:30])), np.ones(len(counts), bool)
    alive[[314, 346]] = False
    options = {"center": "auto", "mask": alive, "return_solution": True}
    (pictures["raw, 153 views"], found), seconds = timed(
        lambda: dr.reconstruct_ct(integrals, scan["angles"][::3], **options)
    )
    result = f"axis at {found.center.item():.2f}, of {scan['centre']:.2f}"
    yield "raw neutrons, 153 views", "reconstruct_ct", f"{seconds:.1f}", result
    show("ct", pictures)


def fan_rows(folder):
    """Every sixteenth view, split at Otsu's threshold, against the published segmentation."""
    scan = np.load(folder / "fan_beam_disc.npz")
    geometry = dr.Geometry(
        size=512,
        source_to_axis=410.66,
        source_to_detector=553.74,
        detector_pixel=0.2,
        image_pixel=scan["image_pixel_mm"],
    )
    views = scan["sinogram"][:, :720:16], scan["angles"][:720:16]
    x, seconds = timed(lambda: dr.reconstruct_ct(*views, geometry=geometry, center="auto"))
    agree = ((x > filters.threshold_otsu(x)) == scan["segmentation"]).mean()
    yield "fan beam, 45 views", "reconstruct_ct", f"{seconds:.1f}", f"{agree:.2%} of pixels agree"
    show("fan", {"45 views": x, "segmentation": scan["segmentation"].astype(float)})


def large_ct_rows(_):
    """First, so that the process's peak memory is this job's."""
    phantom = transform.resize(data.shepp_logan_phantom(), (640, 640)).astype("float32")
    angles = np.arange(181) * 180 / 181
    b = transform.radon(phantom, angles) + np.random.default_rng(0).normal(0, 1, (640, 181))
    for name, method in {
        "filtered back-projection": transform.iradon,
        "reconstruct_ct": dr.reconstruct_ct,
    }.items():
        x, seconds = timed(lambda method=method: method(b.astype("float32"), angles))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
            1 if sys.platform == "darwin" else 1024
        )
        yield (
            "phantom, 640 × 181",
            name,
            f"{seconds:.1f}",
            f"{decibels(x, phantom):.1f} dB, {peak / 1e9:.1f} GB",
        )


def mri_rows(folder):
    """The head's own k-space through eight simulated coils, and a picture of the brain."""
    import sigpy
    import sigpy.mri

    def espirit(kspace):
        return sigpy.mri.app.EspiritCalib(kspace, show_pbar=False).run()

    def sigpy_tv(kspace, maps, weight, steps):
        options = {"max_iter": steps, "show_pbar": False}
        return sigpy.mri.app.TotalVariationRecon(kspace, maps, weight, **options).run()

    rng = np.random.default_rng(0)
    head = sigpy.ifft(np.load(folder / "t1_sagittal.npz")["kspace"])
    head = head / abs(head).max()
    full = sigpy.fft(sigpy.mri.birdcage_maps((8, *head.shape)) * head, axes=(1, 2))
    full = full + 0.005 * (rng.normal(size=(*full.shape, 2)) @ [1, 1j])
    kspace = (full * sigpy.mri.poisson(head.shape, 6, (24, 24))).astype("complex64")
    theirs, inside = (
        espirit(kspace),
        ndimage.binary_fill_holes(ndimage.gaussian_filter(abs(head), 2) > 0.05),
    )

    def score(x):
        return decibels(abs(x)[inside], abs(head)[inside])

    methods = {
        'reconstruct_mri, "auto" maps': lambda: dr.reconstruct_mri(kspace, sensitivities="auto"),
        "reconstruct_mri, SigPy's maps": lambda: dr.reconstruct_mri(kspace, sensitivities=theirs),
    }
    weight = max((5e-4, 1e-3, 2e-3, 4e-3), key=lambda w: score(sigpy_tv(kspace, theirs, w, 100)))
    for steps in (100, 200):
        methods[f"SigPy's TV, best weight, {steps} steps"] = lambda n=steps: sigpy_tv(
            kspace, theirs, weight, n
        )
    for name, method in methods.items():
        x, seconds = timed(method)
        yield "head, 8 coils, 6×", name, f"{seconds:.1f}", f"{score(x):.2f} dB"
    brain = np.load(folder / "brain_undersampled.npz")["kspace"]
    maps = espirit(brain)
    show(
        "mri",
        {
            "zero filling": np.linalg.norm(sigpy.ifft(brain, axes=(1, 2)), axis=0),
            "SigPy's maps": abs(dr.reconstruct_mri(brain, sensitivities=maps)),
            '"auto"': abs(dr.reconstruct_mri(brain, sensitivities="auto")),
        },
    )


def spiral_rows(folder):
    """Three of every four arms, against the same method's result from all sixteen."""
    import sigpy.mri

    scan, pictures = np.load(folder / "spiral_phantom.npz"), {}
    kspace, trajectory = scan["kspace"][0] / abs(scan["kspace"][0]).max(), scan["trajectory"]
    some, every, shape = np.arange(16) % 4 != 3, slice(None), (160, 160)

    def ours(arms):
        return dr.reconstruct_mri(kspace[arms], trajectory=trajectory[arms], shape=shape)

    def sigpy_tv(arms, weight, steps):
        options = {"coord": 160 * trajectory[arms], "max_iter": steps, "show_pbar": False}
        maps = np.ones((1, *shape), "complex64")
        return sigpy.mri.app.TotalVariationRecon(kspace[None, arms], maps, weight, **options).run()

    def error(x, reference):
        return np.linalg.norm(x - reference) / np.linalg.norm(reference)

    truth = ours(every)
    weights = abs(truth).mean() * np.array([0.01, 0.03, 0.1, 0.3])
    weight = min(weights, key=lambda w: error(sigpy_tv(some, w, 300), truth))
    methods = {"reconstruct_mri": (lambda: ours(some), truth)}
    theirs = sigpy_tv(every, weight, 1000)
    for steps in (100, 300, 1000):
        run = functools.partial(sigpy_tv, some, weight, steps)
        methods[f"SigPy's TV, best weight, {steps} steps"] = run, theirs
    for name, (method, reference) in methods.items():
        x, seconds = timed(method)
        pictures[name] = abs(x)
        yield "spiral, 12 arms", name, f"{seconds:.1f}", f"{error(x, reference):.1%} from all arms"
    show("spiral", pictures)


JOBS = {
    "large-ct": large_ct_rows,
    "beads": bead_rows,
    "nucleus": nucleus_rows,
    "stars": star_rows,
    "ct": ct_rows,
    "fan": fan_rows,
    "mri": mri_rows,
    "spiral": spiral_rows,
}


def main():
    options = arguments(__doc__, *JOBS)
    names = [n for n in options.only if options.instruments or n in ("large-ct", "stars")]
    if len(names) < len(options.only):
        print("Without --instruments DIR, only the simulated jobs run.")
    rows = (row for name in names for row in JOBS[name](options.instruments))
    table("instruments", ("data", "method", "seconds", "result"), rows)


if __name__ == "__main__":
    main()
