"""The entries that were held out, and the one score by which candidates are compared on them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsvt._fit.selection.holdout import Holdout
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools.layout import Layout
from jaxsvt._fit.tools.units import Units

_SURE = 1e-6  # An error and a `std` below this share of the unit are those of a rule.
_LEADERS = 3  # The best candidates, whose errors tell how hard an entry is.
_ALIKE = 10  # Entries' worth of belief that a depth is as hard as the others.


class HeldOut(NamedTuple):
    """The entries of some folds, one fold after another.

    Attributes:
        entries: Their places and values.
        depths: How deep in a gap each lay.
        groups: Labels from zero. Errors with one label are not independent.
        units: Those of the variables.
        axis: That of the variables.
    """

    entries: Observed
    depths: np.ndarray
    groups: np.ndarray
    units: Units
    axis: int

    @classmethod
    def of(cls, layout: Layout, holdout: Holdout, count: int | None = None) -> "HeldOut":
        """Those of the first `count` folds, or of all."""
        data, folds = layout.data, holdout.folds[:count]
        entries = data.subset(np.concatenate(folds))
        groups = np.concatenate([holdout.groups_of(data, k) for k in range(len(folds))])
        return cls(
            entries,
            np.concatenate([holdout.depths_of(data, fold) for fold in folds]),
            np.unique(groups, return_inverse=True)[1],
            layout.variable_units,
            layout.variables,
        )

    def subset(self, chosen: np.ndarray) -> "HeldOut":
        groups = np.unique(self.groups[chosen], return_inverse=True)[1]
        entries = self.entries.subset(chosen)
        return HeldOut(entries, self.depths[chosen], groups, self.units, self.axis)

    @property
    def scales(self) -> np.ndarray:
        """The unit of each entry."""
        return self.units.scale[self.entries.lines(self.axis)]

    @property
    def group_count(self) -> int:
        return int(self.groups.max()) + 1

    def unfixed(self, errors: np.ndarray, std: np.ndarray) -> np.ndarray:
        """Whether each entry was left open by the rules. Those they fix tell nothing of others."""
        line = self.entries.lines(self.axis)
        varies = np.bincount(line, errors != 0) > 0
        return varies[line] & (std > 0) & (np.maximum(np.abs(errors), std) > _SURE * self.scales)

    def comparable(self, candidates: Sequence[np.ndarray]) -> np.ndarray:
        """Each candidate's errors, in the data's units but for a weight that all candidates share.

        It keeps the largest unit, or the longest gaps, from deciding alone.
        """
        # Lines of like scale are taken to share a unit, and those far apart to have their own.
        logs = np.log((scales := self.scales) / scales.max())
        errors = np.array(candidates) / scales.max() / np.exp(logs * min(logs.std() / 2, 1))
        errors = errors.clip(-1e100, 1e100)
        leaders = np.argsort(np.abs(errors).mean(axis=1), kind="stable")[:_LEADERS]
        sizes = np.median(np.abs(errors[leaders]), axis=0)
        if not sizes.any():
            return errors
        octaves = np.unique(np.ceil(np.log2(self.depths)), return_inverse=True)[1]
        totals, counts = np.bincount(octaves, sizes), np.bincount(octaves)
        typical = ((totals + _ALIKE * sizes.mean()) / (counts + _ALIKE))[octaves]
        return errors / typical
