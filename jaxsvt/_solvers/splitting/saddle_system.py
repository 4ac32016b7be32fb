"""The linear system of a derivative, by the method of multipliers with iterative refinement.

    A x + Bᴴu = a,    B x - C u = b.

`A` is the Hessian of the augmented Lagrangian. Each round solves with it for the true residual of
the first equation, and then adds the residual of the second to `u`, with Anderson's acceleration.
A Krylov method on the whole indefinite matrix would take as many steps as its condition number,
and these take its root. Each part of `x` is judged by its own correction, on its own scale.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsvt._base.arithmetic import divide, eps
from jaxsvt._base.loops import while_loop
from jaxsvt._base.parts import all_parts, largest_part, masked_parts, part_rms
from jaxsvt._base.reductions import inners
from jaxsvt._base.tree import (
    add,
    add_scaled,
    conj,
    largest_unit,
    scale,
    select,
    subtract,
    zeros_like,
)
from jaxsvt._solvers.splitting.anderson import History, extrapolate
from jaxsvt._solvers.splitting.conjugate_residuals import Operator, Solved, conjugate_residuals
from jaxsvt._terms.base import Map

_ROUNDS = 200
_PRODUCTS = 100_000  # In all the rounds together.
_REDUCTION = 1e-2  # The share of its residual that a round leaves.
_SETTLED = 0.3  # A part is right once a correction changes it by under this power of eps.
# A part's residual is negligible below so many eps times its right-hand side, or times its size.
_OF_RHS, _OF_SOLUTION = 10, 1e-3
# The second equation is to hold to this power of eps. Constraints that are nearly dependent magnify
# its residual in `x`. As the rounds go by and reveal none, the tolerance rises to `_COARSEST`.
_FINEST, _COARSEST = 0.78, 3e-4
_ROUNDING = 16  # That equation's rounding error, in eps times its terms.


class SaddleSystem(NamedTuple):
    """Its vectors are pairs `(x, u)`, scaled so that the matrix has a norm near one."""

    matrix: Map
    flatness: Callable[[Any], Array]  # See `Operator`.
    reach: Map  # The size that each entry of `B x` would have if nothing cancelled.
    hermitian: bool


class _Round(NamedTuple):
    x: Any
    u: list[Any]
    rhs: Any  # `a`, less its null vectors and the residuals that were found harmless.
    residual: Any  # Of the first equation.
    history: History
    suspect: Solved  # The last solve. If it ended flat, this round looks for a null vector in it.
    sizes: Any  # The largest that each part of `x` has been, and each entry of its `reach`.
    right: Any  # For each part of `x`, whether its last correction was small.
    done: Any  # Likewise, whether its residual needs no solve.
    met: list[Any]  # For each part of `u`, whether the second equation holds.
    finished: Array
    rounds: Array
    products: Array


def _null_vector(block: Operator, suspect: Solved, found: Solved) -> Any:
    """What a flat residual holds beside the solution `found` for its own product, at length one.

    It is zero if that is no null vector after all.
    """
    unit = largest_unit(suspect.residual)
    null = scale(1 / unit, subtract(suspect.residual, found.x))
    (square,) = inners((null, null))
    confirmed = suspect.flat & block.is_flat(null, scale(1 / unit, found.residual))
    return scale(jnp.where(confirmed, divide(1, jnp.sqrt(square)), 0), null)


def _round(system: SaddleSystem, block: Operator, given: Any, last: _Round) -> _Round:
    dtype = last.history.square.dtype
    precision, suspects = eps(dtype), last.suspect.flat

    def is_negligible(residual: Any, sizes: Any) -> Any:
        def one(residual: Array, rhs: Array, size: Array) -> Array:
            return part_rms(residual) <= precision * (_OF_RHS * part_rms(rhs) + size)

        return jax.tree.map(one, residual, given[0], sizes)

    # A part whose residual is far below another's would only be spoilt by a solve of them together.
    pending = jax.tree.map(
        lambda done, a: jnp.where(done, 0, part_rms(a)), last.done, last.residual
    )
    chosen = jax.tree.map(lambda a: a > _REDUCTION * largest_part(pending), pending)
    task = select(suspects, last.suspect.product, masked_parts(chosen, last.residual))
    # A residual that is mostly rounding error hides the rest, and so is reduced further.
    blurred = all_parts(is_negligible(task, scale(_ROUNDING, last.sizes[0]))) & ~suspects
    hides = ~all_parts(is_negligible(scale(_REDUCTION, task), scale(_OF_SOLUTION, last.sizes[0])))
    tol = jnp.where(blurred & hides, _REDUCTION**2, _REDUCTION).astype(dtype)
    found = conjugate_residuals(block, task, tol)

    null = _null_vector(block, last.suspect, found)
    held, lost = inners((null, last.x), (null, last.suspect.residual))
    change = select(suspects, scale(-held, null), found.x)
    x = add(last.x, change)
    rhs = add_scaled(last.rhs, -lost, null)
    # Rounding puts a null vector in every residual. One of that size ends a solve, and no more.
    noise = is_negligible(found.residual, last.sizes[0])
    ends = found.flat & all_parts(noise)
    found = found._replace(flat=found.flat & ~ends & ~suspects)
    tainted = found.flat | suspects  # By a multiple of a null vector, or by its removal.

    def largest(old: Array, new: Array) -> Array:
        return jnp.where(tainted, old, jnp.maximum(old, new))

    sizes = jax.tree.map(largest, last.sizes, (jax.tree.map(part_rms, x), system.reach(x)))
    first, second = system.matrix((x, last.u))
    residual, apart = subtract(rhs, first), subtract(second, given[1])

    # A residual whose correction was small is rounding error, and is not solved for again.
    def is_right(chosen: Array, solved: Array, change: Array, size: Array) -> Array:
        return (
            chosen & (solved | ends) & (part_rms(change) <= precision**_SETTLED * size) & ~tainted
        )

    solved = is_negligible(found.residual, scale(_OF_SOLUTION, sizes[0]))
    right = jax.tree.map(is_right, chosen, solved, change, sizes[0])
    harmless = masked_parts(right, residual)
    right = jax.tree.map(
        lambda now, before, chosen: now | before & ~chosen, right, last.right, chosen
    )
    rhs, residual = subtract(rhs, harmless), subtract(residual, harmless)

    allowed = jax.tree.map(lambda right, a: jnp.where(right, a, _OF_SOLUTION * a), right, sizes[0])
    done = is_negligible(residual, allowed)

    finest = precision**_FINEST
    tol = finest * (_COARSEST / finest) ** (last.rounds.astype(dtype) / _ROUNDS)

    def is_met(apart: Array, reach: Array, u: Array, b: Array) -> Array:
        allowed = tol * reach + _ROUNDING * precision * (part_rms(u) + part_rms(b))
        return part_rms(divide(jnp.abs(apart), allowed)) <= 1

    met = jax.tree.map(is_met, apart, sizes[1], last.u, given[1])
    u, history = last.u, last.history
    if u:
        current = all_parts(jax.tree.map(jnp.logical_or, chosen, last.done)) & ~tainted
        apart = masked_parts(jax.tree.map(jnp.logical_not, met), apart)
        history = history.restarted(~all_parts(jax.tree.map(jnp.equal, met, last.met)) | tainted)
        ahead = extrapolate(history, add(u, apart), apart, jnp.ones(len(u), dtype), convex=True)
        u, history = select(current & ~all_parts(met), ahead, (u, history))
        pull, _ = system.matrix((zeros_like(x), subtract(u, last.u)))
        residual = subtract(residual, pull)
        done = jax.tree.map(lambda done, a: done & (part_rms(a) == 0), done, pull)

    finished = all_parts((done, met)) & ~found.flat
    products = last.products + found.steps
    return _Round(
        x,
        u,
        rhs,
        residual,
        history,
        found,
        sizes,
        right,
        done,
        met,
        finished,
        last.rounds + 1,
        products,
    )


def shortest_solution(system: SaddleSystem, rhs: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
    """The least-squares solution with the shortest `x`. It is NaN unless each part is verified."""
    unit = largest_unit(rhs)
    rhs = scale(1 / unit, rhs)
    x, u = zeros_like(rhs)

    def apply(x: Any) -> Any:
        return system.matrix((x, u))[0]

    def adjoint(x: Any) -> Any:
        return conj(jax.linear_transpose(apply, x)(conj(x))[0])

    block = Operator(apply, None if system.hermitian else adjoint, system.flatness)
    sizes = jax.tree.map(part_rms, x), jax.tree.map(jnp.abs, u)
    no, zero = jnp.array(False), jnp.int32(0)
    first = _Round(
        x=x,
        u=u,
        rhs=rhs[0],
        residual=rhs[0],
        history=History.start(u, unit.dtype),
        suspect=Solved(x, x, no, x, zero),
        sizes=sizes,
        right=jax.tree.map(lambda a: a > 0, sizes[0]),
        done=jax.tree.map(lambda a: part_rms(a) == 0, rhs[0]),
        met=jax.tree.map(lambda a: part_rms(a) > 0, u),
        finished=no,
        rounds=zero,
        products=zero,
    )

    def unfinished(last: _Round) -> Array:
        hopeful = largest_part(last.sizes) < jnp.inf
        return ~last.finished & hopeful & (last.rounds < _ROUNDS) & (last.products < _PRODUCTS)

    last = while_loop(unfinished, lambda last: _round(system, block, rhs, last), first)
    return scale(jnp.where(last.finished, unit, jnp.nan), (last.x, last.u))
