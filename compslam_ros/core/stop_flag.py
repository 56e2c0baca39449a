"""A flag that a signal handler may raise."""

import math
import time
from threading import Event

_POLL_S = 0.02


class StopFlag(Event):
    """Without `Event`'s lock: a handler that interrupted `wait` while it held that would hang for ever."""

    _is_raised = False

    def set(self) -> None:
        self._is_raised = True

    def clear(self) -> None:
        self._is_raised = False

    def is_set(self) -> bool:
        return self._is_raised

    def wait(self, timeout: float | None = None) -> bool:
        deadline_s = time.monotonic() + (math.inf if timeout is None else timeout)
        while not self._is_raised and (left_s := deadline_s - time.monotonic()) > 0:
            time.sleep(min(left_s, _POLL_S))
        return self._is_raised
