"""`compslam launch`."""

from pathlib import Path
from typing import Annotated

import typer


def launch(
    bag: Annotated[Path | None, typer.Option(help="A bag to play. Without one, the nodes run on live topics.")] = None,
    out: Annotated[Path | None, typer.Option(help="The folder for the results; by default a new one.")] = None,
    config: Annotated[str, typer.Option(help="A YAML file of settings, or legged, wheeled or drone.")] = "",
    overrides: Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="One setting.")] = None,
    rate: Annotated[float, typer.Option(help="The speed of playback; 0 is as fast as the nodes can go.")] = 1.0,
    namespace: Annotated[str, typer.Option(help="The robot's namespace.")] = "",
    use_sim_time: Annotated[bool, typer.Option("--use-sim-time", help="Follow another player's /clock.")] = False,
    rviz: Annotated[bool, typer.Option("--rviz", help="Start rviz2 as well.")] = False,
    with_nodes: Annotated[
        list[str] | None, typer.Option("--with", metavar="NODE", help="scoring or map_server.")
    ] = None,
    without: Annotated[list[str] | None, typer.Option(metavar="NODE", help="vtio or map_client.")] = None,
    describe: Annotated[bool, typer.Option("--describe", help="Print the graph as JSON, and start nothing.")] = False,
) -> None:
    """Start the ROS 2 nodes, as the launch file does, without needing launch_ros."""
    import json
    import sys
    from dataclasses import asdict
    from functools import partial

    from compslam_ros.io.files.settings_file import load_settings
    from compslam_ros.nodes.base.process import require_ros, stop_on_signals
    from compslam_ros.nodes.graph import describe_graph, find_config, rviz_arguments
    from compslam_ros.nodes.supervisor import preload, rviz_window, supervise

    settings = load_settings(find_config(config), overrides or ())
    switches = dict.fromkeys(with_nodes or (), True) | dict.fromkeys(without or (), False)
    nodes = describe_graph(settings, switches, namespace, str(bag or ""), rate, str(out or ""), use_sim_time)
    window = rviz_arguments(settings, namespace, bool(bag) or use_sim_time)
    if describe:
        print(json.dumps({"nodes": [asdict(node) for node in nodes], "rviz": window}, indent=1))
        return
    require_ros()
    say = partial(print, file=sys.stderr)
    preload(say)
    with rviz_window(window if rviz else None):
        raise typer.Exit(supervise(nodes, stop_on_signals(), say))
