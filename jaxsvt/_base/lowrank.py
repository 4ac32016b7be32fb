"""Matrices held as factors."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact, Int

from jaxsvt._base.arithmetic import (
    dagger,
    eps,
    matmul,
    norm,
    outside,
    real_product,
    sqrt,
    squared,
    tmatmul,
)
from jaxsvt._base.batching import map_chunks
from jaxsvt._base.checks import (
    as_array,
    as_inexact,
    check_count,
    check_indices,
    check_shape,
    require,
)
from jaxsvt._base.lapack import Svd, svd
from jaxsvt._base.memory import check_fits, may_be_split
from jaxsvt._base.programs import broadcasting, jit
from jaxsvt._base.small_reductions import count, total
from jaxsvt._base.svd_derivative import carry_by_factors, scaled_factors
from jaxsvt._base.tangents import differentiate_as, known_as
from jaxsvt._base.tree import Tree

X = TypeVar("X", bound="Factored")
_ROUNDING = 8  # In eps: the error that an SVD leaves in every value, as a share of the largest.
_GATHERED = 2**18  # Numbers of the factors that `at` gathers at a time, so that they stay in cache.


class Factored(Tree):
    """A matrix that equals `left @ right.conj().T` for thin factors."""

    def factors(self) -> tuple[Array, Array]:
        raise TypeError("A subclass gives the factors.")

    @property
    def shape(self) -> tuple[int, int]:
        """`(m, n)`, without any batch axes."""
        left, *_, right = jax.tree.leaves(self)
        return left.shape[-2], right.shape[-2]

    def dense(self) -> Inexact[Array, "... m n"]:
        """The whole matrix. One too large for memory is refused: use `at`."""
        leaves = jax.tree.leaves(self)
        if not may_be_split(leaves[0]):
            check_fits(
                (*leaves[0].shape[:-1], leaves[-1].shape[-2]),
                leaves[0].dtype.itemsize,
                "Ask for the entries that you need, with `.at(rows, cols)` or "
                "`.predict(rows, cols)`.",
            )
        return _multiply(self)

    def at(self, rows: ArrayLike, cols: ArrayLike) -> Inexact[Array, "..."]:
        """The entries at `(rows[i], cols[i])`; the two broadcast. No m x n array is formed.

        An index out of range raises, or gives NaN if it is traced.
        """
        i, j = as_array(rows, "rows"), as_array(cols, "cols")
        check_indices(i, self.shape[0], "rows")
        check_indices(j, self.shape[1], "cols")
        pick: Any = _pick
        for _ in jax.tree.leaves(self)[0].shape[:-2]:
            pick = jax.vmap(pick, (0, None, None))
        return pick(self, i, j)

    def dot(self, block: Array) -> Array:
        left, right = self.factors()
        return matmul(left, matmul(dagger(right), block))

    def tdot(self, block: Array) -> Array:
        left, right = self.factors()
        return matmul(right, matmul(dagger(left), block))


@functools.partial(jit, inline=True)
def _multiply(x: Factored) -> Array:
    left, right = x.factors()
    return matmul(left, dagger(right))


@jit
def _pick(x: Factored, rows: Array, cols: Array) -> Array:
    left, right = x.factors()
    rows, cols = jnp.broadcast_arrays(rows.astype(int), cols.astype(int))

    @jax.checkpoint  # Reverse mode gathers again instead of storing entries x rank numbers.
    def one(index: tuple[Array, Array]) -> Array:
        a, b = (f.at[i].get(mode="clip") for f, i in zip((left, right), index, strict=True))
        return matmul(a * jnp.conj(b), jnp.ones_like(a, shape=a.shape[-1:]))

    chunk = max(1, _GATHERED // max(1, left.shape[-1]))
    values = map_chunks(one, chunk, (rows.ravel(), cols.ravel()))
    inside = (rows >= 0) & (rows < len(left)) & (cols >= 0) & (cols < len(right))
    return jnp.where(inside, values.reshape(rows.shape), jnp.nan)


class LowRank(Factored):
    """The matrix `u @ diag(s) @ v.conj().T`, real or complex.

    Attributes:
        u: Left singular vectors, `(m, k)`. Columns past the rank mean nothing.
        s: Singular values, `(k,)`: real, falling, and zero past the rank.
        v: Right singular vectors, `(n, k)`.

    Examples:
        >>> import jax.numpy as jnp, jaxsvt
        >>> x = jaxsvt.LowRank(jnp.eye(3, 2), jnp.array([2.0, 0.0]), jnp.eye(4, 2))
        >>> int(x.rank), x.dense().shape, x.at([0, 1], [0, 1]).tolist()
        (1, (3, 4), [2.0, 0.0])
    """

    u: Inexact[Array, "m k"]
    s: Float[Array, " k"]
    v: Inexact[Array, "n k"]

    @classmethod
    def from_dense(cls, matrix: ArrayLike, max_rank: int | None = None) -> "LowRank":
        """The SVD of a matrix, with derivatives that are right at ties and at any rank.

        Singular values at the level of rounding error become zero.

        Args:
            matrix: `(m, n)`, real or complex. Under a trace, one that is not finite gives NaN.
            max_rank: The number of columns: the largest components are kept, and zeros are added
                if there are too few.

        Examples:
            >>> import jaxsvt
            >>> x = jaxsvt.LowRank.from_dense([[3.0, 0.0], [0.0, 1.0]], max_rank=1)
            >>> abs(x.dense()).tolist()
            [[3.0, 0.0], [0.0, 0.0]]
        """
        array = as_inexact(matrix, "matrix")
        side = min(check_shape(array.shape, "matrix"))
        require(abs(array) < jnp.inf, array, "`matrix` must be finite")
        return _from_dense(
            array, side if max_rank is None else check_count(max_rank, "max_rank", 1)
        )

    @property
    def rank(self) -> Int[Array, ""]:
        """The number of singular values above zero."""
        return count(jnp.asarray(self.s > 0), axis=-1)

    @broadcasting
    def factors(self) -> tuple[Array, Array]:
        """`(u * s, v)`, whose product `left @ right.conj().T` is the matrix."""
        return self.u * self.s[..., None, :], self.v

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.dense(), dtype)

    def __repr__(self) -> str:
        shapes = (getattr(leaf, "shape", leaf) for leaf in (self.u, self.s, self.v))
        return "LowRank(u: {}, s: {}, v: {})".format(*shapes)


def _columns(a: Array, k: int) -> Array:
    if k <= a.shape[-1]:
        return a[..., :k]
    return jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, k - a.shape[-1])])


def with_columns(x: X, k: int) -> X:
    """Cut factors down to `k` columns, or pad them with zeros."""
    return jax.tree.map(lambda a: _columns(a, k), x)


def _truncated(y: Array, shift: Array, known: Svd, keep: Array) -> LowRank:
    u, sigma, v = known
    return LowRank(u, jnp.where(keep, sigma - shift, 0 * sigma), v)


def _with_derivatives(y: Array, shift: Array, known: Svd, keep: Array) -> LowRank:
    known = lax.stop_gradient(known)
    x = _truncated(y, lax.stop_gradient(shift), known, keep)
    return carry_by_factors(x, *scaled_factors(y, shift, known, keep))


@differentiate_as(_with_derivatives)
def truncate(y: Array, shift: Array, known: Svd, keep: Array) -> LowRank:
    """The kept components of `y`, lowered by `shift`. `known` is `svd(y)`."""
    return _truncated(y, shift, known, keep)


def resolvable(tau: ArrayLike, top: Array) -> Array:
    """The threshold in effect: a component at the level of rounding error is none."""
    return lax.stop_gradient(jnp.maximum(tau, _ROUNDING * eps(top.dtype) * top))


def with_rising_rank(x: LowRank, whole: Factored, left: Array, right: Array) -> LowRank:
    """`x`, which equals `whole`, with the part of its derivative that raises the rank.

    No change of singular vectors moves `u diag(s) vᴴ` where `s` is zero. So, for derivative rules
    only, a spare column gets a negligible `s`, which is negative so that the rank does not count
    it. One of its vectors is the unit vector in that column of `left` or of `right`. The other is
    zero, and its derivative is the missing part along the first, divided by `s`.
    """
    used = (left != 0).any(0) | (right != 0).any(0)
    level = -float(jnp.finfo(x.s.dtype).tiny) ** 0.5
    across = known_as(jnp.zeros_like(left), whole.dot(right) - x.dot(right)) * (1 / level)
    down = known_as(jnp.zeros_like(right), whole.tdot(left) - x.tdot(left)) * (1 / level)
    u = jnp.where(used[None], left + across, x.u)
    v = jnp.where(used[None], right + down, x.v)
    return LowRank(u, jnp.where(used, level, x.s), v)


def _with_whole_derivative(x: LowRank, y: Array) -> LowRank:
    """The spare singular vectors of the shorter side span all that a change of `y` can add."""
    tall = y.shape[0] >= y.shape[1]
    basis = x.v if tall else x.u
    kept = (x.s > 0)[None]
    spare = outside(jnp.where(kept, 0, lax.stop_gradient(basis)), jnp.where(kept, basis, 0))
    sides = (jnp.zeros_like(x.u), spare) if tall else (spare, jnp.zeros_like(x.v))
    return with_rising_rank(x, Whole(y), *sides)


@functools.partial(jit, static_argnames="k")
def _from_dense(y: Array, k: int) -> LowRank:
    known = _, sigma, _ = svd(y)
    keep = (sigma > resolvable(0, sigma[0])) & (jnp.arange(len(sigma)) < k)
    x = truncate(y, jnp.zeros_like(sigma[0]), known, keep)
    if k >= len(sigma):
        x = differentiate_as(_with_whole_derivative)(lambda x, _: x)(x, y)
    return with_columns(x, k)


class Product(Factored):
    """The matrix `left @ right.conj().T`, with no claim about its factors."""

    left: Inexact[Array, "m k"]
    right: Inexact[Array, "n k"]

    def factors(self) -> tuple[Array, Array]:
        return self.left, self.right


class Whole(Factored):
    """A dense matrix in the place of a factored one. One of its factors is the identity."""

    matrix: Inexact[Array, "m n"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2], self.matrix.shape[-1]

    def factors(self) -> tuple[Array, Array]:
        m, n = self.shape
        identity = jnp.eye(min(m, n), dtype=self.matrix.dtype)
        return (self.matrix, identity) if m >= n else (identity, dagger(self.matrix))

    def dense(self) -> Array:
        return self.matrix

    def dot(self, block: Array) -> Array:
        return matmul(self.matrix, block)

    def tdot(self, block: Array) -> Array:
        return dagger(tmatmul(block, self.matrix))


def balanced(x: LowRank, unit: Array) -> tuple[Array, Array]:
    """Factors of `x / unit` that share its singular values equally."""
    root = sqrt(x.s / unit)
    return x.u * root, x.v * root


def zero_unless(condition: Array, x: X) -> X:
    """`x`, or the zero matrix in its form. Singular vectors stay."""
    if isinstance(x, LowRank):
        return x.replace(s=jnp.where(condition, x.s, 0))
    return jax.tree.map(lambda factor: jnp.where(condition, factor, 0), x)


def combine(a: ArrayLike, x: Factored, b: ArrayLike, y: Factored) -> Product:
    """`a * x + b * y`."""
    (xl, xr), (yl, yr) = x.factors(), y.factors()
    return Product(jnp.hstack([a * xl, b * yl]), jnp.hstack([xr, yr]))


def distance(x: Factored, y: Factored, unit: Array) -> Array:
    """`‖x - y‖`, for an `x` whose right factor is orthonormal. `unit` is the data's scale.

    Expanding the square would lose half of the digits, so the part of the difference inside that
    factor's span is formed outright, and only the small rest goes through Gram matrices.
    """
    if isinstance(y, Whole):
        return norm(x.dense() - y.matrix, unit)
    (xl, xr), (yl, yr) = x.factors(), y.factors()
    overlap = tmatmul(yr, xr)
    inside, yl = (xl - matmul(yl, overlap)) / unit, yl / unit
    rest = yr - matmul(xr, dagger(overlap))
    beyond = total(real_product(tmatmul(yl, yl), tmatmul(rest, rest)))
    return unit * sqrt(total(squared(inside)) + jnp.maximum(beyond, 0))
