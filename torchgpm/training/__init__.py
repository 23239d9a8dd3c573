"""Running an optimizer to a stopping rule, and watching it."""

from torchgpm.training.logger import Logger
from torchgpm.training.loop import optimize
from torchgpm.training.result import Result
from torchgpm.training.stop import Status, Stop

__all__ = ["Logger", "Result", "Status", "Stop", "optimize"]
