import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.room import placed

from compslam_ros.core.geometry import motion_matrix
from compslam_ros.vtio.visual.points import UNKNOWN_DEPTH, Points, estimate_step, moved

rngs = st.integers(0, 2**32).map(np.random.default_rng)


def seen_after(mean, T):
    x, y, z = (np.c_[mean[:, :2], np.ones(len(mean))] / mean[:, 2:] @ T[:3, :3].T + T[:3, 3]).T
    return np.c_[x / z, y / z, 1 / z]


def any_scene(rng, count):
    return rng.uniform([-0.6, -0.6, 0.1], [0.6, 0.6, 1], (count, 3)), placed(
        rng.normal(0, 0.05, 3), rng.normal(0, 3, 3)
    )


@given(rngs)
def test_a_point_moves_as_in_space_and_its_jacobians_match_differences(rng):
    mean, T = any_scene(rng, 1)
    new, by_self, by_motion = moved(mean, T)

    def after(error):
        return seen_after(mean + error[:3], motion_matrix(error[3:]) @ T)[0]

    assert new[0] == pytest.approx(after(np.zeros(9)))
    numeric = np.transpose([(after(step) - after(-step)) / 2e-6 for step in 1e-6 * np.eye(9)])
    assert np.c_[by_self[0], by_motion[0]] == pytest.approx(numeric, abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_a_step_is_found_within_its_covariance_among_a_third_of_wrong_tracks(seed):
    rng, P = np.random.default_rng(seed), np.tile(0.002**2 * np.eye(3), (150, 1, 1))
    mean, T = any_scene(rng, 150)
    measured = seen_after(mean, T) + rng.normal(0, 0.002, mean.shape)
    measured[:50, :2] += rng.choice([-1, 1], (50, 2)) * rng.uniform(0.02, 0.2, (50, 2))
    step = estimate_step(Points(mean + rng.normal(0, 0.002, mean.shape), P), Points(measured, P), np.ones(150, bool))
    assert not step.is_inlier[:50].any()
    assert step.is_inlier[50:].mean() > 0.9
    assert (abs(step.T_new_old - T)[:3, 3] < 4 * np.sqrt(np.diag(step.covariance)[:3])).all()
    assert abs(step.T_new_old - T).max() < 0.004


def test_a_fast_turn_through_a_rolling_shutter_keeps_its_tracks_but_two_motions_give_no_step():
    rng, P = np.random.default_rng(0), np.tile(0.0008**2 * np.eye(3), (150, 1, 1))
    mean, T = any_scene(rng, 150)[0], placed([0.01, 0, 0], [0, 6, 0])
    measured = seen_after(mean, T)
    measured[:, 0] += 0.02 * mean[:, 1]
    step = estimate_step(Points(mean, P), Points(measured, P), np.ones(150, bool), np.eye(4))
    assert step.is_inlier.mean() > 0.9 and abs(step.T_new_old - T).max() < 0.01
    measured[:75] = mean[:75]
    assert estimate_step(Points(mean, P), Points(measured, P), np.ones(150, bool), np.eye(4)) is None


def test_an_offset_of_all_inverse_depths_is_found_and_leaves_the_scale_alone():
    rng, P = np.random.default_rng(0), np.tile(0.0005**2 * np.eye(3), (150, 1, 1))
    mean, T = rng.uniform([-0.6, -0.2, 0.02], [0.6, 0.2, 0.15], (150, 3)), placed([0, 0, -1], [0, 1, 0])
    old, new = (Points(each - [0, 0, 0.005], P) for each in (mean, seen_after(mean, T)))
    blind, step = (estimate_step(old, new, np.ones(150, bool), np.eye(4), variance) for variance in (0.0, 0.01**2))
    assert blind.T_new_old[2, 3] < -1.02
    assert step.offset == pytest.approx(0.005, abs=3e-4) and step.T_new_old[2, 3] == pytest.approx(-1, abs=0.005)


def test_a_point_whose_depth_was_never_measured_does_not_come_to_vouch_for_the_scale():
    rng, P = np.random.default_rng(0), np.tile(0.001**2 * np.eye(3), (100, 1, 1))
    (mean, _), T = any_scene(rng, 100), placed([0.2, 0, 0], [0, 0, 0])
    P[50:, 2, 2] = UNKNOWN_DEPTH**2
    step = estimate_step(Points(mean, P), Points(seen_after(mean, T), P), np.ones(100, bool))
    assert step.is_inlier.all() and step.points.is_ranged.tolist() == [True] * 50 + [False] * 50
