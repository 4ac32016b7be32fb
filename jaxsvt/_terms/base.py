"""The interface of a term: all that the solver knows about one."""

import abc
import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, NamedTuple, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import real_dtype
from jaxsvt._base.parts import part_rms
from jaxsvt._base.tree import Tree, all_finite, conj, subtract, zeros_like

Map = Callable[[Any], Any]
Shapes = Any  # A pytree of `jax.ShapeDtypeStruct`.


class Term(Tree, abc.ABC):
    """A function of `y = of(x)`. A user's functions are `Partial`s until `bind` traces them."""

    _told_by_class = True
    name: ClassVar[str]  # In `jaxsvt.terms`.

    of: Map | None

    def __add__(self, other: Any) -> NoReturn:
        raise TypeError("Terms are not added with `+`. List them: `minimize(first, second)`.")

    __radd__ = __add__

    @property
    def example(self) -> Array | None:
        """An array shaped like `y`, if the term holds one."""
        return None

    @abc.abstractmethod
    def bind(self, y: Shapes) -> Self:
        """Check the term against the shapes of `y`, and put its arrays in their precision."""

    def prepared(self, x: Shapes) -> Self:
        """The same bound term, with whatever it learns from probing its map."""
        return self

    @property
    def has_data(self) -> Array | None:
        """Whether any value is known, for a term that holds values."""
        return None

    def is_valid(self) -> Array:
        """False if a traced argument would have raised an error, had its value been known."""
        return all_finite(self.replace(of=None))

    @abc.abstractmethod
    def is_defined(self, x: Any) -> Array:
        """Whether the first step from this point would be finite."""

    def image(self, x: Any) -> Any:
        return x if self.of is None else self.of(x)

    def adjoint(self, y: Any, like: Any) -> Any:
        """The adjoint of `image`, whose argument is shaped `like` this."""
        if self.of is None:
            return y
        # JAX transposes without conjugating.
        return conj(jax.vjp(self.of, zeros_like(like))[1](conj(y))[0])


class SmoothTerm(Term):
    """A term that the solver knows by its derivatives."""

    @property
    def is_quadratic(self) -> bool:
        """Whether it is known to be, and so is defined everywhere."""
        return False

    @abc.abstractmethod
    def value(self, y: Any) -> Array: ...

    def is_defined(self, x: Any) -> Array:
        return self.admits(x) & all_finite(self.gradient(x))

    def admits(self, x: Any) -> Array:
        """Whether `x` is in the domain. The gradient cannot tell: that of `log` is finite at -1."""
        return ~jnp.isnan(self.value(self.image(x)))

    def gradient(self, x: Any) -> Any:
        return conj(jax.grad(lambda x: self.value(self.image(x)))(x))


class Proximum(NamedTuple):
    """The result of a proximal map inside the iteration."""

    y: Any
    memory: Any = None  # What speeds up the next one.
    error: ArrayLike = 0.0  # An estimate of its distance from the exact map.
    concavity: ArrayLike = 0.0  # The term's most negative curvature at `y`, as a positive number.


class ProximalTerm(Term):
    """A term `g` that the solver knows by its proximal map. The defaults suit a constraint."""

    is_exact: ClassVar[bool] = True  # Whether `prox` is sure to be one, with a symmetric Jacobian.
    is_separable: ClassVar[bool] = False  # Whether `prox` treats each entry on its own.

    @abc.abstractmethod
    def prox(self, v: Any, step: Array) -> Any:
        """`argmin_y step g(y) + ½‖y - v‖²`, with derivatives."""

    def excess(self, v: Any, steps: Any) -> Any:
        """`v` less its proximal map, for `steps` that are shaped like `pooled(v)`.

        A penalty computes it without that subtraction, which would lose it beside a large `v`.
        """
        return subtract(v, self.prox(v, jax.tree.leaves(steps)[0]))

    def linearized_excess(self, v: Any, steps: Any, denoises: Array) -> tuple[Any, Map]:
        """`excess`, and a Hermitian Jacobian for it."""
        return jax.linearize(lambda v: self.excess(v, steps), v)

    def pooled(self, y: Any) -> Any:
        """The root mean square of each group of entries that the proximal map couples."""
        return jax.tree.map(jnp.abs if self.is_separable else part_rms, y)

    def value(self, y: Any, multiplier: Any) -> ArrayLike:
        """`g(y)`, given a subgradient there."""
        return 0.0

    def slope(self, y: Any) -> ArrayLike:
        """About the norm of a subgradient, for an argument of this shape. Zero if it is unknown."""
        return 0.0

    def nearest(self, zero: Any) -> Any:
        """A `y` that the term allows, near this zero."""
        return self.prox(zero, jnp.ones((), precision(zero)))

    def is_defined(self, x: Any) -> Array:
        return all_finite(self.nearest(zeros_like(self.image(x))))

    @property
    def is_convex(self) -> bool:
        return True

    def first_memory(self, v: Any) -> Any:
        return None

    def warm_prox(self, v: Any, step: Array, memory: Any, relaxed: Array, exact: bool) -> Proximum:
        """`prox` in the iteration, which may approximate it unless it is to be `exact`.

        While it is `relaxed`, that of a convex stand-in for `g`.
        """
        return Proximum(self.prox(v, step))

    def needs_unit_step(self, v: Any, step: Array) -> ArrayLike:
        """Whether the answer would depend on the step size, by a trial at this point and step."""
        return False

    def clipped(self, x: Any) -> Any:
        """The nearest point that meets this term, if it bounds entries of `x`. Otherwise `x`."""
        return x

    def snap(self, x: Any, multiplier: Any) -> Any:
        """An answer that meets this term to `tol`, made to meet it exactly if that is easy."""
        return x


@contextmanager
def naming(term: str) -> Iterator[None]:
    """Say in an error which term it is about. It serves as a decorator too."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"In {term}: {error}") from error


def function(fn: Any, name: str) -> Any:
    """A user's function as a pytree, or None."""
    if fn is not None and not callable(fn):
        raise ValueError(f"`{name}` must be a function, but it is a {type(fn).__name__}.")
    return fn if fn is None or isinstance(fn, Partial) else Partial(fn)


def precision(y: Shapes) -> np.dtype:
    """The real type that all the leaves share."""
    return real_dtype(jax.tree.leaves(y)[0].dtype)


def in_precision(tree: Any, dtype: np.dtype) -> Any:
    """With each leaf in this real type, or if it is complex, in the matching complex one."""

    def cast(a: Any) -> Array:
        return jnp.asarray(a, np.result_type(dtype, np.complex64) if jnp.iscomplexobj(a) else dtype)

    return jax.tree.map(cast, tree)


def one_array(y: Shapes, axes: int = 0) -> jax.ShapeDtypeStruct:
    """`y`, which must be one array with at least so many axes."""
    if not isinstance(y, jax.ShapeDtypeStruct):
        raise ValueError(
            f"it acts on one array, but is given a {type(y).__name__}. Pick one with `of`, as in "
            '`of=lambda x: x["low"]`.'
        )
    if y.ndim < axes:
        raise ValueError(
            f"it acts on a matrix or a stack of them, but is given shape {y.shape}. Make one with "
            "`of`, as in `of=maps.hankel(rows)`."
        )
    return y


def check_broadcasts(array: Array, name: str, shape: tuple[int, ...]) -> None:
    sizes = zip(array.shape[::-1], shape[::-1], strict=False)
    if array.ndim > len(shape) or any(ours not in (1, theirs) for ours, theirs in sizes):
        raise ValueError(f"`{name}` has shape {array.shape}, which does not broadcast to {shape}.")


def total(fn: Callable[[Array], Array], tree: Any) -> Array:
    """The sum of all that `fn` gives for all the leaves."""
    return functools.reduce(jnp.add, (jnp.sum(fn(a)) for a in jax.tree.leaves(tree)))
