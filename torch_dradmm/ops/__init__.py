"""Linear operators. Each knows its adjoint and the structure of its Gram operator."""

from .adapters import as_operator, check_adjoint
from .base import Identity, LinearOperator, Stack
from .blur import Blur
from .conv import Conv
from .difference import Difference
from .fourier import DCT, FFT, MaskedFourier
from .gradient import Gradient
from .matrix import Matrix
from .sampling import Crop, Downsample, Mask
from .scanners.cone_beam import ConeBeam
from .scanners.fan_beam import FanBeam
from .scanners.nufft import NUFFT
from .scanners.radon import Radon
from .stft import STFT
from .varying_blur import VaryingBlur
from .wavelet import Wavelet

__all__ = [
    "DCT",
    "FFT",
    "NUFFT",
    "STFT",
    "Blur",
    "ConeBeam",
    "Conv",
    "Crop",
    "Difference",
    "Downsample",
    "FanBeam",
    "Gradient",
    "Identity",
    "LinearOperator",
    "Mask",
    "MaskedFourier",
    "Matrix",
    "Radon",
    "Stack",
    "VaryingBlur",
    "Wavelet",
    "as_operator",
    "check_adjoint",
]
