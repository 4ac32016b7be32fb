"""Linear maps under which common structures have a low rank."""

import operator
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsvt._base.checks import check_count

ArrayMap = Callable[[Array], Array]


def _with_axes(x: Array, least: int, name: str) -> Array:
    if not hasattr(x, "shape"):
        raise ValueError(f"`maps.{name}` acts on one array, but is given a {type(x).__name__}.")
    if x.ndim < least:
        raise ValueError(f"`maps.{name}` needs {least} or more axes, but is given shape {x.shape}.")
    return jnp.asarray(x)


def unfold(axis: int) -> ArrayMap:
    """The matrix of one axis against all the others: an unfolding of a tensor.

    Args:
        axis: The one that becomes the rows.

    Returns:
        A linear function, for a term's `of`.

    Examples:
        >>> import jax.numpy as jnp, jaxsvt
        >>> jaxsvt.maps.unfold(1)(jnp.ones((2, 3, 4))).shape
        (3, 8)
    """
    axis = operator.index(axis)

    def unfolded(x: Array) -> Array:
        x = _with_axes(x, max(axis + 1, -axis), "unfold")
        return jnp.moveaxis(x, axis, 0).reshape(x.shape[axis], -1)

    return unfolded


def hankel(rows: int) -> ArrayMap:
    """The Hankel matrix `H[i, j] = x[i + j]` of the last axis. For `r` tones its rank is `r`.

    Args:
        rows: Those of `H`. About half the length of the series is usual.

    Returns:
        A linear function, for a term's `of`.

    Examples:
        >>> import jax.numpy as jnp, jaxsvt
        >>> jaxsvt.maps.hankel(2)(jnp.arange(4)).tolist()
        [[0, 1, 2], [1, 2, 3]]
    """
    rows = check_count(rows, "rows", 1)

    def lagged(x: Array) -> Array:
        x = _with_axes(x, 1, "hankel")
        if rows > x.shape[-1]:
            raise ValueError(f"`maps.hankel` has {rows} rows, but the length is {x.shape[-1]}.")
        return x[..., np.arange(rows)[:, None] + np.arange(x.shape[-1] - rows + 1)]

    return lagged


def tubes() -> ArrayMap:
    """The slices of the tubal nuclear norm: an FFT along the last axis, which then comes first.

    The FFT is not normalised. For the mean of the slices' norms, divide `mu` by their number.

    Returns:
        A linear function, for a term's `of`.

    Examples:
        >>> import jax.numpy as jnp, jaxsvt
        >>> jaxsvt.maps.tubes()(jnp.ones((2, 3, 4))).shape
        (4, 2, 3)
    """
    return lambda x: jnp.moveaxis(jnp.fft.fft(_with_axes(x, 3, "tubes")), -1, 0)


def patches(size: int | tuple[int, int], stride: int | tuple[int, int]) -> ArrayMap:
    """For each patch of the first two axes, the matrix of its cells against all the other axes.

    Patches start every `stride` cells. If those leave cells at the far edge, one more ends there.

    Args:
        size: The side of a patch.
        stride: The distance between patches.

    Returns:
        A linear function, for a term's `of`.

    Examples:
        >>> import jax.numpy as jnp, jaxsvt
        >>> jaxsvt.maps.patches(4, 2)(jnp.ones((8, 6, 5))).shape
        (6, 16, 5)
    """
    sizes, strides = (
        [check_count(n, name, 1) for n in np.broadcast_to(given, 2).tolist()]
        for given, name in ((size, "size"), (stride, "stride"))
    )

    def windows(length: int, size: int, stride: int) -> np.ndarray:
        if size > length:
            raise ValueError(f"`maps.patches` has size {size}, but an axis has length {length}.")
        starts = np.append(np.arange(0, length - size, stride), length - size)
        return starts[:, None] + np.arange(size)

    def cut(x: Array) -> Array:
        x = _with_axes(x, 2, "patches")
        down, across = map(windows, x.shape, sizes, strides)
        cells = x[down[:, None, :, None], across[None, :, None, :]]
        return cells.reshape(len(down) * len(across), sizes[0] * sizes[1], -1)

    return cut


def distances() -> ArrayMap:
    """Squared distances from a Gram matrix: `G[i, i] + G[j, j] - G[i, j] - G[j, i]`.

    Returns:
        A linear function, for a term's `of`.

    Examples:
        >>> import jax.numpy as jnp, jaxsvt
        >>> points = jnp.array([[0.0, 0.0], [3.0, 4.0]])
        >>> jaxsvt.maps.distances()(points @ points.T).tolist()
        [[0.0, 25.0], [25.0, 0.0]]
    """

    def squared(gram: Array) -> Array:
        gram = jnp.real(_with_axes(gram, 2, "distances"))
        if gram.shape[-1] != gram.shape[-2]:
            raise ValueError(f"`maps.distances` needs a square matrix, not shape {gram.shape}.")
        lengths = jnp.diagonal(gram, axis1=-2, axis2=-1)
        return lengths[..., :, None] + lengths[..., None, :] - (gram + gram.mT)

    return squared
