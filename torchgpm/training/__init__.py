"""Running an optimizer to a stopping rule, and watching it."""

from torchgpm.training.logger import Logger
from torchgpm.training.loop import multistart, optimize
from torchgpm.training.result import Result
from torchgpm.training.shortest import DurationSearch, shortest_gate
from torchgpm.training.stop import Status, Stop
from torchgpm.training.sweeping import sweep

__all__ = ["DurationSearch", "Logger", "Result", "Status", "Stop", "multistart", "optimize", "shortest_gate", "sweep"]
