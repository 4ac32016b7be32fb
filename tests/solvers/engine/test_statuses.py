"""Odd input, failures, resuming and progress, for every solver."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvt
from jaxsvt import Status
from tests.reference import SOLVERS, case, error, gaps, low_rank

TRUTH = low_rank((6, 4), 1)
each_solver = pytest.mark.parametrize("name", SOLVERS)


@each_solver
@pytest.mark.long_except("solve", "svt")
def test_degenerate_data_get_the_obvious_answer(name):
    single, hollow = np.full((6, 4), np.nan), TRUTH.copy()
    single[2, 1] = 3.0
    hollow[:, 2] = hollow[4] = np.nan
    full = low_rank((6, 4), 4)
    for values in (np.zeros((6, 4)), np.full((6, 4), 7.0), full, single, hollow):
        before = values.copy()
        solution = SOLVERS[name](jaxsvt.masked(values))
        assert solution.converged, values
        np.testing.assert_allclose(solution.x.dense(), np.nan_to_num(values), atol=1e-4)
        np.testing.assert_array_equal(values, before)


@each_solver
@pytest.mark.long_except("svt")
@pytest.mark.sweep_except("svt", "solve", "asvt", "fpca")
def test_a_single_row(name):
    solution = SOLVERS[name](jaxsvt.masked([[1, 2, np.nan, 4]]))
    assert solution.converged
    np.testing.assert_allclose(solution.x.dense(), [[1, 2, 0, 4]], atol=1e-4)


@each_solver
@pytest.mark.long_except("solve", "alm")
def test_bad_members_of_a_batch_are_flagged_and_spare_the_rest(name):
    values, weights = np.stack([TRUTH] * 5), np.ones((5, 6, 4))
    values[1, 0, 0], values[2, 0, 0], weights[3, 0, 0], weights[4] = np.inf, np.nan, -1, 0
    batch = jax.vmap(lambda v, w: SOLVERS[name](jaxsvt.masked(v, w)))(values, weights)
    assert batch.status.tolist() == [Status.CONVERGED] + 4 * [Status.BAD_INPUT]
    assert error(batch.x.dense()[0], TRUTH) < 1e-4
    assert np.isfinite(batch.x.dense()).all()
    assert "4 BAD_INPUT" in repr(batch)


def test_a_known_negative_parameter_raises_under_jit_too():
    with pytest.raises(ValueError, match="`mu`"):
        jax.jit(lambda values: jaxsvt.solve(jaxsvt.masked(values), -1.0))(TRUTH)


@pytest.mark.long
def test_a_traced_negative_parameter_is_bad_input():
    statuses = jax.vmap(lambda mu: jaxsvt.solve(jaxsvt.masked(TRUTH), mu).status)
    assert statuses(jnp.array([1.0, -1.0, np.nan])).tolist() == [0] + 2 * [Status.BAD_INPUT]


@pytest.mark.parametrize(
    "call",
    [
        lambda a: jaxsvt.solve(jaxsvt.masked(TRUTH), a).x.dense(),
        lambda a: jaxsvt.solve(jaxsvt.masked(TRUTH, a + 1.0 * (TRUTH > -1)), 0.1).x.dense(),
        lambda a: jaxsvt.svt(jaxsvt.masked(TRUTH), tau=a, constraint=jaxsvt.Box(a)).x.dense(),
        lambda a: jaxsvt.asvt(jaxsvt.masked(TRUTH), schedule=lambda k: a + 0 * k).x.dense(),
        lambda a: jaxsvt.soft_threshold(TRUTH, a),
    ],
)
@pytest.mark.long_except("<lambda>0", "<lambda>4")
def test_a_hair_below_zero_is_zero(call):
    expected = call(0.0)
    assert np.abs(expected).max() > 0.1
    for found in (call(-5e-11), jax.jit(call)(-5e-11)):
        np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: jaxsvt.solve(p, -1.0), "`mu`"),
        (lambda p: jaxsvt.fpc(p, [1.0, 2.0]), "`mu` must be a scalar"),
        (lambda p: jaxsvt.svt(p, tau=-1.0), "`tau`"),
        (lambda p: jaxsvt.svt(p, delta=0.0), "`delta`"),
        (lambda p: jaxsvt.svt(p, noise=0.1, grad="implicit"), "`noise`"),
        (lambda p: jaxsvt.alm(p, mu=0.0), "`mu`"),
        (lambda p: jaxsvt.bregman(p, tol=-1.0), "`tol`"),
        (lambda p: jaxsvt.asvt(p, schedule=3.0), "`schedule`"),
        (lambda p: jaxsvt.fpca(p, 0), "`key`"),
        (lambda p: jaxsvt.svt(p, max_rank=0), "`max_rank`"),
        (lambda p: jaxsvt.svt(p, max_steps=2.5), "`max_steps`"),
        (lambda p: jaxsvt.svt(p, grad="both"), "`grad`"),
        (lambda p: jaxsvt.svt(p, method="qr"), "`method`"),
        (lambda p: jaxsvt.svt(p, init=TRUTH.T), "`init`"),
        (lambda p: jaxsvt.svt(p, init="warm"), "`init`"),
        (lambda p: jaxsvt.svt(TRUTH), "`problem`"),
    ],
)
def test_a_bad_argument_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(jaxsvt.masked(TRUTH))


@pytest.mark.parametrize("name", ["svt", "fpc", "asvt", "fpca"])
@pytest.mark.long_except("svt")
def test_a_step_far_too_large_diverges(name):
    problem = case("masked", shape=(24, 20)).problem
    for delta in (50.0, 1e200):
        solution = SOLVERS[name](problem, delta=delta)
        assert solution.status == Status.DIVERGED
        assert np.isfinite(solution.x.dense()).all()
    assert "delta" in repr(solution)


@each_solver
@pytest.mark.long_except("solve")
def test_a_rank_limit_that_cuts_is_reported(name):
    solution = SOLVERS[name](case("masked", shape=(24, 20), rank=3).problem, max_rank=2)
    assert solution.status == Status.RANK_LIMIT and solution.x.rank == 2
    assert "max_rank" in repr(solution)


@each_solver
@pytest.mark.long_except("svt")
@pytest.mark.sweep_except("svt", "solve", "asvt", "fpca")
def test_a_rank_limit_at_the_true_rank_cuts_nothing(name):
    truth = low_rank((90, 80), 3)
    solution = SOLVERS[name](jaxsvt.masked(gaps(truth, 0.6)), max_rank=3)
    assert solution.converged
    assert error(solution, truth) < 1e-4


@each_solver
@pytest.mark.long_except("svt")
def test_a_stored_solve_resumes_to_where_an_unbroken_one_ends(name):
    problem = jaxsvt.masked(gaps(low_rank((90, 80), 3), 0.6))
    whole = SOLVERS[name](problem)
    part = SOLVERS[name](problem, max_steps=int(whole.steps) // 2)
    assert part.status == Status.MAX_STEPS and "max_steps" in repr(part)
    rest = SOLVERS[name](problem, init=pickle.loads(pickle.dumps(jax.device_get(part))))
    assert rest.converged and part.steps + rest.steps == whole.steps
    np.testing.assert_allclose(rest.x.dense(), whole.x.dense(), atol=1e-10)


@pytest.mark.long
def test_a_warm_start_saves_steps_and_changes_no_answer():
    problem = case("masked", shape=(24, 20), noise=0.1).problem
    cold = jaxsvt.fpc(problem, 0.45)
    for earlier in (jaxsvt.fpc(problem, 0.5), jaxsvt.solve(problem, 0.4)):
        warm = jaxsvt.fpc(problem, 0.45, init=earlier)
        assert warm.steps < cold.steps
        assert error(warm, cold.x.dense()) < 1e-6


def test_progress_reports_each_step_also_for_a_batch(capsys):
    seen = []

    def run(values):
        return jaxsvt.svt(jaxsvt.masked(values), progress=lambda step, error: seen.append(step))

    batch = jax.block_until_ready(jax.vmap(run)(np.stack([TRUTH, low_rank((6, 4), 2)])))
    jax.effects_barrier()
    assert seen == list(range(1, int(batch.steps.max()) + 1))
    solution = jaxsvt.svt(jaxsvt.masked(TRUTH), progress=True)
    assert f"{solution.steps}/" in capsys.readouterr().err


@pytest.mark.long
def test_progress_needs_no_standard_error(monkeypatch):
    monkeypatch.setattr("sys.stderr", None)
    assert jaxsvt.svt(jaxsvt.masked(TRUTH), progress=True).converged
