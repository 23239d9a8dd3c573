"""What each command does."""

import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch

from torchgpm import experiments
from torchgpm.cli.arguments import INTERRUPTED, MISSED, REACHED
from torchgpm.experiments.methods import make_optimizer
from torchgpm.training import Result, Status, optimize


def run(arguments: Namespace) -> int:
    experiment = experiments.load(arguments.name, **_given(arguments, "tolerance"))
    method = arguments.method or experiment.method
    optimizer = make_optimizer(method, _given(arguments, "lr", "beta", "xi"), experiment.settings)
    rules = _given(arguments, "terminal", "total", "change", "iterations", "seconds")
    result = optimize(
        experiment.problem,
        experiment.initial.to(_device(arguments.device)),
        optimizer=optimizer,
        stop=dataclasses.replace(experiment.stop, **rules),
        log_dir=Path(arguments.log_dir, arguments.name),
    )
    settings = ", ".join(f"{name}={value}" for name, value in optimizer.keywords.items())
    print(f"{arguments.name} with {method}" + f" ({settings})" * bool(settings))
    print(result)
    if experiment.published:
        print(f"Published: {experiment.published}.")
    if experiment.chosen:
        print(f"Chosen here, since the source leaves it out: {experiment.chosen}.")
    print(f"Watch it with: tensorboard --logdir {arguments.log_dir}")
    return _exit_code(result)


def _given(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}


def _device(name: str) -> torch.device:
    try:
        torch.ones(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"--device {name} is not available: {str(error).splitlines()[0]}") from None
    return torch.device(name)


def _exit_code(result: Result) -> int:
    if Status.INTERRUPTED in result._statuses:
        return INTERRUPTED
    return REACHED if result.reached.all() else MISSED
