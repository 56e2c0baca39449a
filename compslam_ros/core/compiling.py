"""Compiling happens once after an install. It must look neither like a hang nor like a stage's cost."""

import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager

from numba.core import event

_COMPILE = "numba:compile"


class _Stopwatch(event.Listener, threading.local):
    spent_s, _started_s, _depth = 0.0, 0.0, 0

    def on_start(self, _: event.Event) -> None:
        if not self._depth:  # A kernel compiles those that it calls.
            self._started_s = time.thread_time()
        self._depth += 1

    def on_end(self, _: event.Event) -> None:
        self._depth -= 1
        if not self._depth:
            self.spent_s += time.thread_time() - self._started_s


class _Notice(event.Listener):
    def __init__(self, say: Callable[[str], None]) -> None:
        self._say, self._has_said = say, False

    def on_start(self, _: event.Event) -> None:
        if not self._has_said:
            self._has_said = True
            self._say("Compiling kernels as they are needed. This adds up to a minute or two, once after an install.")

    def on_end(self, _: event.Event) -> None:
        pass


_STOPWATCH = _Stopwatch()
event.register(_COMPILE, _STOPWATCH)


def work_time_s() -> float:
    """This thread's CPU time, without what it spent compiling."""
    return time.thread_time() - _STOPWATCH.spent_s


def compile_notice(say: Callable[[str], None]) -> AbstractContextManager[object]:
    notice: AbstractContextManager[object] = event.install_listener(_COMPILE, _Notice(say))
    return notice
