"""Find a class or a function of the package by its name alone, whichever module defines it."""

import collections
import functools
import importlib
import importlib.util
import pkgutil
from types import CodeType, ModuleType
from typing import Any

_PUBLIC_MODULES = "jaxsvt", "jaxsvt.terms", "jaxsvt.penalties", "jaxsvt.maps"

# For each name, the private modules that define it.
_MODULES: dict[str, set[str]] = collections.defaultdict(set)
_REGISTERED: set[str] = set()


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
    _REGISTERED.add(module.__name__)
    return defined


@functools.cache
def _register_unimported() -> None:
    """Record what the other private modules define, from their code and without running it."""
    for info in pkgutil.walk_packages(importlib.import_module("jaxsvt").__path__, "jaxsvt."):
        if is_private(info.name) and info.name not in _REGISTERED:
            spec: Any = importlib.util.find_spec(info.name)
            # The body of each class and function at the top level is a constant of the module.
            for constant in getattr(spec.loader.get_code(info.name), "co_consts", ()):
                if isinstance(constant, CodeType):
                    _MODULES[constant.co_name].add(info.name)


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
    if name not in _MODULES:
        # A module that needs an extra, such as pandas, is imported only if a pickle asks for it.
        _register_unimported()
    modules = list(_MODULES.get(name, ()))
    if len(modules) != 1:
        raise LookupError(f"jaxsvt defines {name!r} in {len(modules)} modules, and not in one.")
    return vars(importlib.import_module(modules[0]))[name]
