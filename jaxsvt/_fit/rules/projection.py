"""Find the rules of a table, and project a fill onto them."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxsvt._fit.models.base import Model, Wrapper
from jaxsvt._fit.models.corrected import corrected
from jaxsvt._fit.rules.constant import pin_constant_lines
from jaxsvt._fit.rules.monotone import find_directions, keep_directions
from jaxsvt._fit.rules.ranges import Ranges, find_ranges
from jaxsvt._fit.rules.sums import Sums, find_sums
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.record import Record
from jaxsvt._fit.tools.layout import Layout

_ROUNDS = 12  # Of one rule after another. Each fixes more cells, so a few settle all.
_PINNED = 1e-3  # What is left of a cell's `std` for the next round, once it is at an end.


class Rules(Record):
    """Each pair has the rule among the rows or down them, and then that for the columns."""

    ranges: Ranges | None = None
    sums: tuple[Sums | None, Sums | None] = (None, None)
    directions: tuple[np.ndarray | None, np.ndarray | None] = (None, None)
    constants: bool = True  # Whether a line that never varies is held at its value.

    @property
    def joint(self) -> bool:
        """Whether some rule ties one fill to others."""
        return any(rule is not None for rule in (*self.sums, *self.directions))

    def project(self, table: np.ndarray, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A filled table that obeys the rules, and its `std`. Cells with none stay as they are."""
        given, table, std, gaps = table, table.copy(), std.copy(), std > 0
        pinned = np.ones(table.shape)
        for _ in range(_ROUNDS):
            before, free = table.copy(), std * pinned
            for axis, sums in enumerate(self.sums):
                if sums:
                    sums.project(*((table, free) if axis else (table.T, free.T)))
            std, summed = free / pinned, table.copy()
            if self.ranges:
                table = np.where(gaps, self.ranges.clip_table(table), given)
            for axis, directions in enumerate(self.directions):
                if directions is not None:
                    keep_directions(*((table.T, gaps.T) if axis else (table, gaps)), directions)
            pinned[table != summed] = _PINNED
            if not any(self.sums) or np.allclose(table, before, rtol=1e-9, atol=0):
                break
        return np.where(gaps, table, given), std

    def stages(self) -> Sequence[Callable[[Model, Observed], Model]]:
        """`impose`, and then that without the sums, if there are any."""
        return [self.impose, self.replace(sums=(None, None)).impose][: 1 + any(self.sums)]

    def impose(self, model: Model, data: Observed) -> Model:
        """The model of these entries, with its fill projected."""
        model = pin_constant_lines(model, data) if self.constants else model
        if self.joint:
            table, std = data.dense(), np.zeros(data.shape)
            gaps = np.nonzero(np.isnan(table))
            table[gaps], std[gaps] = model.mean(*gaps), model.std(*gaps) + 1e-300
            found, left = self.project(table, std)
            changes = Observed(gaps[0], gaps[1], found[gaps], data.shape)
            shares = left[gaps] / std[gaps]
            changed = (changes.values != table[gaps]) | (shares < 1)
            model = corrected(model, changes.subset(changed), shares[changed])
        if not (self.ranges or self.sums[1]):
            return model
        return Ruled(model, self, diagnostics=model.diagnostics)


NO_RULES = Rules(constants=False)


class Ruled(Wrapper):
    """Every answer keeps to the ranges, and new rows also to the sums. The factors do not."""

    rules: Rules

    def mean(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        found = self.model.mean(rows, cols)
        return self.rules.ranges.clip(found, rows, cols) if self.rules.ranges else found

    def dense(self) -> np.ndarray:
        table, ranges = self.model.dense(), self.rules.ranges
        return ranges.clip_table(table) if ranges else table

    def fold_in(self, new: Observed) -> np.ndarray:
        table, ranges, sums = self.model.fold_in(new), self.rules.ranges, self.rules.sums[1]
        std = np.tile(sums.scale if sums else np.ones(new.shape[1]), (len(table), 1))
        table[new.rows, new.cols], std[new.rows, new.cols] = new.values, 0
        return Rules(ranges and ranges.for_new_rows(len(table)), (None, sums)).project(table, std)[
            0
        ]


def find_rules(layout: Layout, model: Model, gaps: tuple[np.ndarray, np.ndarray] | None) -> Rules:
    """What every known entry obeys. The model's fill suggests where to look."""
    data = layout.data
    ranges = find_ranges(data, layout.variables, model, gaps)
    if not layout.drawable or layout.twins is not None:
        return Rules(ranges)
    table = data.dense()
    upright = table, model.mean, model.std
    turned = table.T, lambda i, j: model.mean(j, i), lambda i, j: model.std(j, i)
    down, across = (
        find_directions(*view) if order else None
        for view, order in zip((upright, turned), layout.orders, strict=True)
    )
    return Rules(ranges, (find_sums(*turned[:2]), find_sums(*upright[:2])), (down, across))
