"""The nuclear norm as a penalty on a model's weights."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxsvt._base.checks import parameter, working_dtype
from jaxsvt._base.programs import jit
from jaxsvt._threshold.dense import soft_threshold
from jaxsvt._threshold.routes import check_method

# Attention, stacked layers and normalisation over several axes give these more than one axis.
_NOT_WEIGHTS = frozenset({"bias", "biases", "scale"})
_WRAPPERS = frozenset({"value", "raw_value"})  # The attributes under which Flax boxes an array.


class NuclearProxState(NamedTuple):
    steps: Array


class CompensatedProxState(NamedTuple):
    """The state for weights of half precision, to which a small step would add nothing."""

    steps: Array
    remainders: list[Array | None]  # For each leaf, what rounding has left out of it.


def _rounded(a: Array, dtype: np.dtype) -> Array:
    """`a` at the precision of `dtype`. XLA may remove a cast there and back, but not this."""
    info = jnp.finfo(dtype)
    return lax.reduce_precision(a, info.nexp, info.nmant)


@functools.partial(jit, static_argnames="method")
def _proximal_update(
    update: Array, weight: Array, remainder: Array | None, tau: Array, method: str
) -> tuple[Array, Array | None]:
    """The new update and the new remainder, which is carried as in Kahan's summation."""
    wide = weight.astype(working_dtype(weight.dtype))
    step = update.astype(wide.dtype)
    if remainder is None:
        return (soft_threshold(wide + step, tau, method=method) - wide).astype(update.dtype), None
    target = soft_threshold(wide + (step + remainder), tau, method=method)
    change = _rounded(_rounded(target, weight.dtype) - wide, update.dtype)
    return change.astype(update.dtype), target - _rounded(wide + change, weight.dtype)


def _is_none(leaf: Any) -> bool:
    return leaf is None


def _leaves(tree: Any) -> list[Any]:
    return jax.tree.leaves(tree, is_leaf=_is_none)


def _is_inexact(leaf: Any) -> bool:
    """Whether a parameter can be learned. A model may also hold anything else."""
    return isinstance(leaf, Array | np.ndarray) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _is_weight_matrix(path: Any, leaf: Any) -> bool:
    names = [jax.tree_util.keystr((key,), simple=True) for key in path]
    name = next((n for n in reversed(names) if n not in _WRAPPERS and not n.isdigit()), "")
    is_matrix = _is_inexact(leaf) and leaf.ndim == 2 and leaf.size > 0
    return is_matrix and name.lower().split("_")[-1] not in _NOT_WEIGHTS


def _no_remainder(flag: bool, leaf: Any) -> Array | None:
    """Zeros for a chosen leaf of half precision, and otherwise None."""
    if flag and _is_inexact(leaf) and leaf.dtype.itemsize < 4:
        return jnp.zeros_like(leaf, working_dtype(leaf.dtype))
    return None


def _state(steps: Array, remainders: list[Array | None]) -> optax.MaskedState:
    if all(remainder is None for remainder in remainders):
        return optax.MaskedState(NuclearProxState(steps))
    return optax.MaskedState(CompensatedProxState(steps, remainders))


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
    """An optax transformation that keeps weight matrices low-rank.

    It changes each update so that the new weights are
    `soft_threshold(weights + update, learning_rate * mu)`. After `optax.sgd(learning_rate)`, that
    is proximal gradient descent on `loss + mu‖W‖_*`.

    Put it after the optimiser in a chain. It shrinks a weight whose update is zero too, so put
    any freezing after it, or leave frozen weights out of `mask`. For weights of half precision,
    the state holds in float32 what rounding has left out, so that small steps add up.

    Args:
        mu: The penalty: a number or a schedule.
        learning_rate: That of the optimiser before it: a number or a schedule. It only scales the
            threshold.
        mask: The leaves to act on, as in `optax.masked`: a tree of booleans, or a function from
            the parameters to one. By default every 2-D array of floats that is not named as a
            `bias` or a `scale`. A chosen leaf with more axes is a stack of matrices.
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
            return jax.tree.map_with_path(_is_weight_matrix, tree, is_leaf=_is_none)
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

        remainders = []
        if jax.tree.leaves(params):
            flags = chosen(params)
            jax.tree.map_with_path(check, flags, params)
            remainders = _leaves(jax.tree.map(_no_remainder, flags, params))
        return _state(jnp.zeros((), jnp.int32), remainders)

    def update(updates: Any, state: Any, params: Any = None, **_: Any) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("`nuclear_prox` needs the weights: pass `params` to `update`.")
        steps = state.inner_state.steps
        tau = threshold(steps)
        flags = jax.tree.leaves(chosen(updates))
        changes, structure = jax.tree.flatten(updates, is_leaf=_is_none)
        # A frozen subtree may have a single None for its update.
        weights: list[Any] = []
        jax.tree.map(lambda _, weight: weights.append(weight), updates, params, is_leaf=_is_none)
        remainders = list(getattr(state.inner_state, "remainders", [None] * len(flags)))
        for i, flag in enumerate(flags):
            if flag and changes[i] is not None:
                changes[i], remainders[i] = _proximal_update(
                    changes[i], weights[i], remainders[i], tau, method
                )
        count = jnp.asarray(optax.safe_increment(steps))
        return jax.tree.unflatten(structure, changes), _state(count, remainders)

    threshold(jnp.zeros((), jnp.int32))  # Refuse a bad number now, and not as NaN under `jit`.
    return optax.GradientTransformationExtraArgs(init, update)
