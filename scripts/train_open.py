"""A training loop to copy: steer an open qubit to a mixed state and keep it there, with a drive and a bath."""

import torch

import torchgpm as tg
from torchgpm.operators import X, Z, destroy

grid = tg.Grid(duration=5, intervals=50, interpolation="constant")
system = tg.OpenSystem(Z / 2, [X], jumps=[0.1 * Z], baths=[tg.Bath(destroy(2), rate=0.2)])
objective = tg.StateDistance(initial=[0, 1], target=[[0.7, 0], [0, 0.3]])
penalties = [tg.RunningObjective(grid.nodes > 3), tg.ControlEnergy(1e-3), tg.IncoherentCost(1e-3)]
limits = tg.Box(-2, 2, rows=0) & tg.Box(0, 5, rows=1)  # the drive u, and the bath's n
problem = tg.Problem(system, grid, objective, penalties=penalties, constraint=limits)

controls = torch.nn.Parameter(problem.guess())
optimizer = tg.optim.LBFGS([controls], grid=grid, constraint=problem.constraint)


def closure() -> torch.Tensor:
    optimizer.zero_grad()
    total = problem(controls)
    total.backward()
    return total


for _ in range(30):
    optimizer.step(closure)

costs = problem.evaluate(controls)
print(costs)
