"""Compiling the kernels before the first measurement."""

import cv2
import numpy as np

from compslam_ros.core.measurements import GRAVITY, Image, ImuSample, Scan
from compslam_ros.core.rig import Camera, Imu, Rig
from compslam_ros.core.settings import Settings
from compslam_ros.vtio.stage import Vtio


def warm_up() -> None:
    """Compile every kernel, or load it from the cache, by watching a made-up scene for a moment."""
    camera = Camera("camera", np.eye(4), 96, 96, 80.0, 80.0, 48.0, 48.0, "radtan", ())
    vtio = Vtio(Settings(), Rig(np.eye(4), vtio_imu=Imu("imu", np.eye(4)), cameras=(camera,)))
    rng = np.random.default_rng(0)
    scene = cv2.resize(rng.uniform(1000, 1200, (12, 12)), (96, 96))
    for step in range(1, 20):
        stamp_ns = step * 30_000_000
        vtio.add(ImuSample(stamp_ns, np.zeros(3), np.array([0, 0, GRAVITY]), "imu"))
        vtio.add(Scan(stamp_ns, np.ones((4, 3), np.float32), None))
        vtio.add(Image(stamp_ns, (scene + rng.normal(0, 1, scene.shape)).astype(np.uint16), "camera"))
    vtio.debug_image("camera")
