"""Steps that a user unrolls have the derivative of the function that ran."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsvt
from jaxsvt import LowRank, Status
from tests.layers import assert_close
from tests.reference import case, soft
from tests.spectra import gaussian, slope, with_values

CASE = case("masked", shape=(9, 7), noise=0.1)
SEEN = np.asarray(CASE.problem.root)
STARTS = {
    "svt": (),
    "cone": (jaxsvt.Convex(lambda x: jnp.sum(x**2) - 1),),
    "fpc": (1.0,),
    "alm": (),
    "asvt": (),
    "bregman": (),
    "rpca": (),
    "fpca": (jax.random.key(0),),
}


def as_factors(x, state):
    return LowRank.from_dense(x, len(state.x.s))


@pytest.mark.parametrize("wrap", [lambda x, _: x, as_factors], ids=["array", "from_dense"])
def test_a_step_from_a_matrix_of_any_rank_has_the_derivative_of_its_formula(wrap):
    state = jaxsvt.fpc_init(CASE.problem, 1.0, delta=1.0, continuation=False)
    c, e = gaussian(1, (2, 9, 7))

    def loss(x):
        return jnp.sum(c * jaxsvt.fpc_step(state.replace(x=wrap(x, state)), CASE.problem).x.dense())

    def formula(x):
        return np.sum(c * soft(x + CASE.problem.b - SEEN * x, 1.0))

    both = jax.jit(jax.value_and_grad(loss))
    for x in 0 * e, CASE.truth, gaussian(2, (9, 7)):
        value, gradient = both(x)
        assert_allclose(value, formula(x))
        assert_allclose(np.sum(gradient * e), slope(lambda t, x=x: formula(x + t * e)), rtol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize(("shape", "dtype"), [((7, 5), np.float64), ((5, 7), np.complex128)])
@pytest.mark.long
def test_from_dense_is_the_identity_to_second_order_at_a_low_rank(shape, dtype):
    y, e = with_values([3.0, 1.0], shape, dtype), gaussian(1, shape, dtype)

    def first(t):
        return jax.jvp(lambda t: LowRank.from_dense(y + t * e).dense(), (t,), (1.0,))[1]

    found, second = jax.jit(lambda t: jax.jvp(first, (t,), (1.0,)))(0.0)
    assert_allclose(found, e, atol=1e-12)
    assert_allclose(second, 0, atol=1e-12)
    assert jax.jvp(LowRank.from_dense, (y,), (e,))[0].rank == 2


@pytest.mark.parametrize("method", ["auto", "newton"])
@pytest.mark.parametrize("name", STARTS)
def test_each_step_takes_an_array_and_returns_an_ordinary_state(name, method):
    init, step = (getattr(jaxsvt, f"{name}_{part}") for part in ("init", "step"))
    state = jax.eval_shape(lambda: init(CASE.problem, *STARTS[name], method=method))
    found = jax.eval_shape(step, state.replace(x=CASE.truth), CASE.problem)
    assert jax.tree.structure(found) == jax.tree.structure(state)
    assert [a.shape for a in jax.tree.leaves(found)] == [a.shape for a in jax.tree.leaves(state)]
    with pytest.raises(ValueError, match=r"`state.x` has shape \(7, 9\)"):
        step(state.replace(x=CASE.truth.T), CASE.problem)


@pytest.mark.long
@pytest.mark.parametrize("name", ["fpc", "alm", "asvt", "bregman", "rpca", "fpca"])
def test_a_function_between_steps_gets_its_gradient(name):
    init, step = (getattr(jaxsvt, f"{name}_{part}") for part in ("init", "step"))

    def run(gain):
        def body(state, _):
            x = state.x.dense()
            return step(state.replace(x=x + gain * jnp.tanh(jnp.roll(x, 1, 0))), CASE.problem), None

        return jax.lax.scan(body, init(CASE.problem, *STARTS[name]), length=4)[0].x.dense()

    both = jax.jit(lambda gain: jax.jvp(run, (gain,), (1.0,)))
    found = both(0.2)[1]
    assert np.abs(found).max() > 0.01
    assert_close(found, slope(lambda t: both(0.2 + t)[0]), 1e-5)


def test_an_array_of_a_higher_rank_than_the_state_holds_is_not_cut():
    state = jaxsvt.fpc_init(CASE.problem, 4.0, delta=1.0, continuation=False, max_rank=2)
    x = CASE.truth + 0.3 * gaussian(1, (9, 7))
    found = jaxsvt.fpc_step(state.replace(x=x), CASE.problem)
    assert_allclose(found.x.dense(), soft(x + CASE.problem.b - SEEN * x, 4.0), atol=1e-12)


@pytest.mark.long
def test_unrolling_from_a_warm_start():
    """Converged, the result is the minimum. Stopped early, it is that of the steps."""
    start = jaxsvt.fpc(CASE.problem, 1.0, tol=1e-12)

    @jax.jit
    def run(mu, tol):
        def loss(mu):
            found = jaxsvt.fpc(CASE.problem, mu, init=start, grad="unrolled", max_steps=3, tol=tol)
            return jnp.sum(found.x.dense() ** 2), found.status

        return jax.value_and_grad(loss, has_aux=True)(mu)

    def minimum(t):
        return jnp.sum(jaxsvt.fpc(CASE.problem, 1.0 + t, tol=1e-12).x.dense() ** 2)

    (_, status), found = run(1.0, 1e-8)
    assert status == Status.CONVERGED
    assert_allclose(found, slope(minimum, 1e-4), rtol=1e-5)
    (_, status), found = run(1.1, 1e-8)
    assert status == Status.MAX_STEPS
    assert_allclose(found, slope(lambda t: run(1.1 + t, 1e-8)[0][0]), rtol=1e-5)
