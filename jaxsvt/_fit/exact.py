"""Recognise data that are exactly of low rank, and recover them by the shortest route.

The rank grows in stages. Each adds the components that stand out of the residual's spectrum, then
descends on the factors. Noisy data soon leave a residual with nothing standing out.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsvt._linalg import divide, eps, noise
from jaxsvt._lowrank import LowRank, Product, distance
from jaxsvt._problems import Problem
from jaxsvt._problems.base import Sampled
from jaxsvt._solvers.factored import refine

_STAGES = 12
_NOISELESS = eps(np.float32) ** (2 / 3)


@jax.jit
def _probe(problem: Sampled, residual: Array, block: Array) -> tuple[Array, Array, Array]:
    pull = problem.adjoint(residual)
    sums = problem._sums(jnp.square(problem._lift(residual)))
    a, c = (divide(1, jnp.sqrt(s + s.mean() / 10))[:, None] for s in sums)

    def power(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        q = jnp.linalg.qr(a * pull.dot(c * carry[1]))[0]
        return (q, c * pull.tdot(a * q)), None

    (q, image), _ = lax.scan(power, (a * block[:1], block), length=4)
    v, s, turn = jnp.linalg.svd(image, full_matrices=False)
    rows, cols = problem._coverage()
    left = divide(q @ turn.T * s, a * rows[:, None]) * rows.mean()
    edge = sum(size**0.5 for size in problem.shape) / jnp.sqrt(sums[0].sum())
    return left, divide(v, c * cols[:, None]), s / edge


@jax.jit
def _descend(problem: Sampled, x: Product, rank: Array, goal: Array) -> tuple[LowRank, Array]:
    start = x.svd()
    start = start.replace(s=jnp.where(jnp.arange(len(start.s)) < rank, start.s, 0))
    one = jnp.ones_like(goal)
    found, residual = refine(problem, one, start, 0 * one, goal, 1e-3, 40)
    end = found.svd()
    return end.replace(s=jnp.where(start.s > 0, end.s, 0)), residual


def fit_exact(problem: Problem, rank: int | None) -> LowRank | None:
    """The matrix of at most this rank that the data determine exactly, or None if there is none."""
    if not isinstance(problem, Sampled):
        return None
    (m, n), dtype, scales = problem.shape, problem.dtype, problem.scales()
    count, size = float(scales.count), float(scales.size / scales.unit)
    problem = problem.with_b(problem.b / scales.unit)
    ranks = np.arange(1, min(rank or n, m, n, int(problem._fewest())) + 1)
    most = int(np.sum(1.2 * ranks * (m + n - ranks) + 2 <= count))
    if not most or not size:
        return None
    goal = jnp.asarray(eps(dtype) ** (2 / 3) * size / float(scales.mean) ** 0.5 / 8, dtype)
    left, right, residual, misfit = np.zeros((m, 0), dtype), np.zeros((n, 0), dtype), problem.b, 1.0
    k, width, falling = 0, min(16, m, n), False
    for _ in range(_STAGES):
        added = 0
        if not falling:
            if k == most:
                return None
            p, q, heights = map(np.asarray, _probe(problem, residual, noise(n, width, dtype)))
            added = min(max(int(np.sum(heights > 1.1)), 1), most - k)
            left, right = np.hstack([left, p[:, :added]]), np.hstack([right, q[:, :added]])
            k += added
            width = min(4 * width, m, n) if k >= width else width
        pad = (0, 0), (0, width - k)
        x, residual = _descend(problem, Product(np.pad(left, pad), np.pad(right, pad)), k, goal)
        left, right = (np.asarray(f)[:, :k] for f in x.factors())
        before, misfit = misfit, float(jnp.linalg.norm(residual)) / size
        falling = misfit < before / 10
        if misfit < (eps(dtype) ** (2 / 3) if falling else _NOISELESS):
            break
        if added == 1 and misfit > 0.9 * before:
            return None
    else:
        return None
    shake = 0.01 * noise(m + n, width, dtype) * (x.s > 0)
    shaken = Product((x.u + shake[:m] / m**0.5) * x.s, x.v + shake[m:] / n**0.5)
    again, _ = _descend(problem, shaken, k, goal)
    if not distance(x, again) < 1e-4 * jnp.linalg.norm(x.s):
        return None
    return LowRank(x.u[:, :k], x.s[:k] * scales.unit, x.v[:, :k])
