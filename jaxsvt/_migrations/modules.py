"""Make the private modules, past and present, answer for names that have moved.

A pickle before format 4 names a module and an attribute. `pickle` imports the one and looks up the
other, so a module that is gone is imported as an empty one, and every private module passes a name
that it lacks on to the registry.
"""

import copyreg
import functools
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

from jaxsvt._base import registry
from jaxsvt._base.stored import reduce_by_name, resolve

# Pickles before format 4 name modules inside these packages. Should one become a single file, it
# must still have a `__path__`. No later format adds to the list.
_FORMER_PACKAGES = """
_base _problems _terms _threshold _solvers _solvers.constraints _solvers.engine _solvers.methods
_solvers.splitting _solvers.steps _fit _fit.categories _fit.choice _fit.draws _fit.learners
_fit.learners.context _fit.models _fit.outliers _fit.rules _fit.screening _fit.selection
_fit.tables _fit.tools
""".split()


def _missing_attribute(module: ModuleType, name: str) -> Any:
    if name == "__path__" and module.__name__.removeprefix("jaxsvt.") in _FORMER_PACKAGES:
        return []
    # `from package import module` asks for the attribute first, and must go on to import it.
    is_submodule = PathFinder.find_spec(name, vars(module).get("__path__", [])) is not None
    if not (name.startswith("__") or is_submodule):
        try:
            return resolve(name, module.__name__)
        except LookupError:
            pass
    raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")


def _adopt(module: ModuleType) -> None:
    """Register what `module` defines, make its classes pickle by name, and forward the rest."""
    for defined in registry.register(module):
        if isinstance(defined, type):
            copyreg.pickle(defined, reduce_by_name)
    vars(module).setdefault("__getattr__", functools.partial(_missing_attribute, module))


class _AdoptingLoader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _adopt(module)


class _PrivateModules(MetaPathFinder, Loader):
    """Finds the private modules that are imported after `install`, and those that do not exist."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if not registry.is_private(name):
            return None
        for finder in sys.meta_path:
            if finder is self or not hasattr(finder, "find_spec"):
                continue
            if spec := finder.find_spec(name, path):
                if type(spec.loader) is SourceFileLoader:
                    spec.loader = _AdoptingLoader(name, spec.loader.path)
                return spec
        # The optional compiled library is either there or not.
        is_native = name.startswith("jaxsvt._native.")
        return None if is_native else ModuleSpec(name, self, is_package=True)

    def exec_module(self, module: ModuleType) -> None:
        _adopt(module)


def install() -> None:
    """Adopt the private modules that are loaded, and arrange to adopt the others."""
    for name, module in list(sys.modules.items()):
        if registry.is_private(name):
            _adopt(module)
    if not any(isinstance(finder, _PrivateModules) for finder in sys.meta_path):
        sys.meta_path.insert(0, _PrivateModules())
