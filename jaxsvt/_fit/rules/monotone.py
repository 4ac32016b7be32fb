"""Series that never fall, such as running totals, or never rise. All is written for columns."""

from collections.abc import Callable

import numpy as np

_MOVES = 8  # Steps, all in one direction, that chance would seldom give.
_FIRM = 30  # Such steps that are no longer one slope of a wave.
_CONFIDENT = 3.0  # Deviations. A model that turns back by more has evidence against a direction.

Query = Callable[[np.ndarray, np.ndarray], np.ndarray]


def find_directions(table: np.ndarray, mean: Query, std: Query) -> np.ndarray | None:
    """For each column, with NaN in its gaps: 1 if it never falls, and -1 if it never rises.

    A short series among others that turn may have risen only so far. It has no direction if the
    model, with this `mean` and `std`, is sure that it turns too.
    """
    known = ~np.isnan(table.T)
    series, values = np.nonzero(known)[0], table.T[known]
    same = series[1:] == series[:-1]
    rises, falls = (
        np.bincount(series[1:][same & moved], minlength=len(known))
        for moved in (values[1:] > values[:-1], values[1:] < values[:-1])
    )
    found, doubted = np.zeros(len(known), int), np.zeros(len(known), bool)
    for sign, along, against in (1, rises, falls), (-1, falls, rises):
        # Where no series ever goes the other way, the short ones are vouched for by the rest.
        moves = along if against.any() else along.sum()
        found[(against == 0) & (moves >= _MOVES)] = sign
        doubted |= (found == sign) & against.any() & (along < _FIRM)
    rising = table[:, doubted] * found[doubted]
    floor, ceiling = np.fmax.accumulate(rising), np.fmin.accumulate(rising[::-1])[::-1]
    # Between known entries the direction is shown, so only the gaps at the ends count.
    if len((ends := np.nonzero(np.isnan(floor + ceiling)))[0]):
        at = ends[0], np.flatnonzero(doubted)[ends[1]]
        fills, margin = found[at[1]] * mean(*at), _CONFIDENT * std(*at)
        found[at[1][(fills + margin < floor[ends]) | (fills - margin > ceiling[ends])]] = 0
    return found if found.any() else None


def keep_directions(table: np.ndarray, gaps: np.ndarray, directions: np.ndarray) -> None:
    """Hold each fill between the known entries around it, and in order, in place."""
    chosen = np.flatnonzero(directions)
    rising, gaps = table[:, chosen] * directions[chosen], gaps[:, chosen]

    def floor(values: np.ndarray) -> np.ndarray:
        return np.maximum.accumulate(values, axis=0)

    def ceiling(values: np.ndarray) -> np.ndarray:
        return np.minimum.accumulate(values[::-1], axis=0)[::-1]

    rising = rising.clip(
        floor(np.where(gaps, -np.inf, rising)), ceiling(np.where(gaps, np.inf, rising))
    )
    table[:, chosen] = (floor(rising) / 2 + ceiling(rising) / 2) * directions[chosen]
