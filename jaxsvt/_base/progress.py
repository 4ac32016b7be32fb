"""The progress bar, for a terminal or a notebook."""

from typing import Any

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
