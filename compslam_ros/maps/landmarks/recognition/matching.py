"""Descriptor distances, matches and an approximate index, for bits and for floats alike."""

import cv2
import numpy as np

from compslam_ros.core.arrays import Array

_NEAR_SHARE = 0.55
"""Two views of one point differ by less than this share of what two unrelated descriptors do."""
_RATIO = 0.85
"""Lowe's test: the best landmark must be this much nearer than the next."""
_KD_TREES = 1  # FLANN's number for the algorithm.
_COMPONENTS, _SAMPLE = 32, 2000
"""The index compares this many principal components, learnt from about that many descriptors."""
_TREES, _LEAF_CHECKS = 1, 32


def distances(first: Array, second: Array) -> Array:
    """(n, m): Hamming, or squared Euclidean, which is the same for bits."""
    first, second = _numbers(first), _numbers(second)
    table = first @ (-2 * second.T)
    table += np.einsum("ij,ij->i", first, first)[:, None]
    table += np.einsum("ij,ij->i", second, second)
    return np.maximum(table, 0, out=table)


def near_distance(descriptors: Array) -> float:
    """The most that a match may differ, from the spread of one view's own descriptors."""
    return _NEAR_SHARE * float(np.median(distances(descriptors[:50], descriptors[-50:])))


def best_matches(table: Array, near: float) -> Array:
    """(k, 2): the row and the column of each distance that is small, distinct, and the least in both."""
    if not table.size:
        return np.empty((0, 2), int)
    rows, columns = np.arange(len(table)), table.argmin(axis=1)
    best = table[rows, columns]
    runner_up = np.partition(table, 1, axis=1)[:, 1] if table.shape[1] > 1 else np.inf
    is_match = (best < near) & (best < _RATIO * runner_up) & (table.argmin(axis=0)[columns] == rows)
    return np.c_[rows, columns][is_match]


class DescriptorIndex:
    """FLANN's randomised k-d trees over the descriptors' leading principal components. It needs no vocabulary."""

    def __init__(self, descriptors: Array) -> None:
        self._descriptors = descriptors
        sample = _numbers(descriptors[:: len(descriptors) // _SAMPLE + 1])
        sample = sample - sample.mean(axis=0)
        self._axes = np.linalg.eigh(sample.T @ sample)[1][:, -_COMPONENTS:]
        parts = np.array_split(descriptors, len(descriptors) // _SAMPLE + 1)
        self._reduced = np.concatenate([_numbers(part) @ self._axes for part in parts])
        cv2.setRNGSeed(1)
        self._index = cv2.flann.Index(self._reduced, {"algorithm": _KD_TREES, "trees": _TREES})

    def near(self, queries: Array, count: int) -> Array:
        """The rows of up to `count` neighbours of each query that are near enough to be matches."""
        numbers, count = _numbers(queries), min(count, len(self._descriptors))
        rows, _ = self._index.knnSearch(numbers @ self._axes, count, params={"checks": _LEAF_CHECKS})
        differences = _numbers(self._descriptors[rows]) - numbers[:, None]
        return rows[np.einsum("ijk,ijk->ij", differences, differences) < near_distance(queries)]


def _numbers(descriptors: Array) -> Array:
    return np.asarray(np.unpackbits(descriptors, axis=-1) if descriptors.dtype == np.uint8 else descriptors, np.float32)
