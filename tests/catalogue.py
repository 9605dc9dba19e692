"""One instance of every operator and prox, for the tests that must cover them all."""

import torch

import torch_dradmm as dr
from torch_dradmm import ops, prox


def operators(shape, dtype):
    """Those that fit inputs `(N, C, *spatial)` of this shape and dtype."""
    real, spatial = torch.empty((), dtype=dtype).real.dtype, shape[2:]
    kernel = torch.rand([min(n, 2 + axis) for axis, n in enumerate(spatial)], dtype=real) + 0.1
    mask = (torch.rand(spatial) < 0.6).index_fill(-1, torch.tensor(0), True)
    matrix = torch.randn(3, shape[-1], dtype=dtype)
    found = {
        "Identity": ops.Identity(),
        "Matrix": ops.Matrix(matrix),
        "Matrix per sample": ops.Matrix(torch.randn(shape[0], 4, shape[-1], dtype=dtype)),
        "Matrix sparse": ops.Matrix(
            (matrix * (matrix.abs() > 0.3)).index_fill(1, torch.tensor(0), 1).to_sparse()
        ),
        "Blur": ops.Blur(kernel),
        "Blur per sample": ops.Blur(torch.rand(*shape[:2], *kernel.shape, dtype=real) + 0.1),
        "Conv": ops.Conv(torch.randn(2, shape[1], *kernel.shape, dtype=dtype)),
        "Conv adjoint": ops.Conv(torch.randn(shape[0], shape[1], 2, *kernel.shape, dtype=real)).H,
        "STFT": ops.STFT(4, hop=1),
        "Gradient": ops.Gradient(spacing=[0.5, 1, 2][: len(spatial)]),
        "Gradient Neumann": ops.Gradient(boundary="neumann"),
        "Laplacian": laplacian(spacing=[0.5, 1, 2][: len(spatial)]),
        "FFT": ops.FFT(real=not dtype.is_complex),
        "FFT masked": ops.Mask(mask) @ ops.FFT(centered=True, real=not dtype.is_complex),
        "DCT": ops.Mask(mask) @ ops.DCT(),
        "Mask": ops.Mask(mask),
        "Mask of gains": ops.Mask(torch.randn(spatial, dtype=dtype)),
        "Crop": ops.Crop([(1, 0)] * len(spatial)) @ ops.Blur(kernel),
        "Downsample": ops.Downsample(2),
        "Wavelet": ops.Wavelet("db3", 2),
        "scaled product": -2.5 * ops.Gradient() @ ops.Blur(kernel),
        "sum": ops.Blur(kernel) - ops.Identity() * torch.tensor(0.3),
        "adjoint": ops.Wavelet("haar").H,
    }
    if shape[-1] > 2:
        found["Difference"] = ops.Difference(2)
    if dtype.is_complex and shape[1] == 1:
        found["MaskedFourier"] = ops.MaskedFourier(mask, torch.randn(3, *spatial, dtype=dtype))
    if len(spatial) == 2:
        found["VaryingBlur"] = ops.VaryingBlur(torch.rand(2, 3, *kernel.shape, dtype=real) + 0.1)
        grids = torch.rand(shape[0], 2, 1, *kernel.shape, dtype=real) + 0.1
        found["VaryingBlur per sample"] = ops.VaryingBlur(grids)
    if len(spatial) == 2 and spatial[0] == spatial[1]:
        found["Radon"] = ops.Radon([0, 25, 90, 140])
        lengths = {"source_to_axis": 20, "source_to_detector": 30, "detector_pixel": 1}
        found["FanBeam"] = ops.FanBeam([0, 25, 200], dr.Geometry(size=shape[-1], **lengths), 7, 2.7)
    if len(spatial) == 3 and spatial[1] == spatial[2]:
        lengths = {"source_to_axis": 9, "source_to_detector": 14, "detector_pixel": 1}
        cone = dr.Geometry(size=shape[-1], **lengths)
        found["ConeBeam"] = ops.ConeBeam([0, 25, 200], cone, (4, 7), (1, 2.7), slices=shape[2])
    if dtype.is_complex and len(spatial) > 1:
        found["NUFFT"] = ops.NUFFT(torch.rand(2, 5, len(spatial)) - 0.5, spatial)
    return found


def priors():
    """For real inputs `(N, C, H, 6)`."""
    return {
        "L1": prox.L1(0.1),
        "L21": prox.L21(0.1),
        "Huber": prox.Huber(0.1, delta=0.05),
        "ElasticNet": prox.ElasticNet(0.1, 0.5),
        "GroupL1": prox.GroupL1(0.1, groups=[0, 1, 1, 0, 2, 2]),
        "NuclearNorm": prox.NuclearNorm(0.1),
        "Box": prox.Box(0.0, 0.5),
        "NonNegative": prox.NonNegative(),
        "L2Ball": prox.L2Ball(1.0),
        "Simplex": prox.Simplex(),
        "WaveletL1": prox.WaveletL1(0.1, "db2", 2),
        "TV": prox.TV(0.1),
        "TV anisotropic": prox.TV(0.1, "anisotropic"),
        "HuberTV": prox.HuberTV(0.1, "coupled", delta=0.05, boundary="neumann"),
        "TGV": prox.TGV(0.1),
        "Analysis": prox.Analysis(ops.DCT(), prox.L1(0.1)),
        "Denoiser": prox.Denoiser(lambda v, sigma: v / (1 + sigma[:, None, None, None])),
    }


def fidelities():
    return {
        "LeastSquares": prox.LeastSquares(weight=2.0),
        "Poisson": prox.Poisson(background=0.1),
        "RobustLeastSquares": prox.RobustLeastSquares(delta=0.1, white=0.8),
        "Equality": prox.Equality(),
        "L1 misfit": prox.L1(),
    }


def laplacian(spacing=None, boundary="periodic"):
    first, second = (ops.Gradient(boundary=boundary, spacing=spacing) for _ in range(2))
    return first.H @ second
