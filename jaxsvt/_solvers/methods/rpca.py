"""Robust PCA (Candès, Li, Ma and Wright): take out `S`, then step `alm` on the rest.

S ← shrink(r + y/μ, λ/μ),    X ← D_{δ/μ}(X + δ A*(r - S + y/μ)),    y ← y + μ (r - S)
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import divide, eps, norm
from jaxsvt._base.checks import optional
from jaxsvt._base.lowrank import LowRank
from jaxsvt._base.programs import jit
from jaxsvt._base.progress import Progress
from jaxsvt._problems import Problem, Scales
from jaxsvt._problems.base import Sampled
from jaxsvt._solvers.constraints.cones import Cones
from jaxsvt._solvers.constraints.kinds import EqualElsewhere
from jaxsvt._solvers.derivatives.kkt import constrained
from jaxsvt._solvers.engine.adjoint import Answer
from jaxsvt._solvers.engine.algorithm import Algorithm, Init, check_problem, initial_state
from jaxsvt._solvers.engine.driver import run
from jaxsvt._solvers.engine.solution import Solution, Status
from jaxsvt._solvers.engine.state import State
from jaxsvt._solvers.methods.alm import ALMState, advance, start
from jaxsvt._solvers.steps.precision import to_the_limit

_LEAD = 10  # `mu` keeps the residual between this and its square times below the other error.


class RPCAState(ALMState):
    """Besides what `alm` holds: `lam`, and the `outliers`, laid out like the problem's `b`."""

    outliers: Array
    lam: Array
    turns: Array  # How often `mu` has changed its direction, with the sign of its last change.

    def misfit(self, problem: Problem) -> Array:
        return jnp.where(self.outliers == 0, problem.b - problem.apply(self.x), 0)


def _lam(lam: Array | None, problem: Problem, scales: Scales) -> Array:
    return lax.rsqrt(scales.mean * max(problem.shape)) if lam is None else lam


def _start(problem: Problem, lam: Array | None, blank: State) -> RPCAState:
    return RPCAState(
        **vars(start(problem, None, blank)),
        outliers=jnp.zeros_like(problem.b),
        lam=_lam(lam, problem, blank.scales),
        turns=jnp.ones_like(blank.residual),
    )


def _resume(fresh: RPCAState, earlier: RPCAState, same: Array) -> RPCAState:
    same &= fresh.lam == earlier.lam
    delta, turns = jnp.where(same, earlier.delta, fresh.delta), jnp.where(same, earlier.turns, 1)
    return earlier.replace(lam=fresh.lam, delta=delta, turns=turns)


def _balanced(state: RPCAState, dual: Array) -> RPCAState:
    """Raise `mu` while the constraint lags, and lower it while optimality does.

    Each turn makes the changes smaller, so that `mu` settles, as convergence needs.
    """
    primal = _LEAD * lax.stop_gradient(state.residual)
    way = (primal > dual).astype(dual.dtype) - (_LEAD * primal < dual).astype(dual.dtype)
    turns = jnp.where(way * state.turns < 0, way * (jnp.abs(state.turns) + 1), state.turns)
    # Beyond this a threshold is lost in rounding.
    most = divide(1, 32 * eps(dual.dtype) * lax.stop_gradient(state.scales.size))
    mu = state.mu * 1.5 ** (way / jnp.abs(turns))
    return state.replace(mu=jnp.where(mu < jnp.maximum(most, state.mu), mu, state.mu), turns=turns)


@jit
def rpca_step(state: RPCAState, problem: Problem) -> RPCAState:
    """Take what is too large for the low-rank part as outliers, and fit that part to the rest."""
    scales, fitted, shift = state.scales, problem.apply(state.x), state.y / state.mu
    excess, level = problem.b - fitted + shift, state.lam / state.mu
    kept, wild = jnp.clip(excess, -level, level), jnp.abs(excess) > level
    # As `b - S` this would lose digits to a large outlier, and errors are judged by its size.
    clean = jnp.where(wild, fitted + kept - shift, problem.b)
    size = jnp.maximum(scales.norm(clean), 100 * eps(clean.dtype) * scales.size)
    own = state.replace(scales=scales.replace(size=size), outliers=excess - kept)
    new, dual = advance(own, problem.with_b(clean))
    return _balanced(new, dual).replace(scales=scales)


def _derivative(
    answer: Answer, state: RPCAState, problem: Problem, lam: Array | None, tol: Array
) -> Answer:
    assert isinstance(problem, Sampled)
    signs, one = jnp.sign(state.outliers), jnp.ones_like(tol)
    rule = EqualElsewhere(signs, _lam(lam, problem, problem.scales()))
    inliers = problem.replace(b=problem.b * (1 - signs**2), root=problem.root * (1 - signs**2))
    cones = Cones((rule,), (one,), "svd")
    return constrained(answer, state, problem, tol, y=state.y, tau=one, cones=cones, exact=inliers)


_RPCA = Algorithm(_start, rpca_step, _resume, _derivative)


@jit
def _with_outliers(
    x: LowRank, found: Array, status: Array, problem: Sampled
) -> tuple[Array, Array]:
    """`S` and what it leaves of the residual. They take their derivatives from `x`."""
    residual, bad = problem.b - problem.apply(x), status == int(Status.BAD_INPUT)
    rest = problem.scales().relative(norm(jnp.where(found == 0, residual, 0)))
    outliers = jnp.where((found == 0) | bad, 0, residual)
    return problem.as_given(outliers), jnp.where(bad, jnp.nan, rest)


def _checked(problem: Problem, lam: ArrayLike | None) -> Array | None:
    check_problem(problem)
    if not isinstance(problem, Sampled):
        raise ValueError("`problem` must come from `masked` or `entries`: an outlier is an entry.")
    return optional(lam, "lam", problem.dtype, positive=True)


def rpca_init(
    problem: Problem,
    *,
    lam: ArrayLike | None = None,
    max_rank: int | None = None,
    method: str = "auto",
) -> RPCAState:
    """The state before the first `rpca_step`. The arguments are those of `rpca`."""
    return initial_state(_RPCA, problem, _checked(problem, lam), max_rank, method)


def rpca(
    problem: Problem,
    *,
    lam: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_steps: int = 10_000,
    max_rank: int | None = None,
    init: Init = None,
    grad: str | None = None,
    progress: Progress = False,
    method: str = "auto",
) -> Solution:
    """Split the data into a matrix of low rank and a few gross errors.

    Minimises `‖X‖_* + lam‖S‖₁` subject to `A(X) + S = b`. The keywords from `max_steps` on are
    those of `solve`.

    Args:
        problem: From `masked` or `entries`.
        lam: The price of an outlier. By default `1 / √(p max(m, n))`, for the observed share `p`.
        tol: Converged means feasible and optimal to this share, outliers apart. By default 2e-5
            in float32 and 1e-7 in float64.

    Returns:
        A `Solution`. `.x` is the low-rank part. `.outliers` is `S`, laid out as the data were
        given: `(m, n)` with zeros in the gaps, or one for each entry.

    Example:
        >>> import jax.numpy as jnp, jaxsvt
        >>> values = jnp.ones((8, 8)).at[1, 2].set(100).at[3, 4].set(jnp.nan)
        >>> solution = jaxsvt.rpca(jaxsvt.masked(values))
        >>> round(float(solution.x.at(3, 4)), 2), round(float(solution.outliers[1, 2]), 2)
        (1.0, 99.0)
    """
    options, algorithm = _checked(problem, lam), _RPCA
    assert isinstance(problem, Sampled)
    if tol is None:
        algorithm = to_the_limit(algorithm, problem)
        tol = 1e-7 if problem.dtype == jnp.float64 else 2e-5
    solution = run(
        algorithm,
        problem,
        options,
        tol=tol,
        max_steps=max_steps,
        max_rank=max_rank,
        init=init,
        grad=grad,
        progress=progress,
        method=method,
    )
    assert isinstance(solution.state, RPCAState)
    found = _with_outliers(solution.x, solution.state.outliers, solution.status, problem)
    return solution.replace(outliers=found[0], residual=found[1])
