"""A sparse list of observed entries."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxsvt._base.checks import (
    as_array,
    as_inexact,
    as_real,
    check_indices,
    check_shape,
    concrete,
    is_traced,
    nan_unless,
    uncovered,
)
from jaxsvt._base.lowrank import Factored
from jaxsvt._base.memory import check_fits
from jaxsvt._base.programs import jit
from jaxsvt._base.tree import Tree
from jaxsvt._problems import kernels
from jaxsvt._problems.base import Dormant, Sampled, Triplets, dormant, weigh
from jaxsvt._problems.packing import EMPTY, WIDTH, Segments, Slots, pack_traced, resized
from jaxsvt._problems.pattern import Pattern
from jaxsvt._problems.shards import local_parts, on_shards, place


class Sparse(Tree):
    """The operand `A*(y)`."""

    values: Array
    pattern: Pattern

    def dot(self, block: Array) -> Array:
        return self.pattern.multiply(self.values, block)

    def tdot(self, block: Array) -> Array:
        return jnp.conj(self.pattern.transposed.multiply(self.values, jnp.conj(block)))

    def dense(self) -> Array:
        advice = "This option needs the whole matrix."
        check_fits(self.pattern.shape, self.values.dtype.itemsize, advice)
        return self.pattern.scatter(self.values)


class Entries(Sampled):
    pattern: Pattern
    _dormant: Dormant | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    def apply(self, x: Factored) -> Array:
        left, right = x.factors()
        return self.lower(self.pattern.sample(left, jnp.conj(right)))

    def adjoint(self, y: Array) -> Sparse:
        return Sparse(self.lift(y), self.pattern)

    def with_values(self, values: ArrayLike, weights: ArrayLike | None = None) -> "Entries":
        """The same pattern with new values, and new weights if given. Nothing is packed again."""
        b, root, zeros = _lay_out(self.pattern, values, weights)
        if weights is not None:
            return self.replace(b=_placed(self.pattern, b, root), root=root, _dormant=zeros)
        if self._dormant is not None:
            zeros = jnp.where((self.root == 0) & jnp.isfinite(b), b, 0), self._dormant[1] * root
        root = self.root * root if np.ma.is_masked(values) else self.root
        return self.replace(b=self.lower(b), root=root, _dormant=zeros)

    def in_order(self, array: Array) -> np.ndarray:
        """An array laid out like `b`, as one number for each entry that this process gave.

        If `g` is a gradient in `b`, then `in_order(g * root)` is the gradient in the values.
        """
        mesh, source = self.pattern.mesh, self.pattern.packed.source
        places, values = (np.concatenate(local_parts(mesh, a)) for a in (source, array))
        out = np.empty(places.max() + 2, values.dtype)
        out[places] = values
        return out[:-1]

    def as_given(self, values: Array) -> Array:
        pattern = self.pattern
        own = pattern.packed.source, values
        return on_shards(pattern.mesh, kernels.collect, own, size=pattern.count)

    def laid_out(self, values: Array) -> Array:
        return self.pattern.spread(values)

    def _differs_in_padding(self, array: Array) -> bool:
        segments = array.ndim == 2 and array.shape[1] == WIDTH
        return segments and len(array) != len(self.b) and len(array) % self.pattern.devices == 0

    def shaped_like(self, array: Array | None) -> "Entries":
        if array is None or not self._differs_in_padding(array):
            return self
        cut = functools.partial(resized, length=len(array), devices=self.pattern.devices)
        (owner, other), source = self.pattern.packed
        slots = Slots(
            Segments(cut(owner, fill=EMPTY), cut(other, fill=EMPTY)), cut(source, fill=-1)
        )
        b, root = cut(self.b, fill=0), cut(self.root, fill=0)
        whole = jnp.count_nonzero(root) == jnp.count_nonzero(self.root)
        return Entries(nan_unless(whole, b), root, self.pattern.replace(packed=slots))

    def repadded(self, array: Array) -> Array:
        if not self._differs_in_padding(array):
            return array
        return resized(array, len(self.b), 0, self.pattern.devices)

    def _triplets(self) -> Triplets:
        (owner, other), source = jax.tree.map(np.asarray, self.pattern.packed)
        filled = (source >= 0) & (other != EMPTY)
        positions = np.repeat(owner, filled.sum(axis=1)), other[filled]
        return self._on_host(filled, *positions[:: -1 if self.pattern.flipped else 1])

    def apply_dense(self, matrix: Array) -> Array:
        return self.lower(self.pattern.pick(matrix))

    def row_sums(self, values: Array) -> Array:
        return self.pattern.row_sums(values)

    def line_sums(self, values: Array) -> tuple[Array, Array]:
        return self.row_sums(values), self.pattern.transposed.row_sums(values)

    def transposed(self) -> "Entries":
        return self.replace(pattern=self.pattern.transposed)

    def align(self, values: Array, name: str) -> Array:
        if values.ndim:
            values = self.pattern.spread(self.pattern.one_each(values, name))
        return jnp.where(self.root > 0, values, 0)

    @property
    def storage(self) -> int:
        return self.pattern.count


def _lay_out(pattern: Pattern, values: Any, weights: Any) -> tuple[Array, Array, Dormant | None]:
    (values, shown), (weights, given) = uncovered(values), uncovered(weights)
    values = pattern.one_each(as_inexact(values, "values"), "values")
    if weights is None:
        weights = np.ones(values.shape, bool)
    else:
        weights = pattern.one_each(as_real(weights, "weights", values.dtype), "weights")
    b, root = weigh(values, weights, "weights", shown, given)
    return jax.tree.map(pattern.spread, (b, root, dormant(values, weights, root, shown, given)))


@jit
def _stray(pattern: Pattern, root: Array) -> Array:
    return (pattern.packed.segments.other == EMPTY) & (root > 0)


def _placed(pattern: Pattern, b: Array, root: Array, *positions: Any) -> Array:
    """`b`, if each entry with a weight has a place in the matrix."""
    arrays = pattern.packed.segments.other, pattern.packed.source, root
    if is_traced(arrays):
        return nan_unless(~_stray(pattern, root), b)
    other, source, weights = (np.concatenate(local_parts(pattern.mesh, a)) for a in arrays)
    if len(stray := source[(other == EMPTY) & (weights > 0)]):
        if not positions or is_traced(positions):
            raise ValueError(
                f"Entry {stray.min()} is padding, with a position that is repeated or out of "
                "range, so its weight must be zero."
            )
        i, j = (index[stray.min()] for index in positions)
        raise ValueError(
            f"`rows` and `cols` give the position ({i}, {j}) more than once. "
            "Combine duplicates first, for example by their mean."
        )
    return b


def _index(index: Any, name: str) -> Any:
    index = as_array(index, name)
    if index.ndim != 1:
        raise ValueError(f"`{name}` must be 1-D, but its shape is {index.shape}.")
    if index.size and not jnp.issubdtype(index.dtype, jnp.integer):
        raise ValueError(f"`{name}` must hold integers, but its dtype is {index.dtype}.")
    return index if is_traced(index) else np.asarray(index)


def _inside(xp: Any, i: Any, j: Any, shape: tuple[int, int]) -> tuple[Any, Any]:
    """In 32 bits. A position that is out of range becomes no column of the first row."""
    inside = True
    for index, size in zip((i, j), shape, strict=True):
        inside &= (index >= 0) & (index <= min(size - 1, np.iinfo(index.dtype).max))
    i, j = (index.astype(np.int32, copy=False) for index in (i, j))
    return (i, j) if xp is np and np.all(inside) else (i * inside, xp.where(inside, j, EMPTY))


def _pattern(i: Any, j: Any, shape: tuple[int, int], weights: Any, mesh: Mesh | None) -> Pattern:
    used = None if weights is None else as_array(uncovered(weights)[0], "weights") != 0
    used = used if used is None or used.shape == i.shape else None  # `_lay_out` refuses that.
    for index, size, name in zip((i, j), shape, ("rows", "cols"), strict=True):
        if not is_traced((index, used)):
            check_indices(index if used is None else index * np.asarray(used), size, name)
    if not is_traced((i, j)):
        i, j = _inside(np, i, j, shape)
        packed, count = place(i, j, shape, None if used is None else concrete(used), mesh)
        # Which of several entries at a position counts is for their weights to say.
        if mesh is not None or not is_traced(used) or not _has_padding(packed):
            return Pattern(packed, shape, count, mesh, False)
    elif mesh is not None:
        raise ValueError("`rows` and `cols` must be concrete if there is a `mesh`.")
    used = jnp.ones(len(i), bool) if used is None else used
    return Pattern(
        pack_traced(*_inside(jnp, i, j, shape), shape[0], used), shape, len(i), None, False
    )


def _has_padding(packed: Slots) -> bool:
    return bool(
        ((np.asarray(packed.segments.other) == EMPTY) & (np.asarray(packed.source) >= 0)).any()
    )


def entries(
    rows: ArrayLike,
    cols: ArrayLike,
    values: ArrayLike,
    shape: tuple[int, int],
    weights: ArrayLike | None = None,
    *,
    mesh: Mesh | None = None,
) -> Entries:
    """Observed entries of a sparse matrix, in any order. No m x n array is formed.

    Args:
        rows: `(count,)` integers; may be traced. Patterns of one `count` and `shape` share their
            compiled programs.
        cols: `(count,)` integers; may be traced. No position may come twice or be out of range,
            unless its weight is zero. Under a trace that gives the status `BAD_INPUT`.
        values: `(count,)`, real or complex; may be traced. To pack the pattern only once, keep the
            problem and call its `with_values(values)`.
        shape: `(m, n)`.
        weights: `(count,)` weights `w >= 0` for the loss `½ Σ w |X - values|²`; may be traced.
            Pad a shorter list with entries of weight zero, at any positions.
        mesh: Split the entries by rows over all of its devices; the positions must be concrete. If
            it spans several processes, each passes its own rows, under their global numbers.

    Returns:
        A `Problem`, for any solver.

    Examples:
        >>> import jaxsvt
        >>> problem = jaxsvt.entries([0, 0, 1], [0, 1, 0], [1.0, 2.0, 2.0], (2, 2))
        >>> problem.with_values([3.0, 1.0, 4.0]).shape
        (2, 2)
    """
    m, n = check_shape(shape, "shape")
    check_fits((m + n, 64), 4, "That is the room for the factors: drop empty rows and columns.")
    if max(m, n) >= 2**31:
        raise ValueError(f"`shape` must be below 2³¹ on each side, but it is {(m, n)}.")
    i, j = _index(rows, "rows"), _index(cols, "cols")
    if len(i) != len(j):
        raise ValueError(f"`rows` has {len(i)} entries, but `cols` has {len(j)}.")
    if not len(i):
        raise ValueError("Nothing is observed: `rows` and `cols` are empty.")
    if len(i) >= 2**31:
        raise ValueError(f"{len(i):,} entries are too many for one process: use several hosts.")
    if not isinstance(mesh, Mesh | None):
        raise ValueError(f"`mesh` must be a `jax.sharding.Mesh`, but it is {mesh!r}.")
    pattern = _pattern(i, j, (m, n), weights, mesh)
    b, root, zeros = _lay_out(pattern, values, weights)
    return Entries(_placed(pattern, b, root, i, j), root, pattern, zeros)
