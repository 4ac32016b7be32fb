import numpy as np
import scipy.linalg
import scipy.spatial
from numpy.testing import assert_allclose, assert_array_equal

from jaxsvt import maps

CUBE = np.random.default_rng(0).normal(size=(7, 6, 3))


def test_an_unfolding_has_a_row_for_each_slice():
    assert_array_equal(maps.unfold(1)(CUBE), [CUBE[:, j].ravel() for j in range(6)])
    assert_array_equal(maps.unfold(-1)(CUBE), [CUBE[..., k].ravel() for k in range(3)])


def test_each_series_has_its_hankel_matrix():
    series = CUBE[..., 0]
    expected = [scipy.linalg.hankel(a[:4], a[3:]) for a in series]
    assert_array_equal(maps.hankel(4)(series), expected)


def test_tubes_are_the_slices_of_a_fourier_transform():
    assert_allclose(
        maps.tubes()(CUBE), np.einsum("kt,ijt->kij", scipy.linalg.dft(3), CUBE), atol=1e-12
    )


def test_patches_reach_the_far_edges():
    expected = [CUBE[i : i + 4, j : j + 4].reshape(16, 3) for i in (0, 2, 3) for j in (0, 2)]
    assert_array_equal(maps.patches(4, 2)(CUBE), expected)
    assert maps.patches((7, 2), (1, 2))(CUBE[..., 0]).shape == (3, 14, 1)


def test_distances_from_a_gram_matrix():
    points = CUBE[0]
    expected = scipy.spatial.distance.cdist(points, points, "sqeuclidean")
    assert_allclose(maps.distances()(points @ points.T), expected, atol=1e-12)
