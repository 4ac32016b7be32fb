"""`minimize` in batches, loops and exports, from warm starts, and step by step."""

import pickle
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxsvt
from jaxsvt import Status, maps, minimize, minimize_init, minimize_step, penalties, terms
from tests.models import SHAPE, distance, model, ours, plain, theirs
from tests.solvers.engine.test_export import assert_ready, lowered

long = pytest.mark.long
BEST = theirs("fnsb", plain())[0]


def test_new_weights_compile_nothing(compiled):
    assert distance(ours("fnsb", plain()).x, BEST) < 1e-6
    compiled.clear()
    changed = plain(mu=2, stiffness=3, high=0.5)
    assert distance(ours("fnsb", changed).x, theirs("fnsb", changed)[0]) < 1e-6
    assert not compiled


def test_the_same_function_sees_a_weight_that_has_changed():
    data, weight = plain(), 0.7
    parts = [*model("fn", data), terms.smooth(lambda x: weight / 2 * jnp.sum(jnp.diff(x) ** 2))]
    assert distance(minimize(parts, model("b", data)).x, BEST) > 0.01
    weight = 0.2
    assert distance(minimize(parts, model("b", data)).x, BEST) < 1e-6


def test_warm_starts():
    cold = ours("fnsb", plain())
    assert ours("fnsb", plain(), init=pickle.loads(pickle.dumps(cold))).steps == 2
    assert ours("fnsb", plain(mu=0.501), init=cold.state).steps < 0.8 * cold.steps
    stopped = ours("fnsb", plain(), max_steps=10)
    assert (stopped.status, stopped.steps) == (Status.MAX_STEPS, 10) and "resume" in repr(stopped)
    huge = ours("fnsb", plain(values=1e9 * plain()["values"], low=-1e9, high=1e9))
    broken = cold.state.replace(x=np.nan * cold.x)
    for init in stopped, huge, broken, BEST, np.full(SHAPE, np.nan):
        found = ours("fnsb", plain(), init=init)
        assert found.converged and distance(found.x, BEST) < 1e-6


@long
def test_a_start_from_another_model_or_solver():
    data = plain()
    for init in ours("fn", data), jaxsvt.solve(jaxsvt.masked(data["values"]), 1.0):
        assert distance(ours("fnsb", data, init=init).x, BEST) < 1e-6


def test_steps_by_hand_are_those_of_minimize():
    parts = model("fnsb", plain())
    state = first = minimize_init(*parts)
    for _ in range(12):
        state = minimize_step(state, *parts)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, first)
    assert_allclose(state.x, minimize(parts, max_steps=12, grad="unrolled").state.x, atol=1e-10)
    with pytest.raises(ValueError, match="other terms"):
        minimize_step(state, *model("fnt", plain()))


@long
def test_progress_reports_each_step():
    calls = []
    found = ours("fn", plain(), progress=lambda step, error: calls.append((step, error)))
    assert [step for step, _ in calls] == list(range(1, found.steps + 1)) and calls[-1][1] < 1e-8


@long
def test_a_scan_carries_a_warm_start():
    def step(last, mu):
        return (found := ours("fnsb", plain(mu=mu), init=last)), found.steps

    first = ours("fnsb", plain(mu=0.6))
    last, steps = jax.lax.scan(step, first, jnp.array([0.55, 0.5, 0.5]))
    assert distance(last.x, BEST) < 1e-6 and steps[-1] == 2


@long
def test_bad_members_spoil_neither_their_batch_nor_its_gradient():
    good = plain()
    faults = dict(mu=-1.0), dict(low=2.0), dict(stiffness=np.nan), dict(weights=0 * good["weights"])
    members = [good, good | dict(values=np.inf * good["values"]), *(good | f for f in faults)]
    batch = jax.tree.map(lambda *a: np.stack(a), *members)

    def total(shared, counted):
        found = jax.vmap(lambda d: ours("fnsb", d | dict(high=shared)))(batch)
        return jnp.sum(counted * jnp.sum(found.x**2 + found.x, axis=(1, 2))), found

    slope = jax.jit(jax.grad(total, has_aux=True))
    masked, found = slope(0.9, np.eye(6)[0])
    assert found.status.tolist() == [Status.CONVERGED] + 5 * [Status.BAD_INPUT]
    assert distance(found.x[0], BEST) < 1e-6 and not found.x[1:].any()
    up, down = (theirs("fnsb", plain(high=0.9 + h))[0] for h in (1e-3, -1e-3))
    assert_allclose(masked, np.sum(up**2 + up - down**2 - down) / 2e-3, rtol=1e-2)
    assert np.isnan(slope(0.9, np.ones(6))[0])


@long
def test_a_large_batch_of_weights_runs_in_chunks():
    values, lams = np.linspace(-2, 2, 9), np.linspace(0, 3, 40)
    found = jax.vmap(lambda lam: minimize(terms.fit(values), terms.sparse(lam)))(lams)
    assert found.converged.all() and "40 CONVERGED" in repr(found)
    assert_allclose(
        found.x, np.sign(values) * np.maximum(abs(values) - lams[:, None], 0), atol=1e-7
    )


@long
def test_every_term_and_its_gradient_lower_for_gpus_and_tpus():
    def loss(values):
        found = minimize(
            terms.fit(values, loss=optax.huber_loss),
            terms.low_rank(1.0, penalty=penalties.log(1.0)),
            terms.low_rank(1.0, penalty=penalties.weighted(np.ones(3)), of=maps.hankel(3)),
            terms.smooth(lambda x: jnp.sum((x @ x) ** 2)),
            terms.sparse(0.1, of=jnp.diff),
            terms.equal(1.0, of=jnp.diagonal),
            terms.prox(lambda y, step: y / (1 + step)),
            terms.bounds(0, 1),
            terms.psd(),
        )
        return found.x.sum() + found.objective

    with jax.numpy_rank_promotion("raise"):
        assert_ready(lowered(jax.value_and_grad(loss), np.ones((70, 70), "f")))


@long
def test_rows_and_batches_split_over_devices():
    command = [sys.executable, "-m", "tests.solvers.splitting.sharded"]
    subprocess.run(command, check=True, timeout=600, cwd=Path(__file__).parents[3])
