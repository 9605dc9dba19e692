"""The two halves of a round: a sharp guess for a kernel, and the kernel that fits the guess."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional as F

from .._tensors import magnitude_squared, total, widened
from ..estimates.robust import quantiles
from ..layer.scripted import Cue, ScriptedReconstruction
from ..learned.conditions import Conditions
from ..learned.format1.unrolled import UnrolledDeblurrer
from ..learned.weights import load_model, shipped_path
from ..ops import Blur, Crop, Gradient, Mask
from ..ops.space import Space
from ..ops.transforms import fast_size, frequencies
from ..prox.base import Declared
from ..prox.function import Function, Term
from ..solver.subproblems.iterative import conjugate_gradients
from .shapes import framed
from .view import View

_STEPS, _GROWTH = 7, 3.0
_KEPT_EDGES, _SURE_EDGES = 0.15, 0.08
# (the gradient's spectrum, the old kernel's, the edges' energy) ↦ a ridge for each frequency
Penalty = Callable[[Tensor, Tensor, Tensor], Tensor]


class _EdgeCount(Declared):
    """`cost` for each pixel with a gradient. It is not convex, and that is why it sharpens."""

    _certified = False

    def __init__(self, cost: float) -> None:
        super().__init__()
        self.cost = cost

    def _terms(self, space: Space) -> list[Term]:
        def prox(v: Tensor, step: Tensor) -> Tensor:
            down, across = v.split(1, 2)
            power = torch.addcmul(down.square(), across, across)
            return v * power.gt_(2 * self.cost * step)

        return [Term(Gradient()._bind(space), Function(prox, certified=False))]


class Alternation:
    """Rounds on one view, with kernels that reach up to `half` pixels from their middle.

    A guess is given by its gradients `(2, H, W)`, on a grid with room beyond the frame.
    """

    def __init__(self, view: View, half: int) -> None:
        self.half, self.b, self.valid = half, view.b[None, None], view.valid[None, None]
        self.crop = Crop([(0, fast_size(size + 2 * half + 4) - size) for size in view.b.shape])
        frame = self.crop._bind(self.crop._domain(Space.of(self.b)))
        assert frame.extend is not None
        self.extended, self.seen = frame.extend(self.b), frame.transposed(self.valid)
        self.completed = self.extended  # with the last guess's blur where nothing was seen
        self.gradient = Gradient()
        self.slopes = self.gradient(self.extended)[0, 0]
        self.fitted = ~widened(~self.seen, 1)[0]
        inside = ~widened(~frame.transposed(torch.ones_like(self.valid)), 2)[0]
        # A clipped light's true brightness is a guess, and its error reaches as far as the kernel.
        clear = inside & ~widened(frame.transposed(~self.valid), half // 2 + 1)[0]
        self.inside = clear if 2 * clear.count_nonzero() > inside.count_nonzero() else inside

    def _edges(self, kernel: Tensor, weight: float) -> Tensor:
        """The strongest edges of a guess that has few."""
        # With next to no multiplier and a growing β, the steps settle even on this prior.
        one, blur = kernel.new_ones(1), Blur(kernel)
        cues = [Cue([2 * weight * _GROWTH**step * one], theta=1e-6 * one) for step in range(_STEPS)]
        x = ScriptedReconstruction(blur, _EdgeCount(weight / 2), cues)(self.completed)
        self.completed = torch.where(self.seen, self.extended, blur(x))
        return _strongest(self.gradient(x)[0, 0] * self.inside, _KEPT_EDGES)

    def _details(self, kernel: Tensor, noise: float) -> Tensor:
        """A network's guess. Unlike the edges, it has shading and texture.

        It is the one trained on white noise: that for cameras led to less accurate kernels.
        """
        model, one = load_model(shipped_path("white-noise"), kernel), kernel.new_ones(1)
        assert isinstance(model, UnrolledDeblurrer)
        camera = self.crop if self.valid.all() else Mask(self.valid) @ self.crop
        blur, b = Blur(kernel), self.b * self.valid
        conditions = Conditions.of(noise * one, one, kernel[None, None])
        guess = model.first_guess(camera @ blur, b, conditions)
        return self.gradient(model(camera, blur, b, conditions, guess)[0])[0, 0]

    def fit_to_edges(self, kernel: Tensor, weight: float) -> Tensor:
        edges = self._edges(kernel, weight)
        return self._kernel(edges, edges, kernel, lambda rough, *_: 0.02 * (1 + rough))

    def fit_to_details(self, kernel: Tensor, noise: float) -> Tensor:
        """The guess is too smooth wherever it is unsure, and a fit would thin the kernel to match.

        So only its strongest edges test the misfit, and what it has lost is added as a ridge.
        """
        guess = self._details(kernel, noise)

        def penalty(rough: Tensor, passed: Tensor, energy: Tensor) -> Tensor:
            lost = noise**2 * rough * self.b.numel() / energy
            return 1e-3 + 0.2 * noise**1.2 * rough + 0.05 * lost / (lost + passed + 1e-12)

        return self._kernel(guess, _strongest(guess * self.inside, _SURE_EDGES), kernel, penalty)

    def _kernel(self, guess: Tensor, sure: Tensor, old: Tensor, penalty: Penalty) -> Tensor:
        """The non-negative kernel whose misfit on the guess is uncorrelated with its `sure` part.

        Their autocorrelation ignores the frame, so it only sets the step from `old`.
        """
        half, grid, old = self.half, self.slopes.shape[1:], framed(old, self.half)
        spectrum = torch.fft.rfft2(guess)
        blurred = torch.fft.irfft2(spectrum * torch.fft.rfft2(old, grid))
        error = (self.slopes - blurred.roll((-half, -half), (1, 2))) * self.fitted
        probes = spectrum if sure is guess else torch.fft.rfft2(sure)
        pull = torch.fft.irfft2((probes.conj() * torch.fft.rfft2(error)).sum(0))
        lags = torch.fft.irfft2(magnitude_squared(probes).sum(0))
        energy, side = lags[0, 0].clamp_min(1e-12), fast_size(4 * half + 1)
        lags = F.pad(_around_origin(lags, 2 * half) / energy, [0, side - 4 * half - 1] * 2)
        of_fit = torch.fft.rfft2(lags.roll((-2 * half, -2 * half), (0, 1))).real
        rough = total(2 - 2 * frequencies(Space.of(lags), axis).cos() for axis in (-2, -1))
        passed = magnitude_squared(torch.fft.rfft2(old, (side, side)))
        whole = of_fit + penalty(rough, passed, energy)

        def times(transfer: Tensor, free: Tensor | float, k: Tensor) -> Tensor:
            product = torch.fft.irfft2(torch.fft.rfft2(k, (side, side)) * transfer)
            return product[..., : len(old), : len(old)] * free

        right = _around_origin(pull, half) / energy + times(of_fit, 1, old)
        k, free = old[None], torch.ones_like(old)
        for _ in range(3):  # the entries that come out negative are then held at zero
            system = partial(times, whole, free)
            k = k + conjugate_gradients(system, lambda v: v, right * free - system(k), 8)
            k, free = k.relu(), (k > 0).to(k.dtype)
        return k[0] / k.sum() if k.sum() > 0 else old


def _strongest(slopes: Tensor, share: float) -> Tensor:
    power = slopes.square().sum(0)
    return slopes * (power > quantiles(power[None, ::2, ::2], [1 - share])[0])


def _around_origin(x: Tensor, half: int) -> Tensor:
    """The entries of a periodic array within `half` of its origin."""
    lags = torch.arange(-half, half + 1, device=x.device)
    return x[(lags % len(x))[:, None], lags % x.shape[1]]
