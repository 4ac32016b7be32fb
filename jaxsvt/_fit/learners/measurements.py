"""General linear measurements: choose `mu` on held-out ones, along a warm-started path."""

import jax.numpy as jnp
import numpy as np

from jaxsvt._fit.learners.base import Report
from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.matrix import from_matrix
from jaxsvt._fit.tools.units import magnitude, rms
from jaxsvt._problems import Problem, linear
from jaxsvt._solvers.engine.solution import Solution
from jaxsvt._solvers.methods.solve import solve

# Each penalty on the path is this share of the one before.
_FALL = 0.4
# The path ends after this many penalties that did no better.
_PATIENCE = 2


def _penalties(problem: Problem) -> np.ndarray:
    """From just below the penalty at which the answer is zero, down to rounding."""
    top = np.linalg.norm(np.asarray(problem.adjoint(problem.b).dense(), float), 2)
    steps = int(0.75 * np.log(np.finfo(problem.dtype).eps) / np.log(_FALL))
    return top * _FALL ** np.arange(1, steps + 1)


def _walk(
    problem: Problem, held: np.ndarray, penalties: np.ndarray, rank: int | None, report: Report
) -> tuple[list[float], Solution]:
    """The held-out error at each penalty until it no longer falls, and the best solution."""
    b = np.asarray(problem.b)
    keep = jnp.asarray(~np.isin(np.arange(b.size), held).reshape(b.shape), b.dtype)
    train = linear(lambda x: keep * problem.apply_dense(x), keep * b, problem.shape)
    errors: list[float] = []
    solution = None
    for mu in penalties:
        solution = solve(train, mu, max_rank=rank, init=solution)
        errors.append(rms(np.asarray(problem.apply(solution.x) - b, float).ravel()[held]))
        report(errors[-1])
        since = len(errors) - 1 - np.argmin(errors)
        if not since:
            best = solution
        if since == _PATIENCE:
            break
    return errors, best


def fit_linear(
    problem: Problem, held: list[np.ndarray], rank: int | None, mu: float | None, report: Report
) -> Model:
    """`solve(problem, mu)`, at the `mu` that best predicts unseen measurements if none is given."""
    (m, n), b = problem.shape, np.asarray(problem.b, float).ravel()
    penalties = _penalties(problem) if mu is None else np.array([mu])
    if held:
        errors, start = _walk(problem, held[0], penalties, rank, report)
        mu = penalties[np.argmin(errors)]
    else:
        # With none to spare, all that can be done is to match them, and to promise nothing.
        errors, start, mu = [rms(b)], None, penalties[-1]
    solution = solve(problem, mu, max_rank=rank, init=start)

    # An error in one entry moves the measurements by √gain, on average.
    gain = float(problem.scales().mean)
    error = min(errors) * (len(b) / (gain * m * n)) ** 0.5 if gain else 0.0
    x, unit = solution.x, magnitude(np.asarray(solution.x.s) / (m * n) ** 0.5)
    counts = np.full(m, len(b) / m), np.full(n, len(b) / n)
    model = from_matrix(x.replace(s=x.s / unit), unit, counts, (error / unit) ** 2, None)
    spread = np.arange(max(m, n))
    factor = error / rms(model.std(spread % m, spread % n))
    return model.replace(rows=model.rows.replace(spread=np.full(m, factor**2))).noting(
        description=f"nuclear norm with mu={mu:.3g}",
        error=error,
        converged=bool(solution.converged),
        history=np.array(errors),
    )
