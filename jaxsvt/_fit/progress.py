"""The progress bar of a fit."""

import enum
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager

from jaxsvt._base.progress import Bar

_PATIENCE = 2.0  # Seconds before a run counts as long.


class Stage(enum.IntEnum):
    """What has been done. How many fits a stage takes is not known beforehand."""

    SCREENED = 1
    FIRST_FOLD = 2
    VARIANTS = 3
    CONTEXT = 4
    OTHER_FOLDS = 5
    BLENDED = 6
    CALIBRATED = 7
    FINISHED = 8


class Reporter:
    """Draws on the bar, if there is one. A table that is fitted again does not take it back."""

    def __init__(self, bar: Bar | None) -> None:
        self._bar = bar

    def __call__(self, error: float) -> None:
        if self._bar:
            self._bar.update(0, error)

    def reach(self, stage: Stage) -> None:
        if self._bar:
            self._bar.update(int(stage))


@contextmanager
def reporter(progress: bool | None) -> Iterator[Reporter]:
    """By default there is a bar only at a terminal, and only for a long run."""
    # A windowed program has no standard error at all.
    at_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    if not (at_terminal if progress is None else progress):
        yield Reporter(None)
        return
    with closing(Bar("complete", len(Stage), _PATIENCE if progress is None else 0.0)) as bar:
        report = Reporter(bar)
        bar.update(0)
        yield report
        report.reach(Stage.FINISHED)
