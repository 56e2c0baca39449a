"""Measures what docs/landmarks.md reports. Usage: landmarks.py DATA OUT [PART...] [--peer COMMAND]

DATA holds NAME/bag and NAME/truth.tum for camera_loop, artifact_hunt, bore, euroc_mh01 and redkitchen. The parts are
the names in RUNS, and `merge`, `false_loops` and `relocalization`; by default all. A run that OUT holds is reused,
unless it is named. COMMAND runs ORB-SLAM3: {mode} and {folder} are filled in, and it prints a line of JSON with
`cpu_ms` a frame.
"""

import argparse
import json
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation
from trials import COMPSLAM, execute, succeeded

from compslam_ros.core.geometry import inverse, transform
from compslam_ros.core.measurements import NS_PER_S, Image, PoseEstimate
from compslam_ros.core.settings import Settings
from compslam_ros.core.trajectory import Trajectory
from compslam_ros.io.files.trajectory_files import read_trajectory
from compslam_ros.io.recording import open_recording
from compslam_ros.maps import Map, Relocalizer
from compslam_ros.maps.poses import separation, yaw_transform

RIGHT, DEPTH = "/cam1/image_raw", "/cam0/aligned_depth/image_raw"
RUNS = {
    "mono": ("camera_loop", [RIGHT, DEPTH], None),
    "stereo": ("camera_loop", [DEPTH], "stereo-inertial"),
    "rgbd": ("camera_loop", [RIGHT], None),
    "redkitchen": ("redkitchen", ["/kinect/points"], "rgbd"),
    "euroc_mh01": ("euroc_mh01", [], None),
    "artifact_hunt": ("artifact_hunt", [], None),
    "bore": ("bore", [], None),
}
"""The recording, the topics to ignore, and ORB-SLAM3's mode."""
STARTS, LONGEST_SEARCH_NS, WRONG_M = 20, 5 * NS_PER_S, 0.5


def compslam(*arguments: object) -> float:
    """Returns the CPU seconds, start-up included."""
    return succeeded(execute([*COMPSLAM, *arguments])).cpu_s


def aligned(*pairs: tuple[Trajectory, Trajectory]) -> tuple[np.ndarray, float]:
    """`T_truth_estimate` and the RMSE, of pairs of an estimate and its truth under one rigid alignment."""
    found = np.vstack([each.positions[truth.covers(each.stamps_ns)] for each, truth in pairs])
    known = np.vstack([truth.at(each.stamps_ns[truth.covers(each.stamps_ns)])[:, :3, 3] for each, truth in pairs])
    turn, root = Rotation.align_vectors(known - known.mean(axis=0), found - found.mean(axis=0))
    return transform(turn.as_matrix(), known.mean(axis=0) - turn.apply(found.mean(axis=0))), root / len(found) ** 0.5


class Benchmark:
    def __init__(self, data: Path, out: Path, peer: str | None) -> None:
        self.data, self.out, self.peer = data, out, peer

    def truth(self, run: str) -> Trajectory:
        return read_trajectory(self.data / RUNS[run][0] / "truth.tum")

    def folder(self, run: str) -> Path:
        if not (self.out / run / "summary.json").exists():
            self.run(run)
        return self.out / run

    def run(self, run: str) -> None:
        (name, ignored, mode), out, truth = RUNS[run], self.out / run, self.truth(run)
        cpu_s = compslam("run", self.data / name / "bag", "--out", out, *(f"--ignore={topic}" for topic in ignored))
        errors = [aligned((read_trajectory(out / f"trajectory{end}.tum"), truth))[1] for end in ("", "_optimized")]
        summary, misses_m = json.loads((out / "summary.json").read_text()), self.loop_errors_m(Map.open(out), [truth])
        print(
            f"{run}: {errors[0]:.3f} m online, {errors[1]:.3f} m optimised; {len(misses_m)} loops, the worst off by "
            f"{max(misses_m, default=0):.2f} m; CPU {cpu_s:.1f} s, of which maps {summary['cpu_s']['maps']:.1f} s"
        )
        if self.peer and mode:
            command = [word.format(mode=mode, folder=self.data / name) for word in shlex.split(self.peer)]
            process = succeeded(execute(command))
            theirs = json.loads(next(line for line in process.output.splitlines() if line.startswith("{")))
            their_s = theirs["cpu_ms"] / 1000 * summary["counts"]["images"] / len(summary["topics"]["cameras"])
            print(
                f"  ORB-SLAM3: {theirs['final']['ate_m']:.3f} m, CPU {their_s:.1f} s without start-up and reading; "
                f"our whole process is {cpu_s / their_s:.0%} of that, "
                f"and our stages alone {sum(summary['cpu_s'].values()) / their_s:.0%}; "
                f"its whole process takes {process.cpu_s:.1f} s, and ours {cpu_s / process.cpu_s:.0%} of that"
            )

    @staticmethod
    def loop_errors_m(map_: Map, truths: list[Trajectory]) -> list[float]:
        truth_of, errors_m = dict(zip(map_.missions, truths, strict=True)), []
        for loop in map_.graph.loops:
            first, second = (truth_of[name].at(np.array([stamp_ns]))[0] for name, stamp_ns in loop.moments)
            errors_m.append(separation(first @ loop.T_first_second, second)[0])
        return errors_m

    def merge(self) -> None:
        runs = "artifact_hunt", "mono"
        cpu_s = compslam("map", "merge", *map(self.folder, runs), "--out", self.out / "merge", "--overwrite")
        joint, truths = Map.open(self.out / "merge"), list(map(self.truth, runs))
        rmse_m = aligned(*zip(map(joint.trajectory, joint.missions), truths, strict=True))[1]
        worst_m = max(self.loop_errors_m(joint, truths))
        print(f"merge: {rmse_m:.3f} m; {len(joint.graph.loops)} loops, the worst off by {worst_m:.2f} m; {cpu_s:.0f} s")

    def false_loops(self) -> None:
        """Places that have nothing in common, searched by their keypoints alone."""
        runs, out = ("bore", "artifact_hunt", "euroc_mh01"), self.out / "apart"
        options = "--set=maps.loop_detectors=[landmarks]", "--set=maps.factor_sources=[none]", "--overwrite"
        compslam("map", "merge", *map(self.folder, runs), "--out", out, *options)
        joint = Map.open(out)
        bore = next(iter(joint.missions))
        between = sum(loop.first.mission != loop.second.mission for loop in joint.graph.loops)
        in_bore = [
            miss_m
            for loop, miss_m in zip(
                joint.graph.loops, self.loop_errors_m(joint, list(map(self.truth, runs))), strict=True
            )
            if loop.second.mission == bore
        ]
        print(
            f"false loops: {between} between places; {sum(m > WRONG_M for m in in_bore)} of {len(in_bore)} in the bore"
        )

    def relocalization(self) -> None:
        """The fisheye camera of artifact_hunt, in a fifth of the map that one camera made of camera_loop."""
        compslam("map", "summarize", self.folder("mono"), "--out", self.out / "fifth", "--keep", 0.2, "--overwrite")
        prior, truth, settings = Map.open(self.out / "fifth"), self.truth("artifact_hunt"), Settings()
        T_truth_map = aligned((prior.trajectory(next(iter(prior.missions))), self.truth("mono")))[0]
        odometry = read_trajectory(self.folder("artifact_hunt") / "trajectory_vtio.tum")
        with open_recording(self.data / "artifact_hunt" / "bag", settings.input, ["/lidar/points"]) as recording:
            images = [each for each in recording.measurements() if isinstance(each, Image)]
        results = []
        for start_ns in np.linspace(odometry.stamps_ns[0], odometry.stamps_ns[-1] - LONGEST_SEARCH_NS, STARTS):
            relocalizer = Relocalizer(prior, settings.maps)
            relocalizer.set_rig(settings, replace(recording.rig, has_detections=False))
            T_local_odometry = yaw_transform(len(results), np.array([50.0, -20.0, 3.0]))
            for image in (each for each in images if 0 <= each.stamp_ns - start_ns < LONGEST_SEARCH_NS):
                stamp = np.array([image.stamp_ns])
                T_local_base = T_local_odometry @ odometry.at(stamp)[0]
                relocalizer.add_measurement(image)
                if (T := relocalizer.add(PoseEstimate(image.stamp_ns, T_local_base, "vtio"))) is not None:
                    miss_m = separation(T @ T_local_base, inverse(T_truth_map) @ truth.at(stamp)[0])[0]
                    results.append((miss_m, (image.stamp_ns - start_ns) / NS_PER_S))
                    break
        misses_m, times_s = np.transpose(results)
        print(
            f"relocalisation: {len(results)} of {STARTS} found, {sum(misses_m > WRONG_M)} wrongly; off by at most "
            f"{misses_m.max():.2f} m, after a median of {np.median(times_s):.1f} s"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("parts", nargs="*", default=[*RUNS, "merge", "false_loops", "relocalization"])
    parser.add_argument("--peer")
    arguments = parser.parse_args()
    benchmark = Benchmark(arguments.data, arguments.out, arguments.peer)
    for part in arguments.parts:
        benchmark.run(part) if part in RUNS else getattr(benchmark, part)()
