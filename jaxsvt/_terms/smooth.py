"""Any differentiable function of the unknown."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxsvt._base.tree_closure import close_trees
from jaxsvt._terms.base import Shapes, SmoothTerm, Term, function, naming, precision


class FunctionTerm(SmoothTerm):
    name = "smooth"
    fn: Callable[[Any], Array]

    def bind(self, y: Shapes) -> Self:
        closure, found = close_trees(self.fn, y)
        if getattr(found, "shape", None) != () or jnp.iscomplexobj(found):
            raise ValueError(f"`fn` must return one real number, but it returns {found}.")
        return self.replace(fn=closure)

    def is_valid(self) -> Array:
        return jnp.array(True)  # It may close over gaps, or -inf. Its gradient is what is checked.

    def value(self, y: Any) -> Array:
        return self.fn(y).astype(precision(y))


@naming("`terms.smooth`")
def smooth(fn: Callable[[Any], Array]) -> Term:
    """Any real scalar `fn(x)` that JAX can differentiate twice: a ridge, a graph, a likelihood.

    Its gradient must be finite at the start, which is zero or `init`. If it is not convex, the
    answer is a stationary point. For a kink, as of `abs`, use `sparse` or `prox`.

    Args:
        fn: Takes the unknown.

    Returns:
        A term for `minimize`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxsvt import minimize, terms
        >>> rough = terms.smooth(lambda x: jnp.sum(jnp.diff(x) ** 2) / 2)
        >>> minimize(terms.fit([0.0, jnp.nan, 4.0]), rough).x.round(3).tolist()
        [1.0, 2.0, 3.0]
    """
    if fn is None:
        raise ValueError("`fn` must be a function, but it is None.")
    return FunctionTerm(None, function(fn, "fn"))
