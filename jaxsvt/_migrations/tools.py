"""What an upgrade is written with: hooks for old fields, and stand-ins for old classes."""

from collections.abc import Callable
from typing import Any, Self

from jaxsvt._base.stored import ALIASES, UPGRADES, Fields, Stored

Upgrade = Callable[[Fields], Fields]


class Gone(Stored):
    """Holds the fields of a class that no longer exists, for the upgrade of its owner to read."""


class Items(tuple):
    """Holds the items of a named tuple that no longer exists."""

    def __new__(cls, *items: Any) -> Self:
        return super().__new__(cls, items)


def alias(origin: int | str, **names: str | type) -> None:
    """Say what old names stand for: today's name of the same thing, or a stand-in.

    `origin` is the format that has these names. Before format 4 it is their module instead, as
    some names were used again for other classes.
    """
    ALIASES.setdefault(origin, {}).update(names)


def upgrade(written: int, kind: type) -> Callable[[Upgrade], Upgrade]:
    """Register how the fields of `kind` and its subclasses change after this format."""

    def register(fn: Upgrade) -> Upgrade:
        UPGRADES.setdefault((written, kind), []).append(fn)
        return fn

    return register


def rename_fields(written: int, kind: type, **names: str) -> None:
    """Register that these fields of `kind` have new names after this format."""
    upgrade(written, kind)(lambda fields: {names.get(k, k): value for k, value in fields.items()})
