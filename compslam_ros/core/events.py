"""Where a stage notes its events until a driver takes them."""

from compslam_ros.core.measurements import Event


class EventLog:
    def __init__(self, stage: str) -> None:
        self._stage = stage
        self._events: list[Event] = []
        self._conditions: dict[str, str] = {}
        self.now_ns = 0

    def report(self, kind: str, reason: str) -> None:
        self._events.append(Event(self.now_ns, self._stage, kind, reason))

    def watch(self, kind: str, trouble: str, relief: str) -> None:
        """Report when a trouble starts or changes, and as `<kind>_over` when it ends. Empty means no trouble."""
        if trouble != self._conditions.get(kind, ""):
            self._conditions[kind] = trouble
            self.report(kind if trouble else f"{kind}_over", trouble or relief)

    def take(self) -> list[Event]:
        events, self._events = self._events, []
        return events
