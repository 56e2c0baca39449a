"""A robot whose drivers the test controls: a bag's messages, sent live from the probe at the nodes' own pace."""

import struct
from itertools import takewhile

import numpy as np
from nav_msgs.msg import Odometry

from compslam_ros.core.geometry import inverse
from compslam_ros.core.measurements import NS_PER_S
from compslam_ros.core.trajectory import Trajectory
from compslam_ros.io.bags.bag import Bag
from compslam_ros.io.files.trajectory_files import read_trajectory
from compslam_ros.io.messages.poses import decode_pose
from compslam_ros.nodes.base.links import message_class

LIDAR_NODES = ("lidar_odometry", "lidar_mapping")
STAGES = ("vtio", *LIDAR_NODES)


class LiveRobot:
    def __init__(self, dds, course, best_effort=(), muted=(), until_s=1e6):
        self.dds, self.truth = dds, read_trajectory(course / "truth.tum")
        self.nodes, self.rewriters = {}, {}
        with Bag(course / "bag") as bag:
            self.start_ns, self._topics = bag.start_ns, bag.topics
            wanted = takewhile(lambda message: message[1] < self.at(until_s), bag.messages())
            self.messages = [(topic, stamp_ns, bytes(data)) for topic, stamp_ns, data in wanted]
        self.publishers, self._best_effort = {}, best_effort
        for topic in self._topics.keys() - set(muted):
            self.unmute(topic)
        self.position = 0
        self.clock_offset_s = 0
        """Whole seconds that are added to each stamp."""

    def unmute(self, topic):
        info = self._topics[topic]
        reliable = topic not in self._best_effort
        self.publishers[topic] = self.dds.publisher(message_class(info.type), topic, 0, info.latched, reliable)
        if info.latched:
            self.publishers[topic].publish(next(data for name, _, data in self.messages if name == topic))

    def start(self, *names, **parameters):
        """Starts the nodes, and returns when they have subscribed. In parameters, `__` stands for a dot."""
        parameters = {"use_sim_time": True} | {key.replace("__", "."): value for key, value in parameters.items()}
        self.nodes |= {name: self.dds.start(name, parameters) for name in names}
        self.nodes = dict(sorted(self.nodes.items(), key=lambda item: STAGES.index(item[0])))
        self.wait_for_subscriptions()

    def wait_for_subscriptions(self):
        # A restarted node can take seconds to discover the other nodes, in which all the data may have been sent.
        between_nodes = [f"{name}/odometry" for name in self.nodes if name in STAGES]
        for _ in range(2):
            self.catch_up([*(publisher.topic_name for publisher in self.publishers.values()), *between_nodes])
        for topic, publisher in self.publishers.items():
            self.dds.until(
                lambda t=topic, p=publisher: p.get_subscription_count() >= self.dds.node.count_subscribers(t)
            )

    def kill(self, name):
        process = self.nodes.pop(name)
        process.may_exit = True
        process.kill()
        process.wait()

    def play(self, until_s, paced=True):
        caught_up_ns = 0
        while self.position < len(self.messages) and self.messages[self.position][1] < self.at(until_s):
            topic, arrival_ns, data = self.messages[self.position]
            if paced and (topic == "/lidar/points" or arrival_ns - caught_up_ns > 0.15 * NS_PER_S):
                self.catch_up()
                caught_up_ns = arrival_ns
            if topic in self.rewriters:
                self.rewriters[topic](data)
            if topic in self.publishers and not self._topics[topic].latched:
                self.publishers[topic].publish(shifted(data, self.clock_offset_s))
            self.position += 1
        if paced:
            self.catch_up()

    def catch_up(self, topics=(), only=None):
        for name in [name for name in self.nodes if only is None or name in only]:
            self.dds.catch_up(name, topics)

    def at(self, seconds):
        return self.start_ns + round(seconds * NS_PER_S)

    def poses(self, topic):
        return Poses(self, self.dds.collect(Odometry, topic))

    def true_poses(self, stamps_ns):
        return self.truth.at(np.asarray(stamps_ns))


class Poses:
    """What arrives on one Odometry topic."""

    def __init__(self, robot, messages):
        self._robot, self.messages = robot, messages

    def through(self, seconds):
        """Waits for a pose from that time of the bag, and returns all as a trajectory."""
        robot = self._robot
        robot.dds.until(lambda: self.messages and decode_pose(self.messages[-1], "").stamp_ns >= robot.at(seconds))
        estimates = {estimate.stamp_ns: estimate for estimate in (decode_pose(m, "") for m in self.messages)}
        return Trajectory.of([estimates[stamp_ns] for stamp_ns in sorted(estimates)])


def shifted(data, seconds):
    """A serialised message with its header's stamp moved."""
    if not seconds:
        return data
    return data[:4] + struct.pack("<i", struct.unpack_from("<i", data, 4)[0] + seconds) + data[8:]


def errors_m(robot, trajectory):
    """Each position's distance from the truth, with the first pose as the common origin."""
    truth = robot.true_poses(trajectory.stamps_ns)
    aligned = truth[0] @ inverse(trajectory.poses[0]) @ trajectory.poses
    return np.linalg.norm(aligned[:, :3, 3] - truth[:, :3, 3], axis=1)


def step_errors_m(robot, trajectory):
    """How far each step is off the true motion."""
    truth, poses = robot.true_poses(trajectory.stamps_ns), trajectory.poses
    steps = [np.linalg.inv(T[:-1]) @ T[1:] for T in (poses, truth)]
    return np.linalg.norm(steps[0][:, :3, 3] - steps[1][:, :3, 3], axis=1)


def longest_gap_s(trajectory):
    return np.diff(trajectory.stamps_ns).max() / NS_PER_S
