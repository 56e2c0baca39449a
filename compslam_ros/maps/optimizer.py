"""Decides which loops and absolute constraints to believe, and solves for the poses.

Stated uncertainties cannot be trusted to expose a false loop: public graphs overstate theirs a hundredfold. So a
source with many constraints is judged by its own typical residual.
"""

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.maps.constraints import MATCHED
from compslam_ros.maps.placement import place_missions
from compslam_ros.maps.pose_graph import PoseGraph
from compslam_ros.maps.store import Map

_GATE = 6.0
"""In standard deviations: a constraint that is further from holding is false."""
_MANY = 20
_FADES_AT_MEDIANS, _FALSE_AT_MEDIANS = 2.0, 30.0
_MIN_LIMIT = 1e-2
_MAX_ROUNDS = 12


def optimize(map_: Map) -> None:
    """Update and save the map's solution and the `active` flag of each constraint."""
    if map_.missions:
        graph = PoseGraph(map_)
        on = _select(graph) if graph.constraints else np.empty(0, bool)
        if not graph.constraints:
            graph.solve(on)
        for constraint, is_on in zip(graph.constraints, on, strict=True):
            constraint.active = bool(is_on)
        map_.graph.solution = graph.solution()
    map_.graph.revision += 1
    map_.save_graph()


def _select(graph: PoseGraph) -> Array:
    names = np.array([f"{type(each).__name__} {each.source}" for each in graph.constraints])
    matched = names == f"Relative {MATCHED}"
    crowds = [rows for name in np.unique(names[~matched]) if (rows := names == name).sum() >= _MANY]
    # What is left starts off, and has to prove that the odometry can bend to it.
    on = np.any([place_missions(graph), matched, *crowds], axis=0)
    _anneal(graph, on, matched, crowds)

    residuals = graph.residuals()
    gates = np.full(len(on), _GATE)
    for rows in crowds:
        gates[rows] = np.clip(_FALSE_AT_MEDIANS * np.median(residuals[rows]), _MIN_LIMIT, _GATE)
    on &= residuals < gates
    graph.solve(on)
    _readmit(graph, on, gates)
    return on


def _anneal(graph: PoseGraph, on: Array, matched: Array, crowds: list[Array]) -> None:
    """Solve again and again with falling limits: drift is bent out first, and then what still disagrees fades."""
    ceiling = graph.residuals()[matched].max(initial=0.0)
    previous = np.full(len(on), np.inf)
    for _ in range(_MAX_ROUNDS):
        residuals = graph.residuals()
        limits = np.where(matched, max(_GATE / 2, ceiling), _GATE / 2)
        for rows in crowds:
            limits[rows] = max(_FADES_AT_MEDIANS * np.median(residuals[rows]), _MIN_LIMIT)
        if ceiling <= _GATE / 2 and (limits > 0.9 * previous).all():
            return
        graph.solve(on, limits)
        previous, ceiling = limits, min(ceiling, graph.residuals()[matched].max(initial=0.0)) / 2


def _readmit(graph: PoseGraph, on: Array, gates: Array) -> None:
    """Switch on what the graph can bend to. Two that need it to bend may rule each other out, so these go singly."""
    for _ in range(_MAX_ROUNDS):
        off = np.flatnonzero(~on)
        strains = graph.strains(on, off) if len(off) else np.empty(0)
        fitting = strains < gates[off]
        if not fitting.any():
            return
        held = fitting & (graph.residuals()[off] < gates[off])
        on[off[held]] = True
        if (fitting & ~held).any():
            on[off[np.argmin(np.where(fitting & ~held, strains, np.inf))]] = True
        graph.solve(on)
