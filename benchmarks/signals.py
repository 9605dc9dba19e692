"""Sparse coding, dictionary learning, a trend filter and declipping, each beside its peer."""

import itertools
from functools import partial

import cvxpy as cp
import torch
from sporco import util
from sporco.admm import cbpdn
from sporco.dictlrn import cbpdndl

import torch_dradmm as dr
from demos import dictionary, signals
from demos.common import camera

from .common import arguments, table, timed


def cells(job, peer, ours, theirs):
    """Each of the last two is an objective and its seconds."""
    objectives, seconds = zip(ours, theirs, strict=True)
    ratio = f"{seconds[1] / seconds[0]:.1f}"
    return job, peer, *[f"{x:.3g}" for x in seconds], ratio, *[f"{x:.5g}" for x in objectives]


def coded(filters, pictures, weight):
    layer = dr.Reconstruction(dr.ops.Conv(filters), dr.prox.L1(weight))
    return layer.solve(pictures).objective.sum().item()


def sparse_coding(weight):
    """With the 36 filters of 12² that SPORCO ships."""
    filters, picture = util.convdicts()["G:12x12x36"].astype("f"), dictionary.details(camera())
    settings = {"MaxMainIter": 1000, "RelStopTol": 3e-3, "AuxVarObj": True}

    def theirs():
        peer = cbpdn.ConvBPDN(filters, picture.numpy(), weight, cbpdn.ConvBPDN.Options(settings), 0)
        peer.solve()
        return peer.getitstat().ObjFun[-1]

    ours = partial(coded, torch.tensor(filters).permute(2, 0, 1)[None], picture[None, None], weight)
    return cells(f"sparse coding, weight {weight}", "SPORCO", timed(ours, 7), timed(theirs, 3))


def dictionary_learning():
    """We take the fewest updates that match SPORCO's 100. Each result is scored by new codes."""
    torch.manual_seed(0)
    first, pictures = torch.randn(1, 32, 8, 8), dictionary.training_pictures()
    settings = {"MaxMainIter": 100, "CBPDN": {"rho": 5.5}, "CCMOD": {"ZeroMean": True, "L": 50.0}}
    options = cbpdndl.ConvBPDNDictLearn.Options(settings, dmethod="pgm")
    given = first[0].permute(1, 2, 0).numpy(), pictures[:, 0].permute(1, 2, 0).numpy()
    peer = cbpdndl.ConvBPDNDictLearn(*given, dictionary.WEIGHT, options, dmethod="pgm", dimK=1)
    filters, peers_seconds = timed(peer.solve)
    goal = coded(
        torch.tensor(filters.squeeze()).permute(2, 0, 1)[None], pictures, dictionary.WEIGHT
    )
    for updates in range(8, 200, 4):
        filters, seconds = timed(partial(dictionary.learned, first, pictures, updates))
        if (objective := coded(filters, pictures, dictionary.WEIGHT)) <= goal:
            break
    return cells("dictionary learning", "SPORCO", (objective, seconds), (goal, peers_seconds))


def trend(length, weight=50.0):
    _, noisy = signals.series(length)

    def theirs():
        x = cp.Variable(length)
        cost = cp.sum_squares(x - noisy[0].numpy()) / 2 + weight * cp.norm1(cp.diff(x, 2))
        return cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)

    ours = timed(lambda: signals.trend_filter(weight).solve(noisy).objective.item(), 9)
    return cells(f"trend filter of {length:,}", "CVXPY, Clarabel", ours, timed(theirs, 9))


def torchs_stft():
    """`torch.stft` and its inverse, padded and scaled to the same tight frame as ours."""
    window, gain = torch.hann_window(1024), torch.full((513, 1), (2 / 1536) ** 0.5)
    gain[[0, -1]] /= 2**0.5

    def forward(x):
        padded = torch.nn.functional.pad(x[0], (256, 256))
        return gain * torch.stft(
            padded, 1024, window=window, pad_mode="constant", return_complex=True
        )

    return forward, lambda z: torch.istft(z / gain, 1024, window=window)[None, :, 256:-256]


def our_stft(like):
    linear = dr.ops.STFT(1024, hop=256)._bind(dr.ops.space.Space.of(like))
    return linear.forward, linear.transposed


def chambolle_pock(forward, adjoint, clipped, level, step):
    """Its iterates for the declipping problem."""
    lower = torch.where(clipped <= -level, -torch.inf, clipped)
    upper = torch.where(clipped >= level, torch.inf, clipped)
    x, ahead, dual = clipped, clipped, 0
    while True:
        dual = dual + forward(ahead) / step
        dual = dual / dual.abs().clamp_min(1)
        x, before = (x - step * adjoint(dual)).clamp(lower, upper), x
        ahead = 2 * x - before
        yield x


def declipping(library, level=0.45):
    """The loop gets its best step from a sweep, and is cut off at our objective."""
    clipped, stft = signals.chord().clamp(-level, level), dr.ops.STFT(1024, hop=256)
    transform = torchs_stft() if library == "torch" else our_stft(clipped)
    layer, loop = (
        signals.declipper(clipped, level),
        partial(chambolle_pock, *transform, clipped, level),
    )
    goal, seconds = timed(lambda: stft(layer(clipped)).abs().sum().item(), 5)

    def steps_needed(step):
        iterates = enumerate(itertools.islice(loop(step), 1000))
        return next((k for k, x in iterates if stft(x).abs().sum() <= goal), 1000)

    count, step = min((steps_needed(step), step) for step in (1, 0.3, 0.1, 0.03, 0.01, 0.003))
    x, theirs = timed(lambda: next(itertools.islice(loop(step), count, None)), 5)
    return cells(
        "declipping",
        f"Chambolle–Pock on {library}'s STFT",
        (goal, seconds),
        (stft(x).abs().sum(), theirs),
    )


if __name__ == "__main__":
    arguments(__doc__)
    jobs = [partial(sparse_coding, 0.05), partial(sparse_coding, 0.01), dictionary_learning]
    jobs += [partial(trend, 1000), partial(trend, 10_000)]
    jobs += [partial(declipping, "torch"), partial(declipping, "this library")]
    header = "job", "peer", "seconds", "the peer's", "speed-up", "objective", "the peer's"
    table("signals", header, (job() for job in jobs))
