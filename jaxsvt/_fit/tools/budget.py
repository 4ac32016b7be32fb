"""The one budget, which decides how much of a table a model learns from.

Costs are counted in operations of about a nanosecond. They are never timed, so that the same
input gives the same answer on any machine.
"""

from collections.abc import Callable

import numpy as np

# What a candidate may spend on learning in one fit, and on a pilot that shows whether it is of use.
BUDGET = 2e9
PILOT = BUDGET / 40
_FEWEST = 16  # Lines. Fewer show nothing, at any cost.
_STEP = 0.96  # A block shrinks so gently that a little more data changes it little.


def affordable(
    cost: Callable[[int, int], float], samples: int, variables: int, aspect: float, budget: float
) -> tuple[int, int]:
    """The largest block within the budget, of a table with so many samples and variables.

    Samples are given up first, until there are only `aspect` of them for each variable.
    """
    while cost(samples, variables) > budget:
        if samples > max(aspect * variables, _FEWEST):
            samples = int(samples * _STEP)
        elif variables > _FEWEST:
            variables = int(variables * _STEP)
        else:
            break
    return samples, variables


def windows(length: int, width: int) -> list[tuple[slice, slice]]:
    """Windows of this width that cover a side and overlap, each with the part that it fills."""
    count = 1 if width >= length else 1 + int(np.ceil((length - width) / (0.75 * width)))
    starts = np.linspace(0, max(length - width, 0), count).round().astype(int)
    edges = [0, *((starts[1:] + starts[:-1] + width) // 2), length]
    return [(slice(s, s + width), slice(*edges[k : k + 2])) for k, s in enumerate(starts)]
