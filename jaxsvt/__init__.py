"""Low-rank matrix completion by singular value thresholding, in JAX."""

from jaxsvt import _migrations, maps, penalties, terms
from jaxsvt._base.lowrank import LowRank
from jaxsvt._base.stored import restore
from jaxsvt._fit import Completion, complete
from jaxsvt._native import uses_native_kernels
from jaxsvt._problems import Problem, entries, linear, masked
from jaxsvt._prox import nuclear_prox
from jaxsvt._solvers.constraints.kinds import AtLeast, Ball, Box, Convex, Equal, SpectralBall
from jaxsvt._solvers.constraints.projections import project_orthant, project_second_order_cone
from jaxsvt._solvers.engine.solution import Solution
from jaxsvt._solvers.engine.status import Status
from jaxsvt._solvers.methods.alm import alm, alm_init, alm_step
from jaxsvt._solvers.methods.asvt import asvt, asvt_init, asvt_step
from jaxsvt._solvers.methods.bregman import bregman, bregman_init, bregman_step
from jaxsvt._solvers.methods.certificate import duality_gap
from jaxsvt._solvers.methods.fpc import fpc, fpc_init, fpc_step
from jaxsvt._solvers.methods.fpca import fpca, fpca_init, fpca_step
from jaxsvt._solvers.methods.minimize import Minimum, minimize, minimize_init, minimize_step
from jaxsvt._solvers.methods.rpca import rpca, rpca_init, rpca_step
from jaxsvt._solvers.methods.solve import select_method, solve
from jaxsvt._solvers.methods.svt import cone_init, cone_step, svt, svt_init, svt_step
from jaxsvt._threshold import hard_threshold, map_singular_values, nuclear_norm, soft_threshold

__all__ = [
    "AtLeast",
    "Ball",
    "Box",
    "Completion",
    "Convex",
    "Equal",
    "LowRank",
    "Minimum",
    "Problem",
    "Solution",
    "SpectralBall",
    "Status",
    "alm",
    "alm_init",
    "alm_step",
    "asvt",
    "asvt_init",
    "asvt_step",
    "bregman",
    "bregman_init",
    "bregman_step",
    "complete",
    "cone_init",
    "cone_step",
    "duality_gap",
    "entries",
    "fpc",
    "fpc_init",
    "fpc_step",
    "fpca",
    "fpca_init",
    "fpca_step",
    "hard_threshold",
    "linear",
    "map_singular_values",
    "maps",
    "masked",
    "minimize",
    "minimize_init",
    "minimize_step",
    "nuclear_norm",
    "nuclear_prox",
    "penalties",
    "project_orthant",
    "project_second_order_cone",
    "restore",
    "rpca",
    "rpca_init",
    "rpca_step",
    "select_method",
    "soft_threshold",
    "solve",
    "svt",
    "svt_init",
    "svt_step",
    "terms",
    "uses_native_kernels",
]

_migrations.install()
