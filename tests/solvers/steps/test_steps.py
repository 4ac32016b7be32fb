"""The public steps, against the papers' formulas in NumPy."""

import chex
import jax
import numpy as np
import optax
import pytest

import jaxsvt
from tests.reference import case, error, gaps, hard, low_rank, soft

C = case("weighted", noise=0.1)


def follows(state, step, expected, problem=C.problem):
    for x in expected:
        state = step(state, problem)
        np.testing.assert_allclose(state.x.dense(), x, atol=1e-9)
    assert np.any(x)


def dual_iterates(y, pull, update, tau=3.0, steps=25):
    for _ in range(steps):
        x = soft(pull(y), tau)
        y = update(y, C.residual(x))
        yield x


def test_svt_step_is_the_papers_with_kicking():
    kick = np.ceil(30 / (0.5 * np.linalg.norm(C.lift(C.b), 2)))
    assert kick > 1
    expected = dual_iterates(kick * 0.5 * C.b, C.lift, lambda y, r: y + 0.5 * r, tau=30)
    follows(jaxsvt.svt_init(C.problem, tau=30.0, delta=0.5), jaxsvt.svt_step, expected)


def test_cone_step_for_a_box_is_the_papers():
    def update(y, r):
        return np.maximum(y + 0.1 * (np.stack([C.lift(r), -C.lift(r)]) - 0.2), 0)

    def pull(y):
        return C.lift(C.operator @ (y[0] - y[1]).ravel())

    state = jaxsvt.cone_init(C.problem, jaxsvt.Box(0.2), tau=3.0, delta=0.1)
    follows(state, jaxsvt.cone_step, dual_iterates(np.zeros((2, 12, 9)), pull, update))


def test_cone_step_for_a_ball_is_the_papers():
    def update(dual, r):
        y, s = dual[0] + 0.3 * r, dual[1] - 0.3 * 1.5
        length = np.linalg.norm(y)
        rim = max(length + s, 0) / 2
        return (y, s) if length <= s else (y * rim / length, rim)

    state = jaxsvt.cone_init(C.problem, jaxsvt.Ball(1.5), tau=3.0, delta=0.3)
    follows(state, jaxsvt.cone_step, dual_iterates((0 * C.b, 0), lambda d: C.lift(d[0]), update))


def primal_iterates(threshold, delta, steps=12):
    x = np.zeros(C.truth.shape)
    for k in range(steps):
        x = threshold(x + delta * C.lift(C.residual(x)), k)
        yield x


def test_fpc_step_is_the_papers():
    state = jaxsvt.fpc_init(C.problem, 2.0, delta=0.3, continuation=False)
    follows(state, jaxsvt.fpc_step, primal_iterates(lambda y, k: soft(y, 0.6), 0.3))


def test_fpc_divides_the_penalty_by_four():
    state, stages = jaxsvt.fpc_init(C.problem, 0.1, delta=0.3, xtol=1e-2), set()
    for _ in range(200):
        stages.add(float(state.mu))
        state = jaxsvt.fpc_step(state, C.problem)
    top = np.linalg.norm(C.lift(C.b), 2)
    expected = np.unique(np.maximum(top / 4.0 ** np.arange(1, 9), 0.1))
    np.testing.assert_allclose(sorted(stages), expected)


def test_asvt_step_follows_a_schedule():
    state = jaxsvt.asvt_init(C.problem, schedule=optax.linear_schedule(8.0, 2.0, 12), delta=0.3)
    follows(state, jaxsvt.asvt_step, primal_iterates(lambda y, k: hard(y, 8 - k / 2), 0.3))


def test_asvt_step_in_the_printed_form():
    def iterates(y):
        for k in range(12):
            x = hard(y, 8 - k / 2)
            y = y + 0.3 * C.lift(C.residual(x))
            yield x

    schedule = optax.linear_schedule(8.0, 2.0, 12)
    state = jaxsvt.asvt_init(C.problem, schedule=schedule, delta=0.3, printed=True)
    follows(state, jaxsvt.asvt_step, iterates(0.3 * C.lift(C.b)))


def test_alm_step_is_the_papers():
    values = gaps(C.truth, 0.7)
    seen, b, mu = ~np.isnan(values), np.nan_to_num(values), 0.4

    def iterates(e, y):
        for _ in range(12):
            x = soft(b - e + y / mu, 1 / mu)
            e = np.where(seen, 0, y / mu - x)
            y = y + mu * (b - x - e)
            yield x

    problem = jaxsvt.masked(values)
    follows(jaxsvt.alm_init(problem, mu=mu), jaxsvt.alm_step, iterates(0 * b, 0 * b), problem)


def test_the_first_fpca_step_is_exact_and_later_ones_depend_on_the_key():
    truth = low_rank((30, 30), 2)
    values = gaps(truth, 0.6)
    problem, b = jaxsvt.masked(values), np.nan_to_num(values)
    starts = (jaxsvt.fpca_init(problem, jax.random.key(i)) for i in (0, 1))
    states = [jaxsvt.fpca_step(state, problem) for state in starts]
    assert error(states[0].x.dense(), soft(b, np.linalg.norm(b, 2) / 4)) < 1e-9
    first, second = (jaxsvt.fpca_step(state, problem).x.dense() for state in states)
    assert error(first, second) > 1e-3


STARTS = {
    "svt": lambda p: jaxsvt.svt_init(p, noise=0.01, continuation=True),
    "cone": lambda p: jaxsvt.cone_init(p, (jaxsvt.Ball(1.0), jaxsvt.Convex(lambda x: x - 9))),
    "fpc": lambda p: jaxsvt.fpc_init(p, 1.0, xtol=1e-3, gtol=0.1),
    "fpca": lambda p: jaxsvt.fpca_init(p, jax.random.key(0)),
    "bregman": jaxsvt.bregman_init,
    "asvt": jaxsvt.asvt_init,
    "alm": jaxsvt.alm_init,
}


@pytest.mark.parametrize("name", STARTS)
def test_a_step_keeps_structure_and_float32_under_strict_promotion(name):
    def both(values):
        problem = jaxsvt.masked(values)
        state = STARTS[name](problem)
        return state, getattr(jaxsvt, f"{name}_step")(state, problem)

    with jax.numpy_dtype_promotion("strict"):
        before, after = jax.eval_shape(both, jax.ShapeDtypeStruct((200, 150), np.float32))
    chex.assert_trees_all_equal_shapes_and_dtypes(before, after)
    assert all(leaf.dtype != np.float64 for leaf in jax.tree.leaves(after))
