"""The interface of a problem, and what the two kinds that observe entries share."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsvt._base.arithmetic import divide, eps, norm, pseudorandom, real_dtype, sqrt, unit_of
from jaxsvt._base.checks import (
    as_array,
    as_inexact,
    as_real,
    concrete,
    forgiven,
    is_traced,
    nan_unless,
    require,
    uncovered,
)
from jaxsvt._base.lowrank import Factored
from jaxsvt._base.operands import Operand
from jaxsvt._base.programs import broadcasting, jit
from jaxsvt._base.small_reductions import count, total
from jaxsvt._base.tangents import known_as
from jaxsvt._base.tree import Tree, inner

Triplets = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]
# The values whose weights are zero, and those weights. Both are zero at all other positions.
Dormant = tuple[Array, Array]
_LEADING_SHARE = 0.6  # `σ₁ / ‖X‖` at about rank three.


class Scales(Tree):
    """Numbers that make defaults and stopping rules independent of the data's scale."""

    unit: Array  # A power of two near the largest observation.
    size: Array  # ‖b‖
    count: Array  # The number of observations.
    lipschitz: Array  # ‖A‖², the Lipschitz constant of the squared misfit's gradient.
    mean: Array  # The mean eigenvalue of A*A: the observed fraction, if there are no weights.
    checksum: Array  # Of the data, and of about the size of one observation in `unit`.

    def matches(self, other: "Scales") -> Array:
        """Whether these are of the same data, up to rounding. A checksum of zero is unknown."""
        close = 64 * eps(self.size.dtype)
        ours, theirs = (jnp.stack([s.size, s.count, s.lipschitz, s.mean]) for s in (self, other))
        alike = jnp.allclose(ours, theirs, rtol=close, atol=0)
        return alike & (
            (other.checksum == 0) | jnp.isclose(self.checksum, other.checksum, close, close)
        )

    @property
    def spectral_guess(self) -> Array:
        """About `‖A*(b)‖₂`, for scattered gaps in a matrix with a few large components."""
        return _LEADING_SHARE * self.size * jnp.sqrt(self.mean)

    def norm(self, y: Array) -> Array:
        """The norm of an array that is in the data's units."""
        return norm(y, self.unit)

    def relative(self, length: Array) -> Array:
        """`length / ‖b‖`, or the length itself if the data are all zero."""
        return length / jnp.where(self.size == 0, 1, self.size)


class Problem(Tree, abc.ABC):
    """Observations `b ≈ A(X)` of an m x n matrix. Made by `masked`, `entries` or `linear`.

    `b` is laid out as suits the problem, and `apply` and `adjoint` use the same layout. Weights
    are part of the operator: `A(X) = √w X` and `b = √w values`. Bad input under a trace is a NaN
    in `b`. If `b` is complex, so is `X`, and adjoints are for the inner product `Re Σ conj(x) y`.

    Examples:
        >>> import jaxsvt
        >>> problem = jaxsvt.masked([[3.0, 0.0], [0.0, 1.0]])
        >>> problem.shape, problem.adjoint(problem.b).dense().tolist()
        ((2, 2), [[3.0, 0.0], [0.0, 1.0]])
    """

    b: Array

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """`(m, n)`."""

    @property
    def dtype(self) -> np.dtype:
        """The type that solvers compute in."""
        return self.b.dtype

    @property
    def real_dtype(self) -> np.dtype:
        """That of weights, parameters and singular values: the type of the data's real part."""
        return real_dtype(self.dtype)

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @abc.abstractmethod
    def apply(self, x: Factored) -> Array:
        """`A(x)`, laid out like `b`."""

    @abc.abstractmethod
    def adjoint(self, y: Array) -> Operand:
        """`A*(y)`, which offers `.dot(block)`, its adjoint `.tdot(block)`, and `.dense()`."""

    def with_b(self, b: Array) -> Self:
        return self.replace(b=b)

    @broadcasting
    def scales(self) -> Scales:
        unit = unit_of(self.b)
        known, lipschitz, mean = self._spectrum()
        left, right = jnp.split(pseudorandom(sum(self.shape), 1, self.dtype), [self.shape[0]])
        sketch = inner(left, self.adjoint(self.b * (1 / unit)).dot(right))
        checksum = lax.stop_gradient(divide(sketch, sqrt(known * lipschitz)))
        return Scales(unit, norm(self.b, unit), known, lipschitz, mean, checksum)

    def relative_residual(self, x: Factored, unit: Array) -> Array:
        """`‖b - A(x)‖ / ‖b‖`, with derivatives. The divisor is one if the data are all zero."""
        size = norm(self.b, unit)
        return norm(self.b - self.apply(x), unit) / jnp.where(size == 0, 1, size)

    def triplets(self) -> Triplets | None:
        """For `complete`: rows, columns, values and weights on the host, if it has entries."""
        if self.is_complex:
            raise ValueError(
                f"The problem is complex ({self.dtype}), but `complete` takes only real data. "
                "Pass it to `solve` or another solver."
            )
        return self._triplets()

    def _triplets(self) -> Triplets | None:
        return None

    @abc.abstractmethod
    def _spectrum(self) -> tuple[Array, Array, Array]:
        """The `count`, `lipschitz` and `mean` of `Scales`."""

    @abc.abstractmethod
    def sampling_rates(self) -> tuple[Array, Array]:
        """The diagonal of `A*A`, averaged over each row and over each column."""

    @abc.abstractmethod
    def fewest(self) -> Array:
        """The least number of observations that bear on a row or a column that has any."""

    @abc.abstractmethod
    def lift(self, y: Array) -> Array:
        """The entries of `A*(y)` that can differ from zero."""

    @abc.abstractmethod
    def lower(self, z: Array) -> Array:
        """The adjoint of `lift`."""

    @abc.abstractmethod
    def align(self, values: Array, name: str) -> Array:
        """Lay out like `lift` what a user gave for each observation."""

    @abc.abstractmethod
    def apply_dense(self, matrix: Array) -> Array:
        """`A(matrix)` for a dense matrix."""

    @abc.abstractmethod
    def root_weights(self) -> Array:
        """`√w`, laid out like `b`."""

    @abc.abstractmethod
    def reweighed(self, factor: Array) -> Self:
        """With each observation, and what `A` gives for it, multiplied by its `factor`."""

    def as_given(self, values: Array) -> Array:
        """An array laid out like `b`, in the layout that the user's values had."""
        return values

    def laid_out(self, values: Array) -> Array:
        """The inverse of `as_given`."""
        return values

    def shaped_like(self, array: Array | None) -> Self:
        """The same problem with `b` in the shape of a state's array, if only their padding differs.

        That of a sparse problem was shorter in formats 1 and 2.
        """
        return self

    def repadded(self, array: Array) -> Array:
        """The other way about: that array in the shape of `b`."""
        return array

    @property
    def is_whole(self) -> bool:
        """Whether `b` is laid out as the matrix itself, on no mesh, and `A*A` is a weighting."""
        return False

    @property
    def storage(self) -> int:
        """How many numbers the problem takes anyway; working memory is held in proportion."""
        return self.shape[0] * self.shape[1]


class Sampled(Problem):
    """A problem that observes single entries."""

    root: Array  # √w, laid out like `b`; zero where nothing is observed.

    if TYPE_CHECKING:  # The last field of a subclass. It is None unless the weights were traced.

        @property
        def _dormant(self) -> Dormant | None: ...

    def _stored_fields(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_dormant"}

    @abc.abstractmethod
    def row_sums(self, values: Array) -> Array:
        """Sum an array laid out like `b` over each row."""

    @abc.abstractmethod
    def line_sums(self, values: Array) -> tuple[Array, Array]:
        """Sum an array laid out like `b` over each row and over each column."""

    @abc.abstractmethod
    def transposed(self) -> Self:
        """The same observations of `X.T`, for a method that treats rows and columns in turn."""

    def root_weights(self) -> Array:
        return self.root

    @broadcasting
    def reweighed(self, factor: Array) -> Self:
        return self.replace(b=factor * self.b, root=factor * self.root, _dormant=None)

    def unweighted(self) -> Self:
        """The same observations, each with a weight of one."""
        seen = (self.root > 0).astype(self.real_dtype)
        return self.replace(b=divide(self.b, self.root), root=seen, _dormant=None)

    def _spectrum(self) -> tuple[Array, Array, Array]:
        weights = jnp.square(self.root)
        if self._dormant is not None:
            weights = known_as(weights, weights + self._dormant[1])
        # Row by row, because all the entries can be too many for an int32.
        known = total(count(self.root > 0, axis=-1).astype(self.real_dtype))
        return known, jnp.max(weights), total(weights) / float(self.shape[0] * self.shape[1])

    def sampling_rates(self) -> tuple[Array, Array]:
        rows, cols = self.line_sums(jnp.square(self.root))
        return rows / self.shape[1], cols / self.shape[0]

    def fewest(self) -> Array:
        counts = jnp.concatenate(self.line_sums((self.root > 0).astype(self.real_dtype)))
        return jnp.min(jnp.where(counts > 0, counts, jnp.inf))

    @broadcasting
    def lift(self, y: Array) -> Array:
        return self.root * y

    def lower(self, z: Array) -> Array:
        return self.lift(z)

    def _on_host(self, index: Any, rows: np.ndarray, cols: np.ndarray) -> Triplets:
        root = np.asarray(self.root)[index]
        values = np.asarray(self.b)[index]
        if (root == 1).all():
            return rows, cols, values, None
        keep = root > 0
        return rows[keep], cols[keep], values[keep] / root[keep], root[keep] ** 2


def with_zero_weights(
    problem: Problem, residual: Array, misfit: Callable[[Problem], Array]
) -> tuple[Problem, Array]:
    """A problem and a residual with the same `adjoint`, and its derivative in weights of zero.

    The gradient of a fit is linear in `w`, but a problem holds `√w`, which has no derivative at
    zero. So those terms are added apart. `misfit` gives the residual of an unweighted problem.
    """
    if not isinstance(problem, Sampled) or problem._dormant is None:
        return problem, residual
    values, weights = problem._dormant
    whole = problem.replace(b=values, root=jnp.ones_like(weights), _dormant=None)
    lifted = problem.lift(residual)
    return whole, known_as(lifted, lifted + weights.astype(lifted.dtype) * misfit(whole))


def descent_direction(problem: Problem, x: Factored, residual: Array, step: Any = 1.0) -> Operand:
    """`step` times `A*(residual)`, for a `residual` that is `b - A(x)`."""
    problem, residual = with_zero_weights(problem, residual, lambda p: p.b - p.apply(x))
    return problem.adjoint(step * residual)


def dormant(values: Any, weights: Any, root: Array, *visible: np.ndarray | None) -> Dormant | None:
    """What `with_zero_weights` needs, if the weights can have a derivative."""
    if not is_traced(weights) or weights.dtype == bool:
        return None
    # A filler such as NaN or 1e38 is no value, and would turn a zero cotangent into NaN.
    usable = (root == 0) & (jnp.abs(values) < jnp.finfo(root.dtype).max ** 0.5)
    for shown in visible:
        usable &= True if shown is None else shown
    # Constant zeros would not have the batch axes of their derivative.
    zeros = jnp.where(usable & jnp.isfinite(weights), weights - lax.stop_gradient(weights), 0)
    return jnp.where(usable, values, 0), zeros


def _weighed(xp: Any, values: Any, weights: Any) -> tuple[Any, ...]:
    """`√w values`, `√w`, which weights are sound, which values are, and whether any is observed."""
    weights = values == values if weights is None else weights
    if weights.dtype == bool:
        observed, sound, root = weights, True, weights.astype(real_dtype(values.dtype))
    else:
        weights = forgiven(weights, xp.max(xp.where(xp.isfinite(weights), weights, 0)))
        sound = xp.isfinite(weights) & (weights >= 0)
        observed = sound & (weights > 0)
        root = (np.sqrt if xp is np else sqrt)(xp.where(observed, weights, 0))
    finite = xp.isfinite(values)
    good = finite | ~observed
    # Masking before the product keeps what is unobserved out of the gradient too.
    b = root * xp.where(observed & finite, values, 0)
    return b if xp is np else nan_unless(good & sound, b), root, sound, good, observed.any()


_weighed_on_device = jit(_weighed, static_argnums=0)


def weigh(
    values: Any, weights: Any, name: str, *visible: np.ndarray | None, needs_data: bool = True
) -> tuple[Any, Any]:
    """Check observations and their weights, and return `√w values` and `√w`.

    Without weights, NaN is a gap. So is what any of the masks does not leave `visible`. Host arrays
    stay on the host, where nothing has to be compiled.
    """
    on_host = isinstance(values, np.ndarray) and isinstance(weights, np.ndarray | None)
    xp: Any = np if on_host else jnp
    for shown in (mask for mask in visible if mask is not None):
        weights = values == values if weights is None else weights
        weights = xp.where(shown, weights, weights.dtype.type(0))
    b, root, sound, good, some = (_weighed if on_host else _weighed_on_device)(xp, values, weights)
    if isinstance(weights, np.ndarray) and not on_host:
        # Under a trace these are known all the same, and bad ones raise.
        _, _, sound, _, some = _weighed(np, np.zeros_like(weights, values.dtype), weights)
    require(sound, weights, f"Each weight in `{name}` must be finite and not negative")
    require(good, values, f"`values` must be finite (as {values.dtype}) wherever it is observed")
    if needs_data and (known := concrete(some)) is not None and not known:
        raise ValueError("Nothing is observed: `values` needs at least one known entry.")
    return b, root


def dense_observations(
    values: Any,
    mask: Any,
    check: Callable[[tuple[int, ...], str], Any] | None = None,
    needs_data: bool = True,
) -> tuple[Array, Array, Dormant | None]:
    """`weigh` and `dormant` for a user's dense `values` and `mask`, after any `check` of shape."""
    (values, shown), (mask, given) = uncovered(values), uncovered(mask)
    data = as_inexact(values, "values")
    if check is not None:
        check(data.shape, "values")
    weights = None if mask is None else as_array(mask, "mask")
    if weights is not None and weights.shape != data.shape:
        raise ValueError(f"`mask` has shape {weights.shape}, but `values` has shape {data.shape}.")
    if weights is not None and weights.dtype != bool:
        weights = as_real(weights, "mask", data.dtype)
    # Arithmetic on arrays that differ in their memory order is several times as slow.
    data, weights = (
        np.asarray(a, order="C") if isinstance(a, np.ndarray) else a for a in (data, weights)
    )
    b, root = weigh(data, weights, "mask", shown, given, needs_data=needs_data)
    return jnp.asarray(b), jnp.asarray(root), dormant(data, weights, root, shown, given)
