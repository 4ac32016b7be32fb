"""A sparse list of observed entries."""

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
    uncovered,
)
from jaxsvt._base.lowrank import Factored
from jaxsvt._base.memory import check_fits
from jaxsvt._base.tree import Tree
from jaxsvt._problems import kernels
from jaxsvt._problems.base import Sampled, Triplets, weigh
from jaxsvt._problems.pattern import Pattern
from jaxsvt._problems.shards import local_parts, on_shards, place


class Sparse(Tree):
    """The operand `A*(y)`."""

    values: Array
    pattern: Pattern

    def dot(self, block: Array) -> Array:
        return self.pattern.multiply(self.values, block)

    def tdot(self, block: Array) -> Array:
        values = self.pattern.flip(self.values)
        return jnp.conj(self.pattern.transposed.multiply(values, jnp.conj(block)))

    def dense(self) -> Array:
        shape, own = self.pattern.shape, (self.pattern.packed.by_row, self.values)
        check_fits(shape, self.values.dtype.itemsize, "This option needs the whole matrix.")
        return on_shards(self.pattern.mesh, kernels.scatter, own, size=shape)


class Entries(Sampled):
    pattern: Pattern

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
        (b, root), hides = _lay_out(self.pattern, values, weights), np.ma.is_masked(values)
        if weights is None:
            return self.replace(b=self.lower(b), root=self.root * root if hides else self.root)
        return self.replace(b=b, root=root)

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

    def _triplets(self) -> Triplets:
        (owner, other), _, _, source = jax.tree.map(np.asarray, self.pattern.packed)
        filled = source >= 0
        return self._on_host(filled, np.repeat(owner, filled.sum(axis=1)), other[filled])

    def apply_dense(self, matrix: Array) -> Array:
        own = (self.pattern.packed.by_row,)
        return self.lower(on_shards(self.pattern.mesh, kernels.pick, own, (matrix,)))

    def row_sums(self, values: Array) -> Array:
        return self.pattern.row_sums(values)

    def line_sums(self, values: Array) -> tuple[Array, Array]:
        return self.row_sums(values), self.pattern.transposed.row_sums(self.pattern.flip(values))

    def transposed(self) -> "Entries":
        flip = self.pattern.flip
        return Entries(flip(self.b), flip(self.root), self.pattern.transposed)

    def align(self, values: Array, name: str) -> Array:
        if values.ndim:
            values = self.pattern.spread(self.pattern.one_each(values, name))
        return jnp.where(self.root > 0, values, 0)

    @property
    def storage(self) -> int:
        return self.pattern.count


def _lay_out(pattern: Pattern, values: Any, weights: Any) -> tuple[Array, Array]:
    (values, shown), (weights, given) = uncovered(values), uncovered(weights)
    values = pattern.one_each(as_inexact(values, "values"), "values")
    if weights is None:
        weights = np.ones(values.shape, bool)
    else:
        weights = pattern.one_each(as_real(weights, "weights", values.dtype), "weights")
    b, root = weigh(values, weights, "weights", shown, given)
    return pattern.spread(b), pattern.spread(root)


def _index(index: Any, size: int, name: str) -> np.ndarray:
    host = concrete(as_array(index, name))
    if host is None:
        raise ValueError(
            f"`{name}` is traced, but the pattern must be concrete. Build the problem outside the "
            "transformation and use `problem.with_values(values)` inside it."
        )
    if host.ndim != 1:
        raise ValueError(f"`{name}` must be 1-D, but its shape is {host.shape}.")
    check_indices(host, size, name)
    return host.astype(np.int32, copy=False)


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
        rows: `(count,)` concrete integers.
        cols: `(count,)` concrete integers. No position may come twice.
        values: `(count,)`, real or complex; may be traced. To pack the pattern only once, keep the
            problem and call its `with_values(values)`.
        shape: `(m, n)`.
        weights: `(count,)` weights `w >= 0` for the loss `½ Σ w |X - values|²`; may be traced.
        mesh: Split the entries by rows over all of its devices. If it spans several processes,
            each passes the entries of its own rows, under their global numbers.

    Example:
        >>> import jaxsvt
        >>> problem = jaxsvt.entries([0, 0, 1], [0, 1, 0], [1.0, 2.0, 2.0], (2, 2))
        >>> problem.with_values([3.0, 1.0, 4.0]).shape
        (2, 2)
    """
    m, n = check_shape(shape, "shape")
    check_fits((m + n, 64), 4, "That is the room for the factors: drop empty rows and columns.")
    if max(m, n) >= 2**31:
        raise ValueError(f"`shape` must be below 2³¹ on each side, but it is {(m, n)}.")
    i, j = _index(rows, m, "rows"), _index(cols, n, "cols")
    if len(i) != len(j):
        raise ValueError(f"`rows` has {len(i)} entries, but `cols` has {len(j)}.")
    if not len(i):
        raise ValueError("Nothing is observed: `rows` and `cols` are empty.")
    if len(i) >= 2**31:
        raise ValueError(f"{len(i):,} entries are too many for one process: use several hosts.")
    if not isinstance(mesh, Mesh | None):
        raise ValueError(f"`mesh` must be a `jax.sharding.Mesh`, but it is {mesh!r}.")
    packed, count = place(i, j, (m, n), mesh)
    pattern = Pattern(packed, (m, n), count, mesh)
    return Entries(*_lay_out(pattern, values, weights), pattern)
