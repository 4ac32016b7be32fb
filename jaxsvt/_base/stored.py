"""How objects pickle: as a call of `jaxsvt.restore` with a tag and a format, and their fields.

The tag is the bare name of the class, so a pickle says nothing of the package's layout.
"""

import contextlib
import copyreg
import enum
import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any, Self

from jaxsvt._base import registry

FORMAT = 4

Fields = dict[str, Any]
# `jaxsvt._migrations` fills both tables.
# How a class's fields change from the given format to the next.
UPGRADES: dict[tuple[int, type], list[Callable[[Fields], Fields]]] = {}
# What a name that is no longer in use stands for: today's name, or a class. It is listed under
# its format, or, before format 4, under the module that pickles named.
ALIASES: dict[int | str, dict[str, str | type]] = {}


def resolve(name: str, origin: int | str) -> Any:
    """What `name` stands for today, in a pickle of this format or that names this module."""
    found = ALIASES.get(origin, {}).get(name, name)
    return registry.find(found) if isinstance(found, str) else found


def restore(tag: str, format: int, *args: Any) -> Any:
    """Rebuild a part of a pickled object. `pickle` calls this, and your own code need not.

    It is the only name of jaxsvt that a pickled result, state or problem holds, so files keep
    opening when the library's private modules change.

    Args:
        tag: The name of a class or a function.
        format: The version of the storage format in which it was written.
        args: The items of a named tuple, or the value of a `Status`.

    Returns:
        The function, or an instance of the class whose fields `pickle` then sets.

    Examples:
        >>> import pickle, jaxsvt
        >>> b"restore" in pickle.dumps(jaxsvt.Status.CONVERGED)
        True
        >>> jaxsvt.restore("Status", 4, 0).name
        'CONVERGED'
    """
    if format > FORMAT:
        raise ValueError(
            f"This {tag} was stored in format {format}, and this jaxsvt reads formats up to "
            f"{FORMAT}. Upgrade jaxsvt."
        )
    found: Any = resolve(tag, format)
    return found.__new__(found, *args) if isinstance(found, type) else found


restore.__module__ = "jaxsvt"


def reduce_by_name(instance: Any) -> Any:
    """The reduction that `pickle` would make, with `restore` in place of the class."""
    kind = type(instance)
    if isinstance(instance, enum.Enum):
        return restore, (kind.__name__, FORMAT, instance.value)
    reduction = instance.__reduce_ex__(2)
    if reduction[0] is not copyreg.__newobj__:  # type: ignore[attr-defined]
        return reduction
    _, (_, *args), *rest = reduction
    return restore, (kind.__name__, FORMAT, *args), *rest


class _FunctionTag:
    """Unpickles as the function of this name. `pickle` has no hook for functions themselves."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return registry.find(self.name)(*args, **kwargs)

    def __reduce__(self) -> Any:
        return restore, (self.name, FORMAT)


def _tag_functions(value: Any) -> Any:
    """A field's value, with a tag for a function of the package, also inside a `partial`."""
    if type(value) is functools.partial:
        args = map(_tag_functions, value.args)
        return functools.partial(_tag_functions(value.func), *args, **value.keywords)
    if isinstance(value, FunctionType) and registry.is_private(value.__module__ or ""):
        # One that shares its name, or is local to another, is left to `pickle`.
        with contextlib.suppress(LookupError):
            if registry.find(value.__name__) is value:
                return _FunctionTag(value.__name__)
    return value


class Stored:
    """Has the state `(FORMAT, fields)`, and upgrades the fields of an older format as it opens."""

    def _stored_fields(self) -> Fields:
        return dict(vars(self))

    def __getstate__(self) -> tuple[int, Fields]:
        return FORMAT, {key: _tag_functions(value) for key, value in self._stored_fields().items()}

    def __setstate__(self, state: tuple[int, Fields] | Fields) -> None:
        written, fields = (1, state) if isinstance(state, dict) else state
        for version in range(written, FORMAT):
            for kind in reversed(type(self).__mro__):
                for upgrade in UPGRADES.get((version, kind), ()):
                    fields = upgrade(dict(fields))
        vars(self).update(fields)

    def __copy__(self) -> Self:
        # The default would leave the tags of `__getstate__` in the copy.
        duplicate = object.__new__(type(self))
        vars(duplicate).update(self._stored_fields())
        return duplicate
