"""The offline driver: a recording through the pipeline, and the results into a folder."""

import signal
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import Progress

from compslam_ros import lidar, maps
from compslam_ros.core.compiling import compile_notice
from compslam_ros.core.errors import CompslamError
from compslam_ros.core.first_run import VTIO_PACKAGE, SideCompiler
from compslam_ros.core.measurements import NS_PER_S, Event, Measurement
from compslam_ros.core.rig import Rig
from compslam_ros.core.settings import Settings
from compslam_ros.core.stop_flag import StopFlag
from compslam_ros.evaluation.report import write_run_report
from compslam_ros.io.files.settings_file import dump_settings
from compslam_ros.io.files.text import file_errors
from compslam_ros.io.recording import Recording, open_recording
from compslam_ros.pipeline.chain import Pipeline
from compslam_ros.pipeline.results import OUTPUT_FILES, save_results
from compslam_ros.pipeline.run_log import write_summary

_EVENTS_SHOWN_OF_A_KIND = 20
_PROGRESS_STEP_NS = NS_PER_S // 2


def replay(
    bag: Path, out: Path, settings: Settings, ignore: Sequence[str], started: SideCompiler | None = None
) -> bool:
    """Returns whether it reached the end. After Ctrl-C or a fault in the data, what was mapped is saved as well.

    `started` is VTIO's compiler, if the caller has announced a first run.
    """
    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    with (
        compile_notice(console.print, is_announced=started is not None) as notice,
        closing(started or SideCompiler(VTIO_PACKAGE)) as vtio_compiler,
        open_recording(bag, settings.input, ignore) as recording,
    ):
        _check_writable(out)
        if notice.count:
            _share_compiling(recording.rig, vtio_compiler)
        settings = settings.for_rig(recording.rig)
        measurements = _measurements(recording, settings)
        printer = _EventPrinter(console)
        pipeline = Pipeline(settings, recording.rig, out / "mission", printer, may_fork=True)
        recording.on_constraint = pipeline.constraints.add
        pipeline.constraints.lever_arm = recording.constraints.lever_arm
        with file_errors(out, "write"):
            for name in OUTPUT_FILES:
                (out / name).unlink(missing_ok=True)
            (out / "config.yaml").write_text(dump_settings(settings), encoding="utf-8")
        early_warnings = recording.warnings
        for warning in early_warnings:
            console.print(f"warning: {warning}")
        is_complete = False
        with _interruption() as stop:
            try:
                with _flushing(pipeline):
                    is_complete = _feed(recording, measurements, pipeline, printer, stop)
            finally:
                save_results(pipeline, out)
                summary = pipeline.log.summary(str(bag), recording.roles(), recording.warnings, not is_complete)
                write_summary(out, summary)
        for warning in recording.warnings:
            if warning not in early_warnings:
                console.print(f"warning: {warning}")
    poses = summary["counts"]["poses"]
    if poses:
        write_run_report(out)
    elif is_complete and pipeline.relocalizer:
        raise CompslamError(f"the robot was never found in {settings.maps.prior_map}: {pipeline.relocalizer.reason}")
    elif is_complete:
        raise CompslamError(f"no pose came of {bag}; it takes 2 s of data. `compslam inspect` shows what is there.")
    ending = "" if is_complete else " before the interruption"
    done = f"{poses} poses over {summary['duration_s']:.1f} s{ending}, in {summary['wall_s']:.1f} s."
    print(f"{done} {_describe_verdict(summary)} See {out}")
    return is_complete


def _describe_verdict(summary: dict[str, Any]) -> str:
    worst = max(summary["verdict_spans"], key=lambda span: span["expected_error_m"], default=None)
    reason = f": {worst['reason']}" if worst else ""
    return f"Verdict: {summary['verdict']}, expected error {summary['expected_error_m']:.2f} m{reason}."


def _measurements(recording: Recording, settings: Settings) -> Iterator[Measurement]:
    if not settings.objects.detect:
        return recording.measurements()
    if not recording.rig.cameras:
        raise CompslamError("objects.detect needs a calibrated camera. `compslam inspect` shows what there is.")
    from compslam_ros.detectors.detector import Detector

    return Detector(settings.objects).interleaved(recording.measurements())


def _feed(
    recording: Recording,
    measurements: Iterator[Measurement],
    pipeline: Pipeline,
    printer: "_EventPrinter",
    stop: StopFlag,
) -> bool:
    with Progress(console=printer.console, transient=True, disable=not printer.console.is_terminal) as bar:
        task = bar.add_task("Mapping", total=recording.end_ns - recording.start_ns)
        shown_ns = recording.start_ns
        for measurement in measurements:
            if stop.is_set():
                return False
            if printer.start_ns is None:
                printer.start_ns = measurement.stamp_ns
            pipeline.add(measurement)
            if recording.position_ns - shown_ns > _PROGRESS_STEP_NS:
                shown_ns = recording.position_ns
                bar.update(task, completed=shown_ns - recording.start_ns)
    return True


@contextmanager
def _flushing(pipeline: Pipeline) -> Iterator[None]:
    try:
        yield
    finally:
        pipeline.flush()


def _check_writable(out: Path) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise CompslamError(f"cannot write to {out}: {error.strerror}. Give --out a writable folder.") from error


def _share_compiling(rig: Rig, vtio_compiler: SideCompiler) -> None:
    """The camera's kernels on one core, and the LiDAR's on the other."""
    if rig.cameras and rig.T_base_lidar is not None:
        vtio_compiler.start()
        lidar.warm_up()
        maps.warm_up()
    else:
        vtio_compiler.close()


@contextmanager
def _interruption() -> Iterator[StopFlag]:
    """A signal only raises a flag, so that no stage is cut off halfway through a scan and no file halfway written."""
    stop = StopFlag()
    before = {number: signal.signal(number, lambda *_: stop.set()) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class _EventPrinter:
    def __init__(self, console: Console) -> None:
        self.console = console
        self.start_ns: int | None = None
        self._counts: Counter[str] = Counter()

    def __call__(self, event: Event) -> None:
        self._counts[event.kind] += 1
        if self._counts[event.kind] <= _EVENTS_SHOWN_OF_A_KIND:
            elapsed_s = (event.stamp_ns - (self.start_ns or 0)) / NS_PER_S
            self.console.print(f"{elapsed_s:7.1f} s  {event.stage}: {event.reason}")
        elif self._counts[event.kind] == _EVENTS_SHOWN_OF_A_KIND + 1:
            self.console.print(f"Further `{event.kind}` events are in summary.json only.")
