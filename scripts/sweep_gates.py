"""Pulses for many random gates from one call. Run it again after an interruption, and it continues."""

import torchgpm as tg
from torchgpm.operators import X, Z, random_unitary

gates = random_unitary(2, count=500)
grid = tg.Grid(duration=5, intervals=200, interpolation="constant")
problem = tg.Problem(tg.ClosedSystem(Z, [X]), grid, tg.GateInfidelity(gates), constraint=tg.Box(-2, 2), engine="fused")

stop = tg.Stop(terminal=1e-6, iterations=100)
result = tg.sweep(problem, stop=stop, log_dir="logs/sweep_gates", checkpoint="logs/sweep_gates.pt")
print(result)
