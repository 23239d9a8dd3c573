import functools
import math

import events
import pytest
import reference
import torch

import torchgpm as tg

GPM1 = functools.partial(tg.optim.GPM1, lr=0.25)
PROBLEM = reference.qubit_problem(bound=0.3, penalties=[tg.ControlEnergy(0.01)])


def test_hand_written_loop(tmp_path):
    controls = torch.nn.Parameter(reference.guess(PROBLEM))
    optimizer = GPM1([controls], grid=PROBLEM.grid, constraint=PROBLEM.constraint)
    with tg.Logger(tmp_path, PROBLEM, hparams={"lr": 0.25}) as logger:
        costs = PROBLEM.evaluate(controls)
        costs.total.backward()
        logger.log(7, controls, costs, optimizer)
    u, step = controls.detach()[0], PROBLEM.grid.step
    residual = u - (u - controls.grad[0] / step).clamp(-0.3, 0.3)
    expected = {
        "cost/terminal": costs.terminal.item(),
        "log10/control_energy": math.log10(costs.control_energy.item()),
        "optimizer/step_size": 0.25,
        "optimizer/residual": (residual.norm() * math.sqrt(step)).item(),
        "pulse/share_on_bound": (u.abs() == 0.3).sum().item() / 20,
        "pulse/boundary_value": (u[0].abs() + u[-1].abs()).item(),
    }
    for tag, value in expected.items():
        assert events.series(logger.folder, tag) == [(7, pytest.approx(value, rel=1e-6))]
    log = events.read(logger.folder)
    assert [image.step for image in log.Images("pulse/controls")] == [7]
    assert b"lr" in log.PluginTagToContent("hparams")["_hparams_/session_start_info"]


def test_a_loop_gets_every_figure_that_it_asks_for(tmp_path):
    controls = reference.guess(PROBLEM)
    with tg.Logger(tmp_path, PROBLEM, figure_every=2) as logger:
        for step in range(6):
            logger.log(step, controls, PROBLEM.evaluate(controls))
    assert [image.step for image in events.read(logger.folder).Images("pulse/controls")] == [0, 2, 4, 5]


def test_a_log_resumed_at_once_by_another_process_stays_in_order(tmp_path, monkeypatch):
    controls = reference.guess(PROBLEM)
    for step in range(3):  # each process id sorts before the last, and at least two writers start within a second
        monkeypatch.setattr("os.getpid", lambda step=step: 9 - step)
        with tg.Logger(tmp_path, PROBLEM, resume_at=step) as logger:
            logger.log(step, controls, PROBLEM.evaluate(controls))
    assert [step for step, _ in events.series(tmp_path, "cost/total")] == [0, 1, 2]


def test_each_run_gets_a_new_folder_with_its_outputs(tmp_path):
    first, second = (
        tg.optimize(PROBLEM, reference.guess(PROBLEM), optimizer=GPM1, stop=tg.Stop(iterations=count), log_dir=tmp_path)
        for count in (3, 1)
    )
    assert sorted(tmp_path.iterdir()) == [first.folder, second.folder]
    steps, values = zip(*events.series(first.folder, "cost/total"), strict=True)
    assert steps == (0, 1, 2, 3)
    assert values == pytest.approx(first.history["total"].tolist(), rel=1e-6)
    assert torch.equal(tg.load_pulse(first.folder / "pulse.csv")[0], first.controls)
    assert (first.folder / "summary.png").read_bytes().startswith(b"\x89PNG")
    assert not any(path.is_dir() for path in first.folder.iterdir())  # TensorBoard would show it as another run
