"""The map: blocks of octrees whose nodes sum the moments of the points inside them.

A hash table finds a block, a block holds 5x5x5 octrees, and an octree holds 8x8x8 cells. Adding a point or finding a
cell takes a fixed number of steps, so a scan touches only the blocks that it sees, however large the map is.
"""

from typing import NamedTuple

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.geometry import point_at
from compslam_ros.core.jit import inlined, kernel

LEVELS = 4
"""Level 0 is a cell; each level above doubles the edge."""
_TREES = 5
"""Octrees along a block's edge, which makes CompSLAM's 10 m blocks at the default resolution."""
_CELLS_PER_BLOCK = _TREES << (LEVELS - 1)
_KEY_BITS = 21
"""For each axis, so that three indices fit in an int64."""
_KEY_OFFSET = 1 << (_KEY_BITS - 1)
_FREE = -1
_FULL_COUNT = 2000.0
"""A cell takes no more points than this, so that drift cannot move old surfaces and float32 sums stay accurate."""


class Index(NamedTuple):
    """The map as kernels see it. Node 0 is empty and stands for every node that does not exist."""

    block_keys: Array
    roots: Array
    children: Array
    moments: Array
    """Per node, about its centre: count, x, y, z, xx, xy, xz, yy, yz, zz."""
    resolution_m: float


class VoxelMap:
    def __init__(self, resolution_m: float) -> None:
        self.index = Index(*_empty_blocks(256), *_empty_nodes(1 << 15), resolution_m)
        self._block_count, self._node_count = 0, 1

    @property
    def is_empty(self) -> bool:
        return self._node_count == 1

    def clear(self) -> None:
        self.index.block_keys[:], self.index.roots[:] = _FREE, 0
        self.index.children[: self._node_count], self.index.moments[: self._node_count] = 0, 0
        self._block_count, self._node_count = 0, 1

    def insert(self, points: Array, T_map_points: Array) -> None:
        """`points` is (n, 3) float32."""
        while True:
            done, self._block_count, self._node_count = _insert(
                self.index, points, T_map_points, self._block_count, self._node_count
            )
            if done == len(points):
                return
            points = points[done:]
            self._grow()

    def points(self) -> Array:
        """The centroid of each cell."""
        return _centroids(self.index, self._node_count)

    def _grow(self) -> None:
        old = self.index
        if 2 * self._block_count >= len(old.block_keys):
            block_keys, roots = _empty_blocks(2 * len(old.block_keys))
            used = old.block_keys != _FREE
            roots[_enter(block_keys, old.block_keys[used])] = old.roots[used]
            self.index = old._replace(block_keys=block_keys, roots=roots)
        else:
            children, moments = _empty_nodes(2 * len(old.children))
            children[: len(old.children)], moments[: len(old.moments)] = old.children, old.moments
            self.index = old._replace(children=children, moments=moments)


def _empty_blocks(count: int) -> tuple[Array, Array]:
    return np.full(count, _FREE, np.int64), np.zeros((count, _TREES**3), np.int32)


def _empty_nodes(count: int) -> tuple[Array, Array]:
    return np.zeros((count, 8), np.int32), np.zeros((count, 10), np.float32)


@kernel
def grid_key(i: int, j: int, k: int) -> int:
    mask = (1 << _KEY_BITS) - 1
    return (
        ((i + _KEY_OFFSET) & mask) << 2 * _KEY_BITS | ((j + _KEY_OFFSET) & mask) << _KEY_BITS | (k + _KEY_OFFSET) & mask
    )


@kernel
def first_slot(key: int, table_size: int) -> int:
    """Fibonacci hashing into a table whose size is a power of two."""
    return ((key ^ key >> 31) * -0x61C8864680B583EB) >> 36 & (table_size - 1)


@inlined
def _probe(keys: Array, key: int) -> int:
    """The slot that holds the key, or the free one where it belongs."""
    slot = first_slot(key, len(keys))
    while keys[slot] != key and keys[slot] != _FREE:
        slot = (slot + 1) & (len(keys) - 1)
    return slot


@kernel
def _enter(table: Array, keys: Array) -> Array:
    """Puts the keys into the table, and gives their slots."""
    slots = np.empty(len(keys), np.int64)
    for n in range(len(keys)):
        slots[n] = _probe(table, keys[n])
        table[slots[n]] = keys[n]
    return slots


@kernel
def _tree_address(i: int, j: int, k: int) -> tuple[int, int]:
    """The key of the block, and the place in it, of the octree over a cell."""
    i, j, k = i >> (LEVELS - 1), j >> (LEVELS - 1), k >> (LEVELS - 1)
    a, b, c = i // _TREES, j // _TREES, k // _TREES
    return grid_key(a, b, c), ((i - a * _TREES) * _TREES + j - b * _TREES) * _TREES + k - c * _TREES


@kernel
def _octant(i: int, j: int, k: int, level: int) -> int:
    return (i >> level & 1) << 2 | (j >> level & 1) << 1 | k >> level & 1


@inlined
def find_corners(
    block_keys: Array, roots: Array, children: Array, i: int, j: int, k: int, level: int, nodes: Array
) -> None:
    """Fills `nodes` with the eight from grid position (i, j, k) of a level to (i + 1, j + 1, k + 1).

    They descend side by side, so that their memory loads overlap.
    """
    last_key, slot = _FREE, 0
    for corner in range(8):
        key, tree = _tree_address(i + (corner >> 2) << level, j + (corner >> 1 & 1) << level, k + (corner & 1) << level)
        if key != last_key:
            last_key, slot = key, _probe(block_keys, key)
        nodes[corner] = roots[np.uint32(slot), np.uint32(tree)]
    for below in range(LEVELS - 2 - level, -1, -1):
        for corner in range(8):
            octant = _octant(i + (corner >> 2), j + (corner >> 1 & 1), k + (corner & 1), below)
            nodes[corner] = children[nodes[corner], np.uint32(octant)]


@kernel
def _cells_of(points: Array, T: Array, resolution_m: float) -> tuple[Array, Array]:
    """A column for each point: its cell's grid position, and its place in the cell, from 0 to 1."""
    cells, offsets = np.empty((3, len(points)), np.int64), np.empty((3, len(points)), np.float32)
    coordinates = points.ravel()
    for axis in range(3):
        a, b, c, d = T[axis, 0], T[axis, 1], T[axis, 2], T[axis, 3]
        for n in range(len(points)):
            x, y, z = point_at(coordinates, n)
            place = (a * x + b * y + c * z + d) / resolution_m
            cells[axis, n], offsets[axis, n] = np.floor(place), place - np.floor(place)
    return cells, offsets


@kernel
def _insert(index: Index, points: Array, T: Array, block_count: int, node_count: int) -> tuple[int, int, int]:
    """Stops early when a table is full. Returns how many points went in, and the new counts."""
    block_keys, roots, children, moments, resolution_m = index
    cells, offsets = _cells_of(points, T, resolution_m)
    last_i = last_j = last_k = 1 << _KEY_BITS
    root, resolution = np.uint32(0), np.float32(resolution_m)
    for n in range(len(points)):
        if 2 * block_count >= len(block_keys) or node_count + LEVELS > len(children):
            return n, block_count, node_count
        i, j, k = cells[0, n], cells[1, n], cells[2, n]
        if (i ^ last_i | j ^ last_j | k ^ last_k) >> (LEVELS - 1):
            key, tree = _tree_address(i, j, k)
            slot = _probe(block_keys, key)
            if block_keys[slot] == _FREE:
                block_keys[slot] = key
                block_count += 1
            if roots[slot, tree] == 0:
                roots[slot, tree] = node_count
                node_count += 1
            last_i, last_j, last_k, root = i, j, k, np.uint32(roots[slot, tree])
        node = root
        for level in range(LEVELS - 1, -1, -1):
            if moments[node, 0] < _FULL_COUNT * (1 << 2 * level):
                inner, half = (1 << level) - 1, np.float32((1 << level) / 2)
                u, v, w = (
                    (offsets[0, n] + (np.float32(i & inner) - half)) * resolution,
                    (offsets[1, n] + (np.float32(j & inner) - half)) * resolution,
                    (offsets[2, n] + (np.float32(k & inner) - half)) * resolution,
                )
                for column, value in enumerate((np.float32(1), u, v, w, u * u, u * v, u * w, v * v, v * w, w * w)):
                    moments[node, column] += value
            if level:
                octant = _octant(i, j, k, level - 1)
                if children[node, octant] == 0:
                    children[node, octant] = node_count
                    node_count += 1
                node = np.uint32(children[node, octant])
    return len(points), block_count, node_count


@kernel
def _centroids(index: Index, node_count: int) -> Array:
    block_keys, roots, children, moments, resolution_m = index
    # A parent is older than its children, so one pass in order hands each node its place.
    places, levels = np.zeros((node_count, 3), np.int64), np.full(node_count, LEVELS - 1, np.int64)
    for slot in range(len(block_keys)):
        for tree in range(_TREES**3):
            for axis in range(3):
                block = (block_keys[slot] >> (2 - axis) * _KEY_BITS & (1 << _KEY_BITS) - 1) - _KEY_OFFSET
                places[roots[slot, tree], axis] = block * _TREES + tree // _TREES ** (2 - axis) % _TREES
    centroids, count = np.empty((node_count, 3)), 0
    for node in range(1, node_count):
        for octant in range(8):
            child = children[node, octant]
            levels[child] = levels[node] - 1
            for axis in range(3):
                places[child, axis] = 2 * places[node, axis] + (octant >> (2 - axis) & 1)
        if levels[node] == 0:
            for axis in range(3):
                centre = (places[node, axis] + 0.5) * resolution_m
                centroids[count, axis] = centre + moments[node, 1 + axis] / moments[node, 0]
            count += 1
    return centroids[:count]
