"""Numbers that are stored as text: "3,5", "12%", "$1,200", with "-" for a gap."""

import numbers
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

# What people write for a missing number, in lower case.
MARKERS = {"", "-", "--", "–", "—", "?", ".", "..", "...", "na", "n/a", "#n/a", "n.a.", "<na>"}
MARKERS |= {"nan", "null", "none", "missing"}
_SYMBOL = "[%$€£¥]"
# A column is of text if more kinds of cell than this, and than this share of all, are no numbers.
_STRAYS, _STRAY_SHARE = 5, 0.1
_AMOUNTS = 12  # More distinct values with one unit, such as "12 kg", are amounts and no levels.
_WITH_UNIT = re.compile(r"[<>~≤≥]?\s*[+-]?\d[\d.,]*\s*([^\d]*)")


def _pattern(decimal: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), "[" + ",."[decimal == ","] + " '’\xa0\u202f]"
    whole = rf"(?:0|[1-9]\d*|[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}})"
    digits = rf"(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"([+(-]?)\s*({_SYMBOL}?)\s*(-?)({digits})\s*({_SYMBOL}?)([)-]?)")


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real | Decimal | np.bool_)


def is_marker(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() in MARKERS


def _parse(value: Any, decimal: str) -> tuple[float, str] | None:
    """The number and its symbol. A marker is NaN."""
    if is_number(value) or is_marker(value):
        return float(value) if is_number(value) else np.nan, ""
    text = value.strip().replace("−", "-") if isinstance(value, str) else ""
    if not (found := _PATTERNS[decimal].fullmatch(text)):
        return None
    sign, before, minus, digits, after, end = found.groups()
    if (sign == "(") != (end == ")"):
        return None
    size = float(re.sub(rf"[^\d{decimal}eE+-]", "", digits).replace(",", "."))
    return -size if {sign, minus, end} & {"-", "("} else size, before + after


def look_like_numbers(values: Sequence[Any]) -> bool:
    """Whether these distinct values are numbers but for a few, or many amounts with one unit."""
    values = [value for value in values if not is_marker(value)]
    rest = [v for v in values if not (_parse(v, ".") or _parse(v, ",") or str(v).isdigit())]
    if len(rest) <= min(len(values) / 2, max(_STRAYS, _STRAY_SHARE * len(values))):
        return True
    units = {found and found[1] for found in map(_WITH_UNIT.fullmatch, map(str, rest))}
    return len(rest) > _AMOUNTS and len(units) == 1 and None not in units


def read_numbers(values: Sequence[Any], where: str, decimal: str = "") -> tuple[np.ndarray, str]:
    """The numbers, and their decimal mark. The one that is given settles a doubt."""
    if all(map(is_number, values)):
        return np.array(values, float), decimal
    typed = [v for v in values if isinstance(v, str) and not is_marker(v)]
    if typed and any(map(is_number, values)):
        # A cell that a spreadsheet did not take for a number, among others that it did, is suspect.
        raise ValueError(
            f"{where} holds numbers, but also the text {typed[0]!r}. Correct that cell or make it "
            "a gap, or name the column in `categorical` or in `skip`."
        )
    tried = {
        mark: [_parse(value, mark) for value in values]
        for mark in (",." if decimal == "," else ".,")
    }
    mark = min(tried, key=lambda mark: tried[mark].count(None))
    if None in tried[mark]:
        raise ValueError(
            f"{where} holds numbers, but also {values[tried[mark].index(None)]!r}. Correct that "
            "cell or make it a gap, or name the column in `categorical` or in `skip`."
        )
    read = {key: [pair for pair in pairs if pair] for key, pairs in tried.items()}
    found = np.array([size for size, _ in read[mark]])
    if not decimal and len(read["."]) == len(read[","]):
        # A point alone is a decimal mark, as it is to Python. A comma alone may be either.
        if doubt := next((v for v in values if isinstance(v, str) and "," in v), None):
            raise ValueError(
                f"{where} holds {doubt!r}, where the comma may mark decimals or thousands. "
                "Convert the column to numbers first."
            )
    units = {
        symbol: value
        for (size, symbol), value in zip(read[mark], values, strict=True)
        if size and size == size
    }
    if len(units.keys() - {""}) > 1 or ("%" in units and len(units) > 1):
        first, second = [*units.values()][-2:]
        raise ValueError(f"{where} mixes units: {first!r} and {second!r}. Convert it to one.")
    return found, mark
