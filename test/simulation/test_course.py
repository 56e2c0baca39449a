import numpy as np
import pytest

from compslam_ros.core.errors import CompslamError
from compslam_ros.simulation import load_course, shipped_courses, simulate
from compslam_ros.simulation.motion import Motion, line_length
from compslam_ros.simulation.rock import in_passages


@pytest.mark.parametrize("name", shipped_courses())
def test_every_shipped_course_keeps_its_robot_and_landmarks_out_of_the_rock(name):
    course = load_course(name)
    motion = Motion(course.motion)
    landmarks = np.reshape([each.xyz for each in (*course.artifacts, *course.fiducials)], (-1, 3))
    assert in_passages(course.passages, np.r_[motion.pose(np.arange(0, motion.duration_s, 0.5))[1], landmarks]).all()


def test_the_long_course_is_a_loop_of_over_1800_m():
    motion = Motion(load_course("long").motion)
    positions = motion.pose(np.arange(0, motion.duration_s))[1]
    assert line_length(positions) > 1800
    assert np.linalg.norm(positions[-60:] - positions[0], axis=1).min() < 2


@pytest.mark.parametrize(
    ("keys", "value", "message"),
    [
        ("sensors.lidar.colums", 900, "sensors.lidar.colums: unknown key; did you mean 'columns'"),
        ("sensors.lidar.kind", "radar", "sensors.lidar: .*'lidar'"),
        ("sensors.lidar.rings", 10**6, "sensors.lidar.rings: .* 256"),
        ("sensors.legs.slip", [[9, 3]], "sensors.legs.slip.0: .*begin first"),
        (
            "sensors.cam",
            {"kind": "camera", "size": [64, 48], "focal": 40, "model": "equidistant", "distortion": []},
            "takes 4",
        ),
        ("motion.speed", float("nan"), "motion.speed"),
        ("motion.route", [[0, 0, 0], [0, 0, 0]], "differ"),
        ("motion.route", [[0, 0, 0], [5, 0, 0]], "too short"),
        ("motion.route", [[-3, 0, 0], [30, 0, 0]], r"into rock at \[14\.\d, 0\.0, 0\.5\]"),
        ("motion.stops", [[2, 9000]], "over 7200 s"),
        ("fiducials", [{"id": 1, "xyz": [1, 0, 1]}] * 2, "same id"),
    ],
)
def test_a_faulty_course_is_refused_with_the_place_of_its_fault(tmp_path, keys, value, message):
    section = course = load_course("short").model_dump()
    *parents, key = keys.split(".")
    for parent in parents:
        section = section[parent]
    section[key] = value
    with pytest.raises(CompslamError, match=message):
        simulate(course, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_an_unknown_name_lists_the_shipped_courses():
    with pytest.raises(CompslamError, match="bore, demo"):
        load_course("mien")


@pytest.mark.parametrize(("text", "message"), [("", "not a course"), ("- 1", "not a course"), ("a: [", "line 1")])
def test_a_file_that_is_no_course_is_refused(tmp_path, text, message):
    (tmp_path / "course.yaml").write_text(text)
    with pytest.raises(CompslamError, match=message):
        load_course(tmp_path / "course.yaml")
