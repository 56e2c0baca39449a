import struct
from array import array
from dataclasses import replace
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import rewriting as r
from support.rewriting import EPOCH_NS, S

from compslam_ros.core.errors import CompslamError
from compslam_ros.io.messages import wire
from compslam_ros.io.messages.clouds import fields_of, read_points
from compslam_ros.io.messages.images import decode_image, decode_pixels
from compslam_ros.io.messages.imu import is_in_degrees, read_imu
from compslam_ros.io.messages.point_times import interpret
from compslam_ros.io.messages.poses import decode_pose

HEADER = r.header(EPOCH_NS, "sensor")
XYZ = [(axis, "f4") for axis in "xyz"]
KINDS = st.sampled_from(list(r.CODES))


@given(
    st.tuples(KINDS, KINDS, KINDS, KINDS), st.permutations("xyzt"), st.integers(0, 5), st.integers(1, 3), st.booleans()
)
def test_any_layout_gives_the_values_that_numpy_reads(kinds, names, padding, height, is_big):
    offsets = np.cumsum([0, *(int(kind[1]) + padding for kind in kinds)]).tolist()
    formats = [("<>"[is_big] + kind) for kind in kinds]
    records = np.zeros(
        (height, 6), {"names": names, "formats": formats, "offsets": offsets[:4], "itemsize": offsets[4]}
    )
    for k, name in enumerate(names):
        records[name] = np.random.default_rng(k).uniform(1, 100, records.shape)
    message = replace(r.cloud_message(HEADER, records, padding), is_bigendian=is_big)
    points, times = read_points(message, fields_of(message)["t"])
    assert np.array_equal(points.T, [records[axis].ravel().astype(np.float32) for axis in "xyz"])
    assert np.array_equal(times, records["t"].ravel())


SIZES = st.integers(0, 40) | st.integers(0, 2**32 - 1)
FIELDS = st.builds(
    SimpleNamespace,
    name=st.sampled_from(["x", "y", "z", "t", "time", "tag", "line"]),
    offset=SIZES,
    datatype=st.integers(0, 12),
)


@settings(max_examples=400)
@given(
    st.lists(FIELDS, max_size=3),
    st.dictionaries(st.sampled_from(["height", "width", "point_step", "row_step", "is_bigendian"]), SIZES, max_size=2),
    st.integers(0, 2**32),
    st.sampled_from(["auto", "field", "azimuth", "none"]),
)
@pytest.mark.filterwarnings("error")
def test_a_mangled_cloud_gives_a_sound_scan_or_our_error(fields, changes, seed, setting):
    random = np.random.default_rng(seed)
    good = np.c_[random.normal(0, 5, (200, 3)), np.arange(200) / 2000].astype("f4").view([*XYZ, ("time", "f4")])
    message = r.cloud_message(HEADER, good.reshape(2, 100))
    data = np.where(random.random(3200) < random.choice([0, 0.01, 1]), random.integers(256, size=3200), message.data)
    mangled = replace(message, fields=message.fields + fields, data=data.astype(np.uint8), **changes)
    for first in (message, mangled):
        try:
            scan = interpret("/points", [(first, EPOCH_NS + S)], setting).scan(mangled)
        except CompslamError:
            continue
        assert np.isfinite(scan.points).all() and abs(scan.stamp_ns) < 2**63
        assert scan.offsets_s is None or (len(scan.offsets_s) == len(scan.points) and -1 <= scan.offsets_s.min() <= 0)


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"width": 2**31}, "over the limit"),
        ({"width": 11}, "contradicts"),
        ({"width": 5, "height": 3}, "contradicts"),
        ({"point_step": 11}, "outside its point_step"),
    ],
)
def test_sizes_are_checked_before_memory_is_taken(changes, says, monkeypatch):
    message = replace(r.cloud_message(HEADER, np.ones(10, XYZ)), **changes)
    monkeypatch.setattr(np, "empty", None)
    with pytest.raises(CompslamError, match=says):
        read_points(message)


def test_placeholders_are_dropped_from_data_as_rclpy_holds_it():
    values = np.array([[0, 0, 0], [np.nan, 1, 1], [1, np.inf, 1], [1, 2, 3], [1e30, 0, 0]], "f4")
    message = replace(r.cloud_message(HEADER, values.view(XYZ).T), data=array("B", values.tobytes()), row_step=0)
    assert read_points(message)[0].tolist() == [[1, 2, 3]]


def test_a_real_hesai_cloud_has_absolute_seconds_that_its_azimuth_confirms(real):
    message = wire.deserialize((real / "drivers" / "hesai_pointcloud2.cdr").read_bytes(), wire.POINT_CLOUD)
    records = message.data.view([*XYZ, ("intensity", "f4"), ("ring", "u2"), ("timestamp", "f8")])
    meaning = interpret("/points", [(message, 0)], "auto")
    scan = meaning.scan(message)
    assert meaning.describe() == "field `timestamp`, in s, absolute"
    assert scan.stamp_ns / S == pytest.approx(records["timestamp"].max(), abs=1e-6)
    # This LiDAR turns at 20 Hz.
    recovered = replace(interpret("/points", [(message, 0)], "azimuth"), period_s=0.05).scan(message)
    assert np.abs(recovered.offsets_s - scan.offsets_s).max() < 1e-3


@given(st.text("abc/", max_size=17), st.booleans())
def test_serialized_imu_messages_read_as_their_objects_do(frame, little_endian):
    message = r.imu_message(EPOCH_NS + 7, (1, 2, 3), (4, 5, 6), frame)
    data = r.TYPES.serialize_cdr(message, wire.IMU, little_endian=little_endian)
    assert read_imu(data) == read_imu(message) == (EPOCH_NS + 7, 1, 2, 3, 4, 5, 6)


@given(st.sampled_from([*wire.CLOUD_TYPES, *wire.POSE_TYPES, wire.IMU, wire.TF, wire.IMAGE]), st.binary(max_size=15))
def test_a_message_that_is_not_whole_raises_our_error(kind, data):
    with pytest.raises(CompslamError, match="not a whole"):
        wire.deserialize(wire.LITTLE_ENDIAN_CDR + b"\1" + data, kind)


def test_a_real_imu_that_is_waved_about_is_never_taken_for_degrees(real):
    readings = [read_imu(item.message) for item in r.only(r.read_items(real / "euroc_mh01" / "bag"), "/imu0")]
    windows = [readings[k : k + 300] for k in range(0, 2400, 150)]
    assert not any(map(is_in_degrees, windows))
    assert all(
        is_in_degrees([(t, *np.degrees(values[:3]), *values[3:]) for t, *values in window]) for window in windows
    )


@pytest.mark.parametrize(("variance", "healthy"), [(0, True), (0.01, True), (1e6, False), (np.nan, False)])
def test_a_pose_is_unhealthy_if_its_variance_says_so(variance, healthy):
    pose = SimpleNamespace(position=r.vector((1, 2, 3)), orientation=SimpleNamespace(x=0, y=0, z=1, w=0))
    message = SimpleNamespace(header=HEADER, pose=SimpleNamespace(pose=pose, covariance=np.eye(6).ravel() * variance))
    estimate = decode_pose(message, "/odom", r.pose_matrix((1, 0, 0)))
    assert estimate.healthy == healthy and estimate.T_world_base[:3, 3] == pytest.approx([0, 2, 3])


RGB = np.full((8, 10, 3), (200, 100, 20), np.uint8)
GREY = round(0.299 * 200 + 0.587 * 100 + 0.114 * 20)
THERMAL = np.arange(80, dtype=np.uint16).reshape(8, 10) + 28_800


def mosaic(pattern):
    return np.tile(np.array([RGB[0, 0, "rgb".index(colour)] for colour in pattern]).reshape(2, 2), (4, 5))


@pytest.mark.parametrize(
    ("encoding", "pixels"),
    [
        ("mono8", np.full((8, 10), GREY, np.uint8)),
        ("rgb8", RGB),
        ("bgr8", RGB[:, :, ::-1]),
        ("bgra8", RGB[:, :, [2, 1, 0, 0]]),
        ("rgb16", (RGB * np.uint16(257)).astype(">u2")),
        ("yuv422", np.full((8, 10, 2), (30, GREY), np.uint8)),
        ("yuv422_yuy2", np.full((8, 10, 2), (GREY, 30), np.uint8)),
        *[(f"bayer_{pattern}8", mosaic(pattern)) for pattern in ("rggb", "bggr", "gbrg", "grbg")],
        ("bayer_rggb16", mosaic("rggb") * np.uint16(257)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_colour_and_bayer_images_become_their_luminance(encoding, pixels):
    grey = decode_pixels(r.image_message(HEADER, pixels, encoding, row_padding=3))
    assert grey.dtype == np.uint8 and grey.shape == (8, 10) and np.abs(grey.astype(int) - GREY).max() <= 1


def compressed(suffix, pixels, label=""):
    return r.make("sensor_msgs/CompressedImage", HEADER, label, cv2.imencode(suffix, pixels)[1])


@pytest.mark.parametrize(
    "message",
    [
        r.image_message(HEADER, THERMAL, "mono16"),
        r.image_message(HEADER, THERMAL.astype(">u2"), "16UC1", 1),
        compressed(".png", THERMAL),
    ],
)
def test_thermal_images_keep_all_16_bits(message):
    pixels = decode_pixels(message)
    assert np.array_equal(pixels, THERMAL) and pixels.dtype == np.uint16 and pixels.flags.c_contiguous


@pytest.mark.parametrize(
    "message", [compressed(".jpg", RGB[:, :, ::-1]), compressed(".png", mosaic("grbg"), "bayer_grbg8; png compressed ")]
)
def test_compressed_colour_images_become_their_luminance(message):
    assert np.abs(decode_pixels(message).astype(int) - GREY).max() <= 2


def test_a_jpeg_gives_its_colours_on_demand_and_a_grey_one_none():
    _, decode_rgb = decode_image(compressed(".jpg", RGB[:, :, ::-1]))

    assert np.abs(decode_rgb().astype(int) - RGB).max() <= 2
    assert decode_image(compressed(".jpg", decode_rgb()[:, :, 0]))[1] is None


@pytest.mark.parametrize(
    ("message", "says"),
    [
        (r.image_message(HEADER, RGB, "32FC1"), "'32FC1' is not supported"),
        (replace(r.image_message(HEADER, RGB, "rgb8"), height=9), "contradicts"),
        (replace(r.image_message(HEADER, RGB, "rgb8"), height=10**7), "over the limit"),
        (
            SimpleNamespace(format="png", data=b"\x89PNG\r\n\x1a\n" + struct.pack(">8xII", 30_000, 30_000)),
            "over the limit",
        ),
        (
            SimpleNamespace(format="jpeg", data=b"\xff\xd8\xff\xc0" + struct.pack(">HxHH", 17, 60_000, 60_000)),
            "over the limit",
        ),
        (SimpleNamespace(format="png", data=compressed(".png", THERMAL).data[:40]), "damaged"),
        (SimpleNamespace(format="h264", data=b"\0\0\0\1"), "neither PNG nor JPEG"),
    ],
)
def test_a_bad_image_is_refused(message, says):
    with pytest.raises(CompslamError, match=says):
        decode_pixels(message)
