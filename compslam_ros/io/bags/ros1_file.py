"""ROS 1 bags, after http://wiki.ros.org/Bags/Format/2.0. The index is used if it was written, and not needed."""

import struct
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

from compslam_ros.core.measurements import NS_PER_S
from compslam_ros.io.bags.chunks import BagFile, Chunk, Record, channel_of, unpack

MAGIC = b"#ROSBAG V2.0\n"
_MESSAGE, _CHUNK, _CHUNK_INFO, _CONNECTION = b"\2", b"\5", b"\6", b"\7"
_Fields = dict[bytes, bytes]


class Ros1File(BagFile):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        try:
            self._read_index()
        except (struct.error, ValueError, KeyError):
            self.is_cut = True
            self.chunks.clear()
            self.counts.clear()
            with suppress(struct.error, ValueError, KeyError):
                self._walk()

    def _read_index(self) -> None:
        header = self._record_at(len(MAGIC))[0]
        for fields, body in _records(self.read(_integer(header[b"index_pos"]) or self.size, self.size)):
            self._learn(fields, body)
            if fields[b"op"] == _CHUNK_INFO:
                counts = dict(struct.iter_unpack("<II", body))
                self.counts.update(counts)
                read = partial(self._read_chunk, _integer(fields[b"chunk_pos"]))
                self.chunks.append(Chunk(_time(fields[b"start_time"]), _time(fields[b"end_time"]), counts, read))
        if not self.chunks or len(self.chunks) != _integer(header[b"chunk_count"]):
            raise ValueError("no index")

    def _walk(self) -> None:
        offset = len(MAGIC)
        while True:
            fields, start, size = self._record_at(offset)
            if fields[b"op"] == _CHUNK:
                data = self._unpacked(offset)
                for inner, body in _records(data):
                    self._learn(inner, body)
                self.add_chunk(_messages(data, self.channels), partial(self._read_chunk, offset))
            offset = start + size

    def _record_at(self, offset: int) -> tuple[_Fields, int, int]:
        """Its header's fields, and the offset and size of its data."""
        (header_size,) = struct.unpack("<I", self.read(offset, 4))
        data = self.read(offset + 4, header_size + 4)
        return _fields(data[:-4]), offset + 8 + header_size, struct.unpack_from("<I", data, header_size)[0]

    def _learn(self, fields: _Fields, body: memoryview) -> None:
        if fields[b"op"] == _CONNECTION:
            details = _fields(body)
            self.channels[_integer(fields[b"conn"])] = channel_of(
                fields[b"topic"].decode(), details[b"type"].decode(), "", True, details.get(b"latching") == b"1"
            )

    def _unpacked(self, offset: int) -> memoryview:
        fields, start, size = self._record_at(offset)
        # The recorder fills in a chunk's sizes when it closes the chunk, so the last one of a cut bag says 0.
        return unpack(self.read(start, size or self.size), fields[b"compression"].decode(), _integer(fields[b"size"]))

    def _read_chunk(self, offset: int, wanted: Collection[int]) -> list[Record]:
        return _messages(self._unpacked(offset), wanted)


def _integer(data: bytes) -> int:
    return int.from_bytes(data, "little")


def _time(data: bytes) -> int:
    seconds, nanoseconds = struct.unpack("<II", data)
    return seconds * NS_PER_S + nanoseconds


def _fields(data: memoryview) -> _Fields:
    fields, offset = {}, 0
    while offset < len(data):
        end = offset + 4 + struct.unpack_from("<I", data, offset)[0]
        name, _, value = bytes(data[offset + 4 : end]).partition(b"=")
        if not name:
            raise ValueError("a damaged header")
        fields[name], offset = value, end
    return fields


def _records(data: memoryview) -> Iterator[tuple[_Fields, memoryview]]:
    """Up to the first one that is not whole."""
    offset = 0
    with suppress(struct.error):
        while header_size := struct.unpack_from("<I", data, offset)[0]:
            start = offset + 8 + header_size
            end = start + struct.unpack_from("<I", data, start - 4)[0]
            if end > len(data):
                return
            yield _fields(data[offset + 4 : start - 4]), data[start:end]
            offset = end


def _messages(data: memoryview, wanted: Collection[int]) -> list[Record]:
    return [
        (_time(fields[b"time"]), channel, body)
        for fields, body in _records(data)
        if fields[b"op"] == _MESSAGE and (channel := _integer(fields[b"conn"])) in wanted
    ]
