"""What a column is: numbers, a category, dates, or something to leave alone."""

import re
import unicodedata
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxsvt._fit.tables import dates
from jaxsvt._fit.tables.numerals import is_marker, is_number, look_like_numbers, read_numbers
from jaxsvt._fit.tables.record import Record

MOST_LEVELS = 1000  # A category's probabilities are rows by levels, and its tests likewise.
_FEW = 10  # Up to this many distinct texts are levels, if any of them recurs.
EXACT = 2**53  # float64 holds the integers up to here.
_IDENTIFIER = re.compile(r"(?i:(.*[\W_])?(id|uuid|key))|.*[a-z]I[dD]")
_OPEN_BAND = re.compile(r"(?i)\d+\s*(\+|(or )?more|plus)")
_UNSURE = {"?", "-", "na", "n/a", "#n/a", "nan", "null"}  # Levels that are often meant as gaps.


class Cells(NamedTuple):
    """A column as its distinct `values`, and which of them each row has, with -1 for a gap."""

    codes: np.ndarray
    values: list[Any]
    declared: bool = False  # Whether its type is that of a category.

    @classmethod
    def of(cls, items: list[Any], levels: list[Any] | None = None) -> "Cells":
        """None and NaN are the gaps. What has no hash, such as a list, is its own value.

        The `levels` of a declared category give the order of its values.
        """
        present = set(items) - {None} if levels else set()
        places = {v: k for k, v in enumerate(v for v in levels or () if v in present)}
        try:
            codes = [
                -1 if item is None or item != item else places.setdefault(item, len(places))
                for item in items
            ]
        except (TypeError, ValueError):
            return cls.of([None if item is None else _Opaque() for item in items])
        return cls(np.array(codes, np.intp), list(places), levels is not None)

    def spread(self, numbers: Any, gap: Any) -> np.ndarray:
        """For each row, the one of `numbers` that stands for its value."""
        return np.append(numbers, [gap])[self.codes]

    def without(self, gone: list[bool]) -> "Cells":
        """With gaps in the place of some values."""
        places = np.where(gone, -1, np.cumsum(np.logical_not(gone)) - 1).astype(np.intp)
        values = [value for value, place in zip(self.values, places, strict=True) if place >= 0]
        return Cells(self.spread(places, -1), values, self.declared)


class _Opaque:
    """Stands for a cell that cannot be compared."""


class Column(Record):
    """How a column is read, in new rows too.

    Attributes:
        role: "numbers" and a "category" are filled. "dates" order the rows. The rest is "skipped".
        levels: Those of a category.
        decimal: The decimal mark of numbers that came as text.
        guess: What it was taken for, in words, unless its type or the caller said so.
    """

    role: Literal["numbers", "category", "dates", "skipped"] = "numbers"
    levels: tuple[Any, ...] = ()
    decimal: str = ""
    guess: str = ""

    def read(self, cells: Cells, where: str) -> np.ndarray:
        """Numbers or times with NaN in the gaps; or levels, with -1 there and -2 if unknown."""
        if self.role == "category":
            cells, places = _unblank(cells), {level: k for k, level in enumerate(self.levels)}
            return cells.spread(np.array([places.get(v, -2) for v in cells.values], np.intp), -1)
        if self.role == "numbers":
            return cells.spread(read_numbers(cells.values, where, self.decimal)[0], np.nan)
        cells = cells.without([is_marker(value) for value in cells.values])
        found = dates.readings(cells.values)
        return cells.spread(found[0] if len(found) == 1 else [np.nan] * len(cells.values), np.nan)


NUMBERS, SKIPPED = Column(), Column("skipped")


def _unblank(cells: Cells) -> Cells:
    """Some readers of files give an empty cell as an empty text."""
    return cells.without([isinstance(v, str) and not v.strip() for v in cells.values])


def category(cells: Cells, where: str, guess: str = "") -> Column:
    """With its levels sorted, or in their declared order."""
    levels = _unblank(cells).values
    if len(levels) > MOST_LEVELS:
        raise ValueError(
            f"{where} has {len(levels):,} levels, and a category may have {MOST_LEVELS:,}. "
            "Merge the rare ones, or name it in `skip`."
        )
    if not cells.declared:
        levels = sorted(levels, key=lambda v: (0, v, "") if is_number(v) else (1, 0, str(v)))
    return Column("category", tuple(levels), guess=guess) if levels else SKIPPED


def may_identify(label: Any) -> bool:
    return isinstance(label, str) and bool(_IDENTIFIER.fullmatch(label.strip()))


def _identifies(label: Any, values: list[Any], count: int) -> bool:
    """Whole numbers that are too long for a float, or all distinct and under such a name."""
    if any(isinstance(v, int | np.integer) and abs(int(v)) > EXACT for v in values):
        return True
    digits = all(isinstance(v, str) and v.isdigit() for v in values)
    if digits and any(len(v) >= len(str(EXACT)) for v in values):
        return True
    if not _FEW < count == len(values):
        return False
    return _is_key(label, values) or digits and any(v[0] == "0" and v[1:] for v in values)


def _is_key(label: Any, values: list[Any]) -> bool:
    """Whole numbers under a name such as `patient_id`. They label rows, and measure nothing."""
    whole = (v.isdigit() if isinstance(v, str) else is_number(v) and v % 1 == 0 for v in values)
    return may_identify(label) and all(whole)


def _open_band(cells: Cells) -> str | None:
    """The last level of a short scale such as 0, 1, 2, 3+, if that is what they are."""
    texts = [value for value in cells.values if isinstance(value, str)]
    bands = [text for text in texts if _OPEN_BAND.fullmatch(text)]
    whole = len(bands) == 1 and sum(text.isdigit() for text in texts) == len(cells.values) - 1
    return bands[0] if whole and len(texts) <= _FEW else None


def _doubts(levels: list[Any], where: str) -> Iterator[str]:
    """On levels that may be meant as gaps, or as one."""
    seen: dict[str, Any] = {}
    for level in levels:
        plain = unicodedata.normalize("NFKC", str(level)).strip().casefold()
        if plain in _UNSURE:
            yield f"{where} has the level {level!r}. If that means a gap, make it one."
        if len(plain) > 2 and seen.setdefault(plain, level) is not level:
            yield f"{where} has both {seen[plain]!r} and {level!r}, which count as two levels."


def guess(label: Any, cells: Cells, where: str) -> tuple[Column, list[str]]:
    """What a column seems to be, and a remark if a user may be surprised."""
    if any(isinstance(value, complex | np.complexfloating) for value in cells.values[:1]):
        raise ValueError(f"{where} must hold real numbers, not complex ones.")
    given, sure = _unblank(cells), cells.without([is_marker(v) for v in cells.values])
    values, count, gaps = sure.values, np.count_nonzero(sure.codes >= 0), (given.codes < 0).any()

    def left(role: Any, words: str) -> tuple[Column, list[str]]:
        remark = f"{where} is taken for {words}, so its gaps are not filled."
        return Column(role, guess=words), [remark] * bool(gaps)

    if not cells.declared:
        if _identifies(label, values, int(count)):
            return left("skipped", "identifiers")
        if 1 < len(values) < count and _is_key(label, values):
            if len(values) > min(max(count / 2, _FEW), MOST_LEVELS):
                return left("skipped", "identifiers")
            return category(cells, where, "a category"), [*_doubts(given.values, where)][:1]
        if all(map(is_number, cells.values)):
            return NUMBERS, []
        if found := dates.readings(values) if values else []:
            doubted = Column("skipped", guess="dates"), [dates.doubt(values, where)]
            return left("dates", "dates") if len(found) == 1 else doubted
        if not all(isinstance(value, str) or is_number(value) for value in values):
            return left("skipped", "neither numbers nor text")
        numeric = look_like_numbers(values) and not may_identify(label)
        if numeric and (band := _open_band(sure)):
            remark = f"{where} is taken for a category, since it holds {band!r} beside its numbers."
            return category(cells, where, "a category"), [remark]
        if numeric:
            return Column(decimal=read_numbers(values, where)[1], guess="numbers"), []
        if len(values) > max(count / 2, _FEW) or len(values) == count == len(given.values) > 1:
            return left("skipped", "names")
    if len(given.values) > MOST_LEVELS:
        words = f"{len(given.values):,} levels"
        remark = f"{where} is skipped: it has {words}, and a category may have {MOST_LEVELS:,}."
        return Column("skipped", guess=words), [remark]
    if cells.declared:
        return category(cells, where), []
    return category(cells, where, "a category"), [*_doubts(given.values, where)][:1]
