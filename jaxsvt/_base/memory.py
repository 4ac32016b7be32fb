"""Refuse an array that the machine cannot hold, before the system ends the process for it."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import jax

from jaxsvt._base.programs import staging


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _container_limits(root: Path = Path("/")) -> Iterator[int]:
    """The limits of this process's control group and of those above it, in either version."""
    lines = _read(root / "proc/self/cgroup").splitlines()
    groups = {kinds: path for _, kinds, path in (line.split(":", 2) for line in lines)}
    old = next((path for kinds, path in groups.items() if "memory" in kinds.split(",")), "/")
    versions = (groups.get("", "/"), "", "memory.max"), (old, "memory", "memory.limit_in_bytes")
    for path, mount, name in versions:
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            if (text := _read(root / "sys/fs/cgroup" / mount / folder / name)).isdigit():
                yield int(text)


def _windows_memory() -> int:
    # MEMORYSTATUSEX is eight 64-bit words: its own length, and then the physical memory.
    status = (ctypes.c_uint64 * 8)(64)
    ctypes.windll.kernel32.GlobalMemoryStatusEx(status)  # type: ignore[attr-defined]
    return status[1]


def available() -> float:
    """The bytes that this process may use: the least of RAM and any cap on it."""
    if sys.platform == "win32":
        return _windows_memory() or math.inf
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_container_limits()]
    limits += [resource.getrlimit(cap)[0] for cap in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min((limit for limit in limits if limit > 0), default=math.inf)


def on_all_devices() -> float:
    """The bytes that the devices of the default backend hold between them."""
    if jax.default_backend() == "cpu":
        return available() * jax.process_count()
    stats = jax.local_devices()[0].memory_stats() or {}
    return stats.get("bytes_limit", math.inf) * jax.device_count()


def check_fits(shape: tuple[int, ...], itemsize: int, advice: str) -> None:
    """Refuse an array that would take more than half of this host's memory."""
    size = math.prod(shape) * itemsize
    if size > 2**27 and size > (memory := available()) / 2:
        raise ValueError(
            f"An array of shape {' x '.join(f'{n:,}' for n in shape)} needs {size / 1e9:,.1f} GB, "
            f"more than half of the {memory / 1e9:,.1f} GB of memory. {advice}"
        )


def is_on_a_mesh(array: jax.Array) -> bool:
    """Whether its type, or the mesh in use, has several devices, outside of any `shard_map`."""
    here = jax.sharding.get_abstract_mesh()
    return not here.are_all_axes_manual and max(jax.typeof(array).sharding.mesh.size, here.size) > 1


def may_be_split(array: jax.Array) -> bool:
    """Whether a result from this array may lie on several devices, and so on several hosts.

    Under `jit` that is decided only after tracing.
    """
    meshes = jax.typeof(array).sharding.mesh, jax.sharding.get_abstract_mesh()
    return any(mesh.size > 1 for mesh in meshes) or (jax.device_count() > 1 and staging())


def on_one_device(array: jax.Array) -> bool:
    """Whether work on this array is sure to stay on one device, as it does inside `shard_map`."""
    return jax.sharding.get_abstract_mesh().are_all_axes_manual or not may_be_split(array)
