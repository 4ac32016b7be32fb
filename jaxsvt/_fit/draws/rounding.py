"""Round the draws of counts to whole numbers that still obey the rules."""

from collections.abc import Iterator

import numpy as np

from jaxsvt._fit.rules.projection import Rules
from jaxsvt._fit.rules.sums import Sums, sparsest

_TOLERANCE = 1e-3  # A number that is nearer to a whole one is off only by the slack of a sum.


def _signs(sums: Sums) -> Iterator[np.ndarray]:
    """The relations whose coefficients are all 0, 1 or -1 in the units of the data."""
    for relation in sparsest(sums.coefficients) / sums.scale:
        relation = relation / np.abs(relation).max()
        if np.allclose(relation, np.rint(relation), atol=_TOLERANCE):
            yield np.rint(relation)


def _is_fraction(values: np.ndarray) -> np.ndarray:
    return np.abs(values - np.rint(values)) > _TOLERANCE


def rounded(
    table: np.ndarray, std: np.ndarray, whole: np.ndarray, rules: Rules, rng: np.random.Generator
) -> np.ndarray:
    """A table that obeys the `rules`, with its `whole` columns rounded where `std` is positive.

    The terms of a sum are rounded by systematic sampling (Madow 1949): their running total is
    rounded, after one random shift. That keeps the sum, and the expected value of each term.
    """
    std = std.copy()
    drawn = whole & (std > 0)
    for axis, sums in enumerate(rules.sums):
        for signs in _signs(sums) if sums and drawn.any() else ():
            signs = np.expand_dims(signs, 1 - axis)
            terms = drawn & (signs != 0)
            if not _is_fraction(table[terms]).any():
                continue
            below = np.floor(signs * table + _TOLERANCE)
            totals = np.cumsum((signs * table - below) * terms, axis)
            shift = rng.uniform(_TOLERANCE, 1 - _TOLERANCE, table.shape[1 - axis])
            ups = np.diff(np.floor(totals + np.expand_dims(shift, axis)), axis=axis, prepend=0)
            table = np.where(terms, signs * (below + ups), table)
            std[terms] = 0
            table = rules.project(table, std)[0]
    # Adding zero turns -0.0 into 0.0.
    table = np.where(drawn, np.rint(table) + 0.0, table)
    return rules.project(table, std * ~drawn)[0] if rules.joint and drawn.any() else table
