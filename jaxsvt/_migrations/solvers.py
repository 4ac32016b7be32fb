"""Problems, constraints, states and solutions of formats 1 and 2."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsvt._base.stored import Fields
from jaxsvt._migrations.tools import Gone, alias, rename_fields, upgrade
from jaxsvt._problems import Scales
from jaxsvt._problems.packing import EMPTY, Segments, Slots
from jaxsvt._problems.pattern import Pattern
from jaxsvt._solvers.constraints import cones, kinds
from jaxsvt._solvers.engine import solution
from jaxsvt._solvers.engine.offsets import NO_OFFSETS
from jaxsvt._solvers.steps import acceleration, ascent, fixed_point, solve_state
from jaxsvt._solvers.steps.precision import Stagnation
from jaxsvt._threshold import subspace


class _BothWays(NamedTuple):
    """A sparse pattern that was packed by columns too. Its empty slots named column zero."""

    by_row: Segments
    by_col: Segments
    mirror: Any
    source: Any


alias("jaxsvt._closure", _Program="Program")
alias("jaxsvt._base.closure", _Program="Program")
alias("jaxsvt._problems.packing", Side="Segments", Packed=_BothWays)
alias("jaxsvt._solvers.ascent", Acceleration="Accelerated", Watch=Gone)
alias("jaxsvt._solvers.multipliers", Inner="Multipliers")
alias("jaxsvt._solvers.steps.precision", Lull="Stagnation")
alias("jaxsvt._threshold.subspace", Room="Capacity")


@upgrade(1, Scales)
def _scales(fields: Fields) -> Fields:
    return fields | {"checksum": np.zeros_like(fields["size"])}


@upgrade(1, solution.Solution)
def _solution(fields: Fields) -> Fields:
    return fields | {"outliers": None, "_widest": None}


@upgrade(1, ascent.SVTState)
def _svt(fields: Fields) -> Fields:
    rule, watch = fields.pop("control"), fields.pop("watch")
    if watch is not None:
        rule = acceleration.Recovering(**vars(rule), **vars(watch))
    return fields | {"rule": ascent.Paper() if rule is None else rule}


@upgrade(1, fixed_point.FPCState)
def _fpc(fields: Fields) -> Fields:
    return fields | {"lull": Stagnation.at(fields["x"], np.zeros_like(fields["mu"]))}


@upgrade(1, solve_state.SolveState)
def _solve(fields: Fields) -> Fields:
    # With nothing `carried` it warm-starts as another method's state does: from `x`.
    fields["lowered"] = fields.pop("fresh")
    return fields | {"carried": None, "model": NO_OFFSETS, "offsets": None}


@upgrade(1, cones.Cones)
def _cones(fields: Fields) -> Fields:
    fields["thresholding"] = fields.pop("method")
    return fields


rename_fields(2, Scales, peak="lipschitz")
rename_fields(2, subspace.Search, room="capacity")
rename_fields(2, fixed_point.FPCState, lull="stagnation")


@upgrade(2, solve_state.SolveState)
def _solve_without_shortcut(fields: Fields) -> Fields:
    residual, fresh = fields.pop("carried"), fields.pop("lowered")
    steps = np.where(fresh, 0, 1).astype(np.int32)
    return fields | {"recursive_residual": residual, "stage_steps": steps, "splitting": None}


@upgrade(2, Pattern)
def _pattern(fields: Fields) -> Fields:
    (owner, other), *_, source = fields["packed"]
    filled = np.asarray(source) >= 0
    segments = Segments(np.where(filled[:, 0], owner, EMPTY), np.where(filled, other, EMPTY))
    return fields | {"packed": Slots(jax.device_put(segments), source), "flipped": False}


@upgrade(2, kinds.Curved)
def _curved(fields: Fields) -> Fields:
    return fields | {"verdict": np.zeros(())}
