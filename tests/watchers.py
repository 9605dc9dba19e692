"""A dispatch mode that watches how often a whole picture is read."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode


class Passes(TorchDispatchMode):
    """Counts the operations, views aside, that read a tensor of `size` values."""

    def __init__(self, size):
        super().__init__()
        self.size, self.count = size, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        whole = any(isinstance(x, torch.Tensor) and x.numel() == self.size for x in args)
        self.count += whole and not function.is_view
        return function(*args, **(kwargs or {}))
