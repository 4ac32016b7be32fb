"""`nuclear_prox` as an optax transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxsvt import nuclear_prox
from tests.spectra import gaussian, reference, slope, with_values

TARGET = with_values([5.0, 3.0, 0.4, 0.2], (6, 4))


def train(optimiser, params, loss, steps):
    def step(carry, _):
        params, state = carry
        updates, state = optimiser.update(jax.grad(loss)(params), state, params)
        return (optax.apply_updates(params, updates), state), None

    return lax.scan(step, (params, optimiser.init(params)), length=steps)[0][0]


def distance(w):
    return jnp.sum((w - TARGET) ** 2) / 2


def once(optimiser, params):
    updates, _ = optimiser.update(optax.tree.zeros_like(params), optimiser.init(params), params)
    return optax.apply_updates(params, updates)


@pytest.mark.parametrize("rate", [0.3, optax.linear_schedule(0.9, 0.3, 20)])
def test_after_sgd_it_finds_the_penalised_minimum(rate):
    optimiser = optax.chain(optax.sgd(rate), nuclear_prox(1.0, rate))
    found = train(optimiser, gaussian(1, (6, 4)), distance, 100)
    assert_allclose(found, reference(TARGET, 1.0), atol=1e-10)


def test_it_thresholds_whatever_step_the_chain_before_it_takes():
    before = optax.chain(optax.clip(1.0), optax.adam(0.1))
    expected = start = gaussian(1, (6, 4))
    state = before.init(start)
    for _ in range(30):
        step, state = before.update(expected - TARGET, state)
        expected = reference(expected + step, 0.3)
    found = train(optax.chain(before, nuclear_prox(3.0, 0.1)), start, distance, 30)
    assert_allclose(found, expected, atol=1e-9)
    assert 0 < np.linalg.matrix_rank(found, 1e-10) < 4


def test_a_schedule_for_mu_is_read_at_each_step():
    found = train(nuclear_prox(lambda k: 1.0 + k, 0.1), TARGET, lambda w: 0 * w.sum(), 3)
    assert_allclose(found, reference(TARGET, 0.1 * (1 + 2 + 3)), atol=1e-12)


@pytest.mark.parametrize(
    ("mask", "chosen"),
    [
        (None, {"a", "b"}),
        ({"a": True, "b": False, "bias": False, "stack": True}, {"a", "stack"}),
        (lambda params: {name: name == "b" for name in params}, {"b"}),
    ],
)
def test_only_the_chosen_leaves_change(mask, chosen):
    params = {"a": TARGET, "b": 2 * TARGET, "bias": np.ones(4), "stack": gaussian(1, (2, 6, 4))}
    for name, found in once(nuclear_prox(2.0, 0.5, mask=mask), params).items():
        expected = reference(params[name], 1.0) if name in chosen else params[name]
        assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32, jnp.complex64])
def test_updates_keep_their_type_under_strict_promotion(dtype):
    weights, optimiser = jnp.asarray(TARGET, dtype), nuclear_prox(2.0, 0.5)
    with jax.numpy_dtype_promotion("strict"):
        updates, _ = optimiser.update(0 * weights, optimiser.init(weights), weights)
    assert updates.dtype == dtype
    assert_allclose(TARGET + np.asarray(updates, complex), reference(TARGET, 1.0), atol=0.03)


@pytest.mark.long
def test_training_differentiates_in_mu():
    def loss(mu):
        optimiser = optax.chain(optax.sgd(0.3), optax.inject_hyperparams(nuclear_prox)(mu, 0.3))
        return distance(train(optimiser, jnp.zeros((6, 4)), distance, 5))

    both = jax.jit(jax.value_and_grad(loss))
    assert_allclose(both(1.0)[1], slope(lambda t: both(1.0 + t)[0]), rtol=1e-8)


def test_an_update_that_is_not_finite_stays_visible():
    optimiser = nuclear_prox(1.0, 0.1)
    updates, _ = optimiser.update(np.inf * TARGET, optimiser.init(TARGET), TARGET)
    assert np.isnan(updates).all()


def test_a_large_schedule_may_round_further_below_zero():
    def mu(count):
        return jnp.where(count < 2, 1e3, -1e-4)

    found = train(nuclear_prox(mu, 1e-4), TARGET, lambda w: 0 * w.sum(), 4)
    assert_allclose(found, reference(TARGET, 0.2), atol=1e-12)


def test_whatever_else_a_model_holds_is_left_alone():
    params = {"w": TARGET, "frozen": TARGET, "ids": np.eye(2, dtype=int), "act": jnp.tanh, "p": 0.5}
    updates = dict.fromkeys(params) | {"w": 0 * TARGET, "ids": 0 * params["ids"]}
    for mask in (None, dict.fromkeys(params, True) | {"ids": False}):
        optimiser = nuclear_prox(2.0, 0.5, mask=mask)
        found, _ = optimiser.update(updates, optimiser.init(params), params)
        assert_allclose(TARGET + found.pop("w"), reference(TARGET, 1.0), atol=1e-12)
        assert not found.pop("ids").any() and set(found.values()) == {None}


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="`mu`"):
        nuclear_prox(-1.0, 0.1)
    with pytest.raises(ValueError, match="`learning_rate`"):
        nuclear_prox(1.0, optax.constant_schedule(-0.1))
    with pytest.raises(ValueError, match="`method`"):
        nuclear_prox(1.0, 0.1, method="qr")
    with pytest.raises(ValueError, match=r"params\['bias'\]"):
        nuclear_prox(1.0, 0.1, mask=True).init({"bias": np.ones(3)})
    optimiser = nuclear_prox(1.0, 0.1)
    with pytest.raises(ValueError, match="`params`"):
        optimiser.update(TARGET, optimiser.init(TARGET))
