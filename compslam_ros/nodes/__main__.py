"""Starts one node, as `ros2 run compslam_ros NAME` or `python -m compslam_ros.nodes NAME`."""

import os
import signal
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from threading import Event

from compslam_ros.core.errors import CompslamError
from compslam_ros.nodes.catalog import NODE_CLASSES

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def require_ros() -> None:
    for package in ("rclpy", "tf2_msgs"):
        if find_spec(package) is None:
            raise CompslamError(f"the nodes need ROS 2, and {package} is not there. Source it, or run `make ros`.")


def main() -> None:
    # A signal only raises a flag, from before the slow imports, so that nothing is ever cut off halfway.
    stop = Event()
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: stop.set())
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    name = Path(sys.argv[0]).name
    if name not in NODE_CLASSES and len(sys.argv) > 1:
        name = sys.argv.pop(1)
    try:
        if name not in NODE_CLASSES:
            raise CompslamError(f"there is no such node. Name one of: {', '.join(NODE_CLASSES)}.")
        require_ros()
        from compslam_ros.nodes.node import run_node

        module, _, class_name = NODE_CLASSES[name].partition(":")
        run_node(getattr(import_module(f"compslam_ros.nodes.{module}"), class_name), stop)
    except CompslamError as error:
        print(f"{name}: {error}", file=sys.stderr)
        sys.exit(2)
    finally:
        # Python restores the default handlers as it ends, and a launcher's second signal would then be fatal.
        for number in STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN)


if __name__ == "__main__":
    main()
