"""What is known of some rows, in the forms that a classifier reads."""

from typing import Any, NamedTuple

import numpy as np

from jaxsvt._fit.tables.timeline import Timeline
from jaxsvt._fit.tools.order import neighbours
from jaxsvt._fit.tools.predictors import indicators

_OCTAVES = 12  # Of the distance to a known level. Further ones count as the last.


class Grouping(NamedTuple):
    """A key for each row, or -1; and pairs of a key and a level, to show how they go together."""

    keys: np.ndarray
    examples: np.ndarray  # (2, pairs)


class Evidence(NamedTuple):
    """Rows that are `apart` are new, and know nothing of each other or of the fitted ones."""

    numbers: np.ndarray  # (rows, n), with NaN in the gaps.
    codes: dict[int, np.ndarray]  # By the category's position. Negative where it is not known.
    timeline: Timeline | None
    apart: bool = False

    def features(self, levels: dict[int, np.ndarray], rows: np.ndarray) -> np.ndarray:
        """The numbers, the time, and an indicator for each of these levels of some categories."""
        timeline = self.timeline
        times = timeline.times[rows] if timeline and timeline.dated else np.full(len(rows), np.nan)
        marks = [indicators(self.codes[j][rows], own) for j, own in levels.items()]
        return np.column_stack([self.numbers[rows], times, *marks])

    def grouping(self, name: Any, target: int, size: int) -> Grouping:
        """By another category, by the "unit", or by the known level "before" or "after" a row."""
        codes, timeline = self.codes[target], self.timeline
        units = timeline.units if timeline else None
        if units is not None and np.array_equal(units, np.maximum(codes, -1)):
            timeline = units = (
                None  # The units cannot tell themselves, but the order of a file can.
            )
        if name in self.codes:
            keys = self.codes[name]
        elif self.apart or name == "unit" and units is None:
            keys = np.full(len(codes), -1)
        elif name == "unit":
            keys = np.asarray(units)
        else:
            order = timeline.order() if timeline and timeline.dated else np.arange(len(codes))
            order = order if name == "before" else order[::-1]
            units = np.zeros(len(codes), int) if units is None else units[order]
            found = _preceding(codes[order], units, size)
            return found._replace(keys=found.keys[np.argsort(order)])
        return Grouping(keys, np.array([keys, codes])[:, (keys >= 0) & (codes >= 0)])


def _preceding(codes: np.ndarray, units: np.ndarray, size: int) -> Grouping:
    """The key is the last known level and the octave of its distance, as levels fade with that."""
    last = np.append([-1], neighbours(codes[:, None] >= 0)[0][:-1, 0])
    octaves = np.log2(np.arange(len(codes)) - last).round().astype(int).clip(max=_OCTAVES)
    keys = np.where((last >= 0) & (units[last] == units), octaves * size + codes[last], -1)
    examples = [np.zeros((2, 0), np.int32)]
    for octave in np.unique(octaves[keys >= 0]).tolist():
        earlier, later = codes[: -(2**octave)], codes[2**octave :]
        known = (earlier >= 0) & (later >= 0) & (units[: -(2**octave)] == units[2**octave :])
        examples.append(np.array([octave * size + earlier, later], np.int32)[:, known])
    return Grouping(keys, np.hstack(examples))
