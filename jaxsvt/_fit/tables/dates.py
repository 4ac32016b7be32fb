"""Dates of any type, or as text, in seconds."""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

_EPOCH = dt.datetime(1970, 1, 1)
_DAYS = ["%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%Y/%m/%d", "%Y/%m", "%m/%Y"]
_DAYS += [
    day.replace("%b", month)
    for day in ("%d/%b/%Y", "%b/%d/%Y", "%d/%b/%y", "%b/%Y", "%Y/%b")
    for month in ("%b", "%B")
]
_CLOCKS = ["", "/%H:%M", "/%H:%M:%S", "/%H:%M:%S/%f", "/%I:%M/%p", "/%I:%M:%S/%p"]
_SEPARATORS = re.compile(r"[-./,\s]+")
_LIKELY = re.compile(
    r"\d\D+\d|(?i:[a-z]{3})\W+\d{4}|\d{4}\W+(?i:[a-z]{3})"
)  # Spares the rest the trials.
_QUARTER = re.compile(r"(\d{4})[-/\s]?Q([1-4])")


def _seconds(value: Any) -> float:
    if hasattr(value, "to_timestamp"):  # A pandas period.
        value = value.to_timestamp()
    if isinstance(value, np.datetime64):
        return float((value - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
    if not isinstance(value, dt.datetime):
        value = dt.datetime.combine(value, dt.time())
    return value.timestamp() if value.tzinfo else (value - _EPOCH).total_seconds()


def _iso(text: str) -> dt.datetime:
    if quarter := _QUARTER.fullmatch(text):
        return dt.datetime(int(quarter[1]), 3 * int(quarter[2]) - 2, 1)
    if text[4:5] != "-":
        raise ValueError  # Digits alone are more often a number.
    return dt.datetime.fromisoformat(text)


def _styled(day: str) -> Callable[[str], dt.datetime]:
    clocks = list(_CLOCKS)

    def parse(text: str) -> dt.datetime:
        # Spreadsheets leave the clock out at midnight, so one column may have several.
        for clock in clocks:
            try:
                found = dt.datetime.strptime(_SEPARATORS.sub("/", text), day + clock)
            except ValueError:
                continue
            clocks.insert(0, clocks.pop(clocks.index(clock)))
            return found
        raise ValueError

    return parse


def _all(parse: Callable[[Any], Any], values: Sequence[Any]) -> np.ndarray | None:
    try:
        return np.array([_seconds(parse(value)) for value in values])
    except (ValueError, TypeError):
        return None


def readings(values: Sequence[Any]) -> list[np.ndarray]:
    """The times of these distinct values: none if they are no dates, and two if the day and the
    month cannot be told apart."""
    if not all(isinstance(value, str) for value in values):
        return [times for times in [_all(lambda value: value, values)] if times is not None]
    texts = [text.strip() for text in values]
    if not texts or not _LIKELY.search(texts[0]) or re.fullmatch(r"\d+[.,]\d+", texts[0]):
        return []
    if (times := _all(_iso, texts)) is not None:
        return [times]
    found = [times for day in _DAYS if (times := _all(_styled(day), texts)) is not None]
    if len(found) > 1 and (np.argsort(found[0]) == np.argsort(found[1])).all():
        # The order is beyond doubt, as on the first of each month. The steps are then the evener.
        return [
            min(
                found,
                key=lambda times: np.ptp(np.log1p(np.diff(np.sort(times), 1)).tolist() or [0]),
            )
        ]
    return found[:2]


def doubt(values: Sequence[Any], where: str) -> str:
    """The remark on dates that have two readings."""
    return (
        f"{where} has dates such as {values[0]!r}, whose day and month cannot be told apart, so "
        "they give no order. Convert them to dates first."
    )
