"""One sweep of variational Bayes for `x_ij = a_i + c_j + u_i·v_j + noise`.

A line is a row or a column. Each has a Gaussian posterior over its offset and its factors, in that
order, and the lines of one side share a Gaussian prior. Where neighbouring lines are alike, as in
an image or a time series, that prior makes each factor an autoregression along the side.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsvt._base.lowrank import Product
from jaxsvt._fit.tools.backend import (
    add_diagonal,
    compiled,
    invert,
    namespace,
    over_lines,
    product,
    times,
)
from jaxsvt._fit.tools.packed import Lines, factors, moments, triangle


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


def _turn(lines: Lines, prior: Prior) -> Lines:
    size = len(prior.mean)
    i, j, place = triangle(size)

    def some(cov: Any) -> tuple[Any]:
        if namespace(cov) is np:
            # With the lines innermost, all their products are one.
            half = prior.turn.T @ cov.T[place].reshape(size, -1)
            return ((prior.turn.T @ half.reshape(size, size, -1))[i, j].T,)
        return (((cov[:, place] @ prior.turn).mT @ prior.turn)[:, i, j],)

    return Lines(product(lines.mean, prior.turn) + prior.shift, *over_lines(some, size, lines.cov))


def _given_neighbours(means: Any, real: Any, prior: Prior, variance: Any) -> tuple[Any, Any]:
    """Each line's prior given the two beside it: its precision times `variance`, and its mean."""
    xp = namespace(means)
    if xp is np and not prior.link.any():
        # In the memory order of the means, which NumPy would not guess from a broadcast.
        ones = np.ones_like(means)
        return ones * (variance / prior.var), ones * prior.mean
    padded = xp.pad((means - prior.mean) * real[:, None], ((1, 1), (0, 0)))
    present = xp.pad(xp.ones_like(means) * real[:, None], ((1, 1), (0, 0)))
    weight = 1 + prior.link**2 * (present[:-2] + present[2:] - 1)
    centres = prior.mean + prior.link * (padded[:-2] + padded[2:]) / weight
    return variance * weight / (prior.var * (1 - prior.link**2)), centres


def _update(
    weights: Callable[[Any], Any],
    values: Callable[[Any], Any],
    real: Any,
    old: Any,
    other: Lines,
    prior: Prior,
    variance: Any,
    relax: Any,
) -> tuple[Lines, Any, Any]:
    """Each line's best posterior, its covariance with a neighbour, and its degrees of freedom."""
    xp, size = namespace(old), len(prior.mean)
    i, j, place = triangle(size)
    (f, second, cross), diagonal = moments(other), np.diag(place)
    ridges, centres = _given_neighbours(old, real, prior, variance)
    pull = 2 * prior.link / (1 + prior.link**2)
    # Rounding must not make a matrix indefinite. As a damping of the step, this biases nothing.
    damping = 4 * size**0.5 * np.finfo(old.dtype).eps

    def some(gram: Any, target: Any, mean: Any, ridge: Any) -> tuple[Any, ...]:
        precision = gram[:, place]
        slope = target - times(precision, mean) - ridge * mean
        inverse = invert(add_diagonal(precision, ridge + damping * (gram[:, diagonal] + ridge)))
        step = times(inverse, slope)
        packed = inverse[:, i, j]
        own = packed[:, diagonal]
        # Neighbours move at once, so a line that mostly follows them must not overshoot.
        tied = xp.minimum(own * ridge * pull, 0.9999)
        pace = relax / (1 + (relax - 1) * tied.max(axis=1, keepdims=True))
        # They are uncertain too. This is exact for a long chain of lines that are equally sure.
        slack = xp.sqrt(1 - tied**2)
        wider = xp.sqrt(variance / slack)
        shared = own * wider**2 * tied / (1 + slack)
        cov = packed * wider[:, i] * wider[:, j]
        return mean + pace * step, cov, shared, xp.sum(1 - own * ridge, axis=1)

    targets = values(f) - weights(cross) + ridges * centres
    mean, cov, shared, used = over_lines(some, size, weights(second), targets, old, ridges)
    return Lines(mean, cov), shared, used


def _summarize(lines: Lines, shared: Any, counts: Any, squares: Any, free: Any) -> Summary:
    xp = namespace(shared)
    # An empty line only echoes the prior, and would slow its learning.
    share = (counts > 0).astype(counts.dtype)
    share = share / share.sum()
    mean = share @ lines.mean
    scaled = (lines.mean - mean) * xp.sqrt(share)[:, None]
    within = (share @ lines.cov)[triangle(len(mean))[2]]
    lagged = scaled[:-1].T @ scaled[1:] + xp.diag(share @ shared)
    return Summary(mean, scaled.T @ scaled, within, lagged, squares, free)


@compiled
def sweep(
    problem: Any,
    counts: tuple[Any, Any],
    real: tuple[Any, Any],
    sides: tuple[Lines, Lines],
    priors: tuple[Prior, Prior],
    variance: Any,
    relax: Any,
) -> tuple[tuple[Lines, Lines], tuple[Summary, Summary]]:
    """Move to the priors' basis, then update the longer side and the shorter one.

    Args:
        problem: The data, in standard units.
        counts: The number of entries in each row and in each column.
        real: One for each row and each column, and zero for those that only pad the problem.
        sides: The posteriors of rows and columns. The longer side has no `cov`.
        priors: For rows and columns.
        variance: That of an entry of weight one about the model.
        relax: How far the means step; 1 is the exact update, and below 2 is still an ascent.
    """
    xp = namespace(problem.b)
    weights, values = problem.adjoint(problem.root), problem.adjoint(problem.b)
    given = (weights.dot, values.dot, real[0]), (weights.tdot, values.tdot, real[1])
    long = int(sides[1].cov is None)
    other = _turn(sides[1 - long], priors[1 - long])
    new, shared, left = {}, {}, {}
    for axis in (long, 1 - long):
        prior = priors[axis]
        old = product(sides[axis].mean, prior.turn) + prior.shift
        other, shared[axis], used = _update(*given[axis], old, other, prior, variance, relax)
        new[axis] = other
        left[axis] = xp.maximum(1 - used / xp.maximum(counts[axis], 1), 0.02)[:, None]

    residual = problem.b - problem.apply(Product(*factors(new[0].mean, new[1].mean)))
    squares = problem.line_sums(xp.square(residual))
    root = xp.where(problem.root > 0, problem.root, 1)
    free = problem.line_sums(problem.apply(Product(left[0], left[1])) / root)
    rows, cols = (_summarize(new[a], shared[a], counts[a], squares[a], free[a]) for a in (0, 1))
    return (new[0], new[1]), (rows, cols)
