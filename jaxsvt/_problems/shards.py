"""Split a sparse pattern by rows over the devices of a mesh.

Each device packs its own rows, under their global numbers. The pieces are padded to one length and
joined along the segments, so a split pattern has the same form as a whole one.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsvt._base.programs import jit
from jaxsvt._problems.packing import EMPTY, Segments, Slots, pack


@functools.partial(jit, static_argnames=("mesh", "kernel", "size"))
def on_shards(
    mesh: Mesh | None, kernel: Callable[..., Array], own: Any, shared: Any = (), size: Any = None
) -> Array:
    """`kernel(*own, *shared)`, where each device sees its own segments and all that is shared.

    A kernel that takes a `size` adds up its slots into a result of that size. The devices' results
    are then summed, which is the only communication.
    """
    if size is not None:
        kernel = functools.partial(kernel, size=size)
    if mesh is None:
        return kernel(*own, *shared)
    axes = mesh.axis_names
    split, whole = PartitionSpec(axes), PartitionSpec()

    def local(own: Any, shared: Any) -> Array:
        out = kernel(*own, *lax.pcast(shared, axes, to="varying"))
        return out if size is None else lax.psum(out, axes)

    result = split if size is None else whole
    return jax.shard_map(local, mesh=mesh, in_specs=(split, whole), out_specs=result)(own, shared)


def _by_segments(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(mesh.axis_names))


def local_parts(mesh: Mesh | None, array: Array) -> list[np.ndarray]:
    """The piece of a concrete array, laid out by segments, on each device of this process."""
    if mesh is None:
        return [np.asarray(array)]
    with jax.ensure_compile_time_eval():
        shards = jax.device_put(array, _by_segments(mesh)).addressable_shards
        parts = {shard.device: np.asarray(shard.data) for shard in shards}
    return [parts[device] for device in mesh.local_devices]


def join(mesh: Mesh | None, parts: Sequence[np.ndarray]) -> Array:
    """The inverse of `local_parts`."""
    with jax.ensure_compile_time_eval():
        if mesh is None:
            return jax.device_put(parts[0])
        shape = (mesh.size * len(parts[0]), *parts[0].shape[1:])
        pieces = [jax.device_put(p, d) for p, d in zip(parts, mesh.local_devices, strict=True)]
        return jax.make_array_from_single_device_arrays(shape, _by_segments(mesh), pieces)


def _from_all(mesh: Mesh, value: Any) -> np.ndarray:
    """Every process's `value`, stacked."""
    value = np.asarray(value)
    return multihost_utils.process_allgather(value) if mesh.is_multi_process else value[None]


def _padded(piece: Slots, length: int) -> Slots:
    def pad(array: np.ndarray, fill: int) -> np.ndarray:
        widths = [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1)
        return np.pad(array, widths, constant_values=fill)

    return Slots(Segments(*(pad(a, EMPTY) for a in piece.segments)), pad(piece.source, -1))


def place(
    rows: np.ndarray,
    cols: np.ndarray,
    shape: tuple[int, int],
    used: np.ndarray | None,
    mesh: Mesh | None,
) -> tuple[Slots, int]:
    """Pack this process's entries onto its devices; also return the count over all processes."""
    if mesh is None:
        packed = pack(rows, cols, shape, used)
        return jax.tree.map(lambda part: join(None, [part]), packed), len(rows)
    lengths, devices = np.bincount(rows, minlength=shape[0]), len(mesh.local_devices)
    holders = _from_all(mesh, np.bincount(rows[cols != EMPTY], minlength=shape[0]) > 0).sum(axis=0)
    if holders.max() > 1:
        raise ValueError(
            f"Row {holders.argmax()} has entries in more than one process. With a `mesh` over "
            "several processes, each must pass only the entries of its own rows."
        )
    counts = _from_all(mesh, np.int32(len(rows))).astype(np.int64)
    # Equal shares of the entries, not of the rows.
    device_of = (np.cumsum(lengths) - lengths) * devices // len(rows)
    device_of = device_of.astype(np.min_scalar_type(devices))[rows]
    pieces = []
    for device in range(devices):
        index = np.flatnonzero(device_of == device)
        piece = pack(rows[index], cols[index], shape, None if used is None else used[index])
        pieces.append(piece._replace(source=np.append(index, -1).astype(np.int32)[piece.source]))
    longest = _from_all(mesh, np.int32(max(len(piece.source) for piece in pieces))).max()
    pieces = [_padded(piece, longest) for piece in pieces]
    return jax.tree.map(lambda *parts: join(mesh, parts), *pieces), int(counts.sum())
