"""Each run of the paper, made once."""

import dataclasses

import torchgpm as tg
from torchgpm import experiments
from torchgpm.experiments.methods import make_optimizer


class Runs:
    def __init__(self, most_iterations: int | None) -> None:
        self.most_iterations = most_iterations
        self.done: dict[tuple[str, str | None], tuple[tg.Problem, tg.Result]] = {}

    def stop(self, stop: tg.Stop) -> tg.Stop:
        return dataclasses.replace(stop, iterations=self.most_iterations or stop.iterations)

    def __call__(self, name: str, method: str | None = None) -> tuple[tg.Problem, tg.Result]:
        """By default with the experiment's own method. Another fixed-step one takes over its α."""
        experiment = experiments.load(name, engine="fused")
        method = method or experiment.method
        if (name, method) not in self.done:
            optimizer = make_optimizer(method, {}, experiment.settings)
            self.done[name, method] = (
                experiment.problem,
                experiment.run(optimizer=optimizer, stop=self.stop(experiment.stop)),
            )
        return self.done[name, method]
