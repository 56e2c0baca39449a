"""The entry point: gathers the commands, and turns a user's mistake into one line and exit code 2."""

import sys

import typer

from compslam_ros.cli.calibrate import calibrate
from compslam_ros.cli.evaluate import evaluate
from compslam_ros.cli.inspect import inspect
from compslam_ros.cli.launch import launch
from compslam_ros.cli.learn import learn
from compslam_ros.cli.map import console
from compslam_ros.cli.run import run
from compslam_ros.cli.score import code, fiducials, score
from compslam_ros.cli.simulate import simulate
from compslam_ros.core.errors import CompslamError
from compslam_ros.core.interpreter import tune_interpreter

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(run)
app.command()(inspect)
app.command()(calibrate)
app.command()(simulate)
app.command()(launch)
app.command("eval")(evaluate)
app.command()(score)
app.command()(fiducials)
app.command()(code)
app.add_typer(console, name="map")
app.add_typer(learn, name="learn")


@app.callback()
def compslam() -> None:
    """Localisation and mapping that outlasts failing sensors."""


def main() -> None:
    tune_interpreter()
    try:
        app(prog_name="compslam")
    except CompslamError as error:
        print(f"compslam: {error}", file=sys.stderr)
        sys.exit(2)
