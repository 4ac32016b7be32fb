"""Learn the priors and the noise between sweeps. Small work, done on the host in float64."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsvt._base.lowrank import Product
from jaxsvt._fit.learners.factors.posterior import Prior, Summary, sweep
from jaxsvt._fit.models.bilinear import Loadings
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools.backend import compiled
from jaxsvt._fit.tools.packed import Lines, factors, triangle
from jaxsvt._fit.tools.padding import pad_to

# A component that starts under too much noise is switched off for good, so start from little.
_FIRST_VARIANCE = 0.1
_RELAX = 1.5  # Over-relaxation. Below 2, a sweep is still an ascent.
# A component is dropped once the data explain less than this share of its variance.
_ALIVE = 0.02
# Entries' worth of belief that a line is as noisy as the others.
_ALIKE = 8.0
# Standard errors by which neighbours must be alike before their order counts.
_CHANCE = 4.0
_MOST_LINK = 0.99  # Nearer to one, the sweeps would carry news along a side too slowly.
_CLEAR = 100  # Roundings, above which the noise of a thin table is kept.

Linked = tuple[bool, bool]


class Posterior(NamedTuple):
    """The posteriors after a sweep, and the priors and noise that the next one will use."""

    sides: tuple[Lines, Lines]
    priors: tuple[Prior, Prior]
    variance: float
    summaries: tuple[Summary, ...] = ()


@compiled
def _power(problem: Any, model: Product, block: Any) -> tuple[Any, Any]:
    """`rᵀ block` and `r rᵀ block`, for the model's residual `r`."""
    residual = problem.adjoint(problem.b - problem.apply(model))
    image = residual.tdot(block)
    return image, residual.dot(image)


def _blank(problem: Any) -> Posterior:
    """The posterior with offsets alone, all zero."""
    rows, cols = (Lines(*np.zeros((2, count, 1), problem.dtype)) for count in problem.shape)
    prior = Prior(np.zeros(1), np.ones(1), np.eye(1), np.zeros(1), np.zeros(1))
    return Posterior((rows, cols), (prior, prior), _FIRST_VARIANCE)


def widen(problem: Any, data: Observed, posterior: Posterior | None, width: int) -> Posterior:
    """Add components up to `width`: the leading ones of the residual at the entries."""
    posterior = posterior or _blank(problem)
    means = [np.asarray(side.mean) for side in posterior.sides]
    extra = width + 1 - means[0].shape[1]
    model = Product(*factors(*means))
    block = np.random.default_rng(0).standard_normal((data.shape[0], extra))
    block = pad_to(block.astype(problem.dtype), problem.shape[0])
    for _ in range(4):
        q = np.linalg.qr(block)[0]
        image, block = map(np.asarray, _power(problem, model, q))
    v, s, turn = np.linalg.svd(image, full_matrices=False)
    s = np.maximum(s / len(data.values) ** 0.5, 1e-3 * posterior.variance**0.5).astype(
        problem.dtype
    )

    def side(axis: int, vectors: np.ndarray) -> Lines:
        cov = np.asarray(posterior.sides[axis].cov)
        cov = np.pad(cov, ((0, 0), (0, (width + 1) * (width + 2) // 2 - cov.shape[1])))
        return Lines(np.hstack([means[axis], vectors * np.sqrt(data.shape[axis] * s)]), cov)

    def prior(old: Prior) -> Prior:
        mean, shift, link = (np.pad(a, (0, extra)) for a in (old.mean, old.shift, old.link))
        basis = np.eye(width + 1)
        basis[:-extra, :-extra] = old.turn
        return Prior(mean, np.append(old.var, s), basis, shift, link)

    priors = prior(posterior.priors[0]), prior(posterior.priors[1])
    return Posterior((side(0, q @ turn.T), side(1, v)), priors, posterior.variance)


def _learn_priors(
    summaries: tuple[Summary, ...], eps: float, linked: Linked
) -> tuple[Prior, Prior]:
    """The best Gaussian prior of each side, in the basis that makes both diagonal.

    The model is the same in any basis. In this one the components are sorted by size and a dying
    one keeps to its own axis, where rounding in the large ones cannot reach it.
    """
    covs = [s.between + s.within for s in summaries]
    covs = [c + np.diag(16 * eps * np.diag(c) + eps**3) for c in covs]
    roots = [np.linalg.cholesky(c[1:, 1:]) for c in covs]
    p, s, qt = np.linalg.svd(roots[0].T @ roots[1])
    s = np.maximum(s, 1e-15 * s[0])
    bases = [np.linalg.solve(r.T, q) * np.sqrt(s) for r, q in zip(roots, (p, qt.T), strict=True)]
    # The part of an offset that follows from its line's factors moves into the other side's mean.
    slopes = [np.linalg.solve(c[1:, 1:], c[1:, 0]) for c in covs]

    def prior(axis: int) -> Prior:
        own, other = slopes[axis], slopes[1 - axis]
        turn = np.eye(len(s) + 1)
        turn[1:, 0], turn[1:, 1:] = -own, bases[axis]
        shift = np.append(-own @ other / 2, other @ bases[axis])
        var = np.append(max(covs[axis][0, 0] - own @ covs[axis][1:, 0], eps**3), s)
        summary = summaries[axis]
        link = np.minimum(np.diag(turn.T @ summary.lagged @ turn) / var, _MOST_LINK)
        link *= linked[axis] & (link > _CHANCE / np.count_nonzero(summary.free) ** 0.5)
        return Prior(summary.mean @ turn + shift, var, turn, shift, link)

    return prior(0), prior(1)


def variance_floor(dtype: Any) -> float:
    """The least noise variance, in standard units, that rounding lets a sweep work with."""
    return float(np.finfo(dtype).eps) ** 1.4


def sweeps(
    problem: Any, counts: tuple[np.ndarray, ...], posterior: Posterior, linked: Linked
) -> Iterator[Posterior]:
    """The posterior after each further sweep. It ends only if the arithmetic breaks down.

    Along the `linked` axes, neighbouring lines may be found alike.
    """
    dtype = problem.dtype
    long = int(len(counts[1]) > len(counts[0]))
    sizes = tuple(map(pad_to, (c.astype(dtype) for c in counts), problem.shape))
    real = tuple(map(pad_to, (np.ones(len(c), dtype) for c in counts), problem.shape))
    # A line with fewer entries than unknowns keeps some of its prior variance, but only while the
    # prior's pull, which shrinks with the noise, stands clear of rounding.
    thin = min(c[c > 0].min(initial=c.max()) for c in counts) < len(posterior.priors[0].mean)
    floor = _CLEAR * float(np.finfo(dtype).eps) if thin else variance_floor(dtype)
    while True:
        relax = _RELAX if posterior.summaries else 1.0
        given = jax.tree.map(
            lambda a: np.asarray(a, dtype), (posterior.priors, posterior.variance, relax)
        )
        sides = [s._replace(cov=None) if a == long else s for a, s in enumerate(posterior.sides)]
        found, summaries = sweep(problem, sizes, real, tuple(sides), *given)
        summaries = jax.tree.map(lambda a: np.asarray(a, float), summaries)
        if not all(np.isfinite(a).all() for a in jax.tree.leaves(summaries)):
            return
        # MacKay's update. That of EM falls so slowly that small components die on the way.
        variance = max(summaries[0].squares.sum() / summaries[0].free.sum(), floor)
        posterior = Posterior(
            found, _learn_priors(summaries, np.finfo(dtype).eps, linked), variance, summaries
        )
        yield posterior


def alive(posterior: Posterior) -> int:
    """How many leading components hold all that the data support."""
    shares = [
        np.einsum("ij,ik,kj->j", prior.turn, summary.between, prior.turn)[1:] / prior.var[1:]
        for prior, summary in zip(posterior.priors, posterior.summaries, strict=True)
    ]
    size = posterior.priors[0].var[1:] ** 2 * shares[0] * shares[1]
    found = np.flatnonzero((shares[0] * shares[1] > _ALIVE) & (size > 1e-4 * posterior.variance))
    return int(found[-1]) + 1 if len(found) else 0


def finish(
    posterior: Posterior, counts: tuple[np.ndarray, ...], rank: int
) -> tuple[Loadings, Loadings]:
    """The rows and columns of the model, on the host, with the leading `rank` components."""
    place = triangle(len(posterior.priors[0].mean))[2]
    i, j, _ = triangle(rank + 1)

    def side(axis: int) -> Loadings:
        prior, summary = posterior.priors[axis], posterior.summaries[axis]
        mean, cov, squares, free = (
            np.asarray(a)[: len(counts[axis])]
            for a in (*posterior.sides[axis], summary.squares, summary.free)
        )
        # A dropped component may have a mean, which acts as an offset of the other side's lines.
        gone = posterior.priors[1 - axis].mean[rank + 1 :]
        keep = np.eye(len(place), rank + 1)
        keep[rank + 1 :, 0] = gone
        twice = np.eye(1, rank + 1)[0] * (gone @ prior.mean[rank + 1 :]) / 2
        turn, centre = prior.turn @ keep, prior.mean @ keep - twice
        small = turn.astype(cov.dtype)
        pieces = np.array_split(cov, 1 + cov.size // 2**18)
        cov = np.concatenate([(small.T @ c[:, place] @ small)[:, i, j] for c in pieces])
        mean = mean @ turn + prior.shift @ keep - twice
        if not prior.link.any():
            mean[counts[axis] == 0] = centre
        ratio = squares / np.maximum(free, 1e-9) / posterior.variance
        spread = (_ALIKE + counts[axis] * ratio) / (_ALIKE + counts[axis])
        spread /= np.average(spread, weights=counts[axis])
        return Loadings(mean, cov, spread, centre, prior.var @ keep**2)

    return side(0), side(1)
