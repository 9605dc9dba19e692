"""Learn the kernel and the TV weight from pairs of blurred and sharp crops."""

import torch
from torch import nn

import torch_dradmm as dr

from .common import camera, cat, crops, panels, save


class Deblurrer(nn.Module):
    def __init__(self):
        super().__init__()
        self.logits = nn.Parameter(dr.kernels.gaussian(2.0)[4:-4, 4:-4].log())
        self.log_weight = nn.Parameter(torch.tensor(0.02).log())
        self.layer = dr.Reconstruction(dr.ops.Blur(self.kernel().detach()), dr.prox.TV(), unroll=12)

    def kernel(self):
        return self.logits.flatten().softmax(0).view_as(self.logits)

    def forward(self, blurred):
        return self.layer(blurred, kernel=self.kernel(), weight=self.log_weight.exp())


def main():
    torch.manual_seed(0)
    true_kernel, scene = nn.functional.pad(dr.kernels.motion(8, 30), (1, 1, 2, 2)), camera()

    def observe(sharp):
        return dr.ops.Blur(true_kernel)(sharp) + 0.01 * torch.randn_like(sharp)

    model, truth = Deblurrer(), torch.from_numpy(cat().mean(2)[60:220, 140:300])
    test = observe(truth[None, None])
    before, optimiser = model(test).detach(), torch.optim.Adam(model.parameters(), 0.15)
    for _ in range(120):
        sharp = crops(scene, 4, 48)
        optimiser.zero_grad()
        (model(observe(sharp)) - sharp).square().mean().log().backward()
        optimiser.step()
    print(f"learned weight {model.log_weight.exp().item():.4f}")
    pictures = {
        "untrained": before[0, 0],
        "trained": model(test).detach()[0, 0],
        "learned kernel": model.kernel().detach() / true_kernel.max(),
        "true kernel": true_kernel / true_kernel.max(),
    }
    save(panels(pictures, truth)[0], "learn_kernel")


if __name__ == "__main__":
    main()
