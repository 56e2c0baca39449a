"""The shape of the map around a place: the mean and the scatter of its points, and how they curve."""

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.eigen3 import Symmetric, Vector, advanced, dot, eigenvalues
from compslam_ros.core.jit import inlined, kernel
from compslam_ros.lidar.matching.voxel_map import Index, find_corners


@kernel
def fit_patches(index: Index, places: Array, chosen: Array, level: int) -> tuple[Array, Array]:
    """For each chosen place, a row of its eight nodes, and a column for `patch_at`.

    Neither loop branches on its results, so the processor works on several places at once.
    """
    block_keys, roots, children, moments, resolution_m = index
    nodes, P, edge = np.empty((len(chosen), 8), np.uint32), np.empty((13, len(chosen))), resolution_m * (1 << level)
    for k in range(len(chosen)):
        at = (places[chosen[k], 0], places[chosen[k], 1], places[chosen[k], 2])
        P[0, k], mean, scatter = _neighbourhood(block_keys, roots, children, moments, at, level, edge, nodes[k])
        P[1, k], P[2, k], P[3, k] = mean
        P[4, k], P[5, k], P[6, k], P[7, k], P[8, k], P[9, k] = scatter
    for k in range(len(chosen)):
        P[10, k], P[11, k], P[12, k] = eigenvalues((P[4, k], P[5, k], P[6, k], P[7, k], P[8, k], P[9, k]))
    return nodes, P


@inlined
def patch_at(P: Array, k: int) -> tuple[float, Vector, Symmetric, Vector]:
    """The number of its points, their mean, their covariance, and its eigenvalues."""
    scatter = P[4, k], P[5, k], P[6, k], P[7, k], P[8, k], P[9, k]
    return P[0, k], (P[1, k], P[2, k], P[3, k]), scatter, (P[10, k], P[11, k], P[12, k])


@inlined
def sag(
    moments: Array, nodes: Array, patch: int, at: Vector, edge: float, mean: Vector, normal: Vector, spread: float
) -> float:
    """How far along the normal a curved surface lies from its fitted plane, at a place.

    The plane is a chord, so under an arched roof it would push every scan down. Within each node, the surface's slope
    against the plane is the curvature times the node's distance from the mean; least squares give the curvature.
    """
    gx, gy, gz = at[0] / edge - 0.5, at[1] / edge - 0.5, at[2] / edge - 0.5
    i, j, k = np.floor(gx), np.floor(gy), np.floor(gz)
    slopes, spans = 0.0, 1e-12
    for corner in range(8):
        m = nodes[patch, corner]
        if moments[m, 0] < 2:
            continue
        a, b, c = i + (corner >> 2), j + (corner >> 1 & 1), k + (corner & 1)
        weight = (1 - abs(a - gx)) * (1 - abs(b - gy)) * (1 - abs(c - gz))
        share = 1 / np.float64(moments[m, 0])
        sums = (np.float64(moments[m, 1]), np.float64(moments[m, 2]), np.float64(moments[m, 3]))
        away = advanced(
            ((a + 0.5) * edge - mean[0], (b + 0.5) * edge - mean[1], (c + 0.5) * edge - mean[2]), sums, share
        )
        u, v, w = away = advanced(away, normal, -dot(away, normal))
        raw = (
            moments[m, 4] * u + moments[m, 5] * v + moments[m, 6] * w,
            moments[m, 5] * u + moments[m, 7] * v + moments[m, 8] * w,
            moments[m, 6] * u + moments[m, 8] * v + moments[m, 9] * w,
        )
        scattered = advanced(raw, sums, -share * dot(sums, away))
        slopes, spans = slopes + weight * dot(normal, scattered), spans + weight * dot(away, scattered)
    offset = advanced(at, mean, -1.0)
    return slopes / spans / 2 * (dot(offset, offset) - dot(offset, normal) ** 2 - spread)


@inlined
def _neighbourhood(
    block_keys: Array, roots: Array, children: Array, moments: Array, at: Vector, level: int, edge: float, nodes: Array
) -> tuple[float, Vector, Symmetric]:
    """The number of points in the eight nodes around a place, their mean, and their covariance.

    Trilinear weights centre the patch on the place, so that the fit to a curved wall does not depend on the grid.
    """
    gx, gy, gz = at[0] / edge - 0.5, at[1] / edge - 0.5, at[2] / edge - 0.5
    i, j, k = int(np.floor(gx)), int(np.floor(gy)), int(np.floor(gz))
    support = total = x = y = z = xx = xy = xz = yy = yz = zz = 0.0
    find_corners(block_keys, roots, children, i, j, k, level, nodes)
    for corner in range(8):
        a, b, c = i + (corner >> 2), j + (corner >> 1 & 1), k + (corner & 1)
        node = nodes[corner]
        weight = (1 - abs(a - gx)) * (1 - abs(b - gy)) * (1 - abs(c - gz))
        u, v, w = (a - gx) * edge, (b - gy) * edge, (c - gz) * edge
        count, su, sv, sw = moments[node, 0], moments[node, 1], moments[node, 2], moments[node, 3]
        mu, mv, mw = su + count * u, sv + count * v, sw + count * w
        support += count
        total += weight * count
        x, y, z = x + weight * mu, y + weight * mv, z + weight * mw
        xx += weight * (moments[node, 4] + u * mu + su * u)
        xy += weight * (moments[node, 5] + u * mv + su * v)
        xz += weight * (moments[node, 6] + u * mw + su * w)
        yy += weight * (moments[node, 7] + v * mv + sv * v)
        yz += weight * (moments[node, 8] + v * mw + sv * w)
        zz += weight * (moments[node, 9] + w * mw + sw * w)
    s = 1 / max(total, 1e-12)
    x, y, z = s * x, s * y, s * z
    scatter = s * xx - x * x, s * xy - x * y, s * xz - x * z, s * yy - y * y, s * yz - y * z, s * zz - z * z
    return support, (at[0] + x, at[1] + y, at[2] + z), scatter
