"""Which method `solve` runs, that a program holds only that one, and that the two agree."""

import jax
import numpy as np
import optax
import pytest

import jaxsvt
from jaxsvt._solvers.methods import solve as module
from tests.reference import case, error, gaps, low_rank, soft


def dense(shape):
    return jaxsvt.masked(gaps(low_rank(shape, 2), 0.7))


@pytest.fixture
def traced_methods(monkeypatch):
    """The methods whose steps have been traced."""
    found = set()

    def spy(name, step):
        return lambda *args: found.add(name) or step(*args)

    monkeypatch.setattr(module, "splitting_step", spy("splitting", module.splitting_step))
    monkeypatch.setattr(
        "jaxsvt._solvers.steps.descent._stop", spy("descent", jaxsvt._solvers.steps.descent._stop)
    )
    jax.clear_caches()
    return found


@pytest.mark.parametrize(
    ("problem", "options", "expected"),
    [
        (lambda: dense((12, 9)), {}, "splitting"),
        (lambda: dense((200, 180)), {}, "splitting"),
        (lambda: dense((12, 9)), dict(loss=optax.l2_loss, max_rank=9), "splitting"),
        (lambda: dense((12, 9)), dict(max_rank=8), "descent"),
        (lambda: dense((12, 9)), dict(offsets="rows"), "descent"),
        (lambda: dense((12, 9)), dict(loss=optax.huber_loss), "descent"),
        (lambda: case("entries").problem, {}, "descent"),
        (lambda: case("linear").problem, {}, "descent"),
    ],
)
def test_a_traced_solve_holds_the_method_that_is_named(problem, options, expected, traced_methods):
    assert jaxsvt.select_method(problem(), **options) == expected
    jax.eval_shape(lambda p: jaxsvt.solve(p, 1.0, **options), problem())
    assert traced_methods == {expected}


@pytest.mark.long
def test_without_kernels_a_large_batch_takes_the_descent_to_the_same_answers(monkeypatch):
    monkeypatch.setattr(module, "uses_native_kernels", lambda: True)
    assert jaxsvt.select_method(dense((12, 9)), batch=32) == "splitting"
    monkeypatch.setattr(module, "uses_native_kernels", lambda: False)
    jax.clear_caches()
    values = np.stack([gaps(low_rank((12, 9), 2, seed), 0.7, seed) for seed in range(32)])
    assert jaxsvt.select_method(dense((12, 9)), batch=32) == "descent"
    assert jaxsvt.select_method(dense((200, 180)), batch=32) == "splitting"
    solve = jax.vmap(lambda v: jaxsvt.solve(jaxsvt.masked(v), 0.5))
    many, few = solve(values), solve(values[:3])
    assert not many.state.splitting.iterations.any() and few.state.splitting.iterations.all()
    assert many.converged.all() and error(many.x.dense()[:3], few.x.dense()) < 1e-6


@pytest.mark.long
def test_outside_a_trace_a_large_matrix_changes_its_method_when_the_rank_grows():
    values = gaps(low_rank((200, 180), 3) + low_rank((200, 180), 180, seed=1) / 13, 0.6)
    problem = jaxsvt.masked(values)
    for mu, expected in (30.0, "descent"), (10.0, "splitting"):
        found = jaxsvt.solve(problem, mu)
        assert jaxsvt.select_method(problem, max_rank=len(found.x.s)) == expected
        assert (found.state.splitting.iterations > 0) == (expected == "splitting")
        assert (found.state.splitting.v.size == 0) == (expected == "descent")
        x = np.asarray(found.x.dense())
        assert found.converged and error(soft(x + np.nan_to_num(values - x), mu), x) < 1e-7


def test_a_bad_argument_is_named():
    with pytest.raises(ValueError, match="`problem`"):
        jaxsvt.select_method(np.eye(3))
    with pytest.raises(ValueError, match="`offsets`"):
        jaxsvt.select_method(dense((12, 9)), offsets="both")
