"""The operations of a `masked` and of an `entries` problem on NumPy arrays, which compile nothing.

Products come with their lines innermost in memory, as `stacks` likes them.
"""

import abc
import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np

from jaxsvt._base.lowrank import Factored

_CHUNK = 2**19  # Numbers in a temporary.
# A whole product is faster than picking its entries if one in this many is wanted.
_WANTED = 16


def dots(left: np.ndarray, right: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Entries of `left @ right.T`."""
    if len(left) * len(right) <= min(_WANTED * len(rows), max(8 * _CHUNK, 2 * len(rows))):
        return (left @ right.T).take(rows.astype(np.intp, copy=False) * len(right) + cols)
    if len(rows) > len(left) + len(right):
        left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
    out = np.empty(len(rows), np.result_type(left, right))
    step = _CHUNK // (4 + 4 * left.shape[1]) + 1
    for start in range(0, len(out), step):
        part = slice(start, start + step)
        np.einsum("ek,ek->e", _rows(left, rows[part]), _rows(right, cols[part]), out=out[part])
    return out


def _rows(array: np.ndarray, index: np.ndarray) -> np.ndarray:
    # `take` is the faster, but would first copy an array that has another order.
    return array.take(index, 0) if array.flags.c_contiguous else array[index]


class _Operand(NamedTuple):
    matrix: Any  # Dense or sparse.

    def dot(self, block: np.ndarray) -> np.ndarray:
        return np.asfortranarray((block.T @ self.matrix.T).T)

    def tdot(self, block: np.ndarray) -> np.ndarray:
        return np.asfortranarray((block.T @ self.matrix).T)


@dataclasses.dataclass(frozen=True)
class HostProblem(abc.ABC):
    """As `Sampled`. Whatever is laid out like `b` has to be zero where `root` is."""

    b: np.ndarray
    root: np.ndarray
    shape: tuple[int, int]
    weighted: bool  # If not, `root` holds zeros and ones, and `lift` has nothing to do.

    @property
    def dtype(self) -> np.dtype:
        return self.b.dtype

    @property
    def storage(self) -> int:
        return self.b.size

    def with_b(self, b: np.ndarray) -> Self:
        return dataclasses.replace(self, b=b)

    def lift(self, y: np.ndarray) -> np.ndarray:
        return self.root * y if self.weighted else y

    def adjoint(self, y: np.ndarray) -> _Operand:
        return _Operand(self._matrix(self.lift(y)))

    def apply(self, x: Factored) -> np.ndarray:
        found = self._product(*x.factors())
        found *= self.root
        return found

    def row_sums(self, values: np.ndarray) -> np.ndarray:
        return self._matrix(values) @ np.ones(self.shape[1], values.dtype)

    def line_sums(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.row_sums(values), np.ones(self.shape[0], values.dtype) @ self._matrix(values)

    @abc.abstractmethod
    def transposed(self) -> Self:
        """The same observations of `X.T`."""

    @abc.abstractmethod
    def _matrix(self, values: np.ndarray) -> Any:
        """The `(m, n)` matrix with these entries."""

    @abc.abstractmethod
    def _product(self, left: Any, right: Any) -> np.ndarray:
        """The entries of `left @ right.T`, in a new array laid out like `b`."""


class HostTable(HostProblem):
    def transposed(self) -> Self:
        return dataclasses.replace(self, b=self.b.T, root=self.root.T, shape=self.shape[::-1])

    def _matrix(self, values: np.ndarray) -> np.ndarray:
        return values

    def _product(self, left: Any, right: Any) -> np.ndarray:
        return left @ right.T if self.root.flags.c_contiguous else (right @ left.T).T


@dataclasses.dataclass(frozen=True)
class HostEntries(HostProblem):
    pattern: Any  # A compressed SciPy array, in whose order the entries are.
    rows: np.ndarray
    cols: np.ndarray

    def transposed(self) -> Self:
        turned = dict(pattern=self.pattern.T, rows=self.cols, cols=self.rows)
        return dataclasses.replace(self, shape=self.shape[::-1], **turned)

    def _matrix(self, values: np.ndarray) -> Any:
        return type(self.pattern)((values, self.pattern.indices, self.pattern.indptr), self.shape)

    def _product(self, left: Any, right: Any) -> np.ndarray:
        return dots(left, right, self.rows, self.cols)
