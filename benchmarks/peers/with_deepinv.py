"""DeepInverse's ADMM with its TV prior, which has Neumann borders and an inner solver."""

import deepinv
import torch


def physics_for(b, kernel):
    return deepinv.physics.BlurFFT(b.shape[1:], kernel[None, None], device=b.device)


def solver(task, penalty, device="cpu"):
    b = torch.from_numpy(task.b)[:, None].to(device)
    physics = physics_for(b, torch.from_numpy(task.kernel).to(device))
    fidelity, prior = deepinv.optim.L2(), deepinv.optim.TVPrior(n_it_max=10)
    iteration = deepinv.optim.optim_iterators.ADMMIteration(has_cost=False)
    settings = {"stepsize": 1 / penalty, "lambda": task.weight, "g_param": None, "beta": 1.0}
    state = {"est": (physics.A_adjoint(b), torch.zeros_like(b))}
    while True:
        with torch.no_grad():
            state = iteration(state, fidelity, prior, settings, b, physics)
        yield lambda state=state: state["est"][0].cpu().numpy()


def unrolled_model(weight, steps, inner_steps, device):
    """Its unfolded ADMM with a trainable weight; each TV prox takes `inner_steps`."""
    settings = {"stepsize": 50.0, "lambda": weight, "g_param": None, "beta": 1.0}
    prior = deepinv.optim.TVPrior(n_it_max=inner_steps)
    prior.explicit_prior = False  # spares it the objective at every step
    return deepinv.unfolded.unfolded_builder(
        "ADMM",
        params_algo=settings,
        trainable_params=["lambda"],
        data_fidelity=deepinv.optim.L2(),
        prior=prior,
        max_iter=steps,
        custom_init=lambda b, physics: {"est": (physics.A_adjoint(b), torch.zeros_like(b))},
        device=device,
    )


def unrolled_network(network, steps=5):
    """Its unfolded ADMM, which learns a step size and a relaxation for each step."""
    settings = {"stepsize": [10.0] * steps, "g_param": 0.01, "lambda": 1.0, "beta": [1.0] * steps}
    return deepinv.unfolded.unfolded_builder(
        "ADMM",
        params_algo=settings,
        trainable_params=["stepsize", "beta"],
        data_fidelity=deepinv.optim.L2(),
        prior=deepinv.optim.PnP(network),
        max_iter=steps,
    )


def equilibrium(network):
    """Its deep equilibrium model, by proximal gradient steps, since it has none by ADMM."""
    return deepinv.optim.PGD(
        deepinv.optim.L2(),
        deepinv.optim.PnP(network),
        sigma_denoiser=0.01,
        max_iter=50,
        trainable_params=[],
        DEQ=True,
    )


def restored_scan(model, kspace, mask, maps):
    side = kspace.shape[-2:]
    lines = mask.expand(-1, 1, *side).float()
    physics = deepinv.physics.MultiCoilMRI(
        mask=lines, coil_maps=maps, img_size=side, max_iter=10, device=kspace.device
    )
    return torch.complex(*model(torch.stack([kspace.real, kspace.imag], 1), physics).chunk(2, 1))
