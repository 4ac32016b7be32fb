"""Old names for classes, and hooks for their old fields."""

import importlib.abc
import importlib.util
import pkgutil
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from jaxsvt._base.stored import UPGRADES, Fields

Upgrade = Callable[[Fields], Fields]
# A module that a pickle may name, and what each name in it stands for today.
Moved = dict[str, dict[str, Any]]


class Gone:
    """Holds the fields of a class that no longer exists, for the upgrade of its owner to read."""


def upgrade(written: int, kind: type) -> Callable[[Upgrade], Upgrade]:
    """Register how the fields of `kind` and its subclasses change after this format."""

    def register(fn: Upgrade) -> Upgrade:
        UPGRADES[written, kind] = fn
        return fn

    return register


class _OldModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def __init__(self, moved: Moved) -> None:
        self.moved = moved

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        return importlib.util.spec_from_loader(name, self) if name in self.moved else None

    def exec_module(self, module: ModuleType) -> None:
        for name, found in self.moved[module.__name__].items():
            # A path stands for what needs an extra, which is imported only if a pickle asks.
            setattr(module, name, pkgutil.resolve_name(found) if isinstance(found, str) else found)


def keep_importable(moved: Moved) -> None:
    """Make the old modules importable. One whose name is in use again gains the old names."""
    for name in moved.keys() & sys.modules.keys():
        vars(sys.modules[name]).update(moved[name])
    sys.meta_path.append(_OldModules(moved))
