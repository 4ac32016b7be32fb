"""The nuclear norm as a penalty on a model's weights."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxsvt._base.checks import parameter, working_dtype
from jaxsvt._threshold.dense import check_method, soft_threshold


class NuclearProxState(NamedTuple):
    steps: Array


@functools.partial(jax.jit, static_argnames="method")
def _proximal_update(update: Array, weight: Array, tau: Array, method: str) -> Array:
    wide = weight.astype(working_dtype(weight.dtype))
    target = soft_threshold(wide + update.astype(wide.dtype), tau, method=method)
    return (target - wide).astype(update.dtype)


def _is_matrix(params: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.ndim(leaf) == 2, params)


def nuclear_prox(
    mu: optax.ScalarOrSchedule,
    learning_rate: optax.ScalarOrSchedule,
    *,
    mask: Any = None,
    method: str = "auto",
) -> optax.GradientTransformation:
    """An optax transformation that keeps weight matrices low-rank. Put it last in a chain.

    It changes each update so that the new weights are
    `soft_threshold(weights + update, learning_rate * mu)`. After `optax.sgd(learning_rate)`, that
    is proximal gradient descent on `loss + mu‖W‖_*`.

    Args:
        mu: The penalty: a number or a schedule.
        learning_rate: That of the optimiser before it: a number or a schedule. It only scales the
            threshold.
        mask: The leaves to act on, as in `optax.masked`: a tree of booleans, or a function from
            the parameters to one. By default every 2-D leaf. A chosen leaf with more axes is a
            stack of matrices.
        method: As in `soft_threshold`.

    Example:
        >>> import jax.numpy as jnp, jaxsvt, optax
        >>> params = {"w": jnp.diag(jnp.array([3.0, 1.0])), "b": jnp.ones(2)}
        >>> optimiser = optax.chain(optax.sgd(0.5), jaxsvt.nuclear_prox(4.0, 0.5))
        >>> grads = optax.tree.zeros_like(params)
        >>> updates, _ = optimiser.update(grads, optimiser.init(params), params)
        >>> optax.apply_updates(params, updates)["w"].round(4).tolist()
        [[1.0, 0.0], [0.0, 0.0]]
    """
    check_method(method)

    def level(value: Any, name: str, count: Any) -> Array:
        return parameter(value(count) if callable(value) else value, name, working_dtype(float))

    def threshold(count: Any) -> Array:
        return level(mu, "mu", count) * level(learning_rate, "learning_rate", count)

    def init(params: Any) -> NuclearProxState:
        for path, leaf in jax.tree.leaves_with_path(params):
            if jnp.ndim(leaf) < 2:
                raise ValueError(
                    f"`mask` chooses params{jax.tree_util.keystr(path)}, which is no matrix: its "
                    f"shape is {jnp.shape(leaf)}."
                )
        return NuclearProxState(jnp.zeros((), jnp.int32))

    def update(updates: Any, state: NuclearProxState, params: Any = None) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("`nuclear_prox` needs the weights: pass `params` to `update`.")
        one = functools.partial(_proximal_update, tau=threshold(state.steps), method=method)
        count = jnp.asarray(optax.safe_increment(state.steps))
        return jax.tree.map(one, updates, params), NuclearProxState(count)

    threshold(jnp.zeros((), jnp.int32))  # Refuse a bad number now, and not as NaN under `jit`.
    inner = optax.GradientTransformation(init, update)
    return optax.masked(inner, _is_matrix if mask is None else mask)
