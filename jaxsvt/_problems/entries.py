"""A sparse list of observed entries."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsvt._checks import as_array, as_real, check_fits, check_indices, check_shape, concrete
from jaxsvt._lowrank import Factored
from jaxsvt._problems.base import Problem, Sampled, Triplets, weigh
from jaxsvt._problems.kernels import multiply, sample, take
from jaxsvt._problems.packing import WIDTH, Packed, pack, spread
from jaxsvt._tree import Tree, static


class Sparse(Tree):
    """The operand `A*(y)`."""

    values: Array
    pattern: Packed
    shape: tuple[int, int] = static()

    def dot(self, block: Array) -> Array:
        return multiply(self.pattern.by_row, self.values, block, self.shape[0])

    def tdot(self, block: Array) -> Array:
        values = take(self.values.ravel(), self.pattern.mirror)
        return multiply(self.pattern.by_col, values, block, self.shape[1])

    def dense(self) -> Array:
        check_fits(self.shape, self.values.dtype.itemsize, "This option needs the whole matrix.")
        owner, other = self.pattern.by_row
        return jnp.zeros(self.shape, self.values.dtype).at[owner[:, None], other].add(self.values)


class Entries(Sampled):
    pattern: Packed
    _shape: tuple[int, int] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    def apply(self, x: Factored) -> Array:
        return self.root * sample(self.pattern.by_row, *x.factors())

    def adjoint(self, y: Array) -> Sparse:
        return Sparse(self.root * y, self.pattern, self.shape)

    def with_values(self, values: ArrayLike, weights: ArrayLike | None = None) -> "Entries":
        """The same pattern with new values, and new weights if given. Nothing is packed again."""
        b, root = _lay_out(self.pattern, values, weights)
        return self.replace(b=b, root=root) if weights is not None else self.with_b(self.root * b)

    def triplets(self) -> Triplets:
        owner, other = map(np.asarray, self.pattern.by_row)
        index = np.divmod(np.asarray(self.pattern.slots), WIDTH)
        return self._on_host(index, owner[index[0]], other[index])

    def _sample(self, matrix: Array) -> Array:
        owner, other = self.pattern.by_row
        return self.root * matrix[owner[:, None], other]

    def _row_sums(self, values: Array) -> Array:
        return jax.ops.segment_sum(values.sum(1), self.pattern.by_row.owner, self.shape[0])

    def _sums(self, values: Array) -> tuple[Array, Array]:
        by_row, by_col, mirror, _ = self.pattern
        return (
            jax.ops.segment_sum(values.sum(1), by_row.owner, self.shape[0]),
            jax.ops.segment_sum(take(values.ravel(), mirror).sum(1), by_col.owner, self.shape[1]),
        )

    def _transposed(self) -> "Entries":
        by_row, by_col, mirror, _ = self.pattern
        b, root = (take(a.ravel(), mirror) for a in (self.b, self.root))
        return Entries(b, root, Packed(by_col, by_row, None, None), self.shape[::-1])

    def _align(self, values: Array, name: str) -> Array:
        if values.ndim:
            values = _spread(self.pattern, _one_each(self.pattern, values, name))
        return jnp.where(self.root > 0, values, 0)

    @property
    def _storage(self) -> int:
        return self.pattern.slots.shape[-1]


def _one_each(pattern: Packed, values: Any, name: str) -> Any:
    if values.shape != pattern.slots.shape:
        raise ValueError(
            f"`{name}` must hold one number for each of the {len(pattern.slots)} entries, "
            f"but its shape is {values.shape}."
        )
    return values


def _spread(pattern: Packed, values: Any) -> Array:
    shape = pattern.by_row.other.shape
    if isinstance(values, np.ndarray) and isinstance(pattern.slots, np.ndarray):
        return jax.device_put(spread(values, pattern.slots, shape, values.dtype))
    zeros = jnp.zeros(shape[0] * WIDTH, values.dtype)
    flat = zeros.at[pattern.slots].set(values, unique_indices=True, mode="promise_in_bounds")
    return flat.reshape(shape)


def _lay_out(pattern: Packed, values: Any, weights: Any) -> tuple[Array, Array]:
    values = _one_each(pattern, as_real(values, "values"), "values")
    if weights is None:
        weights = np.ones(values.shape, bool)
    else:
        weights = _one_each(pattern, as_real(weights, "weights", values.dtype), "weights")
    b, root = weigh(values, weights, "weights")
    return _spread(pattern, b), _spread(pattern, root)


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
) -> Problem:
    """Observed entries of a sparse matrix, in any order. No m x n array is formed.

    Args:
        rows: `(count,)` concrete integers.
        cols: `(count,)` concrete integers. No position may come twice.
        values: `(count,)`; may be traced. To pack the pattern only once, keep the problem and call
            its `with_values(values)`.
        shape: `(m, n)`.
        weights: `(count,)` weights `w >= 0` for the loss `½ Σ w (X - values)²`; may be traced.

    Example:
        >>> import jaxsvt
        >>> problem = jaxsvt.entries([0, 0, 1], [0, 1, 0], [1.0, 2.0, 2.0], (2, 2))
        >>> problem.with_values([3.0, 1.0, 4.0]).shape
        (2, 2)
    """
    m, n = check_shape(shape, "shape")
    check_fits((m + n, 64), 4, "That is the room for the factors: drop empty rows and columns.")
    i, j = _index(rows, m, "rows"), _index(cols, n, "cols")
    if len(i) != len(j):
        raise ValueError(f"`rows` has {len(i)} entries, but `cols` has {len(j)}.")
    if not len(i):
        raise ValueError("Nothing is observed: `rows` and `cols` are empty.")
    pattern = pack(i, j, (m, n))
    return Entries(*_lay_out(pattern, values, weights), jax.device_put(pattern), (m, n))
