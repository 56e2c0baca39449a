"""What a bag and a data set's folder have in common."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, TypeVar

_Self = TypeVar("_Self", bound="Source")


@dataclass(frozen=True)
class TopicInfo:
    type: str
    """As ROS 2 spells it: `sensor_msgs/msg/Imu`."""
    count: int
    latched: bool = False
    best_effort: bool = False


class Source(ABC):
    def __init__(self) -> None:
        self.topics: dict[str, TopicInfo] = {}
        """Those that hold messages."""
        self.start_ns = self.end_ns = 0
        """Of arrival."""
        self.warnings: list[str] = []
        self._resources = ExitStack()

    @abstractmethod
    def messages(
        self, topics: Collection[str] | None = None, start_ns: int | None = None
    ) -> Iterator[tuple[str, int, Any]]:
        """Topic, arrival time and message, in arrival order. `wire.deserialize` makes an object of the message."""

    def close(self) -> None:
        self._resources.close()

    def __enter__(self: _Self) -> _Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
