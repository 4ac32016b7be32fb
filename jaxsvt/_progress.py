"""A one-line progress display."""

import sys
import time


class Bar:
    """Draws on standard error, at most ten times a second and only after `delay` seconds."""

    def __init__(self, label: str, delay: float = 0.0) -> None:
        self._label = label
        self._due = time.monotonic() + delay
        self._line = ""
        self._drawn = False

    def update(self, step: int, total: int, error: float) -> None:
        filled = min(20, 20 * step // max(total, 1))
        self._line = f"{self._label} [{'#' * filled:<20}] {step}/{total}  error {error:.2e}"
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + 0.1
            self._drawn = True
            print(f"\r{self._line}", end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        """Leave the last state on its own line, if anything was drawn."""
        if self._drawn:
            self._drawn = False
            print(f"\r{self._line}", file=sys.stderr, flush=True)
