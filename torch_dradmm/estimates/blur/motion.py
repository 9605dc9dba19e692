"""A shake in which the camera also rolls, so that each part of the picture has its own kernel.

All of them are views of one path through two shifts and an angle, as in Gupta et al.'s "Single
Image Deblurring Using Motion Density Functions". The path is fitted to a few kernels as a chain of
Gaussians, by the EM of Durbin and Willshaw's elastic net.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from ...kernels import batches

_POSES, _BETWEEN = 48, 8  # poses on a path; points that are drawn between two of them
_ENTRIES = 128  # only so many of a kernel's largest entries are fitted
_STARTS = 24  # random paths from which the first fit runs
_STIFFNESS = 0.006, 0.03  # against bending in the shifts and in the roll, at a σ of one pixel
_TENSION = 5e-5
_EVENNESS = 0.85  # an exponent on the shares, since an estimate favours the brightest stretch
_STRAY = 3e-4  # the density of a kernel's entries off the path, for each pixel
_WIDTH = 0.65  # the σ of a trace as the estimator draws it


@dataclass(frozen=True, eq=False)
class Traces:
    """The kernels of `K` places as weighted points. Each may be shifted, or wrong altogether."""

    points: Tensor  # (K, entries, 2)
    masses: Tensor  # (K, entries)
    places: Tensor  # (K, 2), in the picture
    weights: Tensor  # (K,)
    level: int  # a kernel's pixel is 2^level of the picture's

    @staticmethod
    def of(kernels: Tensor, places: Tensor, weights: Tensor, level: int) -> Traces:
        along = batches.offsets(kernels.shape[-1], kernels)
        masses, index = kernels.flatten(1).topk(min(_ENTRIES * 2 >> level, len(along) ** 2))
        points = torch.cartesian_prod(along, along)[index]
        return Traces(points, F.normalize(masses, 1), places, weights, level)

    @property
    def centroids(self) -> Tensor:
        return (self.masses[:, None] @ self.points)[:, 0]


@dataclass(frozen=True, eq=False)
class Motion:
    """The camera's path, in the picture's pixels. A roll counts by how far it moves a corner."""

    poses: Tensor  # (poses, 3): down, across and the roll
    shares: Tensor  # (poses,), of the exposure
    frame: Sequence[int]

    @staticmethod
    def through(traces: Traces, frame: Sequence[int]) -> Motion:
        """Fit a path from many random starts, with Gaussians that narrow, and keep the best."""
        apart = traces.points - traces.centroids[:, None]
        size = (traces.weights @ (traces.masses * apart.square().sum(2)).sum(1)).sqrt()
        time = torch.linspace(0, math.pi, _POSES).to(apart)
        waves = torch.stack([torch.cos(n * time) / n for n in (1, 2)], 1)
        seeded = torch.Generator().manual_seed(0)
        bends = torch.randn(_STARTS, 2, 3, generator=seeded, device="cpu").to(apart)
        wide = (size / 2).clamp_min(_WIDTH)
        widths = [_WIDTH * (wide / _WIDTH) ** max(1 - step / 24, 0) for step in range(30)]
        return _fitted(traces, frame, 0.6 * size * waves @ bends, torch.ones_like(time), widths)

    def refitted(self, traces: Traces) -> Motion:
        widths = [_WIDTH * factor for factor in (2.5, 2.5, 2, 2, 1.5, 1.5, *[1] * 8)]
        start = self.poses[None] / 2**traces.level
        return _fitted(traces, self.frame, start, self.shares, widths)

    def roll(self) -> float:
        """The standard deviation of the roll."""
        return float(self.shares @ self.poses[:, 2].square()) ** 0.5

    def extent(self, places: Tensor) -> float:
        """The side that holds the kernels at all these places."""
        return 2 * float(self._paths(places).abs().max()) + 2

    def kernels(self, places: Tensor, side: int, level: int = 0) -> Tensor:
        """`(K, 1, side, side)` at `(K, 2)` places, in pixels of 2^level."""
        points = _BETWEEN * _POSES
        paths = F.interpolate(self._paths(places).mT / 2**level, points, mode="linear")
        shares = F.interpolate(self.shares[None, None], points, mode="linear")
        apart = batches.offsets(side, paths)[:, None] - paths[:, :, None]
        down, across = (1 - apart.abs()).relu().unbind(1)
        return batches.normalised((down * shares) @ across.mT + 1e-20)[:, None]

    def _paths(self, places: Tensor) -> Tensor:
        """`(K, poses, 2)`: the path that each place traces, about the middle of the central one."""
        middle = (self.poses[:, :2].amax(0) + self.poses[:, :2].amin(0)) / 2
        return self.poses @ _views(places, self.frame).mT - middle


def _views(places: Tensor, frame: Sequence[int]) -> Tensor:
    """`(K, 2, 3)`: how a pose moves each place."""
    middle = places.new_tensor(frame) / 2
    down, across = ((places - middle) / middle.norm()).T
    shifts = torch.eye(2).to(places).expand(len(places), -1, -1)
    return torch.cat([shifts, torch.stack([across, -down], 1)[..., None]], 2)


def _fitted(
    traces: Traces,
    frame: Sequence[int],
    poses: Tensor,
    shares: Tensor,
    widths: Sequence[Tensor | float],
) -> Motion:
    """From `poses`, `(starts, poses, 3)`. The Gaussians of each step have one of the `widths`."""
    views, points, masses = _views(traces.places, frame), traces.points, traces.masses
    shares = (shares / shares.sum()).expand(len(poses), -1)
    entropy = -torch.special.xlogy(masses, masses).sum(1)
    bending, stretching = _elasticity(poses)
    paths = poses[:, None] @ views.mT
    shifts = traces.centroids[:, None] - shares[:, None, None] @ paths
    for width in widths:
        near = torch.cdist(points, paths + shifts).square_().mul_(-0.5 / width**2)
        near = near.clamp_(min=-30).exp_().mul_(shares[:, None, None] / (2 * math.pi * width**2))
        density = near.sum(3) + _STRAY
        likeness = ((masses * density.log()).sum(2) + entropy).clamp(max=0).exp()
        claimed = (masses / density)[..., None]
        counts, sums = (near.mT @ torch.cat([claimed, claimed * points], 3)).split([1, 2], 3)
        weights = F.normalize(traces.weights * likeness.square(), 1)[..., None, None]

        shifts = (sums - counts * paths).sum(2, keepdim=True) / (counts.sum(2, keepdim=True) + 1e-9)
        blocks = torch.einsum("skt,kij->stij", (weights * counts)[..., 0], views.mT @ views)
        normal = torch.einsum("stij,tu->stiuj", blocks, torch.eye(_POSES).to(poses))
        normal = normal.reshape(len(poses), *bending.shape) + width**2 * bending + stretching
        right = ((weights * (sums - counts * shifts)) @ views).sum(1).flatten(1)
        poses = torch.linalg.solve_ex(normal, right)[0].view_as(poses)
        paths = poses[:, None] @ views.mT
        # Spread out, so that a pose that has lost its share can find one again.
        shares = F.normalize((weights * counts).sum((1, 3)), 1)
        shares = F.normalize(F.avg_pool1d(shares, 3, 1, 1, count_include_pad=False) + shares, 1)
    best = (likeness @ traces.weights).argmax()
    poses, shares = poses[best] * 2**traces.level, F.normalize(shares[best] ** _EVENNESS, 1, 0)
    return Motion(poses - shares @ poses, shares, frame)


def _elasticity(like: Tensor) -> tuple[Tensor, Tensor]:
    """The quadratic forms of a path's bending, and of its stretching."""
    eye = torch.eye(_POSES).to(like)
    first, second = eye.diff(1, 0), eye.diff(2, 0)
    stiffness = like.new_tensor([_STIFFNESS[0], *_STIFFNESS]).diag()
    stretching = _TENSION * (first.T @ first + 1e-3 * eye)
    return torch.kron(second.T @ second, stiffness), torch.kron(stretching, torch.eye(3).to(like))
