"""`solve` with offsets, against cvxpy and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsvt
from tests.layers import LARGE, SMALL, both_modes, check, inputs, problem
from tests.reference import case, error, gaps, low_rank
from tests.spectra import gaussian


def minimum(c, b, mu, penalty, sides):
    m, n = c.truth.shape
    low, mean, rows, cols = (
        cp.Variable((m, n)),
        cp.Variable(),
        cp.Variable((m, 1)),
        cp.Variable((1, n)),
    )
    x = low + mean + rows @ np.ones((1, n)) + np.ones((m, 1)) @ cols
    ridge = penalty * (cp.sum_squares(rows) + cp.sum_squares(cols))
    misfit = cp.sum_squares(b - c.operator @ x.flatten(order="C"))
    fixed = [cp.sum(rows) == 0, cp.sum(cols) == 0]
    fixed += {"rows": [cols == 0], "columns": [rows == 0], True: []}[sides]
    program = cp.Problem(cp.Minimize(mu * cp.normNuc(low) + (misfit + ridge) / 2), fixed)
    program.solve(solver=cp.SCS, eps=1e-9, max_iters=200_000)
    return x.value, (mean.value, rows.value[:, 0], cols.value[0]), program.value


@pytest.mark.parametrize(
    ("kind", "sides"), [("weighted", True), ("entries", "rows"), ("weighted", "columns")]
)
@pytest.mark.long_except("weighted-True")
def test_the_minimum_matches_cvxpy(kind, sides):
    c = case(kind, noise=0.1)
    effects = 50 + gaussian(1, (12, 1)) + gaussian(2, (1, 9))
    b = c.b + c.operator @ effects.ravel()
    data = c.problem.with_b(
        c.problem.b + c.problem.apply(jaxsvt.LowRank(effects, np.ones(9), np.eye(9)))
    )
    for mu, penalty in ((0.5, 0.0), (1.0, 3.0), (1e6, 3.0)):
        solution = jaxsvt.solve(data, mu, offsets=sides, offset_penalty=penalty)
        x, offsets, value = minimum(c, b, min(mu, 100), penalty, sides)
        assert solution.converged
        assert_allclose(solution.x.dense(), x, atol=1e-4)
        assert_allclose(np.hstack(solution.offsets), np.hstack(offsets), atol=1e-4)
        assert_allclose(
            solution.residual, np.linalg.norm(b - c.operator @ x.ravel()) / np.linalg.norm(b), 1e-4
        )
        if sides is True:
            assert_allclose(jaxsvt.duality_gap(solution, data)[:2], value, rtol=1e-6)


@pytest.mark.parametrize(("kind", "shape", "mu"), [("entries", SMALL, 1.0), ("masked", LARGE, 4.0)])
@pytest.mark.long
@pytest.mark.sweep_except("masked-shape1-4.0")
def test_the_matrix_and_the_offsets_match_finite_differences(kind, shape, mu):
    def fn(p):
        options = dict(offsets=True, offset_penalty=p.level[1], tol=1e-11, max_rank=5)
        solution = jaxsvt.solve(problem(kind, p.values + 20, p.weights), p.level[0], **options)
        return jnp.hstack([solution.x.dense().ravel(), *solution.offsets]), solution.status

    check(both_modes(fn), inputs(shape)._replace(level=np.array([mu, 2.0])))


@pytest.mark.long
def test_a_batch_gives_each_member_its_own_offsets_and_status():
    values = np.stack([gaps(low_rank((9, 7), 2), 0.8) + level for level in (0, 5, np.inf)])
    batch = jax.vmap(lambda v: jaxsvt.solve(jaxsvt.masked(v), 0.5, offsets=True))(values)
    assert batch.status.tolist() == [0, 0, jaxsvt.Status.BAD_INPUT]
    (mean, rows, _), x = batch.offsets, batch.x.dense()
    assert_allclose([mean[1] - mean[0], mean[2]], [5, 0], atol=1e-6)
    assert_allclose(rows[1], rows[0], atol=1e-6)
    assert error(x[1] - 5, x[0]) < 1e-6 and not x[2].any()


@pytest.mark.long
def test_a_line_that_has_become_empty_keeps_no_offset_from_a_warm_start():
    values = gaps(low_rank((9, 7), 2), 0.8) + np.arange(9.0)[:, None]
    earlier = jaxsvt.solve(jaxsvt.masked(values), 0.5, offsets=True, offset_penalty=0.1)
    values[8] = np.nan
    cold, warm = (
        jaxsvt.solve(jaxsvt.masked(values), 0.5, offsets=True, offset_penalty=0.1, init=init)
        for init in (None, earlier)
    )
    assert warm.converged and warm.offsets.rows[8] == 0 and error(warm, cold.x.dense()) < 1e-6


@pytest.mark.long
def test_the_certificate_shows_offsets_that_are_not_fitted():
    data = jaxsvt.masked(gaps(low_rank((9, 7), 2), 0.8) + np.arange(9.0)[:, None])
    before, after = (jaxsvt.solve(data, 1e6, offsets=True, max_steps=n) for n in (0, 100))
    assert jaxsvt.duality_gap(before, data).violation > 0.1
    assert jaxsvt.duality_gap(after, data).violation < 1e-7


def test_without_offsets_they_are_zero():
    mean, rows, cols = jaxsvt.solve(case("weighted").problem, 0.5).offsets
    assert (mean.shape, rows.shape, cols.shape) == ((), (12,), (9,))
    assert not np.hstack([mean, rows, cols]).any()


@pytest.mark.parametrize(
    "keywords",
    [{"offsets": "both"}, {"offset_penalty": -1.0}, {"offsets": True, "grad": "unrolled"}],
)
def test_a_bad_argument_is_named(keywords):
    with pytest.raises(ValueError, match=f"`{next(iter(keywords))}`"):
        jaxsvt.solve(case("masked").problem, 1.0, **keywords)
