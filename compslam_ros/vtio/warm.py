"""Compiling the kernels before the first measurement."""

from dataclasses import replace

import cv2
import numpy as np

from compslam_ros.core.geometry import transform
from compslam_ros.core.measurements import GRAVITY, DepthMap, Image, ImuSample
from compslam_ros.core.rig import Camera, Imu, Rig
from compslam_ros.core.settings import Settings
from compslam_ros.vtio.stage import Vtio


def warm_up() -> None:
    """Compile every kernel, or load it from the cache, by watching a made-up scene for a moment."""
    first = Camera("first", np.eye(4), 96, 96, 80.0, 80.0, 48.0, 48.0, "radtan", ())
    second = replace(first, name="second", T_base_camera=transform(np.eye(3), np.array([0.1, 0, 0])))
    rig = Rig(cameras=(first, second), cameras_with_depth=(first.name,))
    rng = np.random.default_rng(0)
    scene = cv2.resize(rng.uniform(1000, 1200, (12, 12)), (96, 96))
    inertial = replace(rig, vtio_imu=Imu("imu", np.eye(4)))
    # A first run waits for the kernels that it needs, so those of the commonest rig come first.
    for each, steps in (
        (replace(inertial, cameras=(first,)), 20),
        (inertial, 20),
        (rig, 3),
        (Rig(cameras=rig.cameras), 3),
    ):
        vtio = Vtio(Settings(), each)
        for step in range(1, steps):
            stamp_ns = step * 30_000_000
            vtio.add(ImuSample(stamp_ns, np.zeros(3), np.array([0, 0, GRAVITY]), "imu"))
            vtio.add(DepthMap(stamp_ns, np.full(scene.shape, 4, np.float32), first.name))
            for camera in rig.cameras:
                vtio.add(Image(stamp_ns, (scene + rng.normal(0, 1, scene.shape)).astype(np.uint16), camera.name))
        vtio.debug_image(first.name)
