"""Nesterov's momentum, and the adaptive restart of O'Donoghue and Candès."""

import jax.numpy as jnp
from jax import Array


def nesterov(age: Array) -> Array:
    """The share of the last move that is added, so many steps after a restart."""
    return age / (age + 3)


def next_age(age: Array, alignment: Array, rejected: Array) -> Array:
    """Restart after a rejected step, or one that points against the direction of travel.

    `alignment` has the sign of the inner product of the two.
    """
    return jnp.where(rejected | (alignment < 0), 0, age + 1)
