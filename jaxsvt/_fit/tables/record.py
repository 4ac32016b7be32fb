"""The base of everything that a `Completion` holds."""

import dataclasses
from typing import Any, Self, dataclass_transform

from jaxsvt._base.stored import Fields, Stored


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Record(Stored):
    """Makes its subclasses frozen dataclasses that pickle with a format version."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _stored_fields(self) -> Fields:
        """Leave out what is cached, which can be far larger than what rebuilds it."""
        names = (field.name for field in dataclasses.fields(self))  # type: ignore[arg-type]
        return {name: getattr(self, name) for name in names}
