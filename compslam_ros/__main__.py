"""`python -m compslam_ros` is the `compslam` command."""

from compslam_ros.cli.main import main

main()
