"""The nuclear norm as a penalty on a model's weights."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxsvt._base.checks import parameter, working_dtype
from jaxsvt._base.programs import jit
from jaxsvt._threshold.dense import soft_threshold
from jaxsvt._threshold.routes import check_method


class NuclearProxState(NamedTuple):
    steps: Array


@functools.partial(jit, static_argnames="method")
def _proximal_update(update: Array, weight: Array, tau: Array, method: str) -> Array:
    wide = weight.astype(working_dtype(weight.dtype))
    target = soft_threshold(wide + update.astype(wide.dtype), tau, method=method)
    return (target - wide).astype(update.dtype)


def _is_none(leaf: Any) -> bool:
    return leaf is None


def _is_matrix(leaf: Any) -> bool:
    """Whether a parameter is a matrix that can be learned. A model may also hold anything else."""
    return (
        isinstance(leaf, Array | np.ndarray)
        and jnp.issubdtype(leaf.dtype, jnp.inexact)
        and leaf.ndim == 2
        and leaf.size > 0
    )


def _level(value: optax.ScalarOrSchedule, name: str, count: Any) -> Array:
    if not callable(value):
        return parameter(value, name, working_dtype(float))
    # A schedule's rounding is that of the values it came down from, perhaps after a warm-up.
    earlier = jnp.array([value(k) for k in (0 * count, count // 8, count // 2)])
    return parameter(value(count), name, working_dtype(float), beside=earlier)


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
            the parameters to one. By default every 2-D array of floats. A chosen leaf with more
            axes is a stack of matrices.
        method: As in `soft_threshold`.

    Returns:
        An `optax.GradientTransformation`, whose `update` needs the parameters.

    Examples:
        >>> import jax.numpy as jnp, jaxsvt, optax
        >>> params = {"w": jnp.diag(jnp.array([3.0, 1.0])), "b": jnp.ones(2)}
        >>> optimiser = optax.chain(optax.sgd(0.5), jaxsvt.nuclear_prox(4.0, 0.5))
        >>> grads = optax.tree.zeros_like(params)
        >>> updates, _ = optimiser.update(grads, optimiser.init(params), params)
        >>> optax.apply_updates(params, updates)["w"].round(4).tolist()
        [[1.0, 0.0], [0.0, 0.0]]
    """
    check_method(method)

    def threshold(count: Any) -> Array:
        return _level(mu, "mu", count) * _level(learning_rate, "learning_rate", count)

    def chosen(tree: Any) -> Any:
        """A flag for each leaf. A model that can be called is a mask only if it holds flags."""
        if mask is None:
            return jax.tree.map(_is_matrix, tree, is_leaf=_is_none)
        leaves = jax.tree.leaves(mask)
        is_function = callable(mask) and not any(isinstance(leaf, bool) for leaf in leaves)
        return jax.tree.map(
            lambda flag, part: jax.tree.map(lambda _: bool(flag), part, is_leaf=_is_none),
            mask(tree) if is_function else mask,
            tree,
            is_leaf=_is_none,
        )

    def init(params: Any) -> optax.MaskedState:
        def check(path: Any, flag: bool, leaf: Any) -> None:
            if flag and hasattr(leaf, "shape") and leaf.ndim < 2:
                raise ValueError(
                    f"`mask` chooses params{jax.tree_util.keystr(path)}, which is no matrix: its "
                    f"shape is {leaf.shape}."
                )

        if jax.tree.leaves(params):
            jax.tree.map_with_path(check, chosen(params), params)
        return optax.MaskedState(NuclearProxState(jnp.zeros((), jnp.int32)))

    def update(updates: Any, state: Any, params: Any = None, **_: Any) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("`nuclear_prox` needs the weights: pass `params` to `update`.")
        steps = state.inner_state.steps
        tau = threshold(steps)

        def one(flag: bool, change: Any, weight: Any) -> Any:
            moves = flag and change is not None
            return _proximal_update(change, weight, tau, method) if moves else change

        count = jnp.asarray(optax.safe_increment(steps))
        new = jax.tree.map(one, chosen(updates), updates, params)
        return new, optax.MaskedState(NuclearProxState(count))

    threshold(jnp.zeros((), jnp.int32))  # Refuse a bad number now, and not as NaN under `jit`.
    return optax.GradientTransformationExtraArgs(init, update)
