"""The layer source that tracks keypoints in each camera, and gives every keyframe a view of them."""

from collections import deque
from dataclasses import replace
from itertools import takewhile

import cv2
import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.camera_joint import T_base_at, joint_rate, move_together
from compslam_ros.core.depth_lookup import FURTHEST_NS, PAIRED_NS
from compslam_ros.core.geometry import interpolate, inverse, motion_matrix
from compslam_ros.core.keyframe import Keyframe, Layer
from compslam_ros.core.measurements import NS_PER_S, Cloud, DepthMap, Image, Measurement, PoseEstimate
from compslam_ros.core.rig import Camera, Rig
from compslam_ros.core.settings.maps import MapsSettings
from compslam_ros.maps.landmarks.extraction import ranging
from compslam_ros.maps.landmarks.extraction.descriptors import RunningPca, describe, upright_patches
from compslam_ros.maps.landmarks.extraction.tracker import Tracker, normalized
from compslam_ros.maps.landmarks.resources import resource_layers
from compslam_ros.maps.landmarks.view import View, layer_name

_MOST_PIXELS = 400_000
"""Larger images are halved until they fit."""
_SIGMA_PX = 0.5
_FEWEST_KEYPOINTS = 10
_MOST_WAITING_BYTES = 100 * 2**20
"""Of one camera's images, while the odometry starts and gives no pose yet."""
_STEREO_SYNC_NS = 2_000_000
_OLDEST_VIEW_NS = 400_000_000
_TRACKING_GAP_NS, _SPARING_GAP_NS = 90_000_000, 240_000_000
"""Images that follow sooner are skipped: each costs time, and adds drift to a track."""
_LEAST_KEYFRAME_GAP_NS = NS_PER_S // 4
_KEYFRAME_SURVIVORS, _KEYFRAME_FLOW_RAD = 0.7, 0.1
"""Without a LiDAR, a keyframe is due when only this share of the tracks is left, or half have moved this far."""


class CameraKeypoints:
    takes: tuple[type, ...] = (Image, DepthMap, PoseEstimate)

    def __init__(self, settings: MapsSettings, rig: Rig) -> None:
        self._has_lidar = rig.T_base_lidar is not None
        self._channels: list[_Channel] = []
        cameras = sorted(rig.cameras, key=lambda camera: camera.name not in rig.cameras_with_depth)
        # Beside a LiDAR, keypoints only have to let other robots find its places, which takes far fewer.
        is_sparing = self._has_lidar and not (settings.adjust_lidar_missions or settings.keep_images)
        while cameras and not (is_sparing and self._channels):
            camera = cameras.pop(0)
            partner = ranging.stereo_partner(camera, cameras)
            cameras = [other for other in cameras if other is not partner]
            has_depth = camera.name in rig.cameras_with_depth
            self._channels.append(_Channel(settings, camera, None if has_depth else partner, has_depth, is_sparing))
        self._poses: deque[PoseEstimate] = deque(maxlen=2)
        self._keyframe_ns = 0

    def add(self, measurement: Measurement | Cloud) -> None:
        if isinstance(measurement, Image | DepthMap):
            for channel in self._channels:
                channel.queue(measurement)
        elif isinstance(measurement, PoseEstimate):
            self._poses.append(measurement)
            for channel in self._channels:
                channel.advance(self._poses[0], measurement)

    def wants_keyframe(self, estimate: PoseEstimate) -> bool:
        if self._has_lidar or estimate.stamp_ns - self._keyframe_ns < _LEAST_KEYFRAME_GAP_NS:
            return False
        return any(channel.has_changed() for channel in self._channels)

    def layers(self, keyframe: Keyframe) -> dict[str, Layer]:
        self._keyframe_ns = keyframe.stamp_ns
        return {name: layer for channel in self._channels for name, layer in channel.layers(keyframe).items()}


class _Channel:
    """One camera, with its depth images or its stereo partner."""

    def __init__(
        self, settings: MapsSettings, camera: Camera, partner: Camera | None, has_depth: bool, is_sparing: bool
    ) -> None:
        self._settings, self._camera = settings, camera
        self._halvings = max(0, int(np.ceil(np.log(camera.width * camera.height / _MOST_PIXELS) / np.log(4))))
        self._partner = self._halved(partner) if partner else None
        self._has_depth = has_depth
        self._tracker = Tracker(self._halved(camera), settings.keypoints_per_image // (2 if is_sparing else 1))
        self._gap_ns = _SPARING_GAP_NS if is_sparing else _TRACKING_GAP_NS
        most = max(8, _MOST_WAITING_BYTES // (camera.width * camera.height * (5 if has_depth else 2)))
        self._images: deque[Image] = deque(maxlen=most)
        self._companions: deque[Image | DepthMap] = deque(maxlen=most)
        """Depth images, or the partner's images."""
        self._latest: tuple[Image, Image | DepthMap | None] | None = None
        self._up, self._T_depth_camera = np.zeros(3), np.eye(4)
        self._stored_ns = -1
        self._stored_tracks, self._stored_rays = self._tracker.tracks, self._tracker.rays
        self._pca = RunningPca(settings.descriptor_size)

    def queue(self, measurement: Image | DepthMap) -> None:
        if isinstance(measurement, Image) and measurement.camera == self._camera.name:
            self._images.append(measurement)
        elif measurement.camera == (self._partner or self._camera).name:
            self._companions.append(measurement)

    def advance(self, before: PoseEstimate, now: PoseEstimate) -> None:
        """Track the images up to a pose. The newest waits for the next pose if its companion has yet to come."""
        while self._images and self._images[0].stamp_ns <= now.stamp_ns:
            companion, is_final = self._companion(self._images[0].stamp_ns)
            if not is_final and (self._partner or self._has_depth) and len(self._images) == 1:
                return
            image = self._images.popleft()
            is_due = not self._latest or image.stamp_ns - self._latest[0].stamp_ns >= self._gap_ns
            if is_due and now.stamp_ns - image.stamp_ns < 2 * _OLDEST_VIEW_NS:
                self._track(image, companion, before, now)
        if not now.healthy:
            self._tracker.forget()  # The odometry may restart, and then no landmark fits the poses on both sides.

    def _track(self, image: Image, companion: Image | DepthMap | None, before: PoseEstimate, now: PoseEstimate) -> None:
        def T_world_camera(stamp_ns: int) -> Array:
            fraction = (stamp_ns - before.stamp_ns) / max(now.stamp_ns - before.stamp_ns, 1)
            T_world_base = interpolate(before.T_world_base, now.T_world_base, float(np.clip(fraction, -3, 4)))
            return T_world_base @ T_base_at(self._camera, image)

        T, self._T_depth_camera = T_world_camera(image.stamp_ns), np.eye(4)
        if companion and (earlier_s := (image.stamp_ns - companion.stamp_ns) / NS_PER_S):
            by_joint = motion_matrix(earlier_s * joint_rate(self._latest[0] if self._latest else None, image))
            self._T_depth_camera = by_joint @ inverse(T_world_camera(companion.stamp_ns)) @ T
        self._tracker.track(self._prepared(image), T[:3, :3], T[:3, 3])
        self._latest, self._up = (image, companion), T[2, :3]

    def has_changed(self) -> bool:
        tracker = self._tracker
        if len(self._stored_tracks) < _FEWEST_KEYPOINTS:
            return False
        rays = self._stored_rays[np.searchsorted(self._stored_tracks, tracker.tracks)]
        if len(rays) < _KEYFRAME_SURVIVORS * len(self._stored_tracks):
            return True
        return 2 * int(np.sum(np.linalg.norm(rays - tracker.rays, axis=1) > _KEYFRAME_FLOW_RAD)) > len(rays)

    def layers(self, keyframe: Keyframe) -> dict[str, Layer]:
        if self._latest is None:
            return {}
        (image, companion), tracker = self._latest, self._tracker
        if image.stamp_ns == self._stored_ns or keyframe.stamp_ns - image.stamp_ns > _OLDEST_VIEW_NS:
            self._stored_tracks = tracker.tracks[:0]
            return {}
        tracker.prepare_view(image.stamp_ns)
        self._stored_ns, self._stored_tracks, self._stored_rays = image.stamp_ns, tracker.tracks, tracker.rays
        camera, layers = replace(self._camera, T_base_camera=T_base_at(self._camera, image)), {}
        if self._settings.keep_images:
            depth = companion if isinstance(companion, DepthMap) else None
            is_paired = depth and abs(depth.stamp_ns - image.stamp_ns) <= PAIRED_NS
            layers = resource_layers(camera, image, depth if is_paired else None)
        if tracker.image is None or len(tracker.tracks) < _FEWEST_KEYPOINTS:
            return layers
        patches = upright_patches(tracker.camera, tracker.image, tracker.rays, self._up)
        ranges_m, range_noise = self._ranges(image, companion)
        tracker.set_ranges(ranges_m)
        for kind in self._settings.keypoints:
            descriptors = describe(kind, patches)
            keypoints = tracker.rays, ranges_m, tracker.tracks, descriptors
            noise = _SIGMA_PX / tracker.camera.fx, range_noise
            view = View(image.stamp_ns, camera.T_base_camera, *keypoints, *noise, True, self._pca.basis(descriptors))
            layers[layer_name(kind, self._camera.name)] = view.to_layer()
        return layers

    def _companion(self, stamp_ns: int) -> tuple[Image | DepthMap | None, bool]:
        """The nearest so far, and whether no nearer one is to be expected."""
        paired_ns, furthest_ns = (PAIRED_NS, FURTHEST_NS) if self._has_depth else (_STEREO_SYNC_NS,) * 2
        while self._companions and self._companions[0].stamp_ns < stamp_ns - furthest_ns:
            self._companions.popleft()
        near = takewhile(lambda each: each.stamp_ns <= stamp_ns + furthest_ns, self._companions)
        nearest = min(near, key=lambda each: abs(each.stamp_ns - stamp_ns), default=None)
        return nearest, bool(self._companions and self._companions[-1].stamp_ns >= stamp_ns - paired_ns)

    def _ranges(self, image: Image, companion: Image | DepthMap | None) -> tuple[Array, tuple[float, float]]:
        tracker = self._tracker
        if isinstance(companion, DepthMap):
            ranges_m = ranging.ranges_from_depth(self._camera, companion.metres, tracker.rays, self._T_depth_camera)
            return ranges_m, ranging.DEPTH_NOISE
        if companion and self._partner and move_together(self._camera, image, self._partner, companion):
            ranges_m = ranging.ranges_from_stereo(tracker, self._partner, self._prepared(companion))
            return ranges_m, ranging.stereo_noise(tracker.camera, self._partner)
        return np.zeros(len(tracker.rays)), ranging.DEPTH_NOISE

    def _prepared(self, image: Image) -> Array:
        pixels = image.pixels
        for _ in range(self._halvings):
            pixels = cv2.pyrDown(pixels)
        return normalized(pixels)

    def _halved(self, camera: Camera) -> Camera:
        factor = 2**self._halvings
        lens = {name: getattr(camera, name) / factor for name in ("fx", "fy", "cx", "cy")}
        return replace(camera, width=-(-camera.width // factor), height=-(-camera.height // factor), **lens)
