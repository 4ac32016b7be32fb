"""Progress: the bar, for a terminal or a notebook, and the way to it from a compiled loop."""

import functools
import itertools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsvt._base.programs import staging
from jaxsvt._base.tree import Tree, static

Progress = bool | Callable[[int, float], None]

# No time is forecast: a run nearly always ends well before its last allowed step.
_LOOK = dict(bar_format="{desc} [{bar}] {n}/{total}{postfix}", ascii=" #", miniters=0)


@functools.cache
def _tqdm() -> Any:
    from tqdm.auto import tqdm  # It looks for a notebook, which takes a while.

    # tqdm's monitor thread would outlive the bar. It has no work here, since `miniters` is zero.
    return type("tqdm", (tqdm,), {"monitor_interval": 0})


class Bar:
    """Shows the step and the error on standard error, once `delay` seconds have passed.

    It only advances, and stops at its `total`.
    """

    def __init__(self, label: str, total: int, delay: float = 0.0) -> None:
        self._settings: dict[str, Any] = dict(desc=label, total=total, delay=delay, **_LOOK)
        self._bar: Any = None

    def update(self, step: int, error: float | None = None) -> None:
        if sys.stderr is None:  # As under `pythonw`.
            return
        if self._bar is None:
            self._bar = _tqdm()(**self._settings)
        if error is not None:
            self._bar.set_postfix_str(f"error {error:.2e}", refresh=False)
        self._bar.update(max(min(step, self._bar.total) - self._bar.n, 0))

    def close(self) -> None:
        """Leave the last state on its own line, if anything was drawn."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None


class _Listener:
    """Runs a user's function, and keeps what it raises: XLA would wrap that beyond recognition."""

    def __init__(self, fn: Callable[[int, float], None]) -> None:
        self.fn = fn
        self.failure: BaseException | None = None

    def __call__(self, step: int, error: float) -> None:
        try:
            if self.failure is None:
                self.fn(step, error)
        except BaseException as failure:
            self.failure = failure


_LISTENERS: dict[int, _Listener] = {}
_TICKETS = itertools.count()


class Report(Tree):
    """How a compiled loop reaches the host.

    A call that runs at once names its listener by a `ticket`, which is data, so that a fresh
    function compiles nothing. A program that runs later has to hold on to its `fn`.
    """

    ticket: Any
    fn: Callable[[int, float], None] | None = static()

    def __call__(self, step: Array, error: Array) -> None:
        fn = self.fn

        def tell(ticket: Array, step: Array, error: Array) -> None:
            if (listener := fn or _LISTENERS.get(int(ticket))) is not None:
                listener(int(step), float(error))

        jax.debug.callback(tell, self.ticket, step, error)

    def raise_failure(self) -> None:
        jax.effects_barrier()
        if (failure := _LISTENERS[int(self.ticket)].failure) is not None:
            raise failure


@contextmanager
def reporting(progress: Progress, total: int) -> Iterator[Report | None]:
    """The report for one call of a solver, if it asked for any."""
    if not callable(progress) and not progress:
        yield None
        return
    bar = Bar("jaxsvt", total)
    fn = progress if callable(progress) else bar.update
    if staging():
        yield Report(np.int32(0), lambda step, error: fn(step, error))  # `fn` may not hash.
        return
    report = Report(np.int32(next(_TICKETS) % 2**31), None)
    _LISTENERS[int(report.ticket)] = _Listener(fn)
    try:
        yield report
        report.raise_failure()
    finally:
        del _LISTENERS[int(report.ticket)]
        bar.close()
