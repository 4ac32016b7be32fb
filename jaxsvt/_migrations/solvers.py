"""Problems, constraints, states and solutions of formats 1 and 2."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsvt._base import closure, lowrank, operands
from jaxsvt._base.stored import Fields
from jaxsvt._base.traced import Program
from jaxsvt._migrations.tools import Gone, Moved, upgrade
from jaxsvt._problems import Scales
from jaxsvt._problems.packing import EMPTY, Segments, Slots
from jaxsvt._problems.pattern import Pattern
from jaxsvt._solvers.constraints import cones, kinds, projections
from jaxsvt._solvers.engine import solution
from jaxsvt._solvers.engine.offsets import NO_OFFSETS
from jaxsvt._solvers.methods import alm, asvt, bregman, certificate, fpc, fpca, solve, svt
from jaxsvt._solvers.steps import (
    acceleration,
    ascent,
    fixed_point,
    multipliers,
    proximal,
    solve_state,
)
from jaxsvt._solvers.steps.precision import Stagnation
from jaxsvt._threshold import subspace


def _from(module: Any, names: str) -> dict[str, Any]:
    return {name: getattr(module, name) for name in names.split()}


class _BothWays(NamedTuple):
    """A sparse pattern that was packed by columns too. Its empty slots named column zero."""

    by_row: Segments
    by_col: Segments
    mirror: Any
    source: Any


MOVED: Moved = {
    "jaxsvt._closure": {"Closure": closure.Closure, "_Program": Program},
    "jaxsvt._lowrank": _from(lowrank, "LowRank Product"),
    "jaxsvt._operands": _from(operands, "Dense Sum"),
    "jaxsvt._problems.packing": {"Side": Segments, "Packed": _BothWays},
    "jaxsvt._solvers.alm": _from(alm, "ALMState alm alm_init alm_step"),
    "jaxsvt._solvers.ascent": {
        "SVTState": ascent.SVTState,
        "Acceleration": acceleration.Accelerated,
        "Watch": Gone,
    },
    "jaxsvt._solvers.asvt": _from(asvt, "ASVTState asvt asvt_init asvt_step"),
    "jaxsvt._solvers.bregman": _from(bregman, "BregmanState bregman bregman_init bregman_step"),
    "jaxsvt._solvers.certificate": _from(certificate, "Certificate duality_gap"),
    "jaxsvt._solvers.cones": _from(cones, "Cones"),
    "jaxsvt._solvers.constraints": _from(
        kinds, "Equal AtLeast Box Ball SpectralBall Convex Curved"
    ),
    "jaxsvt._solvers.fpc": _from(fpc, "FPCState fpc fpc_init fpc_step"),
    "jaxsvt._solvers.fpca": _from(fpca, "FPCAState fpca fpca_init fpca_step"),
    "jaxsvt._solvers.multipliers": {"Inner": multipliers.Multipliers},
    "jaxsvt._solvers.proximal": _from(proximal, "Momentum"),
    "jaxsvt._solvers.solution": _from(solution, "Solution Status"),
    "jaxsvt._solvers.solve": _from(solve, "SolveState solve"),
    "jaxsvt._solvers.svt": _from(svt, "svt svt_init svt_step cone_init cone_step"),
    "jaxsvt._solvers.projections": _from(projections, "project_orthant project_second_order_cone"),
    "jaxsvt._base.closure": {"_Program": Program},
    "jaxsvt._solvers.steps.descent": _from(solve_state, "SolveState"),
    "jaxsvt._solvers.steps.precision": {"Lull": Stagnation},
    "jaxsvt._threshold.subspace": {"Room": subspace.Capacity},
}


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


def _rename(kind: type, old: str, new: str) -> None:
    """Format 3 has another name for this field."""
    upgrade(2, kind)(lambda fields: {new if k == old else k: v for k, v in fields.items()})


_rename(Scales, "peak", "lipschitz")
_rename(subspace.Search, "room", "capacity")
_rename(fixed_point.FPCState, "lull", "stagnation")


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
