"""Compile a small program for a CPU in a third of the time, at no cost in its speed.

Small arrays gain nothing from XLA's newer code generator or from LLVM's costlier passes. JAX takes
such options only for an outermost program, so under a user's `jit` nothing changes.
"""

import os
from importlib.metadata import version
from typing import Any

import jax
from jax.extend import core

OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 1}
if version("jaxlib").startswith("0.10."):  # Later releases have only the newer generator.
    OPTIONS["xla_cpu_use_fusion_emitters"] = False

with jax.core.eval_context():
    _OUTERMOST = core.get_opaque_trace_state()


def suits(arguments: Any, largest: int) -> bool:
    """Whether this is an outermost call, on arrays of at most this size on one CPU device."""
    if core.get_opaque_trace_state() != _OUTERMOST:
        return False
    if any(name in os.environ.get("XLA_FLAGS", "") for name in OPTIONS):
        return False  # The user has chosen.
    arrays = [a for a in jax.tree.leaves(arguments) if isinstance(a, jax.Array)]
    if not arrays or any(isinstance(a, jax.core.Tracer) for a in arrays):
        return False
    most = max(arrays, key=lambda a: a.size)
    return most.size <= largest and [d.platform for d in most.devices()] == ["cpu"]
