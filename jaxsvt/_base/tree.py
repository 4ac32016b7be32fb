"""Frozen pytrees, and the few operations on whole trees that the package needs."""

import dataclasses
import functools
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import random_probe, real_product, unit_of
from jaxsvt._base.small_reductions import every, largest, total
from jaxsvt._base.stored import Stored

T = TypeVar("T")


def static() -> Any:
    """Mark a field as part of the tree's structure rather than a leaf."""
    return dataclasses.field(metadata={"static": True})


def _register_by_class(cls: Any) -> None:
    fixed = [field.name for field in dataclasses.fields(cls) if field.metadata.get("static")]
    names = [field.name for field in dataclasses.fields(cls) if field.name not in fixed]

    def flatten(tree: Any) -> tuple[list[Any], Any]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(tree, name)) for name in names]
        return children, (cls.__name__, *(getattr(tree, name) for name in fixed))

    def unflatten(structure: Any, children: Any) -> Any:
        return cls(**dict(zip([*fixed, *names], [*structure[1:], *children], strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
class Tree(Stored):
    """Base class that makes its subclasses frozen dataclasses and registered pytrees.

    A subclass that defines `_leaves` gives its children itself, by name and in the fields' order.
    """

    # JAX takes the structures of two dataclasses with like fields for equal, so its caches can give
    # one the other's program. Siblings that differ only in their methods must set this.
    _told_by_class: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        if cls._told_by_class:
            _register_by_class(cls)
            return
        if not (leaves := vars(cls).get("_leaves")):
            jax.tree_util.register_dataclass(cls)
            return
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda tree: (
                [(jax.tree_util.GetAttrKey(k), v) for k, v in leaves(tree).items()],
                None,
            ),
            lambda _, children: cls(*children),
        )

    def __repr__(self) -> str:
        names = (field.name for field in dataclasses.fields(self))  # type: ignore[arg-type]
        return f"{type(self).__name__}({', '.join(f'{n}={getattr(self, n)!r}' for n in names)})"

    def replace(self, **changes: Any) -> Self:
        """Return a copy with the given fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    _replace = replace


def select(condition: Array, if_true: T, if_false: T) -> T:
    """Choose between two trees of one structure."""
    return jax.tree.map(
        lambda a, b: a if a is b else jax.lax.select(condition, a, b), if_true, if_false
    )


def equal(a: T, b: T) -> Array:
    """Whether two trees of one structure hold the same numbers."""
    return jnp.all(jnp.array(jax.tree.leaves(jax.tree.map(jnp.array_equal, a, b))))


scale = optax.tree.scale
add = optax.tree.add
add_scaled = optax.tree.add_scale
subtract = optax.tree.sub
multiply = optax.tree.mul
quotient = optax.tree.div
zeros_like = optax.tree.zeros_like


def conj(tree: T) -> T:
    return jax.tree.map(jnp.conj, tree)


def inner(a: T, b: T) -> Array:
    """The real inner product of two trees, as sums that XLA can fuse."""
    terms = jax.tree.leaves(jax.tree.map(real_product, a, b))
    return functools.reduce(jnp.add, map(total, terms))


def largest_unit(tree: Any) -> Array:
    """`unit_of` all the leaves together."""
    tops = (largest(jnp.abs(a)) for a in jax.tree.leaves(tree))
    return unit_of(functools.reduce(jnp.maximum, tops))


def random_probes(like: T, seed: ArrayLike = 0) -> T:
    """A different `random_probe` for each leaf."""
    leaves, structure = jax.tree.flatten(like)
    seeds = (jnp.asarray(seed, "uint32") * len(leaves) + k for k in range(len(leaves)))
    return jax.tree.unflatten(structure, map(random_probe, leaves, seeds))


def float_leaves(tree: Any) -> list[Array]:
    """The leaves that can carry a derivative."""
    return [x for x in jax.tree.leaves(tree) if jnp.issubdtype(jnp.result_type(x), jnp.inexact)]


def all_finite(tree: Any) -> Array:
    each = (every(jnp.isfinite(a)) for a in float_leaves(tree))
    return functools.reduce(jnp.logical_and, each, jnp.array(True))
