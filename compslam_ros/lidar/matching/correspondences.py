"""Point-to-plane and point-to-line correspondences, from the shape of the map around each point of a scan."""

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.eigen3 import Vector, advanced, cross, dot, eigenvector, unit
from compslam_ros.core.jit import inlined, kernel
from compslam_ros.lidar.matching.patches import fit_patches, patch_at, sag
from compslam_ros.lidar.matching.voxel_map import LEVELS, Index

POINT, NORMAL, OFFSET, VARIANCE, SOURCE = 0, 3, 6, 7, 8
"""A correspondence's columns: a point in the base frame, its plane `normal . x = offset` in the map, its index."""

_FEWEST_POINTS = 5
"""To fit a plane or a line to, as in LOAM."""
_FLATNESS, _SLENDERNESS = 0.2, 0.15
"""The most that a plane's smallest variance may be of its middle one, and a line's middle of its largest."""
_LEAST_SPREAD = 0.15
"""A feature's least standard deviation, in node edges. A single ring with its range noise is narrower."""
_GRAZING_COSINE = 0.05
"""A plane within 3 degrees of the ray is rejected: the points of one curved ring lie in such a plane."""
_RANGE_NOISE_M = 0.02
"""Along the ray: a return's noise and its beam's offset. Data sheets state 3 cm as a bound."""
_DESKEW_NOISE_M = 0.01
"""In any direction: from deskewing, and from thinning to centroids."""
_BEAM_DIVERGENCE = 0.003
"""In radians, as most data sheets state. An echo comes from anywhere in the beam's footprint, mostly its near side."""
_SLANT_ERROR = 0.002
"""In radians, times the tangent of incidence. Slanted returns all fall short, so a scan's do not average out."""
_ROUGHNESS_WEIGHT = 3.0
"""Times a feature's variance across itself. Over 1, since neighbouring points share the error of a curved patch.
It grows for a patch thicker than range noise: that spans an edge or a corner, so its normal is wrong as well."""
_LARGEST_SAG = 1.5
"""Of a patch's thickness. A paraboloid's vertex lies about one standard deviation from its mean."""


@kernel
def match_features(index: Index, points: Array, T_map_base: Array, finest_level: int, spin_axis: Array) -> Array:
    """A row for each point on a plane, at the finest level that shows one; failing that, two rows if on a line."""
    T, moments = T_map_base, index.moments
    spin = _rotate(T, (spin_axis[0], spin_axis[1], spin_axis[2]))
    matches, row_counts = np.empty((2 * len(points), 9)), np.zeros(len(points), np.int64)
    places, unmatched, count = np.empty((len(points), 3)), np.empty(len(points), np.int64), len(points)
    for n in range(len(points)):
        x, y, z = _rotate(T, (points[n, 0], points[n, 1], points[n, 2]))
        places[n, 0], places[n, 1], places[n, 2], unmatched[n] = x + T[0, 3], y + T[1, 3], z + T[2, 3], n
    for level in range(finest_level, LEVELS):
        edge = index.resolution_m * (1 << level)
        nodes, patches = fit_patches(index, places, unmatched[:count], level)
        count = 0
        for k in range(len(nodes)):
            n = unmatched[k]
            at = (places[n, 0], places[n, 1], places[n, 2])
            turned = (at[0] - T[0, 3], at[1] - T[1, 3], at[2] - T[2, 3])
            support, centre, scatter, (thin, middle, wide) = patch_at(patches, k)
            ray = unit(turned)
            normals, rows, thickness = (ray, ray), 0, 0.0
            if support >= _FEWEST_POINTS and thin < _FLATNESS * middle and middle > (_LEAST_SPREAD * edge) ** 2:
                normal = eigenvector(scatter, thin)
                if abs(dot(normal, ray)) > _GRAZING_COSINE:
                    sag_m = sag(moments, nodes, k, at, edge, centre, normal, middle + wide)
                    limit_m = _LARGEST_SAG * np.sqrt(thin)
                    centre = advanced(centre, normal, min(max(sag_m, -limit_m), limit_m))
                    normals, rows, thickness = (normal, normal), 1, thin
            is_slender = middle < _SLENDERNESS * wide and wide > (_LEAST_SPREAD * edge) ** 2
            if rows == 0 and row_counts[n] == 0 and support >= _FEWEST_POINTS and is_slender:
                along = eigenvector(scatter, wide)
                if _crosses_rings(along, ray, spin):
                    side = unit(cross(along, ray))
                    normals, rows, thickness = (side, cross(along, side)), 2, middle
            for side_index in range(rows):
                row, normal, row_counts[n] = 2 * n + side_index, normals[side_index], rows
                for axis in range(3):
                    matches[row, POINT + axis], matches[row, NORMAL + axis] = points[n, axis], normal[axis]
                matches[row, OFFSET], matches[row, SOURCE] = dot(normal, centre), n
                noise = _point_variance(dot(turned, turned), dot(normal, ray))
                matches[row, VARIANCE] = noise + _ROUGHNESS_WEIGHT * thickness * (1 + thickness / _RANGE_NOISE_M**2)
            if rows != 1:
                unmatched[count], count = n, count + 1
    return _packed(matches, row_counts)


@kernel
def _packed(matches: Array, row_counts: Array) -> Array:
    """The rows that are filled, of the two that each point has."""
    count = 0
    for n in range(len(row_counts)):
        for row in range(2 * n, 2 * n + row_counts[n]):
            for column in range(9):
                matches[count, column] = matches[row, column]
            count += 1
    return matches[:count]


@kernel
def discount_slanted(matches: Array, T_map_base: Array) -> None:
    """Adds the bias of grazing returns to the variances. This gives up some precision of one pose for less drift."""
    for n in range(len(matches)):
        ray = _rotate(T_map_base, (matches[n, POINT], matches[n, POINT + 1], matches[n, POINT + 2]))
        cosine = dot(unit(ray), (matches[n, NORMAL], matches[n, NORMAL + 1], matches[n, NORMAL + 2]))
        cos2 = max(cosine**2, _GRAZING_COSINE**2)
        matches[n, VARIANCE] += _SLANT_ERROR**2 * dot(ray, ray) * (1 - cos2) ** 2 / cos2


@inlined
def _point_variance(squared_range: float, incidence_cosine: float) -> float:
    """Of a point's distance from its surface, from the errors along its ray and across it."""
    along, across = _RANGE_NOISE_M**2, _BEAM_DIVERGENCE**2 * squared_range
    return _DESKEW_NOISE_M**2 + along * incidence_cosine**2 + across * (1 - incidence_cosine**2)


@kernel
def _crosses_rings(along: Vector, ray: Vector, spin: Vector) -> bool:
    """A line within 60 degrees of the scan direction or of the ray may be just one ring's points on a wall."""
    return abs(dot(along, unit(cross(spin, ray)))) < 0.5 and abs(dot(along, ray)) < 0.5


@inlined
def _rotate(T: Array, v: Vector) -> Vector:
    return (
        T[0, 0] * v[0] + T[0, 1] * v[1] + T[0, 2] * v[2],
        T[1, 0] * v[0] + T[1, 1] * v[1] + T[1, 2] * v[2],
        T[2, 0] * v[0] + T[2, 1] * v[1] + T[2, 2] * v[2],
    )
