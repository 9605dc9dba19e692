"""Training for multi-coil MRI beside DeepInverse: the same networks, batches and optimiser."""

import warnings
from functools import partial

import numpy as np
import torch

from demos import mri_networks
from demos.common import camera, crops

from .common import arguments, table, timed
from .peers import with_deepinv

UPDATES, SEEDS = 40, 4


def contenders(kind, seed):
    """For each library, its model and a function of the model, k-space, the mask and the maps."""
    unrolled = kind == "unrolled"
    torch.manual_seed(seed)
    ours = mri_networks.unrolled_network() if unrolled else mri_networks.equilibrium_model()
    torch.manual_seed(seed)
    network = mri_networks.Residual() if unrolled else mri_networks.Shrinkage()
    theirs = (with_deepinv.unrolled_network if unrolled else with_deepinv.equilibrium)(network)
    return {
        "torch-dradmm": (ours, partial(mri_networks.restored, ours)),
        "DeepInverse": (theirs, partial(with_deepinv.restored_scan, theirs)),
    }


def update(optimiser, restore, truth, *scan):
    optimiser.zero_grad()
    (restore(*scan) - truth).abs().square().mean().backward()
    optimiser.step()


def trained(kind, rate, device, seed):
    """Each library's PSNR on new scans, and its seconds for an update.

    The libraries take turns, so that both meet the same load on the machine.
    """
    models = contenders(kind, seed)
    optimisers = {
        n: torch.optim.Adam(m.to(device).parameters(), rate) for n, (m, _) in models.items()
    }
    times = {name: [] for name in models}
    truth, *test = (x.to(device) for x in mri_networks.scans(crops(camera(), 8, 64)))
    for _ in range(UPDATES):
        batch = [x.to(device) for x in mri_networks.training_scans()]
        for name, (_, restore) in models.items():
            times[name].append(timed(partial(update, optimisers[name], restore, *batch))[1])
    for name, (_, restore) in models.items():
        with torch.no_grad():
            errors = (restore(*test) - truth).abs().square().flatten(1).mean(1)
        yield name, -10 * errors.log10().mean().item(), np.median(times[name])


def rows(kind, rate, device):
    for runs in zip(
        *[list(trained(kind, rate, device, seed)) for seed in range(SEEDS)], strict=True
    ):
        quality, seconds = np.mean([run[1:] for run in runs], 0)
        yield kind, runs[0][0], f"{quality:.2f}", f"{1e3 * seconds:.0f}"


if __name__ == "__main__":
    device = arguments(__doc__).device
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", module="deepinv")
    kinds = ("unrolled", 3e-3), ("equilibrium", 3e-2)
    header = "model", "library", "PSNR, dB", "an update, ms"
    table("networks", header, (row for kind in kinds for row in rows(*kind, device)))
