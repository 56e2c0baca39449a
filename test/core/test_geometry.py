import gtsam
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation, Slerp

from compslam_ros.core import geometry as g
from compslam_ros.core.trajectory import Trajectory


def vectors(limit):
    return st.tuples(*[st.floats(-limit, limit)] * 3).map(np.array)


turns = vectors(1.8)
poses = st.builds(lambda turn, shift: g.transform(Rotation.from_rotvec(turn).as_matrix(), shift), turns, vectors(100))


@given(turns)
@example(np.array([1e-12, 0, 0]))
@example(np.array([0, np.pi - 1e-9, 0]))
def test_exp_log_and_quaternions_agree_with_scipy(turn):
    rotation = Rotation.from_rotvec(turn)
    assert_allclose(g.exp_rotation(turn), rotation.as_matrix(), atol=1e-12)
    assert_allclose(g.log_rotation(rotation.as_matrix()), turn, atol=1e-9)
    assert_allclose(g.quaternion_xyzw(rotation.as_matrix()), rotation.as_quat(), atol=1e-9)
    assert_allclose(g.rotation_from_quaternion_xyzw(-3 * rotation.as_quat()), rotation.as_matrix(), atol=1e-12)


@given(poses)
def test_inverse_and_motion_vector_undo(T):
    assert_allclose(g.inverse(T), np.linalg.inv(T), atol=1e-9)
    assert_allclose(g.motion_matrix(g.motion_vector(T)), T, atol=1e-9)


@given(poses)
def test_adjoint_is_gtsams_with_translation_first(T):
    order = np.ix_(*[[3, 4, 5, 0, 1, 2]] * 2)
    assert_allclose(g.adjoint(T), gtsam.Pose3(T).AdjointMap()[order], atol=1e-9)


@given(poses, turns, vectors(10), st.floats(0, 1))
def test_interpolation_is_slerp_along_a_straight_line(first, turn, shift, fraction):
    second = first @ g.motion_matrix(np.r_[shift, turn])
    between = g.interpolate(first, second, fraction)
    slerp = Slerp([0, 1], Rotation.from_matrix([first[:3, :3], second[:3, :3]]))
    assert_allclose(between[:3, :3], slerp(fraction).as_matrix(), atol=1e-9)
    assert_allclose(between[:3, 3], (1 - fraction) * first[:3, 3] + fraction * second[:3, 3], atol=1e-9)


@given(vectors(1).filter(lambda up: g.length(up) > 0.1))
@example(np.array([0.0, 0, -1]))
def test_leveling_turns_any_up_to_z_without_yaw(up):
    turn = g.leveling_rotation(up)
    assert_allclose(g.exp_rotation(turn) @ up, [0, 0, g.length(up)], atol=1e-9)
    assert turn[2] == 0


@given(poses)
def test_orthonormalizing_removes_a_shear(T):
    R = g.orthonormalized(T + 1e-5)[:3, :3]
    assert_allclose(R @ R.T, np.eye(3), atol=1e-12)
    assert_allclose(R, T[:3, :3], atol=1e-4)


@pytest.mark.parametrize(("offset_ns", "x"), [(-5, 0), (1, 0.25), (9, 1)])
def test_a_trajectory_keeps_nanoseconds_at_todays_epoch_and_holds_its_ends(offset_ns, x):
    epoch_ns = 1_700_000_000_000_000_000
    trajectory = Trajectory(epoch_ns + np.array([0, 4]), np.array([np.eye(4), g.motion_matrix(np.eye(6)[0])]))
    assert trajectory.at(np.array([epoch_ns + offset_ns]))[0, 0, 3] == x
