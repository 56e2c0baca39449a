"""The whole graph on a robot that has one depth camera, and neither a LiDAR nor an IMU."""

import json
import sys
from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="no ROS 2: source one, or run `make ros`")

from nav_msgs.msg import Odometry
from support import rewriting as r
from support import textured_room as room
from tf2_msgs.msg import TFMessage
from typer.testing import CliRunner

from compslam_ros.cli.main import app
from compslam_ros.io.files.cloud_files import read_cloud
from compslam_ros.io.files.trajectory_files import read_trajectory
from compslam_ros.io.messages.poses import read_pose
from compslam_ros.maps import Map


def keypoints_message(header, keypoints):
    rows = np.c_[keypoints.positions.astype("f4", order="C").view("u1"), keypoints.descriptors]
    layout = (("x", 0, "f4", 1), ("y", 4, "f4", 1), ("z", 8, "f4", 1), ("descriptor", 12, "u1", 8))
    fields = [r.make("sensor_msgs/PointField", name, at, r.CODES[kind], count) for name, at, kind, count in layout]
    sizes = rows[0].nbytes, rows.nbytes, rows.ravel()
    return r.make("sensor_msgs/PointCloud2", header, 1, len(rows), fields, False, *sizes, True)


def recorded(times_s, dark_s=np.inf):
    yield r.Item(room.stamp(times_s[0]), "/tf_static", r.tf_message([("base_link", "cam", room.T_BASE_CAMERA)]))
    for time_s in times_s:
        stamp_ns, (values, metres) = room.stamp(time_s), room.render(room.PINHOLE, room.true_pose(time_s))
        header, values = r.header(stamp_ns, "cam"), values * (time_s < dark_s)
        info = r.camera_info(header, 240, 160, distortion=[0] * 5)
        yield r.Item(stamp_ns, "/cam/camera_info", replace(info, k=np.array([150.0, 0, 119.5, 0, 150, 79.5, 0, 0, 1])))
        yield r.Item(stamp_ns, "/cam/image_raw", r.image_message(header, np.uint8(values.clip(0, 255)), "mono8"))
        yield r.Item(stamp_ns, "/cam/depth/image_raw", r.image_message(header, metres, "32FC1"))
        yield r.Item(stamp_ns, "/cam/keypoints/dots", keypoints_message(header, room.point_keypoints(time_s, 1, 0)))


def test_it_finds_itself_in_a_map_by_outside_keypoints_and_extends_it(dds):
    prior, _ = room.record(
        dds.folder / "prior",
        room.rig_of(room.PINHOLE, has_keypoints=True),
        lambda time_s: [room.point_keypoints(time_s, in_3d=True, with_tracks=True)],
        span_s=(0, 5),
        odometry=lambda time_s, _: room.true_pose(time_s),
        keypoints=[],
        keyframe_spacing_m=0.3,
    )
    r.write_rosbag2(dds.folder / "bag", list(recorded(np.arange(1, 4.5, 0.1))))
    options = ["--bag", "bag", "--out", str(dds.out), "--rate", "0", "--set", f"maps.prior_map={prior.map.folder}"]
    assert dds.wait_for_exit(dds.spawn([sys.executable, "-m", "compslam_ros", "launch", *options])) == 0

    assert "found a camera; loading kernels" in dds.processes[0].log()
    found = read_trajectory(dds.out / "trajectory.tum")
    truth = np.array([room.true_pose((stamp_ns - r.EPOCH_NS) / 1e9)[:3, 3] for stamp_ns in found.stamps_ns])
    assert len(found) > 15 and np.linalg.norm(found.positions - truth, axis=1).max() < 0.15
    extended = Map.open(dds.out)
    layers = {name.split("/")[1] for name in extended.outline(extended.submap_ids()[-1]).layers if "keypoints" in name}
    assert layers == {"dots", "orb"} and len(read_cloud(dds.out / "map.ply")) > 100


def test_its_pose_and_verdict_are_those_of_compslam_run_also_once_the_light_is_out(dds):
    bag, offline = dds.folder / "bag", dds.folder / "offline"
    r.write_rosbag2(bag, list(recorded(np.arange(1, 6, 0.1), dark_s=3)))
    tf, poses = dds.collect(TFMessage, "/tf"), dds.collect(Odometry, "lidar_mapping/odometry")
    options = ["--bag", "bag", "--out", str(dds.out), "--rate", "0", "--without", "map_client"]
    graph = dds.spawn([sys.executable, "-m", "compslam_ros", "launch", *options])
    assert CliRunner().invoke(app, ["run", str(bag), "--out", str(offline)]).exit_code == 0
    assert dds.wait_for_exit(graph) == 0

    expected, found = (json.loads((folder / "summary.json").read_text()) for folder in (offline, dds.out))
    assert found["verdict"] == expected["verdict"] == "lost"
    assert found["expected_error_m"] == expected["expected_error_m"]
    assert found["verdict_spans"] == expected["verdict_spans"]
    expected, found = (read_trajectory(folder / "trajectory.tum") for folder in (offline, dds.out))
    np.testing.assert_array_equal(found.stamps_ns, expected.stamps_ns)
    np.testing.assert_allclose(found.poses, expected.poses, atol=1e-5)

    links = {(each.child_frame_id, str(each.header.stamp)): read_pose(each) for m in tf for each in m.transforms}
    stamp = str(poses[15].header.stamp)
    np.testing.assert_allclose(links["odom", stamp] @ links["base_link", stamp], read_pose(poses[15]), atol=1e-6)
