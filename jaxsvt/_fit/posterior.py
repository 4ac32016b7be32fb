"""One sweep of variational Bayes for `x_ij = a_i + c_j + u_i·v_j + noise`.

A line is a row or a column. Each has a Gaussian posterior over its offset and its factors, in that
order, and the lines of one side share a Gaussian prior. Where neighbouring lines are alike, as in
an image or a time series, that prior makes each factor an autoregression along the side.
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
    link: Any  # (k + 1,): the correlation of each factor between neighbouring lines.


class Summary(NamedTuple):
    """What a sweep learns about one side."""

    mean: Any  # (k + 1,): of the posterior means.
    between: Any  # (k + 1, k + 1): the covariance of the posterior means.
    within: Any  # (k + 1, k + 1): the average posterior covariance.
    lagged: Any  # (k + 1, k + 1): the covariance of a line with the next one.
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


def _given_neighbours(means: Array, prior: Prior, noise: Array) -> tuple[Array, Array]:
    """The prior of each line given the two beside it: its precision times `noise`, and its mean."""
    padded = jnp.pad(means - prior.mean, ((1, 1), (0, 0)))
    present = jnp.pad(jnp.ones_like(means[:, :1]), ((1, 1), (0, 0)))
    weight = 1 + prior.link**2 * (present[:-2] + present[2:] - 1)
    centres = prior.mean + prior.link * (padded[:-2] + padded[2:]) / weight
    return noise * weight / (prior.var * (1 - prior.link**2)), centres


def _update(
    weights: Callable[[Array], Array],
    values: Callable[[Array], Array],
    old: Array,
    other: Lines,
    prior: Prior,
    noise: Array,
    relax: Array,
) -> tuple[Lines, Array, Array]:
    """Each line's best posterior, its covariance with a neighbour, and its degrees of freedom."""
    size = len(prior.mean)
    i, j, place = triangle(size)
    f, second, cross = moments(other)
    ridges, centres = _given_neighbours(old, prior, noise)
    pull = 2 * prior.link / (1 + prior.link**2)
    identity = jnp.eye(size, dtype=old.dtype)
    # Rounding must not make a matrix indefinite. As a damping of the step, this biases nothing.
    damping = 1 + identity * (4 * size**0.5 * jnp.finfo(old.dtype).eps)

    def one(gram: Array, target: Array, mean: Array, ridge: Array) -> tuple[Array, ...]:
        precision = gram[place] + identity * ridge
        lower = lax.linalg.cholesky(precision * damping, symmetrize_input=False)
        root = lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
        inverse = matmul(root.T, root)
        slope = target - jnp.sum(precision * mean, axis=1)
        step = jnp.sum(inverse * slope, axis=1)
        led = jnp.diagonal(inverse) * ridge
        # Neighbours move at once, so a line that mostly follows them must not overshoot.
        tied = jnp.minimum(led * pull, 0.9999)
        pace = relax / (1 + (relax - 1) * jnp.max(tied))
        # They are uncertain too. This is exact for a long chain of lines that are equally sure.
        slack = jnp.sqrt(1 - tied**2)
        cov = noise * inverse * lax.rsqrt(jnp.outer(slack, slack))
        shared = jnp.diagonal(cov) * tied / (1 + slack)
        return mean + pace * step, cov[i, j], shared, jnp.sum(1 - led)

    targets = values(f) - weights(cross) + ridges * centres
    mean, cov, shared, used = _each(one, size, weights(second), targets, old, ridges)
    return Lines(mean, cov), shared, used


def _summarize(lines: Lines, shared: Array, counts: Array, squares: Array, free: Array) -> Summary:
    # An empty line only echoes the prior, and would slow its learning.
    share = (counts > 0).astype(counts.dtype)
    share = share / share.sum()
    mean = matmul(share, lines.mean)
    centred = lines.mean - mean
    within = matmul(share, lines.cov)[triangle(len(mean))[2]]
    scaled = centred * jnp.sqrt(share)[:, None]
    lagged = matmul(scaled[:-1].T, scaled[1:]) + jnp.diag(matmul(share, shared))
    return Summary(mean, matmul(scaled.T, scaled), within, lagged, squares, free)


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
    new, shared, left = {}, {}, {}
    for axis in (long, 1 - long):
        prior = priors[axis]
        old = matmul(sides[axis].mean, prior.turn) + prior.shift
        other, shared[axis], used = _update(*products[axis], old, other, prior, noise, relax)
        new[axis] = other
        left[axis] = jnp.maximum(1 - divide(used, counts[axis]), 0.02)[:, None]

    residual = problem.b - problem.apply(Product(*factors(new[0].mean, new[1].mean)))
    squares = problem._sums(jnp.square(residual))
    free = problem._sums(divide(problem.apply(Product(left[0], left[1])), problem.root))
    rows, cols = (_summarize(new[a], shared[a], counts[a], squares[a], free[a]) for a in (0, 1))
    return (new[0], new[1]), (rows, cols)
