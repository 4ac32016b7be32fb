"""The format version that a pickled object carries."""

from collections.abc import Callable
from typing import Any

FORMAT = 3

Fields = dict[str, Any]
# How a class's fields change from the given format to the next. `jaxsvt._migrations` fills it.
UPGRADES: dict[tuple[int, type], Callable[[Fields], Fields]] = {}


class Stored:
    """Pickles as `(FORMAT, fields)`, and upgrades the fields of an older format as it opens."""

    def _stored_fields(self) -> Fields:
        return dict(vars(self))

    def __getstate__(self) -> tuple[int, Fields]:
        return FORMAT, self._stored_fields()

    def __setstate__(self, state: tuple[int, Fields] | Fields) -> None:
        written, fields = (1, state) if isinstance(state, dict) else state
        if written > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {written}, and this jaxsvt "
                f"reads formats up to {FORMAT}. Upgrade jaxsvt."
            )
        for version in range(written, FORMAT):
            for kind in reversed(type(self).__mro__):
                if upgrade := UPGRADES.get((version, kind)):
                    fields = upgrade(dict(fields))
        vars(self).update(fields)
