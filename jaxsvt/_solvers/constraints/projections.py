"""Projections onto the cones that dual variables live in."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import divide, norm
from jaxsvt._base.checks import as_inexact, as_real
from jaxsvt._base.programs import broadcasting


def project_orthant(y: ArrayLike) -> Array:
    """The nearest array with no negative entry. At zero its derivative is zero.

    Args:
        y: Real, of any shape.

    Returns:
        An array shaped like `y`.

    Examples:
        >>> import jaxsvt
        >>> jaxsvt.project_orthant([-1.0, 2.0]).tolist()
        [0.0, 2.0]
    """
    array = jnp.asarray(as_real(y, "y"))
    return jnp.where(array <= 0, 0, array)


def project_second_order_cone(y: ArrayLike, s: ArrayLike) -> tuple[Array, Array]:
    """The nearest `(y, s)` with `‖y‖ <= s`. At the apex its derivative is zero.

    Args:
        y: Any shape, real or complex; the norm is over all of it.
        s: A scalar.

    Returns:
        The projected `(y, s)`.

    Examples:
        >>> import jaxsvt
        >>> y, s = jaxsvt.project_second_order_cone([3.0, 4.0], 0.0)
        >>> y.tolist(), float(s)
        ([1.5, 2.0], 2.5)
    """
    vector = jnp.asarray(as_inexact(y, "y"))
    height = jnp.asarray(as_real(s, "s", vector.dtype))
    if height.ndim:
        raise ValueError(f"`s` must be a scalar, but its shape is {height.shape}.")
    return _onto_cone(vector, height)


@broadcasting
def _onto_cone(vector: Array, height: Array) -> tuple[Array, Array]:
    length = norm(vector)
    rim = project_orthant(length + height) / 2
    inside = length < height
    return vector * jnp.where(inside, 1, divide(rim, length)), jnp.where(inside, height, rim)
