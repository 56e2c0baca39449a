"""Compiling happens once after an install. It must look neither like a hang nor like a stage's cost."""

import gc
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event

from compslam_ros.core.first_run import COMPILING

_COMPILE = "numba:compile"
_PROGRESS_PERIOD_S = 5.0  # About as long as a silent program is trusted to be working.


class _Stopwatch(event.Listener, threading.local):
    spent_s, _started_s, _depth, _was_collecting = 0.0, 0.0, 0, False

    def on_start(self, _: event.Event) -> None:
        if not self._depth:  # A kernel compiles those that it calls.
            self._started_s, self._was_collecting = time.thread_time(), gc.isenabled()
            gc.disable()  # Searching the compiler's many objects for cycles takes a tenth of its time.
        self._depth += 1

    def on_end(self, _: event.Event) -> None:
        self._depth -= 1
        if not self._depth:
            self.spent_s += time.thread_time() - self._started_s
            if self._was_collecting:
                gc.enable()


class CompileNotice(event.Listener):
    def __init__(self, say: Callable[[str], None], is_announced: bool = False) -> None:
        self._say, self._said_s = say, time.monotonic() if is_announced else None
        self.count = 0
        """Of the functions that have been compiled."""

    def on_start(self, _: event.Event) -> None:
        now_s = time.monotonic()
        if self._said_s is None or now_s - self._said_s > _PROGRESS_PERIOD_S:
            self._say(COMPILING if self._said_s is None else f"Functions compiled so far: {self.count}")
            self._said_s = now_s
        self.count += 1

    def on_end(self, _: event.Event) -> None:
        pass


_STOPWATCH = _Stopwatch()
event.register(_COMPILE, _STOPWATCH)


def work_time_s() -> float:
    """This thread's CPU time, without what it spent compiling."""
    return time.thread_time() - _STOPWATCH.spent_s


@contextmanager
def compile_notice(say: Callable[[str], None], is_announced: bool = False) -> Iterator[CompileNotice]:
    with event.install_listener(_COMPILE, notice := CompileNotice(say, is_announced)):
        yield notice
