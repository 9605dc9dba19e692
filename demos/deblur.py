"""Deblur a photograph, given nothing but the kernel."""

import time

import torch_dradmm as dr

from .common import cat, panels, photographed, save, shake


def main():
    psf = shake()
    blurred, truth = photographed(cat()[:, 60:380], psf, sigma=0.01)
    start = time.perf_counter()
    sharp, solution = dr.deblur(blurred, psf, channel_axis=-1, history=True, return_solution=True)
    seconds = time.perf_counter() - start
    figure, (curve,) = panels(
        {"blurred": blurred, "restored": sharp, "truth": truth}, truth, extra=1
    )
    print(f"{solution.iterations.item()} iterations in {seconds:.2f} s")
    print(
        f"estimated noise {solution.noise.item():.4f}, chosen weight {solution.weight.item():.4f}"
    )
    print(solution)
    curve.semilogy(solution.history.iteration, solution.history.residual[:, 0], ".-")
    curve.axhline(solution.tolerance.item(), color="grey", linestyle=":", label="tolerance")
    curve.set(xlabel="iteration", title="certificate's residual")
    curve.legend()
    save(figure, "deblur")


if __name__ == "__main__":
    main()
