"""`compslam simulate`."""

from pathlib import Path
from typing import Annotated

import typer


def simulate(
    course: Annotated[str, typer.Argument(help="A course file, or a shipped course such as demo, mine or gauntlet.")],
    out: Annotated[Path, typer.Option(help="The folder for the bag and the truth.")],
) -> None:
    """Record a simulated underground course as a ROS 2 bag, with its ground truth."""
    from rich.console import Console
    from rich.progress import Progress

    from compslam_ros import simulation

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Simulating", total=1)
        motion = simulation.simulate(course, out, lambda share: bar.update(task, completed=share))
    print(f"Simulated {motion.duration_s:.0f} s into {out / 'bag'}, with the truth in {out / 'truth.tum'}")
