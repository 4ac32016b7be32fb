"""`jax.jit` for a process that lives long: it keeps few programs, and will not run after a fork."""

import functools
import importlib
import os
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import jax

from jaxsvt._base import optimisation

F = TypeVar("F", bound=Callable[..., Any])

# A solver's programs for one shape number about 7, and hold 50 MB and 650 memory mappings, of which
# Linux allows 65,530. All of ours are dropped when there are this many that were needed only once,
# or this many in all. So a few dozen shapes that keep coming back stay compiled.
_MOST_NEW, _MOST = 112, 320
_REMEMBERED = 4096


class _Ledger:
    """What has been traced since the programs were last dropped."""

    def __init__(self) -> None:
        self.functions: list[Any] = []
        self.kept: list[int] = []
        self.dropped: deque[int] = deque(maxlen=_REMEMBERED)
        self.new = 0
        self.used = self.forked = False

    def enter(self, signature: int) -> None:
        self.used = True
        if self.new >= _MOST_NEW or len(self.kept) >= _MOST:
            self.dropped.extend(self.kept)
            self.kept, self.new = [], 0
            for function in self.functions:
                function.clear_cache()
        self.kept.append(signature)
        self.new += signature not in self.dropped


_LEDGER = _Ledger()
_NESTED = ContextVar("nested", default=False)  # A function called by another is no program.


def _jax_is_running() -> bool:
    """Only a private function can tell without starting JAX. Without it, we know our own use."""
    try:
        return bool(importlib.import_module("jax._src.xla_bridge").backends_are_initialized())
    except (ImportError, AttributeError):
        return _LEDGER.used


def _before_fork() -> None:
    _LEDGER.used |= _jax_is_running()


def _after_fork() -> None:
    _LEDGER.forked = _LEDGER.used


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork)


def check_process() -> None:
    """A forked process has none of XLA's threads, and would wait for them for ever."""
    if _LEDGER.forked:
        raise RuntimeError(
            "JAX cannot run in a process that was forked after JAX had started. Start workers "
            'with "spawn", as in `multiprocessing.get_context("spawn").Pool()`, or use threads.'
        )


def staging() -> bool:
    """Whether operations are being recorded for later, as under `jit`, instead of run."""
    return isinstance(jax.device_put(0), jax.core.Tracer)


def on_explicit_mesh(tree: Any) -> AbstractContextManager[Any]:
    """Trace on the mesh of these arrays, if it has explicit axes and the user has set none.

    From JAX 0.12 on, `zeros_like` and its kin keep the sharding of a tracer only under a mesh.
    """
    if jax.sharding.get_abstract_mesh().empty:
        for array in (a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array)):
            if (mesh := jax.typeof(array).sharding.mesh).explicit_axes:
                return jax.sharding.use_abstract_mesh(mesh)
    return nullcontext()


def _any_complex(tree: Any) -> bool:
    dtypes = (getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(tree))
    return any(getattr(dtype, "kind", None) == "c" for dtype in dtypes)


def broadcasting(fn: F) -> F:
    """Our code broadcasts as NumPy does, whatever rule the user has set for theirs.

    Given a complex argument, it also mixes real and complex numbers as NumPy does.
    Whatever JAX traces on its own, such as a derivative rule, needs this anew.
    """

    @functools.wraps(fn)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.numpy_rank_promotion("allow"):
            if not _any_complex((args, kwargs)):
                return fn(*args, **kwargs)
            with jax.numpy_dtype_promotion("standard"):
                return fn(*args, **kwargs)

    return cast(F, wrapped)


def jit(fn: F, quick_up_to: int = 0, **keywords: Any) -> F:
    """`jax.jit`, with the same keywords and methods.

    On arrays of at most `quick_up_to` numbers, it compiles at a lower optimisation level.
    """

    @functools.wraps(fn)
    def traced(*args: Any, **kwargs: Any) -> Any:
        if not _NESTED.get():
            shapes = (a.shape for a in jax.tree.leaves((args, kwargs)) if isinstance(a, jax.Array))
            _LEDGER.enter(hash((fn, *shapes)))
        outer = _NESTED.set(True)
        try:
            with on_explicit_mesh((args, kwargs)):
                return fn(*args, **kwargs)
        finally:
            _NESTED.reset(outer)

    compiled = jax.jit(broadcasting(traced), **keywords)
    quick = jax.jit(broadcasting(traced), compiler_options=optimisation.OPTIONS, **keywords)
    _LEDGER.functions += [compiled, quick]

    @functools.wraps(fn)
    def call(*args: Any, **kwargs: Any) -> Any:
        check_process()
        small = quick_up_to and optimisation.takes_options((args, kwargs), quick_up_to)
        return (quick if small else compiled)(*args, **kwargs)

    methods = "lower", "trace", "eval_shape", "clear_cache"
    vars(call).update({name: getattr(compiled, name) for name in methods})
    return cast(F, call)
