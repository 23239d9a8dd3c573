"""Our counts and costs beside the published ones, as Markdown."""

import functools
from collections.abc import Iterable

import torch

import torchgpm as tg
from paper.runs import Runs
from torchgpm import experiments
from torchgpm.experiments.paper_closed import TABLE_1, TABLE_2


def markdown(title: str, header: list[str], rows: Iterable[list[object]]) -> str:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join([title, "", *lines, "", ""])


def table_1(runs: Runs) -> str:
    """All 80 cells are one batch."""
    experiment, betas = experiments.load("hadamard-3", engine="fused"), [i / 10 for i in range(10)]
    alphas = torch.tensor(list(TABLE_1), dtype=torch.float64)[:, None]
    optimizer = functools.partial(tg.optim.GPM2, lr=alphas, beta=betas)
    result = tg.sweep(experiment.problem, experiment.initial, optimizer=optimizer, stop=runs.stop(experiment.stop))
    rows = [
        [
            alpha,
            *(f"{result.solves[i, j] if result.reached[i, j] else '−'} / {cell or '−'}" for j, cell in enumerate(row)),
        ]
        for i, (alpha, row) in enumerate(TABLE_1.items())
    ]
    return markdown(
        "Table 1: Cauchy problems for Hadamard case 3, ours / published", ["α \\ β", *map(str, betas)], rows
    )


def table_2(runs: Runs) -> str:
    def cell(method: str, case: int) -> str:
        result, (iterations, solves) = runs(f"hadamard-{case}", method)[1], TABLE_2[method][case - 1]
        ending = {tg.Status.REACHED: "", tg.Status.STALLED: "*"}.get(result.status, f" ({result.status})")
        return f"{result.iterations}, {result.solves}{ending} / {iterations}, {solves}"

    rows = [[f"`{method}`", *(cell(method, case) for case in range(1, 5))] for method in TABLE_2]
    title = "Table 2: iterations and Cauchy problems, ours / published. * ended on the change in cost"
    return markdown(title, ["Method", "Case 1", "Case 2", "Case 3", "Case 4"], rows)


def outcomes(runs: Runs) -> str:
    names = [name for name in experiments.names() if name.startswith(("cnot", "bell", "werner", "qft", "overlap"))]
    rows = []
    for name in names:
        result, experiment = runs(name)[1], experiments.load(name)
        costs = (f"{value:.3g}" for value in (result.history["terminal"][0], result.terminal, result.total))
        rows.append([f"`{name}`", result.iterations.item(), *costs, experiment.published, experiment.chosen])
    header = ["Experiment", "Iterations", "Terminal at the start", "Terminal", "Total", "Published", "Chosen here"]
    return markdown("The other experiments", header, rows)
