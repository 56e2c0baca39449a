"""Raw and compressed images as grey values of 8 or 16 bits."""

import re
import struct
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from compslam_ros.core.arrays import Array
from compslam_ros.core.errors import CompslamError
from compslam_ros.io.limits import MAX_IMAGE_PIXELS

# Channels, bytes a channel, and OpenCV's conversion to grey.
_ENCODINGS: dict[str, tuple[int, int, str]] = {
    **dict.fromkeys(("mono8", "8uc1"), (1, 1, "")),
    **dict.fromkeys(("mono16", "16uc1"), (1, 2, "")),
    "8uc3": (3, 1, "BGR2GRAY"),
    "8uc4": (4, 1, "BGRA2GRAY"),
    **dict.fromkeys(("yuv422", "uyvy"), (2, 1, "YUV2GRAY_UYVY")),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), (2, 1, "YUV2GRAY_YUY2")),
    **{
        f"{order}{8 * size}": (len(order), size, f"{order.upper()}2GRAY")
        for order in ("rgb", "bgr", "rgba", "bgra")
        for size in (1, 2)
    },
    # OpenCV names a Bayer pattern by its second row.
    **{
        f"bayer_{pattern}{8 * size}": (1, size, f"Bayer{name}2GRAY")
        for pattern, name in (("rggb", "BG"), ("bggr", "RG"), ("gbrg", "GR"), ("grbg", "GB"))
        for size in (1, 2)
    },
}
_PNG_MAGIC = b"\x89PNG\r\n\x1a\n"
_JPEG_FRAME_MARKERS = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}


def decode_pixels(message: Any) -> Array:
    """(height, width), contiguous and writable. Only one channel of 16 bits, as from a thermal camera, stays uint16."""
    return decode_image(message)[0]


def decode_image(message: Any) -> tuple[Array, Callable[[], Array] | None]:
    """Those pixels and, for a colour image, a function that gives it as RGB."""
    if hasattr(message, "format") and _header(memoryview(message.data)).is_colour_jpeg:
        # Its brightness is stored apart, and unpacks in half the time.
        data = memoryview(bytes(message.data))
        return unpack_file(data, as_grey=True), lambda: _converted(unpack_file(data), "BGR2RGB")
    pixels, conversion = _unpacked(message) if hasattr(message, "format") else _raw(message)
    if not conversion:
        return np.require(pixels, pixels.dtype.newbyteorder("="), ["C", "W", "A"]), None
    return _converted(pixels, conversion), partial(_converted, pixels, conversion.replace("GRAY", "RGB"))


def _converted(pixels: Array, conversion: str) -> Array:
    import cv2

    pixels = np.require(pixels, pixels.dtype.newbyteorder("="), ["C", "A"])
    try:
        pixels = pixels if conversion == "RGB2RGB" else cv2.cvtColor(pixels, getattr(cv2, f"COLOR_{conversion}"))
    except cv2.error:
        raise CompslamError("an image's size does not suit its encoding. Correct its publisher.") from None
    return pixels if pixels.dtype == np.uint8 else (pixels // 256).astype(np.uint8)


def _check_size(width: int, height: int) -> None:
    if not 0 < width * height <= MAX_IMAGE_PIXELS:
        raise CompslamError(
            f"an image of {width} x {height} is empty or over the limit of {MAX_IMAGE_PIXELS} pixels. Resize it."
        )


def _raw(message: Any) -> tuple[Array, str]:
    if message.encoding.lower() not in _ENCODINGS:
        raise CompslamError(
            f"the image encoding {message.encoding[:40]!r} is not supported. Publish mono8, mono16 or bgr8."
        )
    channels, size, conversion = _ENCODINGS[message.encoding.lower()]
    return raw_pixels(message, channels, f"u{size}"), conversion


def raw_pixels(message: Any, channels: int, number: str) -> Array:
    """A view of an Image message's data. `number` is NumPy's code for one value, without the byte order."""
    size = np.dtype(number).itemsize
    width, height, data = message.width, message.height, memoryview(message.data)
    _check_size(width, height)
    row_bytes = width * channels * size
    step = row_bytes if len(data) == height * row_bytes else message.step
    if step < row_bytes or len(data) != height * step:
        raise CompslamError(
            f"an image of {width} x {height} in {message.encoding}, in rows of {step}, "
            f"contradicts its {len(data)} bytes of data. Correct its publisher."
        )
    kind = f"{'>' if message.is_bigendian else '<'}{number}"
    pixels: Array = np.ndarray((height, width, channels), kind, data, 0, (step, channels * size, size))
    return pixels[:, :, 0] if channels == 1 else pixels


def unpack_file(data: memoryview, as_grey: bool = False) -> Array:
    """The pixels of a PNG or a JPEG, as they were stored unless `as_grey`."""
    import cv2

    _check_size(*_header(data)[:2])
    flags = cv2.IMREAD_GRAYSCALE | cv2.IMREAD_IGNORE_ORIENTATION if as_grey else cv2.IMREAD_UNCHANGED
    pixels = cv2.imdecode(np.frombuffer(data, np.uint8), flags)
    if pixels is None:
        raise CompslamError("a compressed image is damaged. Check its publisher.")
    return pixels


def _unpacked(message: Any) -> tuple[Array, str]:
    pixels = unpack_file(memoryview(message.data))
    if pixels.ndim == 3:
        return pixels, "BGR2GRAY" if pixels.shape[2] == 3 else "BGRA2GRAY"
    bayer = re.match(r"bayer_[rgb]{4}(8|16)", message.format.lower())
    return pixels, _ENCODINGS.get(bayer[0], (1, 1, ""))[2] if bayer else ""


class _Header(NamedTuple):
    width: int
    height: int
    is_colour_jpeg: bool


def _header(data: memoryview) -> _Header:
    """Read first, so that nothing is unpacked before the size is checked."""
    if data[:8] == _PNG_MAGIC and len(data) >= 24:
        width, height = struct.unpack_from(">II", data, 16)
        return _Header(width, height, is_colour_jpeg=False)
    offset = 2
    while data[:2] == b"\xff\xd8" and offset + 9 <= len(data) and data[offset] == 0xFF:
        marker, length, height, width = struct.unpack_from(">xBHxHH", data, offset)
        if marker in _JPEG_FRAME_MARKERS:
            return _Header(width, height, is_colour_jpeg=data[offset + 9 : offset + 10] == b"\3")
        offset += 1 if marker == 0xFF else 2 + length
    raise CompslamError("a compressed image is neither PNG nor JPEG. Republish it with image_transport as raw.")
