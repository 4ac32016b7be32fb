"""Two functions share a compiled program exactly when they compute the same, derivatives too."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxsvt._base.closure import close

X = np.ones(3)


def on_the_host(scale):
    return lambda x: jax.pure_callback(lambda x: scale * x, jax.ShapeDtypeStruct((3,), float), x)


def reverse_rule(scale):
    fn = jax.custom_vjp(lambda x: x)
    fn.defvjp(lambda x: (x, None), lambda _, y: (scale * np.arange(3.0) * y,))
    return fn


def forward_rule(scale):
    fn = jax.custom_jvp(lambda x: x)
    fn.defjvps(lambda t, *_: scale * t)
    return fn


def second_rule(scale):
    fn = jax.custom_jvp(lambda x: x * x / 2)
    fn.defjvps(lambda t, _, x: forward_rule(scale)(x) * t)
    return fn


def batching_rule(scale):
    fn = jax.custom_batching.custom_vmap(lambda x: x)
    fn.def_vmap(lambda size, batched, x: (scale * x, True))
    return fn


def buried_array(scale):
    weights = np.where(np.arange(3000) == 1500, scale, 1.0)
    return jax.jit(lambda x: jnp.outer(x, weights).sum(1))


def program(fn):
    return close(fn, X.shape, X.dtype).program


@pytest.mark.parametrize(
    "factory", [on_the_host, reverse_rule, forward_rule, second_rule, batching_rule, buried_array]
)
def test_functions_that_only_print_alike_are_apart(factory):
    one, other = (close(factory(scale), X.shape, X.dtype) for scale in (2.0, 3.0))
    assert one.program != other.program or not np.array_equal(one.constants, other.constants)


@pytest.mark.parametrize(
    "factory",
    [
        lambda: lambda x: jax.nn.relu(x) + jnp.cumsum(x),
        lambda: lambda x: optax.sigmoid_binary_cross_entropy(x, 1.0),
        lambda: reverse_rule(2.0),
        lambda: second_rule(2.0),
    ],
)
def test_a_fresh_copy_of_a_function_is_the_same_program(factory):
    assert program(factory()) == program(factory())


def test_rules_that_differ_only_in_an_array_that_is_closed_over_are_apart():
    def closing_over(weights, scale):
        fn = jax.custom_vjp(lambda x, w: x * w)
        fn.defvjp(lambda x, w: (x * w, (x, w)), lambda at, y: (at[1] * y, scale * at[0] * y))
        return lambda x: fn(x, weights)

    assert program(closing_over(jnp.ones(3), 1.0)) != program(closing_over(jnp.ones(3), 0.0))
