"""Factored matrices against NumPy."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsvt import LowRank
from jaxsvt._base.lowrank import Product, combine, distance
from jaxsvt._threshold.subspace import decompose


def example(seed=0, shape=(7, 5), values=(3.0, 1.0, 0.0)):
    rng = np.random.default_rng(seed)
    u, v = (np.linalg.qr(rng.standard_normal((size, len(values))))[0] for size in shape)
    return LowRank(*map(jnp.asarray, (u, values, v))), u @ np.diag(values) @ v.T


def test_shape_rank_and_dense():
    x, matrix = example()
    assert (x.shape, x.rank) == (matrix.shape, np.linalg.matrix_rank(matrix))
    np.testing.assert_allclose(x.dense(), matrix)


@pytest.mark.parametrize(
    "rows, cols", [(2, 3), ([0, 6, 6], [4, 0, 0]), ([[1], [2]], [0, 3, 4]), ([], [])]
)
def test_at_broadcasts_as_numpy_does(rows, cols):
    x, matrix = example()
    assert x.at(rows, cols).shape == matrix[rows, cols].shape
    np.testing.assert_allclose(x.at(rows, cols), matrix[rows, cols])


def test_at_takes_more_entries_than_one_chunk():
    x, matrix = example()
    rows, cols = np.random.default_rng(0).integers(5, size=(2, 200_001))
    np.testing.assert_allclose(x.at(rows, cols), matrix[rows, cols])


def test_products_with_blocks():
    x, matrix = example()
    np.testing.assert_allclose(x.dot(matrix.T), matrix @ matrix.T)
    np.testing.assert_allclose(x.tdot(matrix), matrix.T @ matrix)


def test_a_batch_keeps_its_leading_axis():
    xs, matrices = zip(example(0), example(1, values=(2.0, 0.0, 0.0)), strict=True)
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *xs)
    assert (batch.shape, batch.rank.tolist()) == ((7, 5), [2, 1])
    np.testing.assert_allclose(batch.dense(), matrices)
    np.testing.assert_allclose(batch.at([0, 3], [1, 2]), np.stack(matrices)[:, [0, 3], [1, 2]])


def test_at_has_the_gradient_of_the_dense_matrix():
    (x, _), rows, cols = example(), np.array([0, 2, 2]), np.array([1, 1, 4])
    found = jax.jit(jax.grad(lambda x: jnp.sum(x.at(rows, cols) ** 2)))(x)
    expected = jax.jit(jax.grad(lambda x: jnp.sum((x.u * x.s @ x.v.T)[rows, cols] ** 2)))(x)
    chex.assert_trees_all_close(found, expected, atol=1e-13)


@pytest.mark.parametrize(
    "rows, cols, message",
    [(7, 0, "`rows` is out of range"), (0, [1, -1], "`cols`.*-1"), (0.5, 0, "must hold integers")],
)
def test_a_bad_index_is_refused(rows, cols, message):
    with pytest.raises(ValueError, match=message):
        example()[0].at(rows, cols)


def test_a_traced_index_out_of_range_gives_nan():
    x, matrix = example()
    found = jax.jit(x.at)(jnp.array([1, 7, -1]), 0)
    np.testing.assert_allclose(found, [matrix[1, 0], np.nan, np.nan])


def test_a_huge_matrix_refuses_dense_but_gives_entries():
    ones = jnp.ones((2_000_000, 1))
    x = LowRank(ones, jnp.array([2.0]), ones)
    with pytest.raises(ValueError, match=r"2,000,000 x 2,000,000.*GB.*\.predict"):
        x.dense()
    assert x.at(1_999_999, 5) == 2


def test_the_svd_of_a_combination_matches_numpy():
    (x, a), (y, b) = example(0, (9, 8)), example(1, (9, 8))
    found = decompose(combine(2, x, -3, y), np.int32(6))
    np.testing.assert_allclose(found.dense(), 2 * a - 3 * b, atol=1e-13)
    np.testing.assert_allclose(found.s, np.linalg.svdvals(2 * a - 3 * b)[:6], atol=1e-13)


def test_the_svd_of_a_product_that_is_not_finite_says_so():
    product = Product(jnp.full((4, 2), jnp.inf), jnp.ones((3, 2)))
    assert np.isnan(decompose(product, np.int32(2)).s).all()


@pytest.mark.parametrize("gap", [1.0, 1e-10])
def test_distance_keeps_its_digits_when_small(gap):
    x, matrix = example()
    left, right = (f + gap * np.random.default_rng(1).standard_normal(f.shape) for f in x.factors())
    expected = np.linalg.norm(matrix - left @ right.T)
    assert distance(x, Product(left, right), x.s[0]) == pytest.approx(expected, rel=1e-4, abs=0)
