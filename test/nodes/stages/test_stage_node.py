"""The nodes on live topics that misbehave."""

import json
import signal

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="no ROS 2: source one, or run `make ros`")

import yaml
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, TwistStamped
from nav_msgs.msg import Odometry, Path
from rclpy.duration import Duration
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import PointCloud2
from support.live_robot import LIDAR_NODES, LiveRobot, errors_m, longest_gap_s, step_errors_m
from visualization_msgs.msg import Marker

from compslam_ros.core.geometry import inverse
from compslam_ros.core.trajectory import Trajectory
from compslam_ros.io.files.cloud_files import read_cloud
from compslam_ros.io.files.trajectory_files import read_trajectory
from compslam_ros.io.messages.clouds import read_points
from compslam_ros.io.messages.wire import stamp_ns
from compslam_ros.nodes.graph import config_folder
from compslam_ros.nodes.maps.topics import CORRECTION


def values(status):
    return {entry.key: entry.value for entry in status.values}


def until_value(dds, name, key, accept=bool):
    return dds.until(lambda: [values(s)[key] for s in dds.statuses(name) if accept(values(s).get(key, ""))], key)[-1]


def test_best_effort_publishers_and_a_late_tf_static_work(dds, short_course):
    dds.like_humble()
    robot = LiveRobot(dds, short_course, best_effort=["/lidar/points", "/imu/data"], muted=["/tf_static"])
    mapped, control = robot.poses("lidar_mapping/odometry"), robot.poses("odometry")
    robot.start(*LIDAR_NODES, input__extrinsics=["base_link unused 0 0 0 0 0 0"])
    robot.play(1.5)
    dds.until_status("/lidar_odometry", "no fixed transform leads from base_link to lidar")
    assert not mapped.messages

    robot.unmute("/tf_static")
    dds.until(lambda: robot.publishers["/tf_static"].get_subscription_count() == 2)
    # Or seconds of the bag could pass before it arrives.
    assert robot.publishers["/tf_static"].wait_for_all_acked(Duration(seconds=60))
    robot.play(7)

    trajectory = mapped.through(6.8)
    assert trajectory.stamps_ns[0] < robot.at(2)
    assert errors_m(robot, trajectory).max() < 0.1
    # What a controller gets: the IMU's rate, with the true speed and covariances.
    fast = control.through(6.9)
    assert np.median(np.diff(fast.stamps_ns)) == pytest.approx(5e6, rel=0.01)
    assert step_errors_m(robot, fast).max() < 0.05
    last = control.messages[-1]
    assert (last.header.frame_id, last.child_frame_id) == ("odom", "base_link")
    before, after = robot.true_poses([stamp_ns(last) - 10**7, stamp_ns(last) + 10**7])
    assert last.twist.twist.linear.x == pytest.approx((inverse(before) @ after)[0, 3] / 0.02, abs=0.1)
    assert last.pose.covariance[0] > 0 and last.twist.covariance[0] > 0
    assert until_value(dds, "/lidar_odometry", "prior in use") == "lidar"
    dds.until_status("/lidar_odometry", "/lidar/points is silent: its publisher has best-effort QoS")


def test_displays_services_and_sigterm(dds, short_course):
    dds.like_humble()
    robot = LiveRobot(dds, short_course)
    kinds = {"PointCloud2": PointCloud2, "Path": Path, "Marker": Marker}
    displays = yaml.safe_load((config_folder() / "compslam.rviz").read_text())["Visualization Manager"]["Displays"]
    shown = {
        topic["Value"]: dds.collect(
            kinds[display["Class"].partition("/")[2]], topic["Value"], "Tr" in topic["Durability Policy"]
        )
        for display in displays
        if (topic := display.get("Topic")) and topic["Value"].startswith("lidar")
    }
    mapped, odometry = robot.poses("lidar_mapping/odometry"), robot.poses("lidar_odometry/odometry")
    robot.start(*LIDAR_NODES)
    assert dds.call("/lidar_mapping/save_map").message == "there is no map yet"
    robot.play(5)
    dds.until(lambda: all(shown.values()), "every display of the rviz2 configuration to get a message")
    assert len(shown) == 5
    assert shown["lidar_mapping/source_label"][-1].text.split()[0] == "good"
    assert len(read_points(shown["lidar_mapping/map"][-1])[0]) > 1000

    assert dds.call("/lidar_mapping/save_map").success
    assert len(read_cloud(dds.out / "map.ply")) > 1000
    assert read_trajectory(dds.out / "trajectory.tum").stamps_ns[-1] > robot.at(4.8)

    assert dds.call("/lidar_odometry/reset").success
    robot.play(8)
    assert dds.call("/lidar_mapping/save_map").success
    before = read_cloud(dds.out / "map.ply")
    assert dds.call("/lidar_mapping/reset").success
    robot.play(8.3)
    assert step_errors_m(robot, odometry.through(8.1)).max() < 0.1
    assert longest_gap_s(mapped.through(8.1)) < 0.15

    assert [dds.stop(node, signal.SIGTERM) for node in robot.nodes.values()] == [0, 0]
    assert 500 < len(read_cloud(dds.out / "map.ply")) < len(before), "without the reset, the map could only have grown"
    assert json.loads((dds.out / "summary.json").read_text())["fallbacks"]["reset"] == 2
    assert (dds.out / "report.html").exists()


def test_overload_drops_whole_scans_and_says_so_but_keeps_every_imu_sample(dds, short_course):
    robot = LiveRobot(dds, short_course)
    odometry = robot.poses("lidar_odometry/odometry")
    robot.start("lidar_odometry")
    node = robot.nodes["lidar_odometry"]
    # The first stall is as long as a slow start's, and must cost no scan.
    for stalls_s, resumes_s in ((1.2, 2.1), (5.5, 7.5)):
        robot.play(stalls_s)
        node.send_signal(signal.SIGSTOP)
        robot.play(resumes_s, paced=False)
        node.send_signal(signal.SIGCONT)
        robot.catch_up()
    robot.play(9.5)

    dds.until_status("/lidar_odometry", "overloaded")
    reports = len(dds.statuses("/lidar_odometry"))
    dds.until(lambda: len(dds.statuses("/lidar_odometry")) > reports, "a count from after the last scan")
    dropped = int(values(dds.statuses("/lidar_odometry")[-1])["dropped"])
    assert errors_m(robot, odometry.through(9.3)).max() < 0.2
    assert dds.stop(node) == 0
    sent = [topic for topic, _, _ in robot.messages[: robot.position]]
    summary = json.loads((dds.out / "summary.json").read_text())
    counts = summary["counts"]
    assert all(event["stamp_ns"] > robot.at(3) for event in summary["events"] if event["kind"] == "overload")
    assert counts["imu"] == sent.count("/imu/data")
    assert dropped > 0 and counts["scans"] == sent.count("/lidar/points") - dropped


def test_time_that_jumps_back_starts_a_new_run_and_keeps_the_old(dds, short_course):
    robot = LiveRobot(dds, short_course)
    mapped = robot.poses("lidar_mapping/odometry")
    robot.start(*LIDAR_NODES)
    robot.play(7)
    mapped.through(6.8)
    robot.position = 0
    robot.play(4)

    assert [dds.stop(node) for node in robot.nodes.values()] == [0, 0]
    first, second = (read_trajectory(folder / "trajectory.tum") for folder in (dds.out / "before_time_jump", dds.out))
    assert first.stamps_ns[-1] > robot.at(6.8)
    assert second.stamps_ns[0] < robot.at(2.5) and robot.at(3.8) < second.stamps_ns[-1] < robot.at(4.1)
    assert np.linalg.norm(second.positions[0]) < 0.05
    assert errors_m(robot, second).max() < 0.1
    assert (dds.out / "before_time_jump" / "map.ply").exists()


def test_the_first_scan_after_a_seek_back_stays_out_of_the_old_run(dds, short_course):
    robot = LiveRobot(dds, short_course)
    robot.start("lidar_odometry")
    robot.play(7.02)
    robot.position = next(k for k, message in enumerate(robot.messages) if message[1] > robot.at(3))
    robot.play(4)

    assert dds.stop(robot.nodes["lidar_odometry"]) == 0
    old = read_trajectory(dds.out / "before_time_jump" / "trajectory_odometry.tum")
    assert robot.at(6.8) < old.stamps_ns[-1] < robot.at(7.02) and errors_m(robot, old).max() < 0.1


def test_odom_does_not_jump_when_a_live_robots_clock_is_set(dds, short_course):
    robot = LiveRobot(dds, short_course)
    odometry = robot.poses("lidar_odometry/odometry")
    robot.start("lidar_odometry", use_sim_time=False)
    robot.play(6)
    before = odometry.through(5.8)
    odometry.messages.clear()
    robot.clock_offset_s = 600
    robot.play(9)

    after = odometry.through(608.8)
    is_new = after.stamps_ns > robot.at(600)
    stamps_ns = np.append(before.stamps_ns, after.stamps_ns[is_new] - 600 * 10**9)
    joined = Trajectory(stamps_ns, np.concatenate([before.poses, after.poses[is_new]]))
    assert np.linalg.norm(before.positions[-1]) > 2
    # The scans that reveal the step are lost, and with them 0.3 s of motion.
    assert step_errors_m(robot, joined).max() < 0.5
    assert dds.stop(robot.nodes["lidar_odometry"]) == 0
    assert (dds.out / "before_time_jump" / "trajectory_odometry.tum").exists()


def test_map_does_not_fall_back_to_odom_when_a_live_robots_clock_is_set(dds, short_course):
    robot = LiveRobot(dds, short_course)
    mapped = robot.poses("lidar_mapping/odometry")
    inner = dds.collect(Odometry, "/map_client/pose")
    robot.start(*LIDAR_NODES, use_sim_time=False)
    robot.play(3)
    correction = PoseStamped(header=dds.until(lambda: inner, "a pose for map_client")[-1].header)
    correction.pose.position.y = 20.0
    dds.publisher(PoseStamped, CORRECTION, subscribers=1, latched=True).publish(correction)
    robot.play(5)
    before = mapped.through(4.8).positions[-1]
    robot.clock_offset_s = 600
    robot.play(7)

    after = mapped.through(606.8).positions[-1]
    assert before[1] > 15 and abs(after[1] - before[1]) < 1


def test_a_prior_whose_clock_steps_back_resets_nothing(dds, short_course):
    robot = LiveRobot(dds, short_course)
    for index, (topic, arrival_ns, data) in enumerate(robot.messages):
        if topic == "/legs/odom" and arrival_ns > robot.at(3):
            legs = deserialize_message(data, Odometry)
            legs.header.stamp.sec -= 1000
            robot.messages[index] = topic, arrival_ns, legs
    odometry = robot.poses("lidar_odometry/odometry")
    robot.start("lidar_odometry")
    robot.play(5)

    trajectory = odometry.through(4.8)
    assert longest_gap_s(trajectory) < 0.15 and errors_m(robot, trajectory).max() < 0.1


@pytest.mark.parametrize("kind", [PoseStamped, PoseWithCovarianceStamped])
def test_a_named_prior_that_starts_late_carries_the_pose_through_a_lidar_outage(dds, short_course, kind):
    robot = LiveRobot(dds, short_course, muted=["/legs/odom"])
    odometry = robot.poses("lidar_odometry/odometry")
    robot.start("lidar_odometry", input__priors=["/estimator/pose"])
    robot.play(3)
    dds.until_status("/lidar_odometry", "/estimator/pose is silent: it has no publisher")

    def forward(data):
        legs = deserialize_message(data, Odometry)
        publisher.publish(kind(header=legs.header, pose=legs.pose.pose if kind is PoseStamped else legs.pose))

    publisher = dds.publisher(kind, "/estimator/pose", subscribers=1)
    robot.rewriters["/legs/odom"] = forward
    robot.play(6)
    del robot.publishers["/lidar/points"]
    robot.play(8)

    trajectory = odometry.through(7.4)
    assert errors_m(robot, trajectory).max() < 0.2
    assert step_errors_m(robot, trajectory).max() < 0.05
    until_value(dds, "/lidar_odometry", "prior in use", "/estimator/pose".__eq__)


def test_outside_localizability_is_heeded_and_bad_messages_are_outlived(dds, short_course):
    robot = LiveRobot(dds, short_course)
    odometry = robot.poses("lidar_odometry/odometry")
    robot.start("lidar_odometry", use_sim_time=False)
    scores = dds.publisher(TwistStamped, "localizability", subscribers=1)
    robot.play(2.5)

    cloud = deserialize_message(next(data for topic, _, data in robot.messages if "lidar" in topic), PointCloud2)
    cloud.width = 10**6
    robot.publishers["/lidar/points"].publish(cloud)
    assert "contradicts" in until_value(dds, "/lidar_odometry", "last warning")
    message = TwistStamped()
    message.twist.linear.x = float("nan")
    scores.publish(message)
    dds.until_status("/lidar_odometry", "six scores from 0 to 1")

    def blind_along_x(data):
        message.header.stamp = deserialize_message(data, Odometry).header.stamp
        linear, angular = message.twist.linear, message.twist.angular
        linear.x, linear.y, linear.z, angular.x, angular.y, angular.z = 0.0, 1.0, 1.0, 1.0, 1.0, 1.0
        scores.publish(message)

    robot.rewriters["/legs/odom"] = blind_along_x
    robot.play(4)
    until_value(dds, "/lidar_odometry", "weak translations", "1".__eq__)
    until_value(dds, "/lidar_odometry", "prior in use", "/legs/odom".__eq__)
    odometry.through(3.8)
    assert stamp_ns(odometry.messages[0]) < robot.at(2)
