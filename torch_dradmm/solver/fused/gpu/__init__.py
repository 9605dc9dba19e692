"""The back end for GPUs: Triton kernels around the transforms of torch."""
