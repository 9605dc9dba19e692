"""Train a network through `QP`: it learns prices from nothing but how a battery was run."""

import torch
from matplotlib.figure import Figure
from torch import nn

import torch_dradmm as dr

from .common import save

HOURS = 24


def schedule(prices):
    """The cheapest charging in each hour, within the battery's limits and counting its wear."""
    rows = torch.cat([torch.eye(HOURS), torch.ones(HOURS, HOURS).tril()])  # power; stored energy
    lower = torch.cat([torch.full((HOURS,), -0.3), torch.zeros(HOURS)])
    upper = torch.cat([torch.full((HOURS,), 0.3), torch.ones(HOURS - 1), torch.zeros(1)])
    return dr.QP()(2 * torch.eye(HOURS), prices, rows, lower, upper)


def days(count):
    """Each day's sunshine and cold, and the schedule of an operator who knew the prices."""
    weather, hour = torch.rand(count, 2), torch.arange(HOURS)
    morning, noon, evening = (torch.exp(-(((hour - at) / 2.5) ** 2)) for at in (7, 13, 19))
    return weather, schedule(
        weather[:, 1:] * (morning + 1.5 * evening) - weather[:, :1] ** 2 * noon
    )


def main():
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, HOURS))
    # Rising prices keep the battery off its limits, where the schedule would have no gradient.
    nn.init.zeros_(network[-1].weight)
    network[-1].bias.data = torch.linspace(-0.2, 0.2, HOURS)
    optimiser, losses = torch.optim.Adam(network.parameters(), 3e-3), []
    weather, wanted = days(64)
    for _ in range(400):
        loss = (schedule(network(weather)) - wanted).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    print(f"the loss fell from {losses[0]:.1e} to {losses[-1]:.1e}")

    figure = Figure(figsize=(12.4, 3.4), layout="constrained")
    curve, *views = figure.subplots(1, 3)
    curve.semilogy(losses)
    curve.set(title="training loss", xlabel="update")
    for view, day, truth in zip(views, *days(2), strict=True):
        view.plot(truth.cumsum(0), "k:", label="operator")
        view.plot(schedule(network(day)).detach()[0].cumsum(0), label="network and QP")
        view.set(title="stored energy on a new day", xlabel="hour")
        view.legend()
    save(figure, "dispatch")


if __name__ == "__main__":
    main()
