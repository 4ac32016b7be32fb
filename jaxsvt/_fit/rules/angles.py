"""Variables that wrap around, which no model here knows of. They get a warning."""

import numpy as np

from jaxsvt._fit.tools.layout import Layout

# Where a full turn starts, and its length.
_TURNS = (0, 360), (-180, 360), (0, 2 * np.pi), (-np.pi, 2 * np.pi)
_NEAR = 0.03  # The share of a turn within which values come to both of its ends.
_WRAPS = 3  # Jumps across the ends that it takes, in series with an order.


def _wraps(turns: np.ndarray, ordered: bool) -> bool:
    """Whether these shares of a turn, in their order, behave as if its two ends were one."""
    if len(np.unique(turns)) < 8:
        return False
    jumps = np.abs(np.diff(turns))
    if ordered and np.sum(jumps > 0.75) >= max(_WRAPS, 3 * int(np.sum(np.abs(jumps - 0.5) < 0.15))):
        return True
    # Or they crowd at both ends, and leave the middle nearly empty.
    low, high, middle = (np.mean(np.abs(turns - at) < 0.125) for at in (0, 1, 0.5))
    return bool(min(low, high) > max(middle, 0.1))


def find_angles(layout: Layout) -> np.ndarray:
    """Whether each entry belongs to a variable that looks like a direction."""
    data, axis = layout.data, layout.variables
    line, place = data.lines(axis), data.lines(1 - axis)
    least, most = np.full((2, data.shape[axis]), [[np.inf], [-np.inf]], data.values.dtype)
    np.minimum.at(least, line, data.values)
    np.maximum.at(most, line, data.values)
    found = np.zeros(data.shape[axis], bool)
    for start, turn in _TURNS:
        ends = (least - start) / turn, (start + turn - most) / turn
        for k in np.flatnonzero((np.minimum(*ends) > -1e-6) & (np.maximum(*ends) < _NEAR))[:100]:
            own = np.flatnonzero(line == k)
            turns = (data.values[own[np.argsort(place[own])]] - start) / turn
            found[k] |= _wraps(turns, layout.orders[1 - axis] is not None)
    return found[line]
