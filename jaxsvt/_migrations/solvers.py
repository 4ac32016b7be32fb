"""Problems, constraints, states and solutions of format 1."""

from typing import Any

from jaxsvt._base import closure, lowrank, operands
from jaxsvt._migrations.tools import Moved
from jaxsvt._problems.packing import Segments
from jaxsvt._solvers.constraints import cones, kinds
from jaxsvt._solvers.engine import solution
from jaxsvt._solvers.methods import alm, asvt, bregman, certificate, fpc, fpca, solve
from jaxsvt._solvers.steps import ascent, multipliers, proximal


def _from(module: Any, names: str) -> dict[str, Any]:
    return {name: getattr(module, name) for name in names.split()}


MOVED: Moved = {
    "jaxsvt._closure": _from(closure, "Closure _Program"),
    "jaxsvt._lowrank": _from(lowrank, "LowRank Product"),
    "jaxsvt._operands": _from(operands, "Dense Sum"),
    "jaxsvt._problems.packing": {"Side": Segments},
    "jaxsvt._solvers.alm": _from(alm, "ALMState"),
    "jaxsvt._solvers.ascent": _from(ascent, "SVTState Acceleration Watch"),
    "jaxsvt._solvers.asvt": _from(asvt, "ASVTState"),
    "jaxsvt._solvers.bregman": _from(bregman, "BregmanState"),
    "jaxsvt._solvers.certificate": _from(certificate, "Certificate"),
    "jaxsvt._solvers.cones": _from(cones, "Cones"),
    "jaxsvt._solvers.constraints": _from(
        kinds, "Equal AtLeast Box Ball SpectralBall Convex Curved"
    ),
    "jaxsvt._solvers.fpc": _from(fpc, "FPCState"),
    "jaxsvt._solvers.fpca": _from(fpca, "FPCAState"),
    "jaxsvt._solvers.multipliers": _from(multipliers, "Inner"),
    "jaxsvt._solvers.proximal": _from(proximal, "Momentum"),
    "jaxsvt._solvers.solution": _from(solution, "Solution Status"),
    "jaxsvt._solvers.solve": _from(solve, "SolveState"),
}
