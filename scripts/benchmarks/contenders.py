"""Each contender maps a workload and controls to one or more ways of computing (cost, gradient).

A peer offers each setting that might be its best, and the benchmark keeps the fastest that agrees on the cost.
"""

import functools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
import torchdiffeq
from workloads import Workload

Evaluate = Callable[[], tuple[Any, Any]]


def ours(engine: str, work: Workload, controls: np.ndarray, tolerance: float = 1e-8) -> Iterator[Evaluate]:
    problem = work.problem(engine, tolerance)
    u = torch.tensor(controls, requires_grad=True)

    def evaluate() -> tuple[Any, Any]:
        u.grad = None
        cost = problem(u)
        cost.sum().backward()
        return cost.detach(), u.grad

    yield evaluate


def matched(work: Workload, controls: np.ndarray) -> Iterator[Evaluate]:
    """The fused engine at the loosest tolerance that agrees, just as the JAX scan gets its lowest order."""
    for exponent in range(3, 9):
        yield from ours("fused", work, controls, 10.0**-exponent)


def plain_odeint(work: Workload, controls: np.ndarray) -> Iterator[Evaluate]:
    """One `odeint` call per interval, with backpropagation through its steps."""
    drift, drives, target = (torch.tensor(np.array(m, complex)) for m in (work.drift, work.drives, work.target))
    span = torch.tensor([0, work.duration / work.intervals], dtype=torch.float64)
    u = torch.tensor(controls, requires_grad=True)

    def evaluate(**solver: Any) -> tuple[Any, Any]:
        u.grad = None
        state = torch.eye(work.levels, dtype=torch.complex128)
        for generator in -1j * (drift + torch.einsum("jt,jab->tab", u.to(drives.dtype), drives)):
            state = torchdiffeq.odeint(lambda t, y, a=generator: a @ y, state, span, **solver)[1]
        cost = 1 - (target.conj() * state).sum().abs() ** 2 / work.levels**2
        cost.backward()
        return cost.detach(), u.grad

    for steps in (1, 4, 16):
        yield functools.partial(evaluate, method="rk4", options={"step_size": span[1].item() / steps})
    yield functools.partial(evaluate, method="dopri8", rtol=1e-8, atol=1e-8, options={"first_step": span[1].item()})


def qtrl_optimizer(work: Workload, target: np.ndarray, **options: Any) -> Any:
    import qutip
    from qutip_qtrl import pulseoptim

    drift, drives = qutip.Qobj(work.drift), [qutip.Qobj(drive) for drive in work.drives]
    options |= {"num_tslots": work.intervals, "evo_time": work.duration, "gen_stats": False}
    options |= {"amp_lbound": -work.bound, "amp_ubound": work.bound}
    if not work.jumps:
        options |= {"dyn_type": "UNIT", "fid_params": {"phase_option": "PSU"}}
        return pulseoptim.create_pulse_optimizer(drift, drives, qutip.qeye(work.levels), qutip.Qobj(target), **options)
    drift = qutip.liouvillian(drift, [qutip.Qobj(jump) for jump in work.jumps])
    start, goal = (qutip.operator_to_vector(qutip.Qobj(state)) for state in (work.ground, target))
    options |= {"dyn_type": "GEN_MAT", "fid_params": {"scale_factor": 1.0}}
    return pulseoptim.create_pulse_optimizer(drift, list(map(qutip.liouvillian, drives)), start, goal, **options)


def qtrl_to_target(
    work: Workload, target: np.ndarray, guess: np.ndarray, infidelity: float, iterations: int = 5000
) -> tuple[float, np.ndarray]:
    """The seconds that GRAPE with L-BFGS-B takes, and its pulse. Its own rules for giving up early are off."""
    limits = {"max_iter": iterations, "max_wall_time": 1e4, "min_grad": 1e-14, "method_params": {"accuracy_factor": 1}}
    optimizer = qtrl_optimizer(work, target, fid_err_targ=1 - np.sqrt(1 - infidelity), **limits)
    optimizer.dynamics.initialize_controls(guess.T.copy())
    start = time.perf_counter()
    result = optimizer.run_optimization()
    return time.perf_counter() - start, result.final_amps.T


def qutip_qtrl(work: Workload, controls: np.ndarray) -> Iterator[Evaluate]:
    """GRAPE's cost and gradient. A batch is a loop."""
    members = []
    targets = work.target.reshape(-1, work.levels, work.levels)
    for target, pulse in zip(targets, controls.reshape(-1, *controls.shape[-2:]), strict=True):
        members.append(qtrl_optimizer(work, target).dynamics)
        members[-1].initialize_controls(pulse.T.copy())

    def evaluate() -> tuple[Any, Any]:
        costs, gradients = [], []
        for dynamics in members:
            dynamics.flag_system_changed()  # or it would answer from its cache
            error, gradient = dynamics.fid_computer.get_fid_err(), dynamics.fid_computer.get_fid_err_gradient().T
            # For a gate its error is 1 − |Tr W†U| / N.
            costs.append(error if work.jumps else 1 - (1 - error) ** 2)
            gradients.append(gradient if work.jumps else 2 * (1 - error) * gradient)
        return np.reshape(costs, work.batch), np.reshape(gradients, controls.shape)

    yield evaluate


def _jitted(final: Callable[[Any], Any], work: Workload, controls: np.ndarray) -> Evaluate:
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def cost(u: Any, target: Any) -> Any:
        if work.jumps:
            difference = final(u).reshape(target.shape) - target
            return jnp.vdot(difference, difference).real
        return 1 - jnp.abs(jnp.vdot(target, final(u))) ** 2 / work.levels**2

    function = jax.value_and_grad(cost)
    compiled = jax.jit(jax.vmap(function) if work.batch else function)
    arguments = jnp.asarray(controls), jnp.asarray(work.target)
    return lambda: jax.block_until_ready(compiled(*arguments))


def dynamiqs(work: Workload, controls: np.ndarray) -> Iterator[Evaluate]:
    import dynamiqs as dq

    dq.set_precision("double")
    dq.set_progress_meter(False)
    warnings.filterwarnings("ignore", module="dynamiqs|equinox|diffrax")
    times = np.linspace(0, work.duration, work.intervals + 1)

    def hamiltonian(u: Any) -> Any:
        return sum(
            (dq.pwc(times, row, drive) for row, drive in zip(u, work.drives, strict=True)), dq.constant(work.drift)
        )

    def by_propagator(u: Any) -> Any:
        if not work.jumps:
            return dq.sepropagator(hamiltonian(u), times[[0, -1]]).final_propagator.to_jax()
        channel = dq.mepropagator(hamiltonian(u), list(work.jumps), times[[0, -1]]).final_propagator.to_jax()
        return (channel @ work.ground.T.ravel()).reshape(work.levels, -1).T

    def by_state(u: Any) -> Any:
        method = dq.method.Tsit5(rtol=1e-8, atol=1e-8)
        return dq.mesolve(
            hamiltonian(u), list(work.jumps), work.ground, times[[0, -1]], method=method
        ).final_state.to_jax()

    yield _jitted(by_propagator, work, controls)
    if work.jumps:
        yield _jitted(by_state, work, controls)


def jax_scan(work: Workload, controls: np.ndarray) -> Iterator[Evaluate]:
    """A `lax.scan` over the intervals with a Taylor series in each, at several orders."""
    import jax
    import jax.numpy as jnp

    eye = np.eye(work.levels, dtype=complex)
    terms, start = [-1j * h for h in (work.drift, *work.drives)], eye
    if work.jumps:
        terms, start = [np.kron(a, eye) + np.kron(eye, a.conj()) for a in terms], work.ground.ravel()
        for jump in work.jumps:
            decay = jump.conj().T @ jump / 2
            terms[0] = terms[0] + np.kron(jump, jump.conj()) - np.kron(decay, eye) - np.kron(eye, decay.T)
    scaled = np.array(terms) * work.duration / work.intervals

    def final(u: Any, order: int) -> Any:
        def step(state: Any, generator: Any) -> tuple[Any, None]:
            moved = state
            for k in range(order, 0, -1):
                moved = state + generator @ moved / k
            return moved, None

        return jax.lax.scan(step, jnp.asarray(start), scaled[0] + jnp.einsum("jt,jab->tab", u, scaled[1:]))[0]

    for order in range(4, 16):
        yield _jitted(functools.partial(final, order=order), work, controls)


# The candidates of these grow in cost, so the first that agrees is the best.
ASCENDING = {"JAX scan", "fused, matched"}
PEERS = {"qutip-qtrl": qutip_qtrl, "dynamiqs": dynamiqs, "JAX scan": jax_scan}
