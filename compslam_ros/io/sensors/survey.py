"""Works out from the first messages which sensors serve, where they sit, and what their units and clocks are."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from compslam_ros.core.errors import CompslamError
from compslam_ros.core.measurements import NS_PER_S, VTIO
from compslam_ros.core.rig import Camera, Imu, Rig
from compslam_ros.core.settings import InputSettings
from compslam_ros.io import entries
from compslam_ros.io.imus.choice import ImuChoice
from compslam_ros.io.imus.stream import ImuStream
from compslam_ros.io.lidars.choice import first_resolution_m, rank_lidars
from compslam_ros.io.lidars.stream import LidarStream, interpret_lidar
from compslam_ros.io.messages import wire
from compslam_ros.io.messages.poses import child_frame, read_pose
from compslam_ros.io.sensors.clocks import Timing, clock_offsets_ns, seconds
from compslam_ros.io.sensors.decoder import Decoder
from compslam_ros.io.sensors.depth_alignment import DepthAlignment, nearest_camera
from compslam_ros.io.sensors.first_messages import FirstMessages
from compslam_ros.io.sensors.frames import FrameTree
from compslam_ros.io.sensors.interpretation import Interpretation
from compslam_ros.io.sensors.mounts import Mount, Mounts
from compslam_ros.io.sensors.topics import CameraTopics, Topics

Result = TypeVar("Result")


class Survey(FirstMessages):
    """Add messages of `topics.surveyed` until nothing is `missing()`, then take the `decoder()`."""

    _unclaimed: Interpretation | None = None
    """What `missing` has just worked out. For a dense LiDAR that takes 40 ms, while a live robot's data queues up."""

    def add(self, topic: str, message: Any, arrival_ns: int) -> None:
        self._unclaimed = None
        super().add(topic, message, arrival_ns)

    def missing(self) -> list[str]:
        """In words, what is worth waiting for: messages, or a transform."""
        if unheard := self.unheard():
            return [f"{name}: {self.error(name)}" if self.error(name) else f"messages on {name}" for name in unheard]
        try:
            reasoning = _Reasoning(self, self.settings, ())
            self._unclaimed = reasoning.interpretation()
        except CompslamError as error:
            return [str(error)]
        return reasoning.gaps

    def can_start(self) -> bool:
        """Whether a LiDAR and the IMU, where there are any, have sent enough to tell their times and units."""
        topics = self.topics
        has_lidar = not topics.lidars or any(map(self.has_heard_enough, topics.lidars))
        return has_lidar and (not topics.imu or self.has_heard_enough(topics.imu))

    def interpretation(self, settings: InputSettings | None = None, left_out: Collection[str] = ()) -> Interpretation:
        """Sensors that the settings do not name are left out, with a warning, if they cannot be used."""
        unclaimed, self._unclaimed = self._unclaimed, None
        if unclaimed and not left_out and settings in (None, self.settings):
            return unclaimed
        return _Reasoning(self, settings or self.settings, left_out).interpretation()

    def decoder(self) -> Decoder:
        return Decoder(self.interpretation())


class _Reasoning:
    """One attempt to make sense of what a survey has seen so far."""

    def __init__(self, survey: Survey, settings: InputSettings, left_out: Collection[str]) -> None:
        self._survey, self._settings, self._left_out = survey, settings, left_out
        self._topics = replace(
            survey.topics,
            priors=tuple(prior for prior in survey.topics.priors if prior not in left_out),
            cameras=tuple(camera for camera in survey.topics.cameras if camera.image not in left_out),
        )
        self._warnings = list(survey.topics.warnings)
        self.gaps: list[str] = []

    def interpretation(self) -> Interpretation:
        survey, topics, settings = self._survey, self._topics, self._settings
        frames = survey.frames()
        mounts = Mounts(self._tree(), frames, self._main_topic(), settings)
        lidars = self._lidars(mounts)
        choice = ImuChoice(survey, mounts, settings)
        main_imu = mounts.imu(choice.main())
        vtio_imu, cameras = self._cameras(mounts, choice, main_imu)
        names = dict.fromkeys(imu.name for imu in (main_imu, vtio_imu) if imu)
        imus = {name: choice.interpret(name, is_main=bool(main_imu and name == main_imu.name)) for name in names}
        choice.note_unused(list(imus.values()))
        depths = self._depths(mounts, cameras)
        T_child_base = {
            prior: T
            for prior in topics.priors
            if (T := self._optional(bool(settings.priors), prior, partial(mounts.T_child_base, prior))) is not None
        }
        lidar_topics = list(dict.fromkeys(lidar.topic for lidar in lidars))
        used = replace(
            topics,
            lidar=next(iter(lidar_topics), None),
            other_lidars=tuple(lidar_topics[1:]),
            imu=main_imu.name if main_imu else None,
            vtio_imu=vtio_imu.name if vtio_imu else None,
            other_imus=tuple(imu.accel_topic for imu in imus.values() if imu.accel_topic),
            cameras=tuple(camera for camera in topics.cameras if any(c.name == camera.image for c in cameras)),
            priors=tuple(T_child_base),
            depths=tuple(depth for depth in topics.depths if any(d.sensor.name == depth.image for d in depths)),
            joints=self._joint_topics([*(lidar.mount for lidar in lidars), *mounts.camera_mounts.values()]),
        )
        T_base_lidar = lidars[0].mount.T_base_sensor if lidars else None
        rig = Rig(T_base_lidar, main_imu, vtio_imu, cameras, self._prior_order(used))
        rig = replace(rig, finer_resolution_m=first_resolution_m(lidars))
        timings = self._timings(used, lidars, list(imus.values()))
        return Interpretation(
            topics=used,
            rig=replace(
                rig,
                cameras_with_depth=tuple(depth.camera.name for depth in depths),
                has_detections=bool(used.detections),
                has_keypoints=bool(used.keypoints),
            ),
            base_frame=mounts.base,
            frames=frames,
            lidars=lidars,
            body_boxes=entries.body_boxes(settings),
            imus=imus,
            camera_mounts=mounts.camera_mounts,
            depths=depths,
            T_child_base=T_child_base,
            timings=timings,
            offsets_ns=self._offsets_ns(used, timings, depths),
            max_step_back_ns=round(settings.max_step_back_s * NS_PER_S),
            warnings=list(dict.fromkeys(self._warnings + choice.warnings + mounts.warnings)),
        )

    def _main_topic(self) -> str:
        topics = self._topics
        names = topics.lidars or [topics.vtio_imu or topics.imu or next((c.image for c in topics.cameras), "")]
        if not names[0]:
            raise CompslamError("there is no LiDAR, IMU or camera. Name their topics in the `input` settings.")
        main = next(filter(self._survey.has_heard, names), names[0])
        self._survey.samples(main)
        return main

    def _tree(self) -> FrameTree:
        """Clouds in an odometry's frame are linked to the robot by that odometry, if /tf does not do it."""
        survey, tree = self._survey, self._survey.tree
        cloud_frames = {frame for name, frame in survey.frames().items() if name in self._topics.lidars}
        for prior in filter(survey.has_heard, survey.topics.priors):
            pose = survey.samples(prior)[0][0]
            if wire.frame_of(pose) in cloud_frames - tree.frames and child_frame(pose):
                tree = tree.with_link(wire.frame_of(pose), child_frame(pose), read_pose(pose), "odometry")
        return tree

    def _joint_topics(self, mounts: list[Mount]) -> tuple[str, ...]:
        origins = {link.origin for mount in mounts for link, _ in mount.chain}
        odometry = [prior for prior in self._survey.topics.priors if self._topics.types.get(prior) == wire.ODOMETRY]
        return (*(self._topics.tf if "tf" in origins else ()), *(odometry if "odometry" in origins else ()))

    def _lidars(self, mounts: Mounts) -> tuple[LidarStream, ...]:
        survey, settings = self._survey, self._settings
        names = {n: topic for topic in self._topics.lidars for n in survey.lidars_on(topic) if n not in self._left_out}

        def build(name: str) -> LidarStream:
            return interpret_lidar(name, names[name], survey.samples(name), mounts, settings)

        built = [self._optional(len(names) == 1, name, partial(build, name)) for name in names]
        if names and not any(built):
            raise CompslamError(self.gaps[0])
        lidars, warnings = rank_lidars(list(filter(None, built)), survey, settings)
        self._warnings += warnings
        return lidars

    def _optional(self, is_required: bool, name: str, build: Callable[[], Result]) -> Result | None:
        try:
            self._survey.samples(name)
            return build()
        except CompslamError as error:
            if is_required:
                raise
            self.gaps.append(str(error))
            self._warnings.append(f"{name} is not used: {str(error).removeprefix(f'{name}: ')}")
            return None

    def _cameras(
        self, mounts: Mounts, choice: ImuChoice, main_imu: Imu | None
    ) -> tuple[Imu | None, tuple[Camera, ...]]:
        survey, topics = self._survey, self._topics
        vtio_imu, own = main_imu, topics.vtio_imu
        if own and own != topics.imu:
            # Kalibr's poses are from the cameras' own IMU, so no other can stand in for it.
            is_required = bool(self._settings.vtio_imu_topic or self._settings.kalibr_files)
            vtio_imu = self._optional(is_required, own, lambda: mounts.imu(choice.halves(own)[0])) or main_imu

        def build(index: int) -> Camera:
            camera = topics.cameras[index]
            if vtio_imu is None and not topics.depths and len(topics.cameras) == 1:
                raise CompslamError("a camera needs an IMU, depth images or a second camera, to give it scale.")
            infos = [info for info, _ in survey.samples(camera.info)] if camera.info else []
            return mounts.camera(camera, survey.samples(camera.image)[0][0], infos, vtio_imu)

        is_required = bool(self._settings.camera_topics) or (topics.lidar is None and len(topics.cameras) == 1)
        built = [self._optional(is_required, c.image, partial(build, k)) for k, c in enumerate(topics.cameras)]
        cameras = tuple(camera for camera in built if camera)
        return vtio_imu if cameras else main_imu, cameras

    def _depths(self, mounts: Mounts, cameras: tuple[Camera, ...]) -> tuple[DepthAlignment, ...]:
        survey, free = self._survey, list(cameras)

        def build(depth: CameraTopics) -> DepthAlignment:
            infos = [info for info, _ in survey.samples(depth.info)] if depth.info else []
            sensor = mounts.depth_sensor(depth.image, survey.samples(depth.image)[0][0], infos, cameras)
            camera = nearest_camera(sensor, free)
            free[:] = [other for other in free if other is not camera]
            return DepthAlignment(sensor, camera)

        # What the driver has aligned with its camera already goes first.
        depths = sorted(self._topics.depths, key=lambda d: "aligned" not in d.image and "registered" not in d.image)
        built = [self._optional(bool(self._settings.depth_topics), d.image, partial(build, d)) for d in depths if free]
        return tuple(depth for depth in built if depth)

    def _prior_order(self, used: Topics) -> tuple[str, ...]:
        order = list(used.priors)
        listed = self._settings.priors
        if used.cameras and (not listed or VTIO in listed):
            before = [entry for entry in listed[: listed.index(VTIO)] if entry != "none"] if listed else []
            order.insert(len(before), VTIO)
        return tuple(order)

    def _timings(self, used: Topics, lidars: tuple[LidarStream, ...], imus: list[ImuStream]) -> dict[str, Timing]:
        survey, timings = self._survey, {}
        for lidar in lidars:
            cloud = survey.samples(lidar.name)[0][0]
            timings[lidar.name] = survey.timing(lidar.name, lidar.scan(cloud).stamp_ns - wire.stamp_ns(cloud))
        for imu in imus:
            timing = survey.timing(imu.name)
            timings[imu.name] = replace(timing, period_ns=round(imu.bursts.period_ns)) if imu.bursts else timing
        others = [*(camera.image for camera in (*used.cameras, *used.depths)), *used.priors]
        return timings | {name: survey.timing(name) for name in others}

    def _offsets_ns(
        self, used: Topics, timings: dict[str, Timing], depths: tuple[DepthAlignment, ...]
    ) -> dict[str, int]:
        given_ns = entries.time_offsets_ns(self._settings)
        for name in given_ns:
            if name.partition("[")[0] not in self._topics.types and not name.startswith("tf:"):
                self._warnings.append(f"input.time_offsets names {name}, which has no messages.")
        for camera in used.cameras:
            if camera.kalibr and camera.kalibr.time_shift_ns:
                shift_ns = camera.kalibr.time_shift_ns + given_ns.get(used.vtio_imu or "", 0)
                given_ns.setdefault(camera.image, shift_ns)
        for depth in depths:
            if depth.camera.name in given_ns:
                given_ns.setdefault(depth.sensor.name, given_ns[depth.camera.name])
        found_ns = clock_offsets_ns(timings, given_ns)
        for name, offset_ns in found_ns.items():
            self._warnings.append(
                f"{name} is on another clock. By its arrival times, {seconds(offset_ns)} s are added to its stamps; "
                "give the exact offset in input.time_offsets."
            )
        for name, timing in timings.items():
            if not timing.is_stamped:
                self._warnings.append(f"The header stamps of {name} do not advance; its arrival times stand in.")
        return {**given_ns, **found_ns}
