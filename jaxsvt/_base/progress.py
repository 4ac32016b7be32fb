"""The progress bar, for a terminal or a notebook."""

from collections.abc import Callable
from typing import Any

Progress = bool | Callable[[int, float], None]

# No time is forecast: a run nearly always ends well before its last allowed step.
_LOOK = dict(bar_format="{desc} [{bar}] {n}/{total}{postfix}", ascii=" #", miniters=0)


class Bar:
    """Shows the step and the error on standard error, once `delay` seconds have passed."""

    def __init__(self, label: str, delay: float = 0.0) -> None:
        self._settings: dict[str, Any] = dict(desc=label, delay=delay, **_LOOK)
        self._bar: Any = None

    def update(self, step: int, total: int, error: float) -> None:
        if self._bar is None:
            from tqdm.auto import tqdm  # It looks for a notebook, which takes a while.

            self._bar = tqdm(total=total, **self._settings)
        self._bar.total = total
        self._bar.set_postfix_str(f"error {error:.2e}", refresh=False)
        self._bar.update(step - self._bar.n)

    def close(self) -> None:
        """Leave the last state on its own line, if anything was drawn."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None


class _Terminal:
    """The report behind a solver's `progress=True`. There is one, so calls share compiled code."""

    def __init__(self) -> None:
        self.open(0)

    def open(self, total: int) -> None:
        self._bar, self._total = Bar("jaxsvt"), total

    def __call__(self, step: int, error: float) -> None:
        self._bar.update(step, max(step, self._total), error)

    def close(self) -> None:
        self._bar.close()


TERMINAL = _Terminal()
