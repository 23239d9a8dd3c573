import functools
import signal

import pytest
import reference
import torch

import torchgpm as tg
from torchgpm.operators import X, Z, random_unitary

GPM2 = functools.partial(tg.optim.GPM2, lr=0.2, beta=0.5)
PROBLEM = reference.qubit_problem()
GUESS = reference.guess(PROBLEM)


def test_result_matches_a_hand_written_loop():
    guess = GUESS.clone()
    result = tg.optimize(PROBLEM, guess, optimizer=GPM2, stop=tg.Stop(terminal=1e-6))
    controls = torch.nn.Parameter(GUESS.clone())
    optimizer = GPM2([controls], grid=PROBLEM.grid, constraint=PROBLEM.constraint)
    costs = [PROBLEM(controls)]
    while costs[-1] > 1e-6:
        optimizer.zero_grad()
        costs[-1].backward()
        optimizer.step()
        costs.append(PROBLEM(controls))
    assert result.status == "reached"
    assert (result.iterations, result.solves) == (len(costs) - 1, 2 * len(costs) - 1)
    assert torch.equal(result.controls, controls)
    assert torch.equal(result.history["total"], torch.stack(costs))
    assert torch.equal(guess, GUESS)
    unitary = reference.propagator(Z, [X], PROBLEM.grid, result.controls)
    assert result.terminal.item() == pytest.approx(reference.gate_infidelity(tg.operators.HADAMARD, unitary), abs=1e-9)


@pytest.mark.parametrize(
    ("stop", "status"),
    [
        (tg.Stop(terminal=1e-12, iterations=3), "out of iterations"),
        (tg.Stop(terminal=1e-12, iterations=0), "out of iterations"),
        (tg.Stop(terminal=1e-12, change=1e-3), "stalled"),
        (tg.Stop(terminal=1e-12, seconds=0), "out of time"),
        (tg.Stop(terminal=1.0, total=-1, iterations=3), "out of iterations"),
    ],
)
def test_status_says_why(stop, status):
    result = tg.optimize(PROBLEM, GUESS, optimizer=GPM2, stop=stop)
    assert result.status == status
    assert not result.reached
    assert result.status.advice in repr(result)


def test_members_stop_apart_and_match_their_single_runs():
    targets, stop = random_unitary(2, 4, seed=1).view(2, 2, 2, 2), tg.Stop(terminal=1e-3, iterations=40)
    together = tg.optimize(reference.qubit_problem(targets, duration=5), GUESS, optimizer=GPM2, stop=stop)
    assert len(together.iterations.unique()) > 1
    for index in [(0, 0), (0, 1), (1, 0), (1, 1)]:
        alone = tg.optimize(reference.qubit_problem(targets[index], duration=5), GUESS, optimizer=GPM2, stop=stop)
        assert (alone.iterations, alone.solves) == (together.iterations[index], together.solves[index])
        assert alone.status == together.status[index]
        assert torch.allclose(alone.controls, together.controls[index], rtol=0, atol=1e-6)


def test_own_cost_with_a_batch_in_its_closure():
    goals = torch.tensor([0.2, 0.5, 0.9], dtype=torch.float64)
    objective = tg.FinalCost(lambda unitary: (unitary[..., 0, 0].abs() ** 2 - goals) ** 2)
    problem = tg.Problem(PROBLEM.system, PROBLEM.grid, objective)
    result = tg.optimize(problem, GUESS, optimizer=GPM2, stop=tg.Stop(terminal=1e-8))
    reached = [abs(reference.propagator(Z, [X], problem.grid, pulse)[0, 0]) ** 2 for pulse in result.controls]
    assert reached == pytest.approx(goals.tolist(), abs=1.1e-4)


def test_a_run_that_blows_up_keeps_its_best_controls():
    problem = reference.qubit_problem(bound=None, penalties=[tg.ControlEnergy(1.0)])
    result = tg.optimize(
        problem,
        GUESS.expand(2, 1, 20),
        optimizer=functools.partial(tg.optim.GPM1, lr=[0.01, 50]),
        stop=tg.Stop(iterations=30),
    )
    assert result.status.tolist() == ["out of iterations", "diverged"]
    assert torch.equal(result.controls[1], GUESS)
    assert torch.allclose(problem(result.controls), result.total)


@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_keeps_what_was_reached(presses, tmp_path):
    calls = []

    def interrupt(times, controls):
        calls.append(None)
        for _ in range(presses * (len(calls) == 6)):
            signal.raise_signal(signal.SIGINT)
        return 0 * controls.sum(-2)

    problem = reference.qubit_problem(penalties=[tg.ControlCost(interrupt)])
    result = tg.optimize(problem, GUESS, optimizer=GPM2, log_dir=tmp_path)
    assert result.status == "interrupted"
    assert result.total == PROBLEM(result.controls) < PROBLEM(GUESS)
    assert torch.equal(tg.Result.load(result.folder / "result.pt").controls, result.controls)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_an_optimizer_from_torch_is_projected():
    problem = reference.qubit_problem(bound=0.4)
    result = tg.optimize(
        problem,
        reference.guess(problem, 2),
        optimizer=lambda params, grid, constraint: torch.optim.Adam(params, 0.05),
        stop=tg.Stop(iterations=30),
    )
    assert result.controls.abs().max() == 0.4
    assert (result.total < result.history["total"][:, 0]).all()


def test_stop_on_an_unknown_term_is_refused():
    with pytest.raises(ValueError, match="names the cost 'leakage'"):
        tg.optimize(PROBLEM, GUESS, stop=tg.Stop(terms={"leakage": 0.1}))


@pytest.mark.parametrize("progress", [None, True])
def test_progress_bar_is_only_for_terminals(progress, capsys):
    tg.optimize(PROBLEM, GUESS, optimizer=GPM2, stop=tg.Stop(iterations=2), progress=progress)
    assert ("0/2" in capsys.readouterr().err) == bool(progress)
