"""ros2 launch compslam_ros compslam.launch.py [config:=legged] [bag:=PATH] [rviz:=true]"""

from functools import partial

from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch.conditions import IfCondition
from launch.events.process import ProcessExited
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

from compslam_ros.io.settings_file import load_settings
from compslam_ros.nodes.graph import SAVING_PATIENCE_S, SWITCHES, NodeSpec, describe_graph, find_config, rviz_arguments
from launch import LaunchContext, LaunchDescription

ARGUMENTS = {
    "config": ("", "A YAML file of settings, or legged, wheeled or drone."),
    "bag": ("", "A ROS 2 or ROS 1 bag to play. At its end the results are saved and everything exits."),
    "rate": (1.0, "The speed of playback; 0 is as fast as the nodes can go."),
    "out": ("", "The folder for the results; by default a new one."),
    "namespace": ("", "The robot's namespace."),
    "rviz": (False, "Start rviz2 as well."),
    **SWITCHES,
}


def on_exit(node: NodeSpec, event: ProcessExited, _: LaunchContext) -> Shutdown | None:
    return Shutdown(reason=f"{node.name} has ended") if node.ends_graph(event.returncode) else None


def start_nodes(context: LaunchContext) -> list[Node]:
    given = context.launch_configurations
    settings = load_settings(find_config(given["config"]))
    switches = {name: IfCondition(LaunchConfiguration(name)).evaluate(context) for name in SWITCHES}
    nodes = [
        Node(
            package="compslam_ros",
            executable=node.name,
            namespace=node.namespace,
            parameters=[node.parameters],
            output="screen",
            respawn=not node.ends_graph(0),
            respawn_delay=0.5,
            on_exit=partial(on_exit, node),
            sigterm_timeout=str(SAVING_PATIENCE_S),
        )
        for node in describe_graph(
            settings, switches, given["namespace"], given["bag"], float(given["rate"]), given["out"]
        )
    ]
    arguments = rviz_arguments(settings, given["namespace"], bool(given["bag"]))
    rviz = Node(package="rviz2", executable="rviz2", arguments=arguments, condition=IfCondition(given["rviz"]))
    return [*nodes, rviz]


def generate_launch_description() -> LaunchDescription:
    arguments = [
        DeclareLaunchArgument(name, default_value=str(default).lower(), description=description)
        for name, (default, description) in ARGUMENTS.items()
    ]
    return LaunchDescription([*arguments, OpaqueFunction(function=start_nodes)])
