"""Reconstruct batches from a DataLoader, each sample with its own kernel and noise."""

import time

import torch
from torch.utils.data import DataLoader, TensorDataset

import torch_dradmm as dr

from .common import camera, crops, panels, save


def main():
    torch.manual_seed(0)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    scenes = crops(camera(), 64, 76)
    strokes = [dr.kernels.motion(11, angle) for angle in (180 * torch.rand(64)).tolist()]
    pads = [
        [(13 - size) // 2 for size in stroke.shape[::-1] for _ in range(2)] for stroke in strokes
    ]
    kernels = torch.stack([*map(torch.nn.functional.pad, strokes, pads)])[:, None]
    blurred, truth = (dr.ops.Crop(6) @ dr.ops.Blur(kernels))(scenes), dr.ops.Crop(6)(scenes)
    blurred += (0.003 + 0.02 * torch.rand(64, 1, 1, 1)) * torch.randn_like(blurred)

    start, results = time.perf_counter(), []
    for b, psf in DataLoader(TensorDataset(blurred, kernels), batch_size=16):
        sharp, solution = dr.deblur(b.to(device), psf.to(device), return_solution=True)
        results.append(sharp.cpu())
        print(
            f"{solution.converged.sum()} converged, in {solution.iterations.min()} to "
            f"{solution.iterations.max()} iterations"
        )
    print(f"64 pictures in {time.perf_counter() - start:.1f} s on {device}")

    def sheet(batch):
        return batch[:16].reshape(4, 4, 64, 64).transpose(1, 2).reshape(256, 256)

    shown = sheet(truth)
    save(
        panels(
            {"blurred": sheet(blurred), "restored": sheet(torch.cat(results)), "truth": shown},
            shown,
        )[0],
        "batches",
    )


if __name__ == "__main__":
    main()
