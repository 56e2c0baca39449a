"""A kernel that is first compiled in mid-run stalls a node for seconds."""

import subprocess
import sys

# A process of its own, since other tests have loaded the kernels into this one.
SCRIPT = """
import sys
from pathlib import Path
import numpy as np
from numba.core import event
from compslam_ros.core.settings import Settings
from compslam_ros.io.recording import open_recording
from compslam_ros.lidar import LidarMapping, LidarOdometry, warm_up

with open_recording(Path(sys.argv[1]), Settings().input) as recording:
    rig, measurements = recording.rig, list(recording.measurements())
warm_up()
odometry, mapping = LidarOdometry(Settings(), rig), LidarMapping(Settings(), rig)
with event.install_recorder("numba:compiler_lock") as loads:
    for measurement in measurements:
        for output in odometry.add(measurement):
            mapping.add(output.estimate)
            mapping.step(output.estimate.stamp_ns, output.features)
    mapping.resume(np.eye(4), np.random.default_rng(0).uniform(-500, 500, (2000, 3)))
print(len(loads.buffer))
"""


def test_after_the_warm_up_a_run_with_a_growing_map_loads_no_kernel(short_course):
    result = subprocess.run([sys.executable, "-c", SCRIPT, short_course / "bag"], capture_output=True, text=True)
    assert result.stdout == "0\n", result.stderr
