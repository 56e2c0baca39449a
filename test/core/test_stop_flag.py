import subprocess
import sys

# With `threading.Event` in its place, this hangs.
SCRIPT = """
import signal
from compslam_ros.core.stop_flag import StopFlag

stop = StopFlag()
signal.signal(signal.SIGALRM, lambda *_: stop.set())
for _ in range(2000):
    stop.clear()
    signal.setitimer(signal.ITIMER_REAL, 1e-4)
    while not stop.wait(0):
        pass
stop.clear()
assert not stop.wait(0.01)
signal.setitimer(signal.ITIMER_REAL, 0.01)
assert stop.wait()
"""


def test_a_signal_ends_a_wait_wherever_it_strikes():
    assert subprocess.run([sys.executable, "-c", SCRIPT], timeout=60).returncode == 0
