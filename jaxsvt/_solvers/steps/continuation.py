"""A penalty that falls in stages, for the solvers of `min mu‖X‖_* + ½‖A(X) - b‖²`."""

from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import divide, eps, norm
from jaxsvt._base.lowrank import LowRank, resolvable
from jaxsvt._problems import Problem, Scales
from jaxsvt._problems.base import descent_direction
from jaxsvt._solvers.engine.state import State
from jaxsvt._threshold import probe

S = TypeVar("S", bound="Penalised")
_STALE = 64  # A stage is too far ahead if the new data would start at this many times its penalty.
_UNDERDETERMINED = 1.5  # Degrees of freedom for each observation.
_KINK = 5e-3  # A smaller spectral gap is a kink or a tie, which have derivatives of their own.
# Values of `least_curvature`, from thousands of seeded problems in float32. Below the first two,
# some gradients were wrong without polishing. Below the third, some were wrong with it.
_WEAK, _WEAK_IF_UNDERDETERMINED, _UNRESOLVED = 4e3, 4e4, 120


class Penalised(State):
    mu: Array  # The penalty of the current stage.
    mu_final: Array
    delta: Array  # The step size.

    @property
    def mean_weight(self) -> Array:
        """That of an observation."""
        return self.scales.mean * float(self.x.shape[0] * self.x.shape[1]) / self.scales.count

    @property
    def least_curvature(self) -> Array:
        """A rough guide to how firmly the minimum is held, in eps times the data's curvature.

        Missing entries can hide a rotation of a singular vector toward the first dropped one. Only
        the penalty resists that, by `mu / σ₁` times the relative spectral gap at the threshold.
        The result is multiplied by the rank, as each component is only a part of the answer.
        """
        gap = jnp.maximum(1 - self.search.nearest, _KINK) * self.search.rank.astype(self.mu.dtype)
        unit = self.scales.unit
        largest = self.x.s[0] if isinstance(self.x, LowRank) else norm(self.x.factors()[0], unit)
        top = eps(self.mu.dtype) * largest * self.mean_weight
        return jnp.where(top > 0, divide(self.mu_final * gap, top), jnp.inf)

    def _is_underdetermined(self, rows_and_columns: ArrayLike) -> Array:
        rank = self.search.rank.astype(self.mu.dtype)
        return rank * (rows_and_columns - rank) > _UNDERDETERMINED * self.scales.count

    @property
    def is_ill_conditioned(self) -> Array:
        """Whether the missing entries and the derivative need more than the default `tol`."""
        thin, curvature = self._is_underdetermined(sum(self.x.shape)), self.least_curvature
        return (curvature < _WEAK) | thin & (curvature < _WEAK_IF_UNDERDETERMINED)

    def is_resolved(self, problem: Problem) -> Array:
        """Whether the precision can give a derivative at all."""
        used = sum(jnp.sum(jnp.sign(rate)) for rate in problem.sampling_rates())
        # A row with fewer observations than the rank hides a direction from the data as well.
        thin = problem.fewest() < self.search.rank.astype(self.mu.dtype)
        hidden = self._is_underdetermined(used) | thin
        return ~(hidden & (self.least_curvature < _UNRESOLVED))


def least_penalty(scales: Scales) -> Array:
    """Below this a threshold is lost in the rounding of an SVD."""
    return resolvable(0, scales.size * scales.mean**0.5)


def first_stage(
    problem: Problem, blank: State, mu: Array, delta: Array, share: float
) -> dict[str, Any]:
    """A `Penalised` as a dict: it starts at a `share` of the penalty that leaves `x` as it is."""
    direction = descent_direction(problem, blank.x, blank.misfit(problem))
    top, search = probe(direction, blank.search, steps=5)
    stage = jnp.maximum(share * top, mu)
    return vars(blank) | {"search": search, "mu": stage, "mu_final": mu, "delta": delta}


def resume_stage(fresh: S, earlier: S) -> S:
    """Carry on at the earlier stage, unless the data have changed too much for its penalty."""
    stale = fresh.mu > _STALE * jnp.maximum(earlier.mu, least_penalty(fresh.scales))
    mu = jnp.where(stale, fresh.mu, jnp.maximum(earlier.mu, fresh.mu_final))
    return earlier.replace(mu=mu, mu_final=fresh.mu_final)


def next_stage(state: Penalised, cut: Array, finished: Array, factor: ArrayLike) -> Array:
    """The next penalty. It waits while the capacity is too small, if a larger one is to come."""
    finished &= ~cut | state.search.capacity.last
    lower = state.mu * factor
    last = lower < jnp.maximum(state.mu_final, least_penalty(state.scales))
    return jnp.where(finished, jnp.where(last, state.mu_final, lower), state.mu)


def overall(state: Penalised, error: Array) -> Array:
    """An error within a stage, as it counts towards convergence."""
    return jnp.where(state.mu <= state.mu_final, error, jnp.maximum(error, 1))
