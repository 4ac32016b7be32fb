"""FPCA (Ma, Goldfarb and Chen): fixed-point continuation on a column-sampled SVD."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import divide, eps
from jaxsvt._base.checks import optional, parameter
from jaxsvt._base.lowrank import distance, resolvable
from jaxsvt._base.operands import Sum
from jaxsvt._base.programs import jit
from jaxsvt._base.progress import Progress
from jaxsvt._base.tree import select
from jaxsvt._problems import Problem
from jaxsvt._solvers.derivatives.recovery import recovering
from jaxsvt._solvers.engine.algorithm import Init, check_problem, initial_state
from jaxsvt._solvers.engine.driver import run
from jaxsvt._solvers.engine.loop import Loop
from jaxsvt._solvers.engine.solution import Solution
from jaxsvt._solvers.engine.state import State, steppable
from jaxsvt._solvers.steps.continuation import Penalised, first_stage, least_penalty, resume_stage
from jaxsvt._solvers.steps.fixed_point import STAGE_STEPS
from jaxsvt._solvers.steps.proximal import largest_rank, weakest
from jaxsvt._threshold.sampled import column_weights, shrink_sampled

_FIRST_STAGE, _RISES = (
    0.25,
    10,
)  # The paper's: the first penalty, and the rises that raise the rank.
_LEAST_PENALTY = 1 / 80  # By default, as a fraction of `least_penalty`: it then biases nothing.
_FEWEST_COLUMNS = 8  # A smaller sample says too little.
_PROGRESS = 0.99  # A residual counts as better below this fraction of the best.
_STILL = 0.75  # A move below this power of eps is rounding error.


class FPCAState(Penalised):
    """Besides what every state holds: `mu`, `mu_final`, `delta`, and the rank rule's `k`."""

    key: Array  # As raw integers, so that the state can be stored like any other.
    k: Array
    most: Array  # The largest rank that the observations can determine.
    cutoff: Array
    stride: Array  # The last ‖ΔX‖.
    rises: Array  # Steps at which it grew.
    stage_steps: Array
    best: Array  # The stage's least residual, and the steps since it.
    idle: Array


class _FPCAOptions(NamedTuple):
    key: Array
    mu: Array | None
    delta: Array | None
    cutoff: Array


def _start(problem: Problem, options: _FPCAOptions, blank: State) -> FPCAState:
    scales, zero = blank.scales, jnp.int32(0)
    delta = divide(1, scales.lipschitz) if options.delta is None else options.delta
    mu = jnp.maximum(
        0 if options.mu is None else options.mu, _LEAST_PENALTY * least_penalty(scales)
    )
    most = largest_rank(problem, scales)
    fields = first_stage(problem, blank, mu, delta, _FIRST_STAGE)
    fields |= dict(k=most, most=most, rises=zero, stage_steps=zero, idle=zero)
    fields |= dict(stride=blank.error, best=blank.error)
    return FPCAState(**fields, key=options.key, cutoff=options.cutoff)


def _resume(fresh: FPCAState, earlier: FPCAState, same: Array) -> FPCAState:
    resumed = resume_stage(fresh, earlier)
    return select(same, resumed.replace(delta=fresh.delta, cutoff=fresh.cutoff), fresh)


@jit
def fpca_step(state: FPCAState, problem: Problem) -> FPCAState:
    """Move along the residual, threshold from fresh columns, and apply the rank rule.

    Args:
        state: From `fpca_init` or an earlier step.
        problem: The one that the state was made for.

    Returns:
        The next state, with the same structure.

    Examples:
        >>> import jax, jaxsvt
        >>> problem = jaxsvt.masked([[3.0, 0.0], [0.0, 1.0]])
        >>> state = jaxsvt.fpca_init(problem, jax.random.key(0), delta=1.0)
        >>> while state.error > 1e-4:
        ...     state = jaxsvt.fpca_step(state, problem)
        >>> [round(float(s), 2) for s in state.x.s]
        [3.0, 1.0]
    """
    state = steppable(state, FPCAState, problem)
    scales, (m, n) = state.scales, problem.shape
    key, draw = jax.random.split(jax.random.wrap_key_data(state.key, impl="threefry2x32"))
    count = jnp.minimum(min(m, n) // 2, 2 * state.most - 2)
    weights = column_weights(draw, n, count.astype(problem.real_dtype))
    # The first step sees every column, and so does one whose sample could not hold the rank.
    weights = jnp.where(
        jnp.isinf(state.stride) | (2 * count < jnp.maximum(3 * state.k, 2 * _FEWEST_COLUMNS)),
        1,
        weights,
    )
    y = Sum(state.x, problem.adjoint(state.delta * (problem.b - problem.apply(state.x))))
    x, search, values = shrink_sampled(y, state.delta * state.mu, state.search, weights, state.k)
    residual = scales.relative(scales.norm(problem.b - problem.apply(x)))

    # The rank rule asks for more only now and then, so look at what the last capacity left out.
    level = resolvable(state.delta * state.mu, values[0])
    left_out = (search.nearest - 1) * level > state.cutoff * values[0]
    full = (search.rank >= search.capacity.limit) & search.capacity.last
    search = search.replace(cut=search.cut | full & left_out)

    stride = distance(*lax.stop_gradient((x, state.x, scales.unit)))
    rises = state.rises + (stride > state.stride).astype(jnp.int32)
    k = jnp.sum(values > state.cutoff * values[0], dtype=jnp.int32) + rises // _RISES
    better = residual < _PROGRESS * state.best
    idle = jnp.where(better, 0, state.idle + 1)
    still = stride <= eps(problem.dtype) ** _STILL * values[0]
    # The sample keeps the iterate moving, so a stage also ends when its residual has not improved
    # for as long as the slowest error takes to fade.
    rate = state.delta * scales.mean * jnp.square(weakest(search.rank, problem, scales))
    finished = still | (idle.astype(rate.dtype) * rate > 1) | (state.stage_steps + 1 >= STAGE_STEPS)
    return state.replace(
        x=x,
        search=search,
        residual=residual,
        error=lax.stop_gradient(residual),
        mu=jnp.where(finished, jnp.maximum(state.mu / 4, state.mu_final), state.mu),
        key=jax.random.key_data(key),
        k=jnp.clip(k, 1, state.most),
        stride=stride,
        rises=rises % _RISES,
        stage_steps=jnp.where(finished, 0, state.stage_steps + 1),
        best=lax.stop_gradient(jnp.where(better, residual, state.best)),
        idle=jnp.where(finished, 0, idle),
    )


_FPCA = recovering(_start, Loop(fpca_step), _resume)


def _options(
    problem: Problem, key: Array, mu: ArrayLike | None, delta: ArrayLike | None, cutoff: ArrayLike
) -> _FPCAOptions:
    check_problem(problem)
    try:
        bits = jax.random.bits(key, (2,), jnp.uint32)
    except (TypeError, ValueError):
        raise ValueError(f"`key` must be one key from `jax.random.key`, not {key!r}.") from None
    return _FPCAOptions(
        bits,
        optional(mu, "mu", problem.dtype, beside=problem.b),
        optional(delta, "delta", problem.dtype, positive=True),
        parameter(cutoff, "cutoff", problem.dtype),
    )


def fpca_init(
    problem: Problem,
    key: Array,
    *,
    mu: ArrayLike | None = None,
    delta: ArrayLike | None = None,
    cutoff: ArrayLike = 0.01,
    max_rank: int | None = None,
    method: str = "auto",
) -> FPCAState:
    """The state before the first `fpca_step`. The arguments are those of `fpca`.

    Returns:
        A state with `x`, `residual`, `error` and `status`, and with the penalty `mu`, `mu_final`
        and `delta`. Change one with `state.replace(name=value)`.

    Examples:
        >>> import jax, jaxsvt
        >>> problem = jaxsvt.masked([[3.0, 0.0], [0.0, 1.0]])
        >>> state = jaxsvt.fpca_init(problem, jax.random.key(0), delta=1.0)
        >>> float(state.delta)
        1.0
    """
    options = _options(problem, key, mu, delta, cutoff)
    return initial_state(_FPCA, problem, options, max_rank, method)


def fpca(
    problem: Problem,
    key: Array,
    *,
    mu: ArrayLike | None = None,
    delta: ArrayLike | None = None,
    cutoff: ArrayLike = 0.01,
    tol: ArrayLike | None = None,
    max_steps: int = 20_000,
    max_rank: int | None = None,
    init: Init = None,
    grad: str | None = None,
    progress: Progress = False,
    method: str = "auto",
) -> Solution:
    """Recover a matrix of low rank from `A(X) = b`, by continuation on a column-sampled SVD.

    It needs fewer observations than the convex methods, and many more steps. The keywords from
    `max_steps` on are those of `solve`.

    Args:
        problem: From `masked`, `entries` or `linear`.
        key: A `jax.random` key. The same key gives the same answer.
        mu: The final penalty. By default it is lost in rounding.
        delta: The step size, by default `1 / ‖A‖²`.
        cutoff: The rank rule drops components below this share of the largest.
        tol: Converged means `‖r‖ <= tol ‖b‖`, at a rank that the observations determine. By
            default 3e-6 in float32 and 1e-6 in float64.

    Returns:
        A `Solution`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsvt
        >>> values = jnp.outer(jnp.arange(1.0, 6), jnp.arange(1.0, 6)).at[1, 2].set(jnp.nan)
        >>> round(float(jaxsvt.fpca(jaxsvt.masked(values), jax.random.key(0)).x.at(1, 2)), 2)
        6.0
    """
    options = _options(problem, key, mu, delta, cutoff)
    if tol is None:
        tol = 1e-6 if problem.real_dtype == jnp.float64 else 3e-6
    return run(
        _FPCA,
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
