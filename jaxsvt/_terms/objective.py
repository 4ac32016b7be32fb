"""A sum of terms, checked and traced for the shape of one unknown."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsvt._base.arithmetic import real_dtype
from jaxsvt._base.checks import working_dtype
from jaxsvt._base.loops import alike
from jaxsvt._base.parts import all_parts
from jaxsvt._base.tree import Tree, add, conj, static, subtract, zeros_like
from jaxsvt._base.tree_closure import close_trees
from jaxsvt._terms.base import (
    Map,
    ProximalTerm,
    Shapes,
    SmoothTerm,
    Term,
    in_precision,
    naming,
    precision,
)


class Objective(Tree):
    """`f(x) + Σ gᵢ(Lᵢx)`: the smooth terms make up `f`, and each of the others is a `gᵢ`."""

    terms: tuple[Term, ...]
    storage: int = static()  # The numbers in `x`.

    @property
    def smooth(self) -> list[SmoothTerm]:
        return [term for term in self.terms if isinstance(term, SmoothTerm)]

    @property
    def proximal(self) -> list[ProximalTerm]:
        return [term for term in self.terms if isinstance(term, ProximalTerm)]

    def clipped(self, x: Any) -> Any:
        """The nearest point within the bounds on entries of `x`. Without any, `x` itself."""
        for term in self.proximal:
            x = term.clipped(x)
        return x

    def gradients(self, x: Any) -> list[Any]:
        """That of each smooth term.

        Beyond the bounds, where an iterate may be and the term may not be defined, its quadratic
        model from the nearest point within them takes its place.
        """
        inside = self.clipped(x)

        def gradient(term: SmoothTerm) -> Any:
            if inside is x or term.is_quadratic:
                return term.gradient(x)
            return add(*jax.jvp(term.gradient, (inside,), (subtract(x, inside),)))

        return list(map(gradient, self.smooth))

    def hessian(self, x: Any) -> Map:
        """That of `f`, as it is extended by `gradients`."""

        def gradient(x: Any) -> Any:
            return summed([term.gradient(x) for term in self.smooth], x)

        return jax.linearize(gradient, self.clipped(x))[1]

    def weighted_gradient(self, x: Any) -> Map:
        """The gradient of `weight * f` as a function of the weight. It runs reverse mode anew."""

        def value(x: Any) -> Array:
            values = (term.value(term.image(x)) for term in self.smooth)
            return sum(values, alike(jnp.zeros((), precision(x)), x))

        total, pull = jax.vjp(value, self.clipped(x))
        return lambda weight: conj(pull(alike(weight, total))[0])

    def admits(self, x: Any) -> Array:
        """Whether `x` is in the domain of every smooth term."""
        inside = self.clipped(x)
        return all_parts([term.admits(inside) for term in self.smooth])

    def images(self, x: Any) -> list[Any]:
        """Each `Lᵢx`."""
        return [term.image(x) for term in self.proximal]

    def pooled(self, ys: list[Any]) -> list[Any]:
        """For each term, the root mean square of each group of entries that it couples."""
        return [term.pooled(y) for term, y in zip(self.proximal, ys, strict=True)]

    def adjoints(self, ys: list[Any], like: Any) -> list[Any]:
        """Each `Lᵢᴴyᵢ`, shaped `like` the unknown."""
        return [term.adjoint(y, like) for term, y in zip(self.proximal, ys, strict=True)]


def summed(trees: list[Any], like: Any) -> Any:
    """The sum of trees that are shaped `like` this one."""
    if not trees:
        return zeros_like(like)
    return jax.tree.map(lambda *parts: functools.reduce(jnp.add, parts), *trees)


def label(place: int, term: Term) -> str:
    return f"term {place + 1}, `terms.{term.name}`"


def flattened(terms: Any) -> Iterator[Term]:
    """The terms, which may come in lists."""
    for term in terms:
        if isinstance(term, list | tuple):
            yield from flattened(term)
        elif isinstance(term, Term):
            yield term
        else:
            raise ValueError(
                f"Each term must come from `jaxsvt.terms`, but one is a {type(term).__name__}. "
                "Data go in `terms.fit`, and a function goes in `terms.smooth`."
            )


def shapes_of(tree: Any, name: str) -> Shapes:
    """The shapes of a user's arrays, in one precision to compute in."""
    if isinstance(tree, tuple) and tree and all(isinstance(n, int | np.integer) for n in tree):
        tree = jax.ShapeDtypeStruct(tree, working_dtype(float))
    tree = jax.tree.map(lambda a: np.asarray(a) if hasattr(a, "to_numpy") else a, tree)
    leaves = jax.tree.leaves(tree)
    if not leaves or not all(hasattr(a, "dtype") or isinstance(a, float) for a in leaves):
        raise ValueError(
            f"`{name}` must be an array or a pytree of them, not a {type(tree).__name__}."
        )
    if not all(math.prod(jnp.shape(a)) for a in leaves):
        raise ValueError(f"`{name}` must not be empty.")
    real = np.result_type(*(real_dtype(working_dtype(jnp.result_type(a))) for a in leaves))

    def one(a: Any) -> jax.ShapeDtypeStruct:
        dtype = np.result_type(real, np.complex64) if jnp.iscomplexobj(a) else real
        return jax.ShapeDtypeStruct(jnp.shape(a), dtype)

    return jax.tree.map(one, tree)


def unknown(terms: list[Term], like: Any, guess: Any) -> Shapes:
    """The shapes of `x`. Any disagreement comes to light as the terms are bound."""
    examples = [t.example for t in terms if t.of is None and t.example is not None]
    given = None if like is None else shapes_of(like, "like")
    if examples and isinstance(given, jax.ShapeDtypeStruct | None):
        typed = [*examples, like] if hasattr(like, "dtype") else examples
        dtype = np.result_type(*(working_dtype(a.dtype) for a in typed))
        return jax.ShapeDtypeStruct((given or examples[0]).shape, dtype)
    if given is None and guess is None:
        raise ValueError(
            "The shape of the unknown cannot be told from these terms "
            f"({', '.join(f'`terms.{t.name}`' for t in terms)}), as none is a `fit` or an `equal` "
            "without `of`. Pass an array or a pytree of that shape as `like`."
        )
    return shapes_of(guess, "init") if given is None else given


def _bound(term: Term, x: Shapes) -> Term:
    if (of := term.of) is None:
        return term.bind(x)
    closure, y = close_trees(lambda x: in_precision(of(x), precision(x)), x)
    return term.replace(of=closure).bind(shapes_of(y, "of(x)")).prepared(x)


def bind(terms: list[Term], x: Shapes) -> Objective:
    bound = []
    for place, term in enumerate(terms):
        with naming(label(place, term)):
            try:
                bound.append(_bound(term, x))
            except jax.errors.TracerArrayConversionError as error:
                raise ValueError("its function calls NumPy. Use `jax.numpy` there.") from error
            except (TypeError, IndexError, KeyError) as error:
                shapes = jax.tree.map(lambda a: a.shape, x)
                raise ValueError(f"it fails on an unknown of shape {shapes}: {error!r}") from error
    return Objective(tuple(bound), sum(a.size for a in jax.tree.leaves(x)))
