"""An X gate on a transmon in 12 ns, beside a calibrated DRAG pulse."""

import math

import scipy.optimize
import torch
from matplotlib.figure import Figure

import torchgpm as tg
from torchgpm.models import MHZ, transmon
from torchgpm.operators import X

grid = tg.Grid(duration=12, intervals=24, interpolation="constant")
limit = tg.Disc(tg.shapes.zero_ends(grid, amplitude=60 * MHZ))
problem = tg.Problem(transmon(4, anharmonicity_mhz=-220), grid, tg.GateInfidelity(X, subspace=[0, 1]), constraint=limit)

# A Gaussian of this length would break the bound, so DRAG gets a flat top with sin² ramps.
envelope = tg.shapes.flat_top(grid, rise=3) * tg.shapes.zero_ends(grid)
shape = torch.complex(envelope, torch.zeros_like(envelope))
slope = torch.gradient(envelope, spacing=grid.step)[0]


def drag(parameters: list[float]) -> torch.Tensor:
    """The three numbers that a lab calibrates: the amplitude, the derivative's weight and the detuning."""
    amplitude, weight, detuning = parameters
    field = amplitude * (shape + 1j * weight * slope) * torch.exp(1j * detuning * (grid.times - grid.duration / 2))
    return limit.project(torch.stack([field.real, field.imag]), grid)


start = [math.pi / 9, 0.5 / (220 * MHZ), 0]
calibrated = drag(scipy.optimize.minimize(lambda p: problem(drag(p)).item(), start, method="Nelder-Mead", tol=1e-7).x)
result = tg.optimize(problem, calibrated, stop=tg.Stop(terminal=1e-10), log_dir="logs/transmon_x")

figure = Figure(figsize=(9, 3), layout="constrained")
for axes, (name, pulse) in zip(
    figure.subplots(1, 2), {"DRAG": calibrated, "optimized": result.controls}.items(), strict=True
):
    four, five = (tg.verify(problem.replace(system=transmon(levels)), pulse).terminal for levels in (4, 5))
    print(f"{name}: infidelity {four:.1e}, and {five:.1e} with five levels")
    tg.plots.pulse(problem, pulse, axes=axes)
    axes.set(title=f"{name}: infidelity {four:.1e}", xlabel="time (ns)", ylabel="control (rad/ns)")
figure.savefig(result.folder / "beside_drag.png")
