"""`compslam run`."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from compslam_ros.core.first_run import COMPILING, VTIO_PACKAGE, SideCompiler, has_no_kernels


def run(
    bag: Annotated[Path, typer.Argument(help="A ROS 2 or ROS 1 bag, or a KITTI, EuRoC, TUM RGB-D or scan folder.")],
    out: Annotated[Path, typer.Option(help="The folder for the results.")],
    config: Annotated[Path | None, typer.Option(help="A YAML file of settings.")] = None,
    overrides: Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="One setting.")] = None,
    ignore: Annotated[list[str] | None, typer.Option(metavar="TOPIC", help="A topic to leave out.")] = None,
) -> None:
    """Estimate a recording's trajectory and map, as fast as possible."""
    is_first_run = bag.exists() and has_no_kernels()
    with closing(SideCompiler(VTIO_PACKAGE)) as compiler:
        if is_first_run:
            typer.echo(COMPILING, err=True)
            compiler.start()
        from compslam_ros.cli.replay import replay
        from compslam_ros.io.files.settings_file import load_settings

        settings = load_settings(config, overrides or ())
        if not replay(bag, out, settings, ignore or (), compiler if is_first_run else None):
            raise typer.Exit(130)
