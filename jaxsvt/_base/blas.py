"""Keep OpenBLAS to one thread, while work runs that its other threads would only slow.

After each call they spin for a while, on the cores that XLA's products need next. The setting
belongs to the process, so it is put back when the last of our threads is done.
"""

import contextlib
import functools
import importlib
import os
import threading
from collections.abc import Iterator
from typing import Any


@functools.cache
def _pools() -> Any:
    from threadpoolctl import ThreadpoolController

    importlib.import_module("scipy.linalg")  # JAX takes its LAPACK from there, but only later.
    found = ThreadpoolController().select(internal_api="openblas")
    # Under OpenMP the setting would be that of the calling thread alone.
    return found.select(threading_layer="pthreads")


class _Hold:
    def __init__(self) -> None:
        self.lock, self.holders = threading.Lock(), set[object]()
        self.limit: Any = None

    def take(self, holder: object) -> None:
        with self.lock:
            self.holders.add(holder)
            self.limit = self.limit or _pools().limit(limits=1)

    def release(self, holder: object) -> None:
        with self.lock:
            self.holders.discard(holder)
            if self.limit and not self.holders:
                self.limit.restore_original_limits()
                self.limit = None


_HOLD = _Hold()


@contextlib.contextmanager
def one_thread(wanted: bool = True) -> Iterator[None]:
    """A user who has set `OPENBLAS_NUM_THREADS` keeps that choice."""
    if not wanted or "OPENBLAS_NUM_THREADS" in os.environ:
        yield
        return
    holder = object()
    try:
        _HOLD.take(holder)
        yield
    finally:
        _HOLD.release(holder)
