"""Robust PCA (Candès, Li, Ma and Wright): take out `S`, then step `alm` on the rest.

S ← shrink(r + y/μ, λ√w/μ),    X ← D_{δ/μ}(X + δ A*(r - S + y/μ)),    y ← y + μ (r - S)

A weight leaves an equation as it is. So the steps take none, and it only sets an outlier's price.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import (
    clipped,
    column_norms,
    divide,
    eps,
    norm,
    tamed,
    typical_size,
    unit_of,
)
from jaxsvt._base.checks import optional
from jaxsvt._base.loops import while_loop
from jaxsvt._base.lowrank import LowRank, with_columns, zero_unless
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
from jaxsvt._solvers.engine.loop import Loop
from jaxsvt._solvers.engine.solution import Solution
from jaxsvt._solvers.engine.state import State, steppable
from jaxsvt._solvers.engine.status import Status
from jaxsvt._solvers.methods.alm import ALMState, advance, start
from jaxsvt._solvers.steps.precision import WELL_DETERMINED, needs_polishing
from jaxsvt._solvers.steps.proximal import weakest
from jaxsvt._threshold.subspace import decompose

_HIGH = 200  # A `mu` above this, over the size of the data, is high.
_THRESHOLD_DIGITS = 0.6  # The threshold stays above this power of eps, times the size of the data.
_MU_FACTOR, _NOISE = 1.5, 20  # The first change of `mu`. Moves of fewer eps than this say nothing.
_LARGE_MEAN = 0.05  # Below this `_minor_share` the answer is polished, in any precision.
_RESOLVED = 0.01  # The fraction of the minor components that may be left unexplained.
_SINGLE_TOL, _DOUBLE_TOL = 2e-5, 1e-7
_SETTLED, _SETTLING_STEPS = 1e-9, 300  # The error that a derivative aims at, and its most steps.
_INLIER = 16  # An outlier of fewer eps of its entry is rounding error.


class RPCAState(ALMState):
    """Besides what `alm` holds: `lam`, and the `outliers`, laid out like the problem's `b`."""

    outliers: Array
    lam: Array
    turns: Array  # How often `mu` has changed its direction, with the sign of its last change.
    clean: Scales  # Those of the data without their weights and outliers.
    least: Array  # The least that their size is taken for, as all of them may be outliers.

    def misfit(self, problem: Problem) -> Array:
        residual, outliers = problem.b - problem.apply(self.x), problem.repadded(self.outliers)
        alike = outliers.shape == residual.shape
        return jnp.where(outliers == 0, residual, 0) if alike else residual


def _lam(lam: Array | None, problem: Problem, scales: Scales) -> Array:
    return lax.rsqrt(scales.mean * max(problem.shape)) if lam is None else lam


def _start(problem: Problem, lam: Array | None, blank: State) -> RPCAState:
    assert isinstance(problem, Sampled)
    plain = problem.unweighted()
    tame = plain.with_b(tamed(plain.b))
    clean = tame.scales()
    return RPCAState(
        **vars(start(tame, None, blank.replace(scales=clean)).replace(scales=blank.scales)),
        outliers=jnp.zeros_like(problem.b),
        lam=_lam(lam, problem, blank.scales),
        turns=jnp.ones_like(blank.residual),
        clean=clean,
        least=typical_size(plain.b),
    )


def _resume(fresh: RPCAState, earlier: RPCAState, same: Array) -> RPCAState:
    # The last digit of the default `lam` depends on the CPU that computed it.
    same &= jnp.isclose(fresh.lam, earlier.lam, 8 * eps(fresh.lam.dtype), 0)
    delta, turns = jnp.where(same, earlier.delta, fresh.delta), jnp.where(same, earlier.turns, 1)
    clean = fresh.clean.replace(size=earlier.clean.size)
    return earlier.replace(lam=fresh.lam, delta=delta, turns=turns, clean=clean, least=fresh.least)


def _headroom(state: RPCAState) -> Array:
    """How many times `mu` could grow before its threshold is lost in rounding."""
    size = lax.stop_gradient(state.clean.size)
    return jnp.where(
        size > 0, divide(eps(size.dtype) ** -_THRESHOLD_DIGITS, state.mu * size), jnp.inf
    )


def _balanced(state: RPCAState, length: Array) -> RPCAState:
    """Raise `mu` while the residual is longer than the step, and lower it while it is not half so.

    Each turn makes the changes smaller, so that `mu` settles, as convergence needs.
    """
    residual, size = lax.stop_gradient((state.residual, state.clean.size))
    # Where many outliers are near their threshold the two shrink together as `mu` rises, so a
    # `mu` that is already high needs more to rise further.
    high = lax.stop_gradient(state.mu) * size > _HIGH
    length, dtype = divide(jnp.where(high, 2, 1) * length, size), size.dtype
    way = (residual > length).astype(dtype) - (2 * residual < length).astype(dtype)
    way = jnp.where(jnp.maximum(residual, length) > _NOISE * eps(dtype), way, 0)
    turns = jnp.where(way * state.turns < 0, way * (jnp.abs(state.turns) + 1), state.turns)
    factor = jnp.minimum(_MU_FACTOR ** (way / jnp.abs(turns)), jnp.maximum(_headroom(state), 1))
    return state.replace(mu=state.mu * lax.stop_gradient(factor), turns=turns)


@jit
def rpca_step(state: RPCAState, problem: Problem) -> RPCAState:
    """Take what is too large for the low-rank part as outliers, and fit that part to the rest.

    Args:
        state: From `rpca_init` or an earlier step.
        problem: The one that the state was made for.

    Returns:
        The next state, with the same structure.

    Examples:
        >>> import jaxsvt
        >>> problem = jaxsvt.masked([[3.0, 0.0], [0.0, 1.0]])
        >>> state = jaxsvt.rpca_init(problem, lam=2.0)
        >>> while state.error > 1e-4:
        ...     state = jaxsvt.rpca_step(state, problem)
        >>> [round(float(s), 2) for s in state.x.s]
        [3.0, 1.0]
    """
    state = steppable(state, RPCAState, problem)
    problem = problem.shaped_like(state.like_b)
    assert isinstance(problem, Sampled)
    plain, root = problem.unweighted(), problem.root_weights()
    fitted, shift = plain.apply(state.x), state.y / state.mu
    excess, level = plain.b - fitted + shift, root * (state.lam / state.mu)
    kept, outlying = clipped(excess, level), jnp.abs(excess) > level
    # As `b - S` this would lose digits to a large outlier, and errors are judged by its size.
    rest = jnp.where(outlying, fitted + kept - shift, plain.b)
    unit = unit_of(state.clean.size)
    clean = state.clean.replace(unit=unit, size=jnp.maximum(norm(rest, unit), state.least))
    own = state.replace(scales=clean, clean=clean, outliers=root * (excess - kept))
    return _balanced(*advance(own, plain.with_b(rest))).replace(scales=state.scales)


def _settled(state: RPCAState, problem: Problem, tol: Array) -> RPCAState:
    """The state after further steps, which only a derivative needs.

    On noisy data the smallest outlier is far below the error that `tol` allows, and one entry on
    the wrong side changes the derivative by tens of percent. Exact splits have no such entry.
    """
    inliers = jnp.sum((state.outliers == 0) & (problem.root_weights() > 0), dtype=tol.dtype)
    scales = state.scales.replace(count=inliers)
    exact = weakest(state.search.rank, problem, scales) > WELL_DETERMINED
    wanted = ~exact & (state.error < tol) & (tol <= _SINGLE_TOL)

    def unfinished(carry: tuple[RPCAState, Array]) -> Array:
        return wanted & (carry[0].error > _SETTLED) & (carry[1] < _SETTLING_STEPS)

    def step(carry: tuple[RPCAState, Array]) -> tuple[RPCAState, Array]:
        return rpca_step(carry[0], problem), carry[1] + 1

    return while_loop(unfinished, step, (state, jnp.int32(0)))[0]


def _derivative(
    answer: Answer, state: RPCAState, problem: Problem, lam: Array | None, tol: Array
) -> Answer:
    state = _settled(state, lax.stop_gradient(problem), tol)
    settled = with_columns(decompose(state.x, state.search.rank), len(answer.x.s))
    answer = Answer(zero_unless(answer.x.rank > 0, settled))
    assert isinstance(problem, Sampled)
    plain, signs, one = problem.unweighted(), jnp.sign(state.outliers), jnp.ones_like(tol)
    price = _lam(lam, problem, problem.scales()) * problem.root_weights()
    inliers = plain.reweighed((signs == 0).astype(one.dtype))
    cones = Cones((EqualElsewhere(signs, price),), (one,), "svd")
    # A real outlier acts by its sign alone, but the phase of a complex one moves with its value.
    plain = plain if problem.is_complex else plain.with_b(inliers.b)
    return constrained(answer, state, plain, tol, y=state.y, tau=one, cones=cones, exact=inliers)


def _minor_share(state: RPCAState) -> Array:
    """The size of all components but the first, over the whole. A large mean makes it small."""
    sizes = column_norms(lax.stop_gradient(state.x.factors()[0]) / state.clean.unit)
    return divide(norm(sizes.at[sizes.argmax()].set(0)), norm(sizes))


def _needs_polishing(state: RPCAState, problem: Problem, tol: Array) -> Array:
    single = needs_polishing(state, problem, tol) & (problem.real_dtype == jnp.float32)
    return single | (_minor_share(state) < _LARGE_MEAN)


def _trusted(state: RPCAState, problem: Problem, tol: Array) -> Array:
    return _headroom(state) > 1.01


def _resolved(state: RPCAState, problem: Problem, tol: Array) -> Array:
    """Whether what is left unexplained is small beside the minor components too."""
    limit = jnp.maximum(_RESOLVED * _minor_share(state), tol / 10)
    fine = (state.residual < limit) | (state.search.rank == 0) | (problem.real_dtype == jnp.float64)
    return _trusted(state, problem, tol) & fine


_RPCA = Algorithm(_start, Loop(rpca_step), _resume, _derivative, trusted=_trusted)
_BY_DEFAULT = _RPCA.looping(polish=_needs_polishing)._replace(trusted=_resolved)


@jit
def _with_outliers(
    x: LowRank, found: Array, status: Array, problem: Sampled
) -> tuple[Array, Array]:
    """`S` and what it leaves of the residual. They take their derivatives from `x`."""
    residual, bad = problem.b - problem.apply(x), status == int(Status.BAD_INPUT)
    inlier = jnp.abs(found) <= _INLIER * eps(found.dtype) * jnp.abs(problem.b)
    rest = problem.scales().relative(norm(jnp.where(inlier, residual, 0)))
    outliers = jnp.where(inlier | bad, 0, residual)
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
    """The state before the first `rpca_step`. The arguments are those of `rpca`.

    Returns:
        A state with `x`, `residual`, `error` and `status`, and with `lam` and `mu`; and laid out
        like `b`, the `outliers` and the multiplier `y` of the unweighted equations. Change one with
        `state.replace(name=value)`.

    Examples:
        >>> import jaxsvt
        >>> problem = jaxsvt.masked([[3.0, 0.0], [0.0, 1.0]])
        >>> state = jaxsvt.rpca_init(problem, lam=2.0)
        >>> float(state.lam)
        2.0
    """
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
    those of `solve`. For complex data `‖S‖₁` is the sum of the moduli.

    Args:
        problem: From `masked` or `entries`.
        lam: The price of an outlier. By default `1 / √(p max(m, n))`, for the observed share `p`.
        tol: Converged means feasible and optimal to this share, outliers apart. By default 2e-5
            in float32 and 1e-7 in float64.

    Returns:
        A `Solution`. `.x` is the low-rank part. `.outliers` is `S`, laid out as the data were
        given: `(m, n)` with zeros in the gaps, or one for each entry.

    Examples:
        >>> import jax.numpy as jnp, jaxsvt
        >>> values = jnp.ones((8, 8)).at[1, 2].set(100).at[3, 4].set(jnp.nan)
        >>> solution = jaxsvt.rpca(jaxsvt.masked(values))
        >>> round(float(solution.x.at(3, 4)), 2), round(float(solution.outliers[1, 2]), 2)
        (1.0, 99.0)
    """
    options, algorithm = _checked(problem, lam), _RPCA
    assert isinstance(problem, Sampled)
    if tol is None:
        algorithm = _BY_DEFAULT
        tol = _DOUBLE_TOL if problem.real_dtype == jnp.float64 else _SINGLE_TOL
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
