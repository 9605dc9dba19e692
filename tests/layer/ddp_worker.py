"""One of the two processes of the DistributedDataParallel test."""

import sys

import torch
import torch.distributed as dist

from .test_module import MODES, batch, make_layer

if __name__ == "__main__":
    dist.init_process_group("gloo")
    gradients = []
    for options in MODES:
        model = torch.nn.parallel.DistributedDataParallel(make_layer(**options).double())
        for _ in range(2):  # a second pass fails if a parameter was left out of the first
            model.zero_grad()
            model(batch().double().chunk(2)[dist.get_rank()]).square().mean().backward()
        gradients.append([parameter.grad for parameter in model.parameters()])
    if dist.get_rank() == 0:
        torch.save(gradients, sys.argv[1])
    dist.destroy_process_group()
