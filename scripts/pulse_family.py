"""Train a network that maps a rotation's angle and axis to a bounded pulse, through the adjoint gradient."""

import math

import torch

import torchgpm as tg
from torchgpm.operators import X, Y, Z, rotation

STEPS = 1500
torch.manual_seed(0)
grid, system, limit = tg.Grid(4, 20, "constant"), tg.ClosedSystem(0.25 * Z, [X, Y]), tg.Disc(2)


def draw(count: int) -> tuple[torch.Tensor, tg.Problem]:
    """Random rotations, as the network's input angle · axis, and as a problem."""
    angle = math.pi * torch.rand(count, dtype=torch.float64)
    axis = torch.nn.functional.normalize(torch.randn(count, 3, dtype=torch.float64))
    objective = tg.GateInfidelity(rotation(angle, axis))
    return angle[:, None] * axis, tg.Problem(system, grid, objective, constraint=limit, engine="fused")


network = torch.nn.Sequential(
    torch.nn.Linear(3, 96),
    torch.nn.SiLU(),
    torch.nn.Linear(96, 96),
    torch.nn.SiLU(),
    torch.nn.Linear(96, 2 * grid.samples),
    torch.nn.Unflatten(-1, (2, grid.samples)),
    tg.Bounded(limit, grid),
).double()
optimizer = torch.optim.Adam(network.parameters())
schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, max_lr=5e-3, total_steps=STEPS)
for _ in range(STEPS):
    inputs, problem = draw(128)
    optimizer.zero_grad()
    problem(network(inputs)).mean().backward()
    optimizer.step()
    schedule.step()

inputs, unseen = draw(1000)
pulses = network(inputs).detach()
infidelity = unseen(pulses).mean()
warm, cold = (tg.sweep(unseen, guess, stop=tg.Stop(1e-8)).solves.double().mean() for guess in (pulses, unseen.guess()))
print(f"mean infidelity on unseen targets: {infidelity:.1e}")
print(f"mean solves to 1e-8: {warm:.1f} from the network, {cold:.1f} from random guesses")
