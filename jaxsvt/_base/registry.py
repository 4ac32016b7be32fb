"""Find a class or a function of the package by its name alone, whichever module defines it."""

import collections
import functools
import importlib
import re
from pathlib import Path
from types import ModuleType
from typing import Any

_PUBLIC_MODULES = "jaxsvt", "jaxsvt.terms", "jaxsvt.penalties", "jaxsvt.maps"
_DEFINITION = re.compile(r"^(?:class|def) (\w+)", re.MULTILINE)

# For each name, the imported modules that define it.
_MODULES: dict[str, set[str]] = collections.defaultdict(set)


def register(module: ModuleType) -> list[Any]:
    """Record the classes and functions that `module` defines, and return them."""
    defined = [
        value
        for name, value in vars(module).items()
        if callable(value)
        and getattr(value, "__module__", None) == module.__name__
        and getattr(value, "__name__", None) == name
    ]
    for value in defined:
        _MODULES[value.__name__].add(module.__name__)
    return defined


@functools.cache
def _source_index() -> dict[str, list[str]]:
    """For each name, the private modules whose source defines it. This imports none of them."""
    package = Path(__file__).parents[1]
    index = collections.defaultdict(list)
    for path in package.rglob("*.py"):
        parts = path.relative_to(package.parent).with_suffix("").parts
        module = ".".join(parts).removesuffix(".__init__")
        if is_private(module):
            for name in _DEFINITION.findall(path.read_text(encoding="utf-8")):
                index[name].append(module)
    return dict(index)


def is_private(module: str) -> bool:
    """Whether this names one of the package's private modules."""
    return module.startswith("jaxsvt._") and not module.startswith("jaxsvt.__")


def find(name: str) -> Any:
    """The public object of this name, or else the only private one.

    Raises:
        LookupError: If no module defines the name, or several do.
    """
    for public in map(importlib.import_module, _PUBLIC_MODULES):
        if name in public.__all__:
            return getattr(public, name)
    # A module that needs an extra, such as pandas, is imported only if a pickle asks for it.
    modules = sorted(_MODULES[name] if name in _MODULES else _source_index().get(name, []))
    if len(modules) != 1:
        raise LookupError(f"jaxsvt defines {name!r} in {len(modules)} modules, and not in one.")
    return vars(importlib.import_module(modules[0]))[name]
