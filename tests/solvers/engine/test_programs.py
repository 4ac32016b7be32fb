"""Solvers inside ordinary programs: JAX's settings, meshes, pickles and arguments of any type."""

import copy
import pickle
import threading

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsvt
from jaxsvt import Status
from tests.layers import KINDS, LARGE, SMALL, inputs, layer
from tests.reference import error, gaps, low_rank
from tests.solvers.derivatives.test_grid import SOLVERS

DATA = gaps(low_rank((12, 9), 2), 0.7)
AUTO = (jax.sharding.AxisType.Auto,)  # The default depends on the version of JAX.
GRID = [
    pytest.param(name, kind, shape, id=f"{name}-{kind}-{size}")
    for name in SOLVERS
    for kind in KINDS
    for size, shape in (("small", SMALL), ("large", LARGE))
    if (name, kind) != ("rpca", "linear")
]


def with_gradient(name, kind):
    fn = layer(kind, SOLVERS[name])
    return jax.value_and_grad(lambda p: fn(p)[0].sum())


def stacked(shape, size):
    return jax.tree.map(lambda a: np.broadcast_to(np.float32(a), (size, *a.shape)), inputs(shape))


@pytest.mark.parametrize(("name", "kind", "shape"), GRID)
@pytest.mark.long
@pytest.mark.sweep_except(
    "solve-masked-small",
    "solve-entries-large",
    "offsets-linear-small",
    "fpc-masked-large",
    "svt-entries-small",
    "bregman-masked-small",
    "alm-linear-small",
    "asvt-masked-small",
    "fpca-entries-small",
    "huber-masked-small",
    "box-linear-small",
    "spectral ball-masked-small",
    "convex-linear-small",
    "rpca-masked-small",
)
def test_a_batch_traces_inside_shard_map_under_strict_settings(name, kind, shape):
    """The second axis is one that the results must be known not to vary over."""
    mesh = jax.sharding.AbstractMesh((4, 2), ("batch", "other"), 2 * AUTO)
    split = dict(mesh=mesh, in_specs=jax.P("batch"), out_specs=jax.P("batch"))
    fn = jax.shard_map(jax.vmap(with_gradient(name, kind)), **split)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        value, slopes = jax.eval_shape(fn, stacked(shape, 8))
    assert value.shape == (8,) and slopes.values.shape == (8, *shape)


@pytest.mark.parametrize("method", ["svd", "newton"])
@pytest.mark.long
def test_the_operators_trace_inside_shard_map_under_strict_settings(method):
    def loss(y, tau):
        soft, hard = (
            f(y, tau, method=method) for f in (jaxsvt.soft_threshold, jaxsvt.hard_threshold)
        )
        return jaxsvt.nuclear_norm(soft + hard).sum(keepdims=True)

    mesh = jax.sharding.AbstractMesh((4,), ("batch",), AUTO)
    fn = jax.shard_map(
        loss, mesh=mesh, in_specs=(jax.P("batch"), jax.P()), out_specs=jax.P("batch")
    )
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        slopes = jax.eval_shape(jax.grad(lambda *a: fn(*a).sum(), (0, 1)), np.ones((8, 5, 4)), 1.0)
    assert [a.shape for a in slopes] == [(8, 5, 4), ()]


@pytest.mark.parametrize("name", ["solve", "ball"])
@pytest.mark.long
def test_an_empty_batch_has_an_empty_answer(name):
    value, slopes = jax.jit(jax.vmap(with_gradient(name, "masked")))(stacked(SMALL, 0))
    assert value.shape == (0,) and slopes.values.shape == (0, *SMALL)
    assert jaxsvt.soft_threshold(np.ones((0, 4, 3)), 1.0).shape == (0, 4, 3)


def test_a_dense_result_on_a_mesh_may_exceed_one_host():
    mesh = jax.sharding.AbstractMesh((1024,), ("rows",), AUTO)
    side = jax.ShapeDtypeStruct((2**20, 4), np.float32)
    x = jaxsvt.LowRank(side, jax.ShapeDtypeStruct((4,), np.float32), side)
    with pytest.raises(ValueError, match="GB of memory"):
        jax.eval_shape(lambda x: x.dense(), x)
    with jax.sharding.use_abstract_mesh(mesh):
        assert jax.eval_shape(lambda x: x.dense(), x).shape == (2**20, 2**20)


@pytest.mark.parametrize("steps", [10**10, 10**30, np.int64(2**32 + 1), np.uint64(2**63)])
def test_a_huge_max_steps_is_no_limit(steps):
    problem = jaxsvt.masked(DATA)
    assert jaxsvt.solve(problem, 0.5, max_steps=steps).steps == jaxsvt.solve(problem, 0.5).steps


def test_a_huge_traced_max_steps_does_not_wrap():
    run = jax.jit(lambda steps: jaxsvt.solve(jaxsvt.masked(DATA), 0.5, max_steps=steps).status)
    assert run(np.int64(2**32 + 1)) == Status.CONVERGED


@pytest.mark.long
def test_pauses_do_not_change_the_steps(monkeypatch):
    problem = jaxsvt.masked(DATA)
    whole = jaxsvt.alm(problem)
    monkeypatch.setattr("jaxsvt._solvers.engine.loop._FIRST_SLICE", 1)
    monkeypatch.setattr("jaxsvt._solvers.engine.loop._SLICE", 0)
    paused = jaxsvt.alm(problem)
    assert paused.steps == whole.steps > 20
    np.testing.assert_array_equal(paused.x.dense(), whole.x.dense())


def test_each_thread_hears_its_own_progress_and_nothing_compiles(capsys, compiled):
    problem = jaxsvt.masked(DATA)
    jaxsvt.alm(problem, progress=np.True_)
    assert "error" in capsys.readouterr().err
    compiled.clear()
    heard = {count: [] for count in (7, 11, 13)}

    def run(count):
        jaxsvt.alm(problem, max_steps=count, progress=lambda step, _: heard[count].append(step))

    threads = [threading.Thread(target=run, args=[count]) for count in heard]
    [thread.start() for thread in threads], [thread.join() for thread in threads]
    assert not compiled
    assert {k: sorted(v) for k, v in heard.items()} == {k: [*range(1, k + 1)] for k in heard}


def test_what_a_progress_function_raises_ends_the_solve(monkeypatch):
    # It is raised at the first pause, which on so small a problem is over 100,000 calls away.
    monkeypatch.setattr("jaxsvt._solvers.engine.loop._FIRST_SLICE", 2**20)

    def impatient(step, error):
        raise KeyError(step)

    with pytest.raises(KeyError, match="1"):
        jaxsvt.alm(jaxsvt.masked(DATA), tol=0, max_steps=10**9, progress=impatient)


def curved(bound=5.0):
    return dict(constraint=(jaxsvt.Ball(1.0), jaxsvt.Convex(lambda x: jnp.sum(x[0] ** 2) - bound)))


def falling():
    return dict(schedule=optax.exponential_decay(10.0, 1, 0.9))


@pytest.mark.parametrize(("solver", "options"), [(jaxsvt.svt, curved), (jaxsvt.asvt, falling)])
@pytest.mark.long
def test_a_solution_that_holds_a_function_pickles_and_resumes_exactly(solver, options):
    problem = jaxsvt.masked(DATA)
    half, whole = (solver(problem, max_steps=steps, **options()) for steps in (6, 12))
    for stored in pickle.loads(pickle.dumps(half)), copy.deepcopy(half):
        resumed = solver(problem, max_steps=6, init=stored, **options())
        assert error(resumed, np.asarray(whole.x.dense())) < 1e-12
    assert error(half, np.asarray(whole.x.dense())) > 1e-3


@pytest.mark.long
def test_a_stored_state_says_when_it_lacks_its_function():
    problem = jaxsvt.masked(DATA)
    stored = pickle.loads(pickle.dumps(jaxsvt.svt(problem, max_steps=6, **curved())))
    with pytest.raises(ValueError, match="pickled without its function"):
        jaxsvt.duality_gap(stored, problem)
    again = jaxsvt.svt(problem, max_steps=0, init=stored, **curved())
    np.testing.assert_allclose(again.x.dense(), stored.x.dense())
    assert np.isfinite(jaxsvt.duality_gap(again, problem).gap)


def test_a_linear_problem_refuses_to_lose_its_function():
    problem = jaxsvt.linear(lambda x: x.sum(0), np.ones(3), (2, 3))
    with pytest.raises(TypeError, match="Store `b`"):
        pickle.dumps(problem)
    np.testing.assert_array_equal(copy.deepcopy(problem).apply_dense(np.ones((2, 3))), [2, 2, 2])


@pytest.mark.long
def test_an_eager_gradient_works_if_jax_hides_its_values(monkeypatch):
    def slope():
        return jax.grad(lambda mu: jaxsvt.solve(jaxsvt.masked(DATA), mu).x.at(0, 0))(0.5)

    with pytest.raises(ValueError, match="`mu`"):
        jax.grad(lambda mu: jaxsvt.solve(jaxsvt.masked(DATA), mu).x.at(0, 0))(-1.0)
    usual = slope()
    monkeypatch.setattr("jaxsvt._base.checks._KNOWN_VALUE", "no_such_method")
    np.testing.assert_allclose(slope(), usual, rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(("manual", "max_rank"), [(False, 20), (True, 20), (True, None)])
def test_a_split_batch_traces_through_large_capacities(manual, max_rank):
    mesh = jax.sharding.AbstractMesh((2,), ("batch",), (jax.sharding.AxisType.Explicit,))
    sharding = jax.NamedSharding(mesh, jax.P("batch"))
    values = jax.ShapeDtypeStruct((4, 80, 100), np.float32, sharding=sharding)
    fn = jax.vmap(lambda v: jaxsvt.solve(jaxsvt.masked(v), 1.0, max_rank=max_rank).x.s)
    with jax.sharding.use_abstract_mesh(mesh), jax.numpy_dtype_promotion("strict"):
        fn = jax.shard_map(fn, out_specs=jax.P("batch")) if manual else fn
        assert jax.eval_shape(fn, values).shape == (4, max_rank or 80)


@pytest.mark.parametrize("level", [1.0, np.float32(2), np.array(3.0)])
@pytest.mark.long_except("1.0")
def test_a_function_with_no_operation_pickles_without_jaxs_classes(level):
    problem = jaxsvt.masked(DATA)
    state = jaxsvt.asvt_init(problem, schedule=lambda step: level)
    identity = jaxsvt.linear(lambda x: x, np.ones((2, 3)), (2, 3))
    assert b"Jaxpr" not in (stored := pickle.dumps((state, identity)))
    opened, operator = pickle.loads(stored)
    assert jaxsvt.asvt_step(opened, problem).tau == level
    assert jax.tree.structure(opened) == jax.tree.structure(state)
    np.testing.assert_array_equal(operator.apply_dense(np.eye(2, 3)), np.eye(2, 3))
