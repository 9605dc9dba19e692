"""Banks of filters between channels."""

from __future__ import annotations

from numpy.typing import ArrayLike
from torch import Tensor

from .._checks import store
from .._tensors import magnitude_squared, root
from .base import Structured
from .blur import significant, transfer_function
from .gram import Gram, mixed, unmixed
from .linear_map import LinearMap
from .space import Space
from .transforms import fourier, inverse_fourier


class Conv(Structured):
    """A filter bank from `(N, in, *spatial)` to `(N, out, *spatial)`: yₒ = Σᵢ filters[o, i] ∗ xᵢ.

    Args:
        filters: `(out, in, *taps)`, or `(N, out, in, *taps)` with a bank for each sample. They may
            have any mean. As for `Blur`, the convolution is circular, and centred at `taps // 2`.

    With one output it is the dictionary of convolutional sparse coding. With one input it is an
    analysis prior, or a burst of pictures that each have their own blur.

    >>> pair = dr.ops.Conv(torch.tensor([[[1.0, -1.0, 0.0]], [[0.0, 2.0, 0.0]]]))
    >>> pair(torch.tensor([[[1.0, 2.0, 4.0]]])).round()
    tensor([[[ 1.,  2., -3.],
             [ 2.,  4.,  8.]]])
    """

    filters: Tensor

    def __init__(self, filters: Tensor | ArrayLike) -> None:
        super().__init__()
        if store(self, "filters", filters).ndim < 3:
            raise ValueError(
                f"filters must have shape (out, in, *taps), not {tuple(self.filters.shape)}; for "
                "a single filter, pass filter[None, None]."
            )

    def extra_repr(self) -> str:
        return f"filters={tuple(self.filters.shape)}"

    def _channels(self, space: Space) -> tuple[int, ...]:
        """The numbers of output and input channels."""
        shape = tuple(space.context.given(self, "filters").shape)
        if space.ndim < 3 or len(shape) - space.ndim not in (0, 1):
            raise ValueError(
                f"Filters (out, in, *taps) of shape {shape} take (N, in, *spatial) with one "
                f"spatial axis for each axis of the taps, not shape {space.shape}."
            )
        return shape[-space.ndim :][:2]

    def _bind(self, space: Space) -> LinearMap:
        _, inputs = self._channels(space)
        if inputs != space.shape[1]:
            raise ValueError(
                f"The filters take {inputs} channels, but the input has {space.shape[1]}; their "
                "shape must be (out, in, *taps)."
            )
        filters, ndim = space.fetch(self, "filters"), space.ndim - 2
        filters = space.rows(filters.reshape(-1, *filters.shape[-space.ndim :]), "The filters")
        transfer = transfer_function(filters, ndim, space)
        return channel_mixing(transfer * significant(transfer, filters, ndim), space)

    def _domain(self, codomain: Space) -> Space:
        return codomain.like((codomain.shape[0], self._channels(codomain)[1], *codomain.shape[2:]))


def channel_mixing(matrices: Tensor, space: Space) -> LinearMap:
    """The map that multiplies the channels at each frequency by `matrices`.

    These are `(N or 1, out, in, *frequencies)`.
    """
    ndim, codomain = (
        space.ndim - 2,
        space.like((space.shape[0], matrices.shape[1], *space.shape[2:])),
    )

    def forward(x: Tensor) -> Tensor:
        return inverse_fourier(mixed(matrices, fourier(x, ndim)), ndim, space)

    def adjoint(y: Tensor) -> Tensor:
        return inverse_fourier(unmixed(matrices, fourier(y, ndim)), ndim, space)

    def pullback(gram: Gram) -> Gram:
        if gram.kind == "channels":
            factor = (gram.values.unsqueeze(3) * matrices.unsqueeze(1)).sum(2)
        else:
            gram = _for_each_frequency(gram, codomain)
            factor = root(gram.values).unsqueeze(2) * matrices
        if space.shape[1] == 1:
            return Gram("fourier", magnitude_squared(factor).sum(1), ndim, gram.exact)
        return Gram("channels", factor, ndim, gram.exact)

    def norm_bound() -> Tensor:
        """The squared Frobenius norm, which is exact for one input or one output channel."""
        return magnitude_squared(matrices).sum((1, 2)).flatten(1).amax(1)

    return LinearMap(
        space,
        codomain,
        forward,
        adjoint,
        pullback,
        mixing=matrices,
        norm_bound=norm_bound,
        as_adjoint=lambda: channel_mixing(matrices.transpose(1, 2).conj_physical(), codomain),
    )


def _for_each_frequency(weight: Gram, space: Space) -> Gram:
    """Weights that vary only among the channels are diagonal in the Fourier basis too."""
    values = weight.values
    if weight.kind == "pixel" and values.ndim == space.ndim and values[0, 0].numel() == 1:
        return Gram("fourier", values, space.ndim - 2, weight.exact)
    return weight.diagonal("fourier", space, space.ndim - 2)
