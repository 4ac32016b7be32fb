"""Stacks of small matrices in NumPy, whose own routines spend their time between the matrices.

A stack is `(count, k, k)`. It is fastest with the first axis innermost in memory, so that each
operation runs along all the matrices at once.
"""

import numpy as np

# Above this size a matrix is worth a call to LAPACK of its own.
_SMALL = 24
# Below this many matrices, the steps in Python cost more than the calls do.
_FEW = 100


def _inverse_root(a: np.ndarray) -> np.ndarray:
    """The inverses of the lower Cholesky factors of `(k, k, count)` matrices."""
    lower, root = np.empty_like(a), np.zeros_like(a)
    for j in range(len(a)):
        column = a[j:, j] - np.einsum("abn,bn->an", lower[j:, :j], lower[j, :j])
        root[j, j] = 1 / np.sqrt(column[0])
        np.multiply(column, root[j, j], out=lower[j:, j])
        np.einsum("an,abn->bn", lower[j, :j] * -root[j, j], root[:j, :j], out=root[j, :j])
    return root


def _each(name: str, matrices: np.ndarray) -> np.ndarray:
    """A copy, with LAPACK's routine applied to each upper triangle, or NaN where it fails."""
    from scipy.linalg import get_lapack_funcs  # JAX requires SciPy, but it is slow to import.

    found = np.array(matrices, order="C")
    routine = get_lapack_funcs(name, (found,))
    keywords = {"overwrite_a" if name == "potrf" else "overwrite_c": True}
    for matrix in found:
        # The transpose has LAPACK's order, so nothing is copied.
        if routine(matrix.T, lower=True, **keywords)[1]:
            matrix[:] = np.nan
    return found


def _invert_triangles(upper: np.ndarray) -> np.ndarray:
    """By halves, as products are several times as fast as LAPACK's own way at these sizes."""
    if (half := upper.shape[1] // 2) < _SMALL:
        return _each("trtri", upper)
    first, second = (_invert_triangles(upper[:, s, s]) for s in (np.s_[:half], np.s_[half:]))
    upper[:, :half, half:] = -first @ upper[:, :half, half:] @ second
    upper[:, :half, :half], upper[:, half:, half:] = first, second
    return upper


def invert(matrices: np.ndarray) -> np.ndarray:
    """The inverses of positive definite matrices, with NaN in any that rounding broke."""
    count, size, _ = matrices.shape
    if size > _SMALL or count < min(_FEW, 8 * size):
        root = _invert_triangles(_each("potrf", matrices))
        return root @ root.mT
    with np.errstate(all="ignore"):
        root = _inverse_root(np.ascontiguousarray(matrices.transpose(1, 2, 0)))
        found = np.empty_like(root)
        for j in range(size):
            np.einsum("an,abn->bn", root[j:, j], root[j:, : j + 1], out=found[j, : j + 1])
            found[:j, j] = found[j, :j]
    return found.transpose(2, 0, 1)


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each matrix times its own row of `vectors`."""
    if matrices.flags.c_contiguous:
        return (matrices @ vectors[..., None])[..., 0]
    return np.einsum("lij,lj->li", matrices, np.asfortranarray(vectors))
