"""camera_faults.py FOLDER [--ignore TOPIC]... [--fault NAME]...: whether a camera robot knows when it is wrong.

FOLDER holds `bag` and `truth.tum`, of an RGB-D camera or a stereo pair. Each fault is added to it in turn.
"""

import argparse
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import cv2
import numpy as np
from map_courses import aligned

from compslam_ros.core.geometry import exp_rotation, inverse, transform, transform_points
from compslam_ros.core.measurements import NS_PER_S, VTIO, DepthMap, Image, Measurement
from compslam_ros.core.rig import Rig
from compslam_ros.core.settings import Settings
from compslam_ros.core.trajectory import Trajectory
from compslam_ros.io.files.trajectory_files import read_trajectory
from compslam_ros.io.recording import open_recording
from compslam_ros.pipeline.chain import Pipeline

Timed = Iterable[tuple[float, Measurement]]
"""Each measurement with its time in seconds since the fault began."""
Fault = Callable[[Rig, Timed], Iterator[Measurement]]
ONSET_S, WRONG_M = 10.0, 1.0


def is_picture(_: Rig, item: Measurement) -> bool:
    return isinstance(item, Image | DepthMap)


def is_partner(rig: Rig, item: Measurement) -> bool:
    """What gives the depth."""
    return isinstance(item, DepthMap) or (isinstance(item, Image) and item.camera != rig.cameras[0].name)


def is_first_camera(rig: Rig, item: Measurement) -> bool:
    return is_picture(rig, item) and not is_partner(rig, item)


def unchanged(_: Rig, timed: Timed) -> Iterator[Measurement]:
    return (item for _, item in timed)


def silent(is_hit: Callable[[Rig, Measurement], bool], duration_s: float) -> Fault:
    return lambda rig, timed: (item for time_s, item in timed if not (0 < time_s < duration_s and is_hit(rig, item)))


def frozen(is_hit: Callable[[Rig, Measurement], bool], duration_s: float) -> Fault:
    """The driver sends its last picture again, with new stamps."""

    def fault(rig: Rig, timed: Timed) -> Iterator[Measurement]:
        last = {}
        for time_s, item in timed:
            if is_hit(rig, item) and not 0 < time_s < duration_s:
                last[type(item), item.camera] = item
            yield replace(last[type(item), item.camera], stamp_ns=item.stamp_ns) if is_hit(rig, item) else item

    return fault


def dark(rig: Rig, timed: Timed) -> Iterator[Measurement]:
    rng = np.random.default_rng(0)
    for time_s, item in timed:
        is_hit = 0 < time_s < 3 and isinstance(item, Image)
        yield replace(item, pixels=rng.poisson(4, item.pixels.shape).astype(np.uint8)) if is_hit else item


def late_partner(rig: Rig, timed: Timed) -> Iterator[Measurement]:
    """Each has the stamp of the next, as from a driver that pairs its buffers wrongly."""
    before = None
    for _, item in timed:
        if is_partner(rig, item):
            yield replace(before or item, stamp_ns=item.stamp_ns)
            before = item
        else:
            yield item


def board(width: float, depth_m: float, place: Callable[[float], float], until_s: float, since_s: float = 0) -> Fault:
    """Of the image's height, and covering the share `width` of it. `place` gives its left edge as such a share."""

    def fault(rig: Rig, timed: Timed) -> Iterator[Measurement]:
        first = rig.cameras[0]
        texture = cv2.resize(np.random.default_rng(0).uniform(30, 220, (30, 40)), (first.width, first.height))
        texture = texture[:, : round(width * first.width)].astype(np.float32)
        offsets_m = {c.name: (inverse(first.T_base_camera) @ c.T_base_camera)[0, 3] for c in rig.cameras}
        for time_s, item in timed:
            if not (since_s < time_s < until_s and is_picture(rig, item)):
                yield item
                continue
            left_px = place(time_s) * first.width - first.fx * offsets_m[item.camera] / depth_m
            drawn = cv2.warpAffine(texture, np.array([[1, 0, left_px], [0, 1, 0.0]]), (first.width, first.height))
            if isinstance(item, DepthMap):
                yield replace(item, metres=np.where(drawn > 25, np.float32(depth_m), item.metres))
            else:
                yield replace(item, pixels=np.where(drawn > 25, drawn, item.pixels).astype(item.pixels.dtype))

    return fault


def passing(width: float, duration_s: float) -> Fault:
    return board(width, 1.0, lambda time_s: (1 + width) * time_s / duration_s - width, duration_s)


def leading(width: float) -> Fault:
    """It comes into view, and stays ahead for 10 s."""
    return board(width, 1.2, lambda time_s: min(time_s - width, 0.5 - width / 2) + 0.02 * np.sin(5 * time_s), 10)


def with_lenses(rig: Rig, factor: float) -> Rig:
    return replace(rig, cameras=tuple(replace(c, fx=c.fx * factor, fy=c.fy * factor) for c in rig.cameras))


def with_second_camera_turned(rig: Rig, degrees: float) -> Rig:
    T = transform(exp_rotation(np.radians([0, degrees, 0])), np.zeros(3))
    turned = (replace(camera, T_base_camera=camera.T_base_camera @ T) for camera in rig.cameras[1:])
    return replace(rig, cameras=(rig.cameras[0], *turned))


FAULTS: dict[str, Fault] = {
    "none": unchanged,
    "gap_1s": silent(is_picture, 1),
    "gap_4s": silent(is_picture, 4),
    "no_depth_6s": silent(is_partner, 6),
    "dark_3s": dark,
    "frozen_3s": frozen(is_picture, 3),
    "frozen_image_3s": frozen(is_first_camera, 3),
    "frozen_depth_6s": frozen(is_partner, 6),
    "late_depth": late_partner,
    "passing_40%": passing(0.4, 3),
    "passing_70%": passing(0.7, 6),
    "passing_100%": passing(1.0, 6),
    "leading_30%": leading(0.3),
    "leading_60%": leading(0.6),
    "body_20%": board(0.2, 0.5, lambda _: 0.8, np.inf, -np.inf),
}
CALIBRATION_FAULTS: dict[str, Callable[[Rig], Rig]] = {
    "focal_length_5%": lambda rig: with_lenses(rig, 1.05),
    "converging_0.3deg": lambda rig: with_second_camera_turned(rig, 0.3),
    "diverging_0.3deg": lambda rig: with_second_camera_turned(rig, -0.3),
}


def errors_m(found: Trajectory, truth: Trajectory) -> np.ndarray:
    is_known = truth.covers(found.stamps_ns)
    found = Trajectory(found.stamps_ns[is_known], found.poses[is_known])
    moved = transform_points(aligned([found], [truth])[0], found.positions)
    return np.linalg.norm(moved - truth.at(found.stamps_ns)[:, :3, 3], axis=1)


def trial(folder: Path, ignored: list[str], name: str) -> str:
    settings, truth = Settings(), read_trajectory(folder / "truth.tum")
    with open_recording(folder / "bag", settings.input, ignored) as recording, TemporaryDirectory() as mission:
        rig = CALIBRATION_FAULTS.get(name, lambda rig: rig)(recording.rig)
        if name.endswith("deg") and len(rig.cameras) < 2:
            return ""
        pipeline = Pipeline(settings, rig, Path(mission), lambda _: None)
        timed = (((item.stamp_ns - truth.stamps_ns[0]) / NS_PER_S - ONSET_S, item) for item in recording.measurements())
        for measurement in FAULTS.get(name, unchanged)(rig, timed):
            pipeline.add(measurement)
        pipeline.flush()
        optimized = errors_m(pipeline.finish_mission().optimized, truth)
    online, summary = errors_m(pipeline.log.trajectory(VTIO), truth), pipeline.log.summary("", {}, [], False)
    is_silent = summary["verdict"] == "good" and max(online.max(), optimized.max()) > WRONG_M
    rmse_m = (f"{np.sqrt(np.mean(each**2)):.3f} | {each.max():.2f}" for each in (online, optimized))
    verdict = summary["verdict"] + ", wrongly" * bool(is_silent)
    return f"| {name} | {' | '.join(rmse_m)} | {verdict} | {summary['expected_error_m']:.2f} |\n"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--ignore", action="append", default=[])
    parser.add_argument("--fault", action="append", choices=[*FAULTS, *CALIBRATION_FAULTS])
    arguments = parser.parse_args()
    print("| Fault | Online RMSE (m) | Worst | Optimised | Worst | Verdict | Expected (m) |\n" + "|---" * 7 + "|")
    for fault in arguments.fault or [*FAULTS, *CALIBRATION_FAULTS]:
        print(trial(arguments.folder, arguments.ignore, fault), end="", flush=True)
