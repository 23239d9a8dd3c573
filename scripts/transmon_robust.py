"""An X gate in 40 ns that tolerates ±2 MHz of detuning and ±3% of gain, beside one that does not."""

import torch
from matplotlib.figure import Figure

import torchgpm as tg
from torchgpm.models import MHZ, transmon
from torchgpm.operators import X


def versions(detuning: torch.Tensor, gain: torch.Tensor) -> tg.ClosedSystem:
    return transmon(4, detuning_mhz=detuning, gain=gain)


def spread(points: int) -> dict[str, torch.Tensor]:
    return {"detuning (MHz)": torch.linspace(-2, 2, points), "gain": torch.linspace(0.97, 1.03, points)}


grid = tg.Grid(duration=40, intervals=80, interpolation="constant")
limit = tg.Disc(tg.shapes.zero_ends(grid, amplitude=60 * MHZ))
plain = tg.Problem(transmon(4), grid, tg.GateInfidelity(X, subspace=[0, 1]), constraint=limit, engine="fused")
trained, checked = (versions(*torch.meshgrid(*spread(points).values(), indexing="ij")) for points in (3, 9))
robust = plain.replace(system=tg.Ensemble(trained, power=8))

results = {
    "plain": tg.optimize(plain),
    "robust": tg.optimize(robust, stop=tg.Stop(1e-4), log_dir="logs/transmon_robust"),
}
figure = Figure(figsize=(9, 3.4), layout="constrained")
for axes, (name, result) in zip(figure.subplots(1, 2), results.items(), strict=True):
    worst = plain.replace(system=checked)(result.controls).max()
    print(f"{name}: worst infidelity {worst:.1e} on a 9 × 9 grid")
    tg.plots.robustness(plain, result, versions, spread(3), axes=axes)
    axes.set_title(f"{name}: worst {worst:.1e}")
    axes.collections[0].set_clim(1e-6, 1e-1)
figure.savefig(results["robust"].folder / "robustness.png")
