"""Finds the returns that lie on no surface: dust, and mixed returns at edges. It needs no rings or order of points."""

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.jit import inlined, kernel
from compslam_ros.lidar.scans.range_image import BINS, COLUMNS, ROWS_TO_NEXT_RING, range_image

THICK_DUST_SHARE = 0.06
"""Of a scan's returns. Lone returns in clear air, from leaves or wire mesh, stay below it."""
_DUST_RANGE_M = 4.0
"""Thin dust reflects too little to give a return from farther away."""
_THICK_DUST_RANGE_M = 15.0
"""Thick dust or smoke lets few rays travel farther than this."""
_DUST_SHORTFALL, _THICK_DUST_SHORTFALL = 0.8, 0.94
"""Of a bin's farthest range: what one surface spans across a bin at 80 and at 55 degrees of incidence."""
_RANGE_SLACK_M = 0.05
"""Two returns from one surface differ by up to this, with a range noise of 1 to 2 cm."""
_LEAST_EDGE_M = 0.3
"""Surfaces closer together than this mix into a return that is near enough to both."""
_SIDE_SHARE = 0.15
"""Of an edge's depth. A return this close to its near or far side belongs to that side."""
_RETURNS_PER_MIXED = 5
"""An edge mixes one return of a bin's several. On a slanted surface, most lie between the nearest and the farthest."""


@kernel
def solid_returns(points: Array, min_range_m: float, max_range_m: float, thick_share: float) -> tuple[Array, float]:
    """Which returns are in range and on a surface, and the share that is dust.

    Neighbouring rays pass a speck of dust and hit what is behind it, so dust is well short of the farthest return in
    its angular bin. So is a thin pole, but a pole continues in the next ring. In thick dust that happens by chance
    too; there, even the farthest return needs a second one near it, since the other rays may have hit nothing.
    """
    ranges, bins, nearest, farthest = range_image(points)
    keep, dust = np.empty(len(points), np.bool_), 0
    at_edges, edge_count = np.empty(len(points), np.uint32), 0
    for n in range(len(points)):
        keep[n] = (ranges[n] >= min_range_m) & (ranges[n] <= max_range_m)
        if farthest[bins[n]] - nearest[bins[n]] < _LEAST_EDGE_M:
            continue
        at_edges[edge_count], edge_count = n, edge_count + 1
        is_short = ranges[n] < min(_DUST_SHORTFALL * farthest[bins[n]] - _RANGE_SLACK_M, _DUST_RANGE_M)
        if keep[n] and is_short and not _continues(nearest, np.int64(bins[n]), ranges[n]):
            keep[n], dust = False, dust + 1
    dust_share = dust / max(len(points), 1)
    if dust_share > thick_share:
        _drop_thick_dust(keep, ranges, bins, farthest)
    else:
        _drop_mixed(keep, ranges, bins, at_edges[:edge_count], nearest, farthest)
    return keep, dust_share


@inlined
def _continues(nearest: Array, cell: np.int64, range_m: float) -> bool:
    """Whether the next ring above or below has its nearest return at this range."""
    continues = False
    for step in (-COLUMNS, COLUMNS):
        for rows in range(1, ROWS_TO_NEXT_RING + 1):
            other = cell + rows * step
            if 0 <= other < BINS and nearest[other] < np.inf:
                continues |= abs(nearest[other] - range_m) < _RANGE_SLACK_M
                break
    return continues


@kernel
def _drop_thick_dust(keep: Array, ranges: Array, bins: Array, farthest: Array) -> None:
    at_back = np.zeros(BINS, np.int32)
    for n in range(len(ranges)):
        is_short = ranges[n] < _THICK_DUST_SHORTFALL * farthest[bins[n]] - _RANGE_SLACK_M
        at_back[bins[n]] += not is_short
        keep[n] &= not (is_short and ranges[n] < _THICK_DUST_RANGE_M)
    for n in range(len(ranges)):
        keep[n] &= at_back[bins[n]] > 1 or ranges[n] >= _THICK_DUST_RANGE_M


@kernel
def _drop_mixed(keep: Array, ranges: Array, bins: Array, at_edges: Array, nearest: Array, farthest: Array) -> None:
    """A beam that straddles an edge reports a range between the two surfaces."""
    balance, is_between = np.zeros(BINS, np.int32), np.empty(len(at_edges), np.bool_)
    for k, n in enumerate(at_edges):
        near_m, far_m = nearest[bins[n]], farthest[bins[n]]
        margin_m = _SIDE_SHARE * (far_m - near_m) + _RANGE_SLACK_M
        is_between[k] = (near_m + margin_m < ranges[n]) & (ranges[n] < far_m - margin_m)
        balance[bins[n]] += 1 - _RETURNS_PER_MIXED * is_between[k]
    for k, n in enumerate(at_edges):
        keep[n] &= not (is_between[k] and balance[bins[n]] >= 0)
