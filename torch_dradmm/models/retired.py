"""The content of a weight file whose network is no longer part of the library."""

from __future__ import annotations

from typing import Any

from torch import Tensor, nn


class RetiredModel(nn.Module):
    """It computes nothing, but `state_dict()` has all of the file's tensors."""

    def __init__(self, name: str, architecture: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        super().__init__()
        self.name = name
        self.architecture = architecture
        self.tensors = tensors

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination.update({prefix + key: x for key, x in self.tensors.items()})
