"""The life of a node's process: signals, the slow imports and the exit code."""

import signal
import sys
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from threading import Event

from compslam_ros.core.errors import CompslamError
from compslam_ros.core.stop_flag import StopFlag
from compslam_ros.nodes.catalog import NODE_CLASSES, REFUSED

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def require_ros() -> None:
    for package in ("rclpy", "tf2_msgs"):
        if find_spec(package) is None:
            raise CompslamError(f"the nodes need ROS 2, and {package} is not there. Source it, or run `make ros`.")


def stop_on_signals() -> Event:
    """A signal only raises this flag, so that no scan is cut off halfway and no file halfway written."""
    stop = StopFlag()
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda *_: stop.set())
    return stop


@cache
def load_lidar_kernels() -> None:
    """Once, for a process and for those that it forks."""
    from compslam_ros.lidar import warm_up

    warm_up()


def serve(name: str, stop: Event) -> None:
    """Runs the node until `stop`, with the ROS arguments in `sys.argv`."""
    try:
        if name not in NODE_CLASSES:
            raise CompslamError(f"there is no such node. Name one of: {', '.join(NODE_CLASSES)}.")
        require_ros()
        from compslam_ros.nodes.base.node import run_node

        module, _, class_name = NODE_CLASSES[name].partition(":")
        run_node(getattr(import_module(f"compslam_ros.nodes.{module}"), class_name), stop)
    except CompslamError as error:
        print(f"{name}: {error}", file=sys.stderr)
        sys.exit(REFUSED)
    finally:
        _ignore_signals()


def _ignore_signals() -> None:
    """Python restores the default handlers as it ends, and a launcher's second signal would then be fatal."""
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
