"""Stages that die, and robots with odometry of their own."""

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="no ROS 2: source one, or run `make ros`")

from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message
from support.live_robot import LIDAR_NODES, STAGES, LiveRobot, errors_m, longest_gap_s, step_errors_m
from tf2_msgs.msg import TFMessage

from compslam_ros.core.measurements import PoseEstimate
from compslam_ros.core.trajectory import Trajectory
from compslam_ros.io.files.trajectory_files import read_trajectory
from compslam_ros.io.messages.poses import decode_pose, read_pose
from compslam_ros.io.messages.wire import stamp_ns
from compslam_ros.nodes.base import encode


def link(messages, parent, child):
    """One link of the TF tree over time."""
    poses = {
        stamp_ns(stamped): read_pose(stamped)
        for message in messages
        for stamped in message.transforms
        if (stamped.header.frame_id, stamped.child_frame_id) == (parent, child)
    }
    return Trajectory.of([PoseEstimate(stamp, poses[stamp], "") for stamp in sorted(poses)])


def base_in_map(dds, tf, odom, until_ns):
    dds.until(lambda: max(link(tf, "map", odom).stamps_ns, default=0) > until_ns, "map on TF")
    correction, odometry = link(tf, "map", odom), link(tf, odom, "base_link")
    return Trajectory(correction.stamps_ns, correction.poses @ odometry.at(correction.stamps_ns))


def parents(messages):
    pairs = {(stamped.child_frame_id, stamped.header.frame_id) for m in messages for stamped in m.transforms}
    return {child: {parent for other, parent in pairs if other == child} for child, _ in pairs}


def test_killing_each_node_in_turn_leaves_poses_flowing_and_odom_without_a_jump(dds, camera_course):
    robot, tf = LiveRobot(dds, camera_course), dds.collect(TFMessage, "/tf")
    outputs = {name: robot.poses(f"{name}/odometry") for name in STAGES}
    robot.start(*outputs)

    for name, dies_s, returns_s in [("vtio", 3, 4), ("lidar_odometry", 6, 7.5), ("lidar_mapping", 10.5, 12.5)]:
        robot.play(dies_s)
        robot.kill(name)
        robot.play(returns_s)
        in_map = base_in_map(dds, tf, "odom", robot.at(returns_s - 0.3))
        robot.start(name)
    robot.play(14.5)

    for poses in outputs.values():
        poses.through(14.2)
    in_map, in_odom = base_in_map(dds, tf, "odom", robot.at(14.2)), link(tf, "odom", "base_link")
    assert longest_gap_s(in_odom) < 0.15 and longest_gap_s(in_map) < 1
    assert step_errors_m(robot, in_odom).max() < 0.08
    assert errors_m(robot, in_map).max() < 0.2
    assert all(len(frames) == 1 for frames in parents(tf).values())
    assert [dds.stop(node) for node in robot.nodes.values()] == [0, 0, 0]
    saved = read_trajectory(dds.out / "trajectory.tum")
    assert saved.stamps_ns[0] < robot.at(2) and longest_gap_s(saved) < 0.25


@pytest.mark.parametrize("nodes", [LIDAR_NODES, ("lidar_mapping",)], ids=["our odometry", "mapping alone"])
def test_a_robot_with_its_own_odometry_on_tf_keeps_it_and_is_corrected(dds, short_course, nodes):
    robot, tf = LiveRobot(dds, short_course, muted=["/legs/odom"]), dds.collect(TFMessage, "/tf")
    broadcaster = dds.publisher(TFMessage, "/tf")

    def broadcast(data):
        legs = decode_pose(deserialize_message(data, Odometry), "legs")
        drifted = legs.T_world_base.copy()
        drifted[:3, 3] *= 1.1
        broadcaster.publish(encode.transforms(legs.stamp_ns, [("odom", "base_link", drifted)]))

    robot.rewriters["/legs/odom"] = broadcast
    robot.start(*nodes, ros__lidar_odometry=len(nodes) == 2)
    dds.until(lambda: broadcaster.get_subscription_count() == len(nodes) + 1)
    robot.play(8)

    in_map, legs = base_in_map(dds, tf, "odom", robot.at(7.7)), link(tf, "odom", "base_link")
    assert errors_m(robot, in_map).max() < 0.15 < 0.5 < errors_m(robot, legs).max()
    assert np.allclose(np.diff(legs.stamps_ns), np.diff(legs.stamps_ns)[0], atol=1e3), "only the robot sends odom"
    assert parents(tf)["base_link"] == {"odom"} and parents(tf)["odom"] == {"map"}
    assert "'priors': ['tf:odom:base_link']" in robot.nodes[nodes[0]].log()
