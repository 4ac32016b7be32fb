"""Keep OpenBLAS to one thread, while work runs that its other threads would only slow.

After each call they spin for a while, on the cores that XLA's products need next.
"""

import functools
import importlib
import os
import threading
from contextlib import AbstractContextManager, nullcontext
from typing import Any


@functools.cache
def _pools() -> Any:
    from threadpoolctl import ThreadpoolController

    importlib.import_module("scipy.linalg")  # JAX takes its LAPACK from there, but only later.
    found = ThreadpoolController().select(internal_api="openblas")
    # Under OpenMP the setting would be that of the calling thread alone.
    return found.select(threading_layer="pthreads")


def _other_threads() -> int:
    """The monitor that any tqdm bar leaves behind does not count: it never calls BLAS."""
    monitors = sum(type(thread).__name__ == "TMonitor" for thread in threading.enumerate())
    return max(threading.active_count() - monitors - 1, 0)


def one_thread(wanted: bool = True) -> AbstractContextManager[Any]:
    """It does nothing if the user has set `OPENBLAS_NUM_THREADS`, or if other threads are alive.

    The setting belongs to the process. Another thread that saved it meanwhile, as scikit-learn
    does, would later put back our one thread for good.
    """
    if not wanted or "OPENBLAS_NUM_THREADS" in os.environ or _other_threads():
        return nullcontext()
    return _pools().limit(limits=1)
