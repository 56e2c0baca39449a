"""Starts one node, as `ros2 run compslam_ros NAME` or `python -m compslam_ros.nodes NAME`."""

import sys
from pathlib import Path

from compslam_ros.core.interpreter import tune_interpreter
from compslam_ros.nodes.base.process import serve, stop_on_signals
from compslam_ros.nodes.catalog import NODE_CLASSES


def main() -> None:
    stop = stop_on_signals()
    tune_interpreter()
    name = Path(sys.argv[0]).name
    if name not in NODE_CLASSES and len(sys.argv) > 1:
        name = sys.argv.pop(1)
    serve(name, stop)


if __name__ == "__main__":
    main()
