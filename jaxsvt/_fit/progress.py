"""The progress bar of a fit."""

import itertools
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager

from jaxsvt._base.progress import Bar
from jaxsvt._fit.learners.base import Report

_PATIENCE = 2.0  # Seconds before a run counts as long.


@contextmanager
def reporter(progress: bool | None) -> Iterator[Report]:
    """The callback that draws the bar, if there is to be one."""
    # A windowed program has no standard error at all.
    at_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    if not (at_terminal if progress is None else progress):
        yield lambda step, most, error: None
        return
    done = itertools.count(1)
    last: list[tuple[int, int, float]] = []

    def report(step: int, most: int, error: float) -> None:
        # One count runs through all the trials.
        total = next(done)
        bar.update(total, total - step + most, error)
        last[:] = [(total, total, error)]

    with closing(Bar("complete", _PATIENCE if progress is None else 0.0)) as bar:
        yield report
        # Most fits settle early, and a bar left part full would read as a failure.
        if last:
            bar.update(*last[0])
