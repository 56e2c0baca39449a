"""A view: the keypoints of one type that one sensor saw at one time, and the keyframe layer that stores them."""

import re
from dataclasses import dataclass, replace

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.keyframe import KEYPOINTS_PREFIX, Layer
from compslam_ros.maps.poses import is_pose
from compslam_ros.maps.storage.archive import require


def layer_name(kind: str, sensor: str) -> str:
    """Only keypoints of one kind are matched with each other, whichever sensors saw them."""
    return f"{KEYPOINTS_PREFIX}{plain_name(kind)}/{plain_name(sensor)}"


def plain_name(name: str) -> str:
    """The same for a topic in a bag and live."""
    return re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")


def kind_of(layer: str) -> str:
    return layer.split("/")[1]


@dataclass(frozen=True)
class View:
    stamp_ns: int
    T_base_sensor: Array
    rays: Array
    """(n, 3) unit vectors in the sensor's frame."""
    ranges_m: Array
    """(n,) along each ray; 0 for a keypoint that was seen in 2D only."""
    tracks: Array
    """(n,) int64. Keypoints of one layer with the same number show the same landmark."""
    descriptors: Array
    """(n, size): uint8 holds bits, compared by Hamming distance; floats are compared by Euclidean distance."""
    sigma_rad: float
    """The standard deviation of a ray."""
    range_noise: tuple[float, float] = (0.01, 0.0)
    """(a, b): a range r has the standard deviation a r + b r^2."""
    is_camera: bool = True
    """A camera's rays lie around its z axis, and its lens may be refined."""
    basis: Array | None = None
    """(k + 1, size): a mean and k principal axes. If given, float descriptors are stored as k numbers each."""

    def __len__(self) -> int:
        return len(self.rays)

    def range_sigmas_m(self, ranges_m: Array) -> Array:
        return ranges_m * (self.range_noise[0] + self.range_noise[1] * ranges_m)

    def only(self, rows: Array) -> "View":
        names = "rays", "ranges_m", "tracks", "descriptors"
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def to_layer(self) -> Layer:
        descriptors = self.descriptors
        if self.basis is not None:
            descriptors = (descriptors - self.basis[0]) @ self.basis[1:].T
        layer = {
            "stamp_ns": np.array([self.stamp_ns], "<i8"),
            "T_base_sensor": self.T_base_sensor.astype("<f8"),
            "rays": self.rays.astype("<f4"),
            "ranges_m": self.ranges_m.astype("<f4"),
            "tracks": self.tracks.astype("<i8"),
            "descriptors": descriptors if descriptors.dtype == np.uint8 else descriptors.astype("<f2"),
            "noise": np.array([self.sigma_rad, *self.range_noise], "<f8"),
            "is_camera": np.array([self.is_camera]),
        }
        return layer if self.basis is None else layer | {"basis": self.basis.astype("<f2")}

    @classmethod
    def from_layer(cls, layer: Layer) -> "View":
        """Raises ValueError or KeyError if the layer is not laid out as `to_layer` does it."""
        (stamp_ns,), (sigma_rad, share, growth), (is_camera,) = layer["stamp_ns"], layer["noise"], layer["is_camera"]
        rays, ranges_m = layer["rays"].astype(float), layer["ranges_m"].astype(float)
        descriptors, basis, count = layer["descriptors"], layer.get("basis"), len(rays)
        require(rays.shape == (count, 3) and ranges_m.shape == layer["tracks"].shape == (count,), "bad keypoints")
        require(descriptors.ndim == 2 and len(descriptors) == count and descriptors.shape[1], "bad descriptors")
        require(np.allclose(np.linalg.norm(rays, axis=1), 1, atol=1e-3), "a ray is not of unit length")
        require(is_pose(layer["T_base_sensor"]) and sigma_rad > 0 and share > 0 <= growth, "a bad sensor")
        if descriptors.dtype != np.uint8:
            descriptors = descriptors.astype(np.float32)
        if basis is not None:
            basis = basis.astype(np.float32)
            descriptors = descriptors @ basis[1:] + basis[0]
        keypoints = rays / np.linalg.norm(rays, axis=1, keepdims=True), ranges_m, layer["tracks"], descriptors
        return cls(
            int(stamp_ns), layer["T_base_sensor"], *keypoints, sigma_rad, (share, growth), bool(is_camera), basis
        )
