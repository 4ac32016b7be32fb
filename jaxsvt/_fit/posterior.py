"""One sweep of variational Bayes for `x_ij = a_i + c_j + u_i·v_j + noise`.

A line is a row or a column. Each has a Gaussian posterior over its offset and its factors, in that
order, and the lines of one side share a Gaussian prior.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsvt._linalg import divide, matmul
from jaxsvt._lowrank import Product
from jaxsvt._problems.base import Sampled

_CHUNK = 2**17  # Numbers in the covariances that are unpacked at one time.


class Lines(NamedTuple):
    """The posteriors of one side, for `k` factors."""

    mean: Any  # (lines, k + 1)
    cov: Any  # (lines, (k + 1)(k + 2) / 2): lower triangles, so that a prefix is a narrower model.


class Prior(NamedTuple):
    """A diagonal prior, and the change of basis `z -> z @ turn + shift` in which it holds."""

    mean: Any
    var: Any
    turn: Any
    shift: Any


class Summary(NamedTuple):
    """What a sweep learns about one side."""

    mean: Any  # (k + 1,): of the posterior means.
    between: Any  # (k + 1, k + 1): the covariance of the posterior means.
    within: Any  # (k + 1, k + 1): the average posterior covariance.
    squares: Any  # (lines,): summed squared residuals.
    free: Any  # (lines,): the degrees of freedom that are left in those residuals.


@functools.cache
def triangle(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row and column of each packed number, and the packed place of each matrix entry."""
    i, j = np.tril_indices(size)
    place = np.empty((size, size), np.int32)
    place[i, j] = place[j, i] = np.arange(len(i))
    return i, j, place


def moments(lines: Lines, xp: Any = jnp) -> tuple[Any, Any, Any]:
    """`E[f]`, packed `E[f fᵀ]` and `E[f c]`: the other side regresses `x - c` on `f = (1, v)`."""
    size = lines.mean.shape[1]
    i, j, place = triangle(size)
    factor = np.arange(size) > 0
    f = xp.where(factor, lines.mean, 1)
    second = f[:, i] * f[:, j] + xp.where(j > 0, lines.cov, 0)
    return f, second, f * lines.mean[:, :1] + xp.where(factor, lines.cov[:, place[0]], 0)


def factors(rows: Any, cols: Any, xp: Any = jnp) -> tuple[Any, Any]:
    """The model as `left @ right.T`, from the means of both sides."""
    ones = [xp.ones_like(side[:, :1]) for side in (rows, cols)]
    return xp.hstack([ones[0], rows]), xp.hstack([cols[:, :1], ones[1], cols[:, 1:]])


def _each(fn: Callable[..., Any], size: int, *arrays: Array) -> Any:
    """Map over lines, a chunk at a time.

    The last chunk overlaps the one before. `lax.map` would run its remainder beside the loop, and
    two batched LAPACK calls at once can deadlock the CPU's thread pool.
    """
    count = len(arrays[0])
    chunks = -(-count // max(1, _CHUNK // size**2))
    length = -(-count // chunks)

    def step(index: Array, out: Any) -> Any:
        start = index * length
        found = jax.vmap(fn)(*(lax.dynamic_slice_in_dim(a, start, length) for a in arrays))
        return jax.tree.map(
            lambda o, f: lax.dynamic_update_slice_in_dim(o, f, start, 0), out, found
        )

    shapes = jax.eval_shape(jax.vmap(fn), *arrays)
    return lax.fori_loop(0, chunks, step, jax.tree.map(jnp.zeros_like, shapes))


def _turn(lines: Lines, prior: Prior) -> Lines:
    size = len(prior.mean)
    i, j, place = triangle(size)
    cov = _each(lambda c: matmul(prior.turn.T, matmul(c[place], prior.turn))[i, j], size, lines.cov)
    return Lines(matmul(lines.mean, prior.turn) + prior.shift, cov)


def _update(
    weights: Callable[[Array], Array],
    values: Callable[[Array], Array],
    old: Array,
    other: Lines,
    prior: Prior,
    noise: Array,
    relax: Array,
) -> tuple[Lines, Array]:
    """The best posteriors of one side given the other, and the degrees of freedom of each."""
    size = len(prior.mean)
    i, j, place = triangle(size)
    f, second, cross = moments(other)
    ridge = noise / prior.var
    identity = jnp.eye(size, dtype=old.dtype)
    # Rounding must not make a matrix indefinite. As a damping of the step, this biases nothing.
    damping = 1 + identity * (4 * size**0.5 * jnp.finfo(old.dtype).eps)

    def one(gram: Array, target: Array, mean: Array) -> tuple[Array, Array, Array]:
        precision = gram[place] + identity * ridge
        lower = lax.linalg.cholesky(precision * damping, symmetrize_input=False)
        root = lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
        inverse = matmul(root.T, root)
        slope = target + ridge * prior.mean - jnp.sum(precision * mean, axis=1)
        step = jnp.sum(inverse * slope, axis=1)
        used = size - jnp.sum(jnp.diagonal(inverse) * ridge)
        return mean + relax * step, noise * inverse[i, j], used

    mean, cov, used = _each(one, size, weights(second), values(f) - weights(cross), old)
    return Lines(mean, cov), used


def _summarize(lines: Lines, counts: Array, squares: Array, free: Array) -> Summary:
    # An empty line only echoes the prior, and would slow its learning.
    share = (counts > 0).astype(counts.dtype)
    share = share / share.sum()
    mean = matmul(share, lines.mean)
    centred = lines.mean - mean
    within = matmul(share, lines.cov)[triangle(len(mean))[2]]
    return Summary(mean, matmul(centred.T * share, centred), within, squares, free)


@jax.jit
def sweep(
    problem: Sampled,
    counts: tuple[Array, Array],
    sides: tuple[Lines, Lines],
    priors: tuple[Prior, Prior],
    noise: Array,
    relax: Array,
) -> tuple[tuple[Lines, Lines], tuple[Summary, Summary]]:
    """Move to the priors' basis, then update the longer side and the shorter one.

    Args:
        problem: The data, in standard units.
        counts: The number of entries in each row and in each column.
        sides: The posteriors of rows and columns. The longer side's `cov` is not read.
        priors: For rows and columns.
        noise: The variance of an entry of weight one.
        relax: How far the means step; 1 is the exact update, and below 2 is still an ascent.
    """
    weights, values = problem.adjoint(problem.root), problem.adjoint(problem.b)
    products = (weights.dot, values.dot), (weights.tdot, values.tdot)
    long = int(problem.shape[1] > problem.shape[0])
    other = _turn(sides[1 - long], priors[1 - long])
    new, left = {}, {}
    for axis in (long, 1 - long):
        prior = priors[axis]
        old = matmul(sides[axis].mean, prior.turn) + prior.shift
        other, used = _update(*products[axis], old, other, prior, noise, relax)
        new[axis] = other
        left[axis] = jnp.maximum(1 - divide(used, counts[axis]), 0.02)[:, None]

    residual = problem.b - problem.apply(Product(*factors(new[0].mean, new[1].mean)))
    squares = problem._sums(jnp.square(residual))
    free = problem._sums(divide(problem.apply(Product(left[0], left[1])), problem.root))
    rows, cols = (_summarize(new[a], counts[a], squares[a], free[a]) for a in (0, 1))
    return (new[0], new[1]), (rows, cols)
