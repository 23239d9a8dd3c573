"""A CZ gate on two transmons with T₁ and T₂, by a flux pulse that passes a filter and has a slew limit."""

import torchgpm as tg
from torchgpm.models import MHZ, transmon_pair
from torchgpm.operators import CZ, IDENTITY, qubit_subspace, tensor

coherence = {"t1_us": 40, "t2_us": 30}
system = transmon_pair(levels=3, detuning_mhz=500, coupling_mhz=15, **coherence)
grid = tg.Grid(duration=32, intervals=32, interpolation="constant")
qubits = qubit_subspace((3, 3))
problem = tg.Problem(
    system,
    grid,
    tg.GateInfidelity(CZ, subspace=qubits, up_to="local_z"),
    constraint=tg.Box(tg.shapes.zero_ends(grid, amplitude=-400 * MHZ), 0) & tg.Slew(120 * MHZ),
    line=tg.ControlLine(oversample=4, gaussian=0.5),
    engine="fused",
)

# Lowering the first transmon by 280 MHz brings |11⟩ into resonance with |20⟩.
guess = tg.shapes.flat_top(grid, rise=4, amplitude=-280 * MHZ)[None]
result = tg.optimize(problem, guess, stop=tg.Stop(change=1e-8, iterations=40), log_dir="logs/transmon_cz")
check = tg.verify(problem, result)

# Decoherence alone: the same transmons, uncoupled and idle for as long as the field lasts.
idle = problem.replace(
    system=transmon_pair(levels=3, detuning_mhz=0, coupling_mhz=0, **coherence),
    objective=tg.GateInfidelity(tensor(IDENTITY, IDENTITY), subspace=qubits),
)
floor = idle(idle.zeros()).item()

print(check)
print(f"leakage {result.diagnostics['leakage']:.1e}, average fidelity {result.diagnostics['average_fidelity']:.5f}")
print(f"process infidelity {check.terminal:.2e}, or {check.terminal / floor:.2f} times that of decoherence alone")
