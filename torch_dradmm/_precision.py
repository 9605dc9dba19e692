"""The precision that a certificate needs, and the devices that lack some."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch


def has_float64(device: torch.device) -> bool:
    return device.type != "mps"


def require_float64(device: torch.device, purpose: str, remedy: str) -> None:
    if not has_float64(device):
        raise ValueError(f"{purpose} needs float64, which the device {device} lacks. {remedy}.")


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float64 if has_float64(device) else torch.float32


class _ExactProducts:
    """A context in which float32 products use full precision.

    The settings are global, so the first solve to start changes them and the last to end, in any
    thread, restores them.
    """

    def __init__(self) -> None:
        self.lock, self.users, self.settings = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            if not self.users:
                self.settings.enter_context(_without_fast_products())
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users:
                    self.settings.close()


exact_products = _ExactProducts()


@contextmanager
def _without_fast_products() -> Iterator[None]:
    """Turn off TF32 and bfloat16 in float32 products, and put the caller's settings back."""
    backends: Any = torch.backends
    parts = [backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn]
    parts += [backends.mkldnn.matmul, backends.mkldnn.conv]
    with ExitStack() as restore:
        for part in parts:
            restore.callback(_put_back, part, part.fp32_precision)
        # torch's older switches must agree with these, and cannot be read once they do not.
        with suppress(RuntimeError):
            if (level := torch.get_float32_matmul_precision()) != "highest":
                restore.callback(torch.set_float32_matmul_precision, level)
                torch.set_float32_matmul_precision("highest")
        with suppress(RuntimeError):
            if backends.cudnn.allow_tf32:
                restore.callback(setattr, backends.cudnn, "allow_tf32", True)
                backends.cudnn.allow_tf32 = False
        for part in parts:
            if part.fp32_precision not in ("none", "ieee"):
                part.fp32_precision = "ieee"
        yield


def _put_back(part: Any, precision: str) -> None:
    if part.fp32_precision != precision:
        part.fp32_precision = "none"  # it then follows the global setting again
    if part.fp32_precision != precision:
        part.fp32_precision = precision


def is_autocasting(device_type: str) -> bool:
    return device_type != "meta" and torch.is_autocast_enabled(device_type)


def has_bfloat16(device: torch.device) -> bool:
    """Whether the device has bfloat16 in hardware. Emulated, it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()
