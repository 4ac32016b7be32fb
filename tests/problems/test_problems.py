"""The three kinds of problem against NumPy, and what they say about bad input."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvt
from jaxsvt._base.lowrank import Product

SHAPE = (37, 50)


def uniform(rng):
    return rng.random(SHAPE) < 0.4


def power_law(rng):
    """From a full row and a full column down to empty ones."""
    known = rng.random(SHAPE) < 3 / np.sqrt(np.outer(*(np.arange(1, size + 1) for size in SHAPE)))
    known[0], known[:, 0] = True, True
    known[-1], known[:, 7] = False, False
    return known


def single(rng):
    return np.arange(np.prod(SHAPE)).reshape(SHAPE) == 123


def build(kind, pattern, weighted=True):
    """A problem, and its values and weights as matrices."""
    rng = np.random.default_rng(0)
    known, values = pattern(rng), rng.standard_normal(SHAPE)
    weights = known * (rng.uniform(0.5, 2, SHAPE) if weighted else 1.0)
    rows, cols = np.nonzero(known)
    if kind == "shuffled":
        rows, cols = rng.permutation([rows, cols], axis=1)
    if kind == "masked":
        problem = jaxsvt.masked(np.where(known, values, np.nan), weights if weighted else None)
    elif kind == "linear":
        root = np.sqrt(weights[known])
        problem = jaxsvt.linear(lambda x: root * x[rows, cols], root * values[known], SHAPE)
    else:
        given = weights[rows, cols] if weighted else None
        problem = jaxsvt.entries(rows, cols, values[rows, cols], SHAPE, given)
    return problem, values, weights


def factors(k, seed=1):
    rng = np.random.default_rng(seed)
    return tuple(rng.standard_normal((size, k)) for size in SHAPE)


every_kind = pytest.mark.parametrize("kind", ["masked", "sorted", "shuffled", "linear"])


@every_kind
@pytest.mark.parametrize("pattern", [uniform, power_law, single])
def test_the_gradient_of_the_loss_matches_numpy(kind, pattern):
    problem, values, weights = build(kind, pattern)
    left, right = factors(3)

    @jax.jit
    def pulls(problem):
        pull = problem.adjoint(problem.b - problem.apply(Product(left, right)))
        return pull.dense(), pull.dot(right), pull.tdot(left)

    expected = weights * (values - left @ right.T)
    wanted = expected, expected @ right, expected.T @ left
    for found, want in zip(pulls(problem), wanted, strict=True):
        np.testing.assert_allclose(found, want, atol=1e-11)


@every_kind
def test_the_adjoint_is_the_adjoint(kind):
    problem, _, _ = build(kind, power_law)
    left, right = factors(4)
    y = np.random.default_rng(2).standard_normal(problem.b.shape)
    forward = np.vdot(problem.apply(Product(left, right)), y)
    assert forward == pytest.approx(np.vdot(left, problem.adjoint(y).dot(right)))
    assert forward == pytest.approx(np.vdot(right, problem.adjoint(y).tdot(left)))


@pytest.mark.parametrize("kind", ["masked", "shuffled"])
def test_scales_and_coverage_match_numpy(kind):
    problem, values, weights = build(kind, power_law)
    scales = problem.scales()
    assert scales.size == pytest.approx(np.sqrt(np.sum(weights * values**2)))
    assert scales.count == np.count_nonzero(weights)
    assert (scales.lipschitz, scales.mean) == pytest.approx((weights.max(), weights.mean()))
    for found, axis in zip(problem.sampling_rates(), (1, 0), strict=True):
        np.testing.assert_allclose(found, weights.mean(axis))


def test_the_norm_of_a_linear_map_is_found():
    matrix = np.random.default_rng(0).standard_normal((5, 12))
    problem = jaxsvt.linear(lambda x: matrix @ x.ravel(), np.ones(5), (3, 4))
    assert problem.scales().lipschitz == pytest.approx(np.linalg.norm(matrix, 2) ** 2, rel=1e-2)


@pytest.mark.parametrize("kind", ["masked", "shuffled"])
def test_the_transposed_problem_observes_the_transpose(kind):
    problem, values, weights = build(kind, power_law)
    flipped = problem.transposed()
    np.testing.assert_allclose(flipped.adjoint(flipped.b).dense(), (weights * values).T)


@pytest.mark.parametrize("kind", ["masked", "shuffled"])
@pytest.mark.parametrize("weighted", [False, True])
def test_triplets_give_back_the_entries(kind, weighted):
    problem, values, weights = build(kind, power_law, weighted)
    rows, cols, found, given = problem.triplets()
    assert sorted(zip(rows, cols, strict=True)) == sorted(zip(*weights.nonzero(), strict=True))
    np.testing.assert_allclose(found, values[rows, cols])
    np.testing.assert_allclose(given if weighted else 1, weights[rows, cols])


def test_values_keep_their_order_on_the_host_and_under_a_trace():
    rows, cols, values = [2, 0, 1, 0], [1, 2, 0, 0], np.array([1.0, 2.0, 3.0, 4.0])
    problem = jaxsvt.entries(rows, cols, 0 * values, (3, 3))
    for again in (problem.with_values(values), jax.jit(problem.with_values)(values)):
        np.testing.assert_array_equal(again.adjoint(again.b).dense()[rows, cols], values)
        np.testing.assert_array_equal(again.in_order(again.b), values)


@pytest.mark.parametrize("outer", ["forward", "reverse"])
def test_sparse_kernels_have_the_second_derivatives_of_dense_products(outer):
    problem, _, weights = build("sorted", power_law, weighted=False)
    rows, cols = weights.nonzero()
    point = np.linspace(-1, 1, len(rows)), *factors(2)

    def sparse(values, left, right):
        given = problem.with_values(values)
        return jnp.sum(given.adjoint(given.b - given.apply(Product(left, right))).tdot(left) ** 2)

    def dense(values, left, right):
        residual = jnp.zeros(SHAPE).at[rows, cols].set(values) - weights * (left @ right.T)
        return jnp.sum((residual.T @ left) ** 2)

    def curvature(loss, point):
        slope = jax.grad(loss, (0, 1, 2))
        return (
            jax.jvp(slope, point, point) if outer == "forward" else jax.vjp(slope, *point)[1](point)
        )

    found, expected = (jax.jit(curvature, static_argnums=0)(f, point) for f in (sparse, dense))
    chex.assert_trees_all_close(found, expected, atol=1e-8)


def test_sparse_kernels_batch():
    problem, _, weights = build("sorted", power_law)
    lefts, rights = map(np.stack, zip(factors(2), factors(2, seed=2), strict=True))
    found = jax.vmap(lambda a, b: problem.adjoint(problem.apply(Product(a, b))).tdot(a))(
        lefts, rights
    )
    np.testing.assert_allclose(found, (weights * (lefts @ rights.mT)).mT @ lefts, atol=1e-11)


def test_memory_follows_the_entries_however_uneven_the_rows():
    n = 100_000  # One full row and one full column: padding rows to equal length would take n².
    rows, cols = np.r_[np.zeros(n, int), 1:n], np.r_[0:n, np.zeros(n - 1, int)]
    problem, block = jaxsvt.entries(rows, cols, np.ones(2 * n - 1), (n, n)), np.ones((n, 4))

    def loss(block, problem):
        return problem.adjoint(problem.apply(Product(block, block))).tdot(block).sum()

    compiled = jax.jit(jax.value_and_grad(loss)).lower(block, problem).compile()
    assert compiled(block, problem)[0] == 16 * len(rows)
    assert compiled.memory_analysis().temp_size_in_bytes < 2000 * n


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_sparse_kernels_lower_with_full_precision(platform):
    problem, _, _ = build("sorted", uniform)

    def loss(left, right):
        return problem.adjoint(problem.apply(Product(left, right))).tdot(left).sum()

    exported = jax.export.export(jax.jit(jax.grad(loss, (0, 1))), platforms=[platform])
    text = exported(*factors(3)).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert not products  # Only those have a precision, which an accelerator could lower.
    assert "callback" not in text


def test_what_is_unobserved_reaches_neither_value_nor_gradient():
    values, mask = jnp.array([[1.0, np.nan], [np.inf, 4.0]]), np.eye(2, dtype=bool)
    total, slope = jax.value_and_grad(lambda v: jnp.sum(jaxsvt.masked(v, mask).b ** 2))(values)
    assert total == 17
    np.testing.assert_array_equal(slope, [[2, 0], [0, 8]])


def test_a_masked_array_hides_its_masked_entries():
    problem = jaxsvt.masked(np.ma.array([[1, 2], [3, 4]], mask=[[0, 1], [0, 0]]))
    np.testing.assert_array_equal(problem.root, [[1, 0], [1, 1]])


@pytest.mark.parametrize(
    "given, used",
    [(bool, float), (np.int8, float), (np.float16, np.float32), (jnp.bfloat16, np.float32)],
)
def test_narrow_types_are_widened(given, used):
    ones = np.ones((2, 2), given)
    assert jaxsvt.masked(ones).dtype == used
    assert jaxsvt.entries([0, 1], [0, 1], ones[0], (2, 2)).dtype == used
    assert jaxsvt.linear(jnp.diagonal, ones[0], (2, 2)).dtype == used


ONES, EYE = np.ones((2, 2)), np.eye(2, dtype=bool)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ((ONES * np.nan,), "Nothing is observed"),
        ((np.ones((0, 3)),), "must not be empty"),
        ((np.ones(3),), "2-D"),
        ((ONES, np.ones((2, 3), bool)), r"`mask` has shape \(2, 3\)"),
        ((ONES, [[1, -1], [1, 1]]), r"not negative.*-1.0 at position \(0, 1\)"),
        (([[1, 2], [np.inf, 3]],), r"inf at position \(1, 0\)"),
        (([[1, 2], [3, np.nan]], EYE), r"nan at position \(1, 1\)"),
        ((ONES, ONES * 1j), "`mask` is complex"),
        (([[1, 2], [3]],), "not a rectangular"),
        (([["a", "b"]],), "must hold numbers"),
    ],
)
def test_masked_names_what_is_wrong(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxsvt.masked(*arguments)


@pytest.mark.parametrize(
    "change, message",
    [
        (dict(rows=[0, 2]), "`rows` is out of range.*2 at position 1"),
        (dict(cols=[-1, 0]), "`cols` is out of range.*-1 at position 0"),
        (dict(rows=[1, 1], cols=[0, 0]), r"position \(1, 0\) more than once"),
        (dict(rows=[1, 0, 1], cols=[1, 0, 1], values=[1, 2, 3]), r"\(1, 1\) more than once"),
        (dict(rows=[0.0, 1.0]), "must hold integers"),
        (dict(rows=[[0, 1]]), "must be 1-D"),
        (dict(rows=[0]), "`rows` has 1 entries, but `cols` has 2"),
        (dict(rows=[], cols=[], values=[]), "Nothing is observed"),
        (dict(values=[1.0]), "one number for each of the 2 entries"),
        (dict(values=[1, np.inf]), "inf at position 1"),
        (dict(weights=[1, -2]), "`weights`.*not negative"),
        (dict(weights=[0, 0]), "Nothing is observed"),
        (dict(shape=(2,)), "2-D"),
        (dict(shape=(10**12, 10**12)), "GB"),
        (dict(mesh="rows"), "`mesh` must be"),
    ],
)
def test_entries_names_what_is_wrong(change, message):
    with pytest.raises(ValueError, match=message):
        jaxsvt.entries(**dict(rows=[0, 1], cols=[0, 1], values=[1, 2], shape=(2, 2)) | change)


@pytest.mark.parametrize(
    "fn, b, message",
    [
        (lambda x: x**2, ONES, "not linear"),
        (lambda x: x + 1, ONES, "not linear"),
        (lambda x: jnp.clip(x, -10, 10), ONES, "not linear"),
        (jnp.diagonal, ONES, r"returns shape \(2,\)"),
        (jnp.fft.fft, ONES, "complex"),
        (jnp.diagonal, [1, np.nan], "`b` must be finite"),
        (jnp.diagonal, [], "Nothing is observed"),
        (ONES, ONES, "must be a function"),
    ],
)
def test_linear_names_what_is_wrong(fn, b, message):
    with pytest.raises(ValueError, match=message):
        jaxsvt.linear(fn, b, (2, 2))


@pytest.mark.parametrize(
    "make",
    [
        jaxsvt.masked,
        lambda v: jaxsvt.masked(ONES, -v),
        lambda v: jaxsvt.entries([0, 1], [0, 1], v[0], (2, 2)),
        lambda v: jaxsvt.linear(jnp.square, jnp.isinf(v), (2, 2)),
    ],
)
def test_bad_input_under_a_trace_is_marked_for_the_solvers(make):
    assert np.isnan(jax.jit(make)(jnp.array([[1, np.inf], [1, 1]])).b).any()
