"""The factor-source seam: bundle adjustment and the like, solved together with the pose graph."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import gtsam
import numpy as np

from compslam_ros.core.errors import CompslamError
from compslam_ros.core.settings.maps import MapsSettings
from compslam_ros.maps.extensions import installed_names, make_extensions
from compslam_ros.maps.optimization.constraints import Moment
from compslam_ros.maps.optimization.pose_graph import PoseGraph
from compslam_ros.maps.storage.store import Map

_MOST_ITERATIONS = 15  # It starts at the pose graph's optimum, from where a handful is usual.
_RELATIVE_TOLERANCE = 1e-3  # Of the cost: far below its own noise.


@dataclass
class FactorProblem:
    keys: dict[Moment, int]
    """The key of each keyframe's `T_map_base`, a `Pose3`. Give other variables a `gtsam.symbol`."""
    values: gtsam.Values
    factors: gtsam.NonlinearFactorGraph = field(default_factory=gtsam.NonlinearFactorGraph)
    """Those of the sources. Odometry and the constraints in use are added to them."""
    odometry_weights: dict[str, float] = field(default_factory=dict)
    """By mission, a factor on its odometry's information: small where a source uses the same raw data again."""
    held: set[str] = field(default_factory=set)
    """The missions that a source's priors hold in place, so that their first pose need not be fixed."""
    relative_tolerance: float = _RELATIVE_TOLERANCE
    """The solver stops when a step lowers the cost by less than this share."""
    is_undamped: bool = False
    """Whether to take Gauss-Newton steps while they succeed: a third of the time of a damped step, on a large graph."""


class FactorSource(Protocol):
    """Made by a function of `(Map, MapsSettings)`, which returns None if the map holds nothing for it."""

    def add_factors(self, problem: FactorProblem) -> None:
        """Add factors, and the first values of the source's own variables."""

    def take_solution(self, values: gtsam.Values) -> bool:
        """The map has the new poses by now. True asks for another round, as after matching again."""
        return False


def refine(map_: Map, settings: MapsSettings, is_hurried: bool = False) -> None:
    """Solve an optimised map again with the factor sources, and save it.

    In a hurry, as at the end of a run, LiDAR bundle adjustment is left out unless the settings name it.
    """
    if is_hurried and not settings.factor_sources:
        others = [name for name in installed_names("factor_sources") if name != "lidar"]
        settings = settings.model_copy(update={"factor_sources": ("none", *others)})
    sources: dict[str, FactorSource] = make_extensions("factor_sources", settings.factor_sources, map_, settings)
    while sources and map_.missions:
        graph = PoseGraph(map_)
        problem = FactorProblem(graph.rows, graph.values())
        for source in sources.values():
            source.add_factors(problem)
        if not problem.factors.size():
            return
        on = np.array([constraint.active for constraint in graph.constraints], bool)
        problem.factors.push_back(graph.factors(on, odometry_weights=problem.odometry_weights, held=problem.held))
        values = _solved(problem, list(sources))
        graph.take(values)
        map_.graph.solution = graph.solution()
        map_.graph.revision += 1
        map_.save_graph()
        wishes = [source.take_solution(values) for source in sources.values()]
        if not any(wishes):
            return


@contextmanager
def _silenced_stdout() -> Iterator[None]:
    """GTSAM prints a line from C++ whenever a trial step puts a landmark behind a camera, with no switch for it."""
    with Path(os.devnull).open("wb") as nowhere:
        saved = os.dup(1)
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            os.dup2(saved, 1)
            os.close(saved)


def _gauss_newton(problem: FactorProblem) -> tuple[gtsam.Values, bool]:
    """The best values, and whether they have converged."""
    factors, values = problem.factors, problem.values
    with suppress(RuntimeError):  # A singular system needs damping.
        cost, ordering = factors.error(values), gtsam.Ordering.ColamdNonlinearFactorGraph(factors)
        for _ in range(_MOST_ITERATIONS):
            stepped = values.retract(factors.linearize(values).optimize(ordering))
            before, cost = cost, factors.error(stepped)
            if not cost <= before:
                break
            values = stepped
            if before - cost <= problem.relative_tolerance * before:
                return values, True
    return values, False


def _solved(problem: FactorProblem, names: list[str]) -> gtsam.Values:
    parameters = gtsam.LevenbergMarquardtParams()
    parameters.setMaxIterations(_MOST_ITERATIONS)
    parameters.setRelativeErrorTol(problem.relative_tolerance)
    try:
        with _silenced_stdout():
            values, is_done = _gauss_newton(problem) if problem.is_undamped else (problem.values, False)
            if is_done:
                return values
            return gtsam.LevenbergMarquardtOptimizer(problem.factors, values, parameters).optimize()
    except (RuntimeError, IndexError, ValueError) as error:
        cause = " ".join(str(error).split())[:120]
        raise CompslamError(f"the factors of {names} cannot be solved ({cause}); see maps.factor_sources") from error
