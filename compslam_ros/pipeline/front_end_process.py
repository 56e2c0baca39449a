"""Runs the front end on a second core, while the first reads the recording and maps. The results stay the same."""

import os
import signal
import sys
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from traceback import format_exc
from typing import Any, BinaryIO, NamedTuple, cast

from compslam_ros.core.errors import CompslamError
from compslam_ros.core.measurements import Image, Measurement, Scan
from compslam_ros.pipeline.batch_files import read_batch, write_batch
from compslam_ros.pipeline.front_end import Ending, FrontEnd, Step

_BATCHES_AHEAD, _BYTES_AHEAD = 48, 48 * 2**20
"""Each batch ends with a scan. So many keep the front end busy while the first core looks for a loop."""
_LARGEST_BATCH = 100
"""Measurements, for when no scan comes."""


class _Sent(NamedTuple):
    file_number: int
    size: int
    batch: Sequence[Measurement] = ()


def has_second_core() -> bool:
    """Only on Linux is it safe to fork a process that has loaded numerical libraries."""
    return sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1


class FrontEndProcess:
    """As `FrontEnd`, but each step comes back some batches later. Their number depends on the data alone.

    A batch and then its answer lie in a file in memory, and the pipe only tells whose turn it is. So neither process
    waits for the other to take a large message. Only these two read the files.
    """

    def __init__(self, front_end: FrontEnd) -> None:
        self._files = [os.fdopen(os.memfd_create("batch"), "r+b", buffering=0) for _ in range(_BATCHES_AHEAD + 1)]
        self._free = list(range(len(self._files)))
        self._pipe, theirs = Pipe()
        self._batch: list[Measurement] = []
        self._sent: deque[_Sent] = deque()
        self._is_running = True
        self._pid = os.fork()
        if not self._pid:
            try:
                self._pipe.close()
                _serve(front_end, theirs, self._files)
            finally:
                os._exit(0)
        theirs.close()

    def add(self, measurement: Measurement) -> Iterator[Step]:
        """An error of the front end is raised after the last step before it, and no step follows it."""
        self._batch.append(measurement)
        if isinstance(measurement, Scan) or len(self._batch) == _LARGEST_BATCH:
            self._send_batch()
            while len(self._sent) > _BATCHES_AHEAD or sum(sent.size for sent in self._sent) > _BYTES_AHEAD:
                yield from self._oldest_steps()

    def drain(self) -> Iterator[Step]:
        if self._is_running:
            self._send_batch()
            while self._sent:
                yield from self._oldest_steps()

    def flush(self) -> Ending:
        """Ends the process."""
        if not self._is_running:
            return Ending([], {}, {})
        while self._sent:
            self._receive(self._sent.popleft())
        ending, error = self._receive(self._send(None))
        self._close()
        if error:
            raise error
        return cast(Ending, ending)

    def _send_batch(self) -> None:
        batch, self._batch = self._batch, []
        portable = [replace(each, decode_rgb=None) if isinstance(each, Image) else each for each in batch]
        self._sent.append(self._send(portable)._replace(batch=batch))

    def _oldest_steps(self) -> Iterator[Step]:
        sent = self._sent.popleft()
        outputs, error = self._receive(sent)
        yield from zip(sent.batch, outputs, strict=False)
        if error:
            raise error

    def _send(self, request: list[Measurement] | None) -> _Sent:
        number = self._free.pop()
        size = write_batch(self._files[number], request)
        with suppress(ConnectionError):  # `_receive` says why.
            self._pipe.send(number)
        return _Sent(number, size)

    def _receive(self, sent: _Sent) -> Any:
        try:
            self._pipe.recv()
        except (EOFError, ConnectionError):
            code = self._close()
            cause = f"was ended by {signal.Signals(-code).name}" if code < 0 else "has stopped"
            raise CompslamError(f"the odometry's process {cause}. Check that the memory is not full.") from None
        self._free.append(sent.file_number)
        return read_batch(self._files[sent.file_number])

    def _close(self) -> int:
        self._is_running = False
        self._pipe.close()
        for file in self._files:
            file.close()
        return os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1])


def _serve(front_end: FrontEnd, pipe: Connection, files: Sequence[BinaryIO]) -> None:
    """Until the pipe closes. Ctrl-C reaches both processes, and the first needs this one to finish its scans."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    has_failed = False
    while True:
        file = files[pipe.recv()]
        batch, error = read_batch(file), None
        answer: Any = []
        try:
            if batch is None:
                answer = front_end.flush()
            elif not has_failed:
                answer.extend(front_end.outputs(measurement) for measurement in batch)
        except Exception as raised:
            has_failed, error = True, raised if isinstance(raised, CompslamError) else RuntimeError(format_exc())
        write_batch(file, (answer, error))
        pipe.send(None)
