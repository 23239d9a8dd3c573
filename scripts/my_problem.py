"""A problem file to copy. Run it with `torchgpm run my_problem.py`. Only `problem` is required."""

import torchgpm as tg
from torchgpm.operators import SQRT_X, X, Y, Z

grid = tg.Grid(duration=4, intervals=40, interpolation="constant")
limits = tg.Disc(tg.shapes.zero_ends(grid, amplitude=0.5))
problem = tg.Problem(tg.ClosedSystem(0.1 * Z, [X, Y]), grid, tg.GateInfidelity(SQRT_X), constraint=limits)

initial = problem.guess(seed=1)
stop = tg.Stop(terminal=1e-9)
optimizer = tg.optim.LBFGS
