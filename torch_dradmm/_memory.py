"""Telling a lack of memory from other errors."""

from __future__ import annotations

import torch

# The CPU's allocator, cuFFT, cuBLAS and cuDNN raise a plain RuntimeError. cuFFT reports a work area
# that it cannot get as an internal error.
_WORDS = ("allocate memory", "out of memory", "ALLOC_FAILED", "CUFFT_INTERNAL_ERROR")


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, torch.OutOfMemoryError | MemoryError):
        return True
    return isinstance(error, RuntimeError) and any(word in str(error) for word in _WORDS)
