"""Lets an iteration finish before Ctrl-C takes effect."""

import signal
import threading
from types import FrameType
from typing import Any, Self


class DeferredSignals:
    """Within the block, the first of `signals` is only noted in `received`. A second one acts as usual."""

    def __init__(self, *signals: signal.Signals) -> None:
        self.signals = signals if threading.current_thread() is threading.main_thread() else ()
        self.received: int | None = None
        self._previous: dict[signal.Signals, Any] = {}

    def __enter__(self) -> Self:
        for number in self.signals:
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                self._previous[number] = signal.signal(number, self._note)
        return self

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.received = number
        self.__exit__()

    def __exit__(self, *exception: object) -> None:
        while self._previous:
            signal.signal(*self._previous.popitem())
