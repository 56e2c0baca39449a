"""Which motions a registration cannot see. docs/fallback.md derives the measure."""

from dataclasses import dataclass

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.jit import kernel
from compslam_ros.core.small_matrices import eigh3
from compslam_ros.lidar.matching.correspondences import NORMAL, POINT, SOURCE, VARIANCE

_PIPE_RATIO = 4
"""Patches lean around a pipe's curve and fake a hold on roll. So beside a weak translation, rotations need more."""
_FACING_COSINE = 0.5
_THICK_M = 0.05
"""A patch as thick as this may be a corner, whose normal is chance, so it counts for half."""


@dataclass(frozen=True, slots=True)
class Observability:
    """Motions are (translation, rotation vector) in the base frame."""

    shares: Array
    """For three translations and then three rotations, each ascending: how much of the motion shows, from 0 to 1."""
    axes: Array
    """6x6, orthonormal and block diagonal: the motion of each share, as a column."""
    weak: Array
    """Six flags."""

    @property
    def weak_translations(self) -> int:
        return self.weak[:3].tolist().count(True)

    @property
    def weak_rotations(self) -> int:
        return self.weak[3:].tolist().count(True)

    @property
    def is_complete(self) -> bool:
        return True not in self.weak.tolist()

    def weak_projection(self) -> Array:
        return (self.axes * self.weak) @ self.axes.T


BLIND = Observability(np.zeros(6), np.eye(6), np.ones(6, bool))
COMPLETE = Observability(np.ones(6), np.eye(6), np.zeros(6, bool))
LIDAR = "lidar"


def describe_fallback(seen: Observability, source: str) -> str:
    """Empty if there is none."""
    if seen.is_complete:
        return ""
    if seen.weak.all():
        return f"the LiDAR gives no pose, so {source} gives all six axes"
    counts = ((seen.weak_translations, "translation"), (seen.weak_rotations, "rotation"))
    weak = " and ".join(f"{count} {kind}{'s' * (count > 1)}" for count, kind in counts if count)
    return f"the LiDAR cannot observe {weak}, which {source} fills in"


def assess(
    matches: Array, grazing: Array, T_map_base: Array, threshold: float, vetoed_axes: Array | None
) -> Observability:
    """`grazing` flags points, and `vetoed_axes` those of the six base axes that someone else declares unobservable."""
    hessian, displacement = _unit_hessian(matches, grazing, T_map_base)
    if vetoed_axes is not None:
        hessian[vetoed_axes], hessian[:, vetoed_axes] = 0, 0
    shares, axes = np.empty(6), np.zeros((6, 6))
    shares[:3], axes[:3, :3] = eigh3(hessian[:3, :3])

    # A roll about a round tunnel's axis is a roll of the robot plus a sidestep, so let translation absorb what it can.
    coupling = hessian[3:, :3] @ axes[:3, :3]
    rotational = hessian[3:, 3:] - (coupling / np.maximum(shares[:3], threshold + 1e-9)) @ coupling.T
    spreads, spread_axes = eigh3(displacement)
    whiten = spread_axes / np.sqrt(np.maximum(spreads, 1e-9))
    shares[3:], whitened_axes = eigh3(whiten.T @ rotational @ whiten)
    weak = shares < threshold
    if weak[0]:
        weak[3:] = shares[3:] < _PIPE_RATIO * threshold
    axes[3:, 3:] = np.linalg.qr(whiten @ whitened_axes)[0] if weak[3] else np.eye(3)
    return Observability(shares, axes, weak)


@kernel
def _unit_hessian(matches: Array, grazing: Array, T: Array) -> tuple[Array, Array]:
    """The mean of J J^T over the matches, and the mean square of the points' displacement under a rotation."""
    hessian, displacement, J = np.zeros((6, 6)), np.zeros((3, 3)), np.empty(6)
    total = 1e-9
    for n in range(len(matches)):
        x, y, z = matches[n, POINT], matches[n, POINT + 1], matches[n, POINT + 2]
        for i in range(3):
            J[i] = T[0, i] * matches[n, NORMAL] + T[1, i] * matches[n, NORMAL + 1] + T[2, i] * matches[n, NORMAL + 2]
        # Down a corridor, rings and columns lie metres apart, and two of them span a plane that seems to block it.
        is_facing = (J[0] * x + J[1] * y + J[2] * z) ** 2 > _FACING_COSINE**2 * (x * x + y * y + z * z)
        if is_facing and grazing[int(matches[n, SOURCE])]:
            continue
        weight = 1 / (1 + matches[n, VARIANCE] / _THICK_M**2)
        total += weight
        J[3], J[4], J[5] = y * J[2] - z * J[1], z * J[0] - x * J[2], x * J[1] - y * J[0]
        for i in range(6):
            for j in range(6):
                hessian[i, j] += weight * J[i] * J[j]
        lever = (x, y, z)
        for i in range(3):
            displacement[i, i] += weight * (x * x + y * y + z * z)
            for j in range(3):
                displacement[i, j] -= weight * lever[i] * lever[j]
    return hessian / total, displacement / total
