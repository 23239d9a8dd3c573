"""A training loop to copy: the paper's bounded Hadamard gate with GPM-2, logged to TensorBoard."""

import torch

import torchgpm as tg
from torchgpm.operators import HADAMARD, X, Z

grid = tg.Grid(duration=1.5, intervals=100)
system = tg.ClosedSystem(Z, [tg.Drive(2 * X, torch.cos), tg.Drive(2 * X, torch.sin)])
limit = tg.shapes.sinc_envelope(grid, order=3)
energy = tg.ControlEnergy(1e-3 * tg.shapes.edge_weight(grid, steepness=25))
problem = tg.Problem(system, grid, tg.GateInfidelity(HADAMARD), penalties=[energy], constraint=tg.Box(-limit, limit))

u = torch.nn.Parameter(problem.zeros())
optimizer = tg.optim.GPM2([u], lr=0.25, beta=0.8, grid=grid, constraint=problem.constraint)
with tg.Logger("logs/train_closed", problem, hparams={"lr": 0.25, "beta": 0.8}) as logger:
    for step in range(1000):
        optimizer.zero_grad()
        costs = problem.evaluate(u)
        costs.total.backward()
        logger.log(step, u, costs, optimizer)
        if costs.terminal < 1e-5:
            break
        optimizer.step()

tg.save_pulse(logger.folder / "pulse.csv", u, grid)
print(f"infidelity {costs.terminal:.2e} after {step} steps; see {logger.folder}")
