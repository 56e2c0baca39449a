"""The entry point: gathers the commands, and turns a user's mistake into one line and exit code 2."""

import os
import sys

import typer

from compslam_ros.cli.simulate import simulate
from compslam_ros.core.errors import CompslamError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(simulate)


@app.callback()
def compslam() -> None:
    """Localisation and mapping that outlasts failing sensors."""


def main() -> None:
    # Our matrices are tiny, so a pool of BLAS threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        app(prog_name="compslam")
    except CompslamError as error:
        print(f"compslam: {error}", file=sys.stderr)
        sys.exit(2)
