"""The optional C++ kernels for the CPU: load them, try them, and say whether they are in use."""

import ctypes
import functools
import importlib.util
import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

_TARGETS = "svd", "multiply", "multiply_transposed", "sample"
_SWITCH = "JAXSVT_NATIVE"
_WIDEST = 64  # Bytes in a vector.
_LOCK = threading.Lock()


def _probe() -> None:
    """A real call: a runtime can register a handler whose version it then refuses."""
    (cpu, *_), y = jax.local_devices(backend="cpu"), np.array([[[3, 0], [4, 0]]], np.float32)
    results = [jax.ShapeDtypeStruct(y.shape[:axes], y.dtype) for axes in (3, 2, 3, 1)]
    call = jax.jit(jax.ffi.ffi_call("jaxsvt_svd", results))
    sigma = jax.device_get(call(*jax.device_put((y, y[:0], y[:0]), cpu))[1])
    if not np.allclose(sigma, [5, 0]):
        raise RuntimeError(f"It gave the singular values {sigma}, for 5 and 0.")


def _register(path: str) -> ctypes.CDLL:
    # With the backend running, a handler that it refuses raises here and not in the user's code.
    jax.local_devices(backend="cpu")
    library = ctypes.CDLL(path)
    library.jaxsvt_choose_vectors(_WIDEST)
    for name in (f"jaxsvt_{target}" for target in _TARGETS):
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)), "cpu")
    _probe()
    return library


@functools.cache
def _load() -> ctypes.CDLL | None:
    spec = importlib.util.find_spec(f"{__name__}._library")
    if os.environ.get(_SWITCH) == "0" or spec is None or spec.origin is None:
        return None
    try:
        # A thread of its own is outside any trace, mesh or setting that the caller is in.
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(_register, spec.origin).result()
    except Exception as error:
        warnings.warn(
            f"jaxsvt's native kernels failed to load, so it runs in pure JAX: {error}\n"
            "To build them for this JAX, install jaxsvt again with `pip install "
            f"--no-build-isolation`. To do without them, set {_SWITCH}=0.",
            RuntimeWarning,
            stacklevel=2,
        )
        return None


def library() -> ctypes.CDLL | None:
    """The library, if it was built, is not switched off, and works with this JAX."""
    with _LOCK:
        return _load()


def uses_native_kernels() -> bool:
    """Whether real arrays on the default device go through the C++ kernels.

    They serve small SVDs and sparse products on a CPU, and are built when jaxsvt is installed where
    there is a compiler. Set `JAXSVT_NATIVE=0` in the environment to run in pure JAX instead.

    Returns:
        False on a GPU or a TPU, and if the kernels are missing, switched off or fail their test.

    Examples:
        >>> import jaxsvt
        >>> jaxsvt.uses_native_kernels() in (True, False)
        True
    """
    return jax.default_backend() == "cpu" and library() is not None
