"""Singular value thresholding: of a dense array, and of an operand inside a solver."""

from jaxsvt._threshold.dense import (
    hard_threshold,
    map_singular_values,
    nuclear_norm,
    soft_threshold,
)
from jaxsvt._threshold.subspace import Search, probe, shrink

__all__ = [
    "Search",
    "hard_threshold",
    "map_singular_values",
    "nuclear_norm",
    "probe",
    "shrink",
    "soft_threshold",
]
