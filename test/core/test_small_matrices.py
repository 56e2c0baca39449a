import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import ortho_group

from compslam_ros.core.small_matrices import eigh3, invert, solve


def with_eigenvalues(values, rng):
    axes = ortho_group.rvs(len(values), random_state=rng)
    return (axes * values) @ axes.T


@pytest.mark.parametrize("size", [2, 3, 6])
def test_solving_agrees_with_numpy_and_leaves_its_arguments(size):
    rng = np.random.default_rng(size)
    stack = np.array([with_eigenvalues(10 ** rng.uniform(-6, 2, size), rng) for _ in range(20)])
    wide, kept = rng.normal(size=(18, size)).T, stack.copy()

    assert_allclose(invert(stack.reshape(4, 5, size, size))[2, 3], np.linalg.inv(stack[13]), rtol=1e-5)
    for matrix in stack:
        assert_allclose(solve(matrix, wide), np.linalg.solve(matrix, wide), rtol=1e-5)
        assert_allclose(solve(matrix, wide[:, 0]), np.linalg.solve(matrix, wide[:, 0]), rtol=1e-5)
    assert np.array_equal(stack, kept)


def test_nothing_is_solved_for_no_unknowns():
    assert solve(np.empty((0, 0)), np.empty((0, 6))).shape == (0, 6)


@pytest.mark.parametrize("values", [(1, 2, 3), (0, 0, 0), (2, 2, 2), (0, 1, 1), (1e-12, 1e-6, 1), (-1, 1, 1 + 1e-9)])
def test_eigenvectors_are_orthonormal_and_ascending_even_for_repeated_eigenvalues(values):
    rng = np.random.default_rng(0)
    for matrix in [np.diag(values[::-1]), *(with_eigenvalues(values, rng) for _ in range(50))]:
        found, axes = eigh3(matrix)

        assert_allclose(found, values, atol=1e-14)
        assert_allclose(axes.T @ axes, np.eye(3), atol=1e-14)
        assert_allclose((axes * found) @ axes.T, matrix, atol=1e-14)
