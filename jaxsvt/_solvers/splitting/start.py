"""From a user's terms and `init` to a checked objective and a first state."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsvt._base.checks import as_inexact, concrete
from jaxsvt._base.explicit_axes import on_mesh_of_a_batch
from jaxsvt._base.linear_maps import is_linear
from jaxsvt._base.loops import alike
from jaxsvt._base.memory import on_all_devices
from jaxsvt._base.reductions import stacked
from jaxsvt._base.tree import all_finite, select
from jaxsvt._solvers.splitting.scales import measure
from jaxsvt._solvers.splitting.step import MinimizeState, first_state
from jaxsvt._terms.base import Shapes, Term
from jaxsvt._terms.objective import Objective, bind, flattened, label, unknown

T = TypeVar("T")
# An earlier state is a better start than none if its scales are within these factors of the new.
_LIKE_LENGTH, _LIKE_CURVATURE = 10.0, 100.0
_COPIES = 30  # Of the unknown, for a fit and one penalty. Each further term takes more.
_SMALL = 2**22  # Bytes. An unknown of this size is sure to fit.
_FAULTS = (
    "its arrays must be finite, its weights must not be negative, and something must be observed.",
    "`of` is not linear, or not finite: of(a x + z) differs from a of(x) + of(z) on a random test. "
    "Move any constant term into the values or the bounds.",
    "it is not finite at the start, which is zero. Check the arrays that its function closes over, "
    "or pass an `init` at which that function is defined.",
)


class Start(NamedTuple):
    objective: Objective
    origin: Any  # The unknown, at zero.
    guess: Any
    earlier: MinimizeState | None


def _cast(guess: Any, x: Shapes) -> Any:
    """A user's guess, checked against the unknown."""
    if isinstance(x, jax.ShapeDtypeStruct) and not isinstance(guess, dict):
        guess = as_inexact(guess, "init")
    ours, theirs = (jax.tree.map(jnp.shape, tree) for tree in (x, guess))
    if ours != theirs:
        raise ValueError(f"`init` has shape {theirs}, but the unknown has shape {ours}.")

    def one(a: Any, like: jax.ShapeDtypeStruct) -> Array:
        if jnp.iscomplexobj(a) and not jnp.iscomplexobj(like):
            raise ValueError("`init` is complex, but the unknown is real.")
        return jnp.asarray(a, like.dtype)

    return jax.tree.map(one, guess, x)


def _check_size(x: Shapes) -> None:
    leaves = jax.tree.leaves(x)
    size = sum(a.size * a.dtype.itemsize for a in leaves)
    if size > _SMALL and _COPIES * size > (memory := on_all_devices()):
        shapes = ", ".join(" x ".join(f"{n:,}" for n in a.shape) or "1" for a in leaves)
        raise ValueError(
            f"An unknown of shape {shapes} takes {size / 1e9:,.1f} GB, and `minimize` holds about "
            f"{_COPIES} copies of it: {_COPIES * size / 1e9:,.0f} GB, where there are "
            f"{memory / 1e9:,.1f} GB of memory. For a large sparse matrix, use `solve`."
        )


def prepare(terms: Any, like: Any, init: Any) -> Start:
    """All that can be checked from shapes alone. `init` is a state, a guess or None."""
    checked: list[Term] = list(flattened(terms))
    if not checked:
        raise ValueError("There is nothing to minimise: pass at least one term.")
    earlier = init if isinstance(init, MinimizeState) else None
    guess = init if earlier is None else earlier.x
    x = unknown(checked, like, guess)
    _check_size(x)
    origin = jax.tree.map(lambda a: np.broadcast_to(np.zeros((), a.dtype), a.shape), x)
    with on_mesh_of_a_batch(checked):
        objective = bind(checked, x)
    return Start(objective, origin, None if guess is None else _cast(guess, x), earlier)


def harmless(tree: T, bad: Array) -> T:
    """If it is `bad`, with ones for what is not finite, which could spread through a batch."""

    def one(a: Array) -> Array:
        inexact = jnp.issubdtype(a.dtype, jnp.inexact)
        return jnp.where(bad & ~jnp.isfinite(a), 1, a) if inexact else a

    return jax.tree.map(one, tree)


def _layout(state: MinimizeState) -> Any:
    return jax.tree.structure(state), [(a.shape, a.dtype) for a in jax.tree.leaves(state)]


def _near(a: Array, b: Array, factor: float) -> Array:
    return ((a <= factor * b) & (b <= factor * a)).all()


def _resumed(earlier: MinimizeState, fresh: MinimizeState) -> MinimizeState:
    """`fresh`, with the earlier iterates and step sizes if they suit the present model."""
    then, now = earlier.scales, fresh.scales
    suits = _near(then.gain, now.gain, _LIKE_LENGTH) & (then.unit_step == now.unit_step).all()
    suits &= _near(then.curvature, now.curvature, _LIKE_CURVATURE) & ~earlier.infeasible
    suits &= all_finite((earlier.x, earlier.v, earlier.y, earlier.sizes.rho)) & (earlier.age > 0)
    sizes = fresh.sizes.replace(rho=earlier.sizes.rho, shared=earlier.sizes.shared)
    iterates = {name: getattr(earlier, name) for name in ("x", "v", "y", "memory", "scaling")}
    relaxed = earlier.relaxed & fresh.relaxed
    return select(suits, fresh.replace(**iterates, sizes=sizes, relaxed=relaxed), fresh)


def begin(start: Start) -> tuple[MinimizeState, Array]:
    """The first state, and for each term whether it has each of the `_FAULTS`."""
    objective, origin, guess, earlier = alike(start)
    fixed = lax.stop_gradient(objective)
    x = origin = zero = fixed.clipped(origin)
    defined_at_zero = stacked((term.is_defined(x) for term in fixed.smooth), bool).all()
    if guess is not None:
        usable = all_finite(guess)
        if earlier is not None:
            usable &= ~earlier.infeasible
        x = select(usable, guess, origin)
        # A good guess would hide the data's scale, so it stands in only where zero is undefined.
        origin = select(defined_at_zero, origin, lax.stop_gradient(x))

    # A term that holds no data drops out, provided that another holds some.
    observed = stacked((t.has_data for t in fixed.terms if t.has_data is not None), bool).any()

    def faults(term: Term) -> Array:
        linear = term.of is None or is_linear(term.of, origin, strict=True)
        valid = term.is_valid() & (True if term.has_data is None else observed)
        return ~stacked((valid, linear, term.is_defined(fixed.clipped(origin))), bool)

    scales = measure(fixed, origin)
    state = first_state(objective, scales, x, relaxed=guess is None or earlier is not None)
    if earlier is not None and _layout(earlier) == _layout(state):
        cold = first_state(objective, scales, zero, relaxed=True)
        other_units = ~_near(earlier.scales.length, scales.length, _LIKE_LENGTH)
        state = select(other_units & defined_at_zero, cold, _resumed(earlier, state))
    return alike(state), jnp.array(list(map(faults, fixed.terms)))


def raise_faults(faults: Array, objective: Objective) -> None:
    """Raise for the first of them, if they can be known."""
    if (known := concrete(faults)) is not None and known.any():
        place, kind = np.argwhere(known)[0]
        raise ValueError(f"In {label(place, objective.terms[place])}: {_FAULTS[kind]}")
