"""Solutions, states and problems of every kind, and what to ask them."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsvt
from jaxsvt import AtLeast, Ball, Box, Convex, Equal, SpectralBall


def _pattern(m, n, period):
    """Closed forms, since NumPy does not promise to keep its random streams."""
    i, j = np.indices((m, n))
    truth = np.cos(1.0 + 2 * i) * (2 + np.sin(3.0 * j)) + np.sin(0.7 * i) * np.cos(1.3 * j)
    return truth, (i * i + 3 * j + i * j) % period > 0, np.sin(7.0 * i * j + i + 2.0 * j * j)


TRUTH, SEEN, NOISE = _pattern(12, 9, 7)
WEIGHTS = 1 + NOISE**2
WAVES = TRUTH * np.exp(1j * np.add.outer(np.arange(12), 2 * np.arange(9)))


def _entries(values, seen=SEEN, weights=None):
    weights = None if weights is None else weights[seen]
    return jaxsvt.entries(*np.nonzero(seen), values[seen], values.shape, weights)


def large(noise):
    """Beyond 64 a side, a subspace is kept from step to step, and the rank is given room."""
    truth, seen, wiggle = _pattern(70, 66, 3)
    return np.float32(truth + noise * wiggle), seen


PROBLEMS = dict(
    masked=lambda: jaxsvt.masked(TRUTH, SEEN),
    weighted=lambda: jaxsvt.masked(TRUTH + 0.1 * NOISE, SEEN * WEIGHTS),
    binary=lambda: jaxsvt.masked(1.0 * (TRUTH > 0), SEEN),
    spoiled=lambda: jaxsvt.masked(TRUTH + 9 * (NOISE > 0.995), SEEN),
    complex=lambda: jaxsvt.masked(WAVES, SEEN),
    entries=lambda: _entries(TRUTH),
    weighted_entries=lambda: _entries(TRUTH, weights=WEIGHTS),
    complex_entries=lambda: _entries(WAVES),
    large_32=lambda: jaxsvt.masked(*large(1.0)),
    large_entries_32=lambda: _entries(*large(0.0)),
    # Of the `linear` problems, only the identity pickles.
    identity=lambda: jaxsvt.linear(lambda x: x, TRUTH, TRUTH.shape),
)
UNSTORED = dict(sums=lambda: jaxsvt.linear(lambda x: x[1:] + x[:-1], TRUTH[1:], TRUTH.shape))


def precision(name):
    """Cases named `..._32` are written and read in JAX's default mode, and the rest in 64 bits."""
    return jax.enable_x64(False) if name.endswith("_32") else contextlib.nullcontext()


def problem(name):
    return (PROBLEMS | UNSTORED)[name]()


class Run(NamedTuple):
    method: str
    problem: str = "masked"
    options: Callable[[], dict[str, Any]] = dict  # Functions and keys are made anew each time.
    pause: int = 6  # The steps after which it is stored.

    def __call__(self, posed=None, **more):
        posed = problem(self.problem) if posed is None else posed
        return getattr(jaxsvt, self.method)(posed, **self.options(), **more)

    def start(self):
        return getattr(jaxsvt, f"{self.method}_init")(problem(self.problem), **self.options())

    def step(self, state):
        return getattr(jaxsvt, f"{self.method}_step")(state, problem(self.problem))


def given(**options):
    return functools.partial(dict, **options)


def _key():
    return dict(key=jax.random.key(0))


BOUNDS = AtLeast(), Box(0.4 * WEIGHTS), Ball(2.0), SpectralBall(1.5)
RUNS = dict(
    solve=Run("solve", "masked", given(mu=0.5), 2),
    solve_offsets=Run("solve", "weighted", given(mu=0.5, offsets=True, offset_penalty=0.1), 2),
    solve_loss=Run("solve", "binary", given(mu=0.3, loss=optax.sigmoid_binary_cross_entropy), 2),
    solve_complex=Run("solve", "complex_entries", given(mu=0.5, offsets="columns"), 2),
    solve_linear=Run("solve", "sums", given(mu=0.5, offsets="rows", offset_penalty=0.1), 2),
    solve_high_rank_32=Run("solve", "large_32", given(mu=5.0), 8),
    fpc=Run("fpc", "masked", given(mu=0.5)),
    fpc_paper=Run("fpc", "weighted_entries", given(mu=0.5, delta=0.5, debias=True)),
    fpca=Run("fpca", "masked", _key),
    bregman=Run("bregman"),
    svt=Run("svt"),
    svt_paper=Run("svt", "masked", given(tau=50.0, delta=1.0)),
    svt_recovering_32=Run("svt", "large_entries_32"),
    svt_bounds=Run("svt", "masked", given(tau=20.0, constraint=BOUNDS)),
    svt_complex_box=Run("svt", "complex", given(tau=20.0, constraint=Box(0.2))),
    svt_convex=Run(
        "svt", "masked", given(tau=5.0, constraint=(Ball(3.0), Convex(lambda x: x - 2)))
    ),
    asvt=Run("asvt"),
    asvt_schedule=Run("asvt", "masked", given(schedule=optax.exponential_decay(8.0, 1, 0.9))),
    alm=Run("alm"),
    alm_newton=Run("alm", "masked", given(method="newton")),
    rpca=Run("rpca", "spoiled"),
    # A function with no operation in it is pickled whole, as a jaxpr.
    asvt_constant=Run("asvt", "masked", given(schedule=lambda step: 2.0), 2),
)
# States from `*_init` and two steps.
STEPPED = {
    name: RUNS[name] for name in "fpc fpca bregman svt svt_paper asvt alm alm_newton rpca".split()
} | dict(cone=Run("cone", "masked", given(constraint=BOUNDS, tau=20.0)))
# What the manual lists of each method's state, beside `x`, `residual` and `error`.
PARAMETERS = dict(
    solve="",
    svt="tau delta y",
    cone="tau delta y",
    fpc="mu mu_final delta",
    fpca="mu mu_final delta",
    bregman="mu mu_final delta",
    asvt="tau delta",
    alm="mu delta y",
    rpca="lam mu outliers y",
)


def dense(x):
    """The matrix of a `LowRank`, or of a batch of them, with nothing compiled."""
    if not isinstance(x, jaxsvt.LowRank):
        return np.asarray(x.dense())
    u, s, v = map(np.asarray, (x.u, x.s, x.v))
    return u * s[..., None, :] @ v.conj().swapaxes(-1, -2)


def of_state(state, method, prefix="state"):
    found = {f"{prefix}.x": dense(state.x)}
    for name in "residual", "error", *PARAMETERS[method].split():
        leaves = jax.tree.leaves(getattr(state, name))
        found[f"{prefix}.{name}"] = np.concatenate([np.ravel(np.asarray(a)) for a in leaves])
    return found


def of_solution(solution, method):
    found = {name: getattr(solution, name) for name in ("steps", "residual", "status", "converged")}
    found |= dict(x=dense(solution.x), rank=solution.x.rank)
    found |= dict(zip(("mean", "row_offsets", "column_offsets"), solution.offsets, strict=True))
    found |= {} if solution.outliers is None else dict(outliers=solution.outliers)
    return found | of_state(solution.state, method)


def of_problem(stored):
    @jax.jit
    def products(problem, x):
        # How `b` is laid out is private, so measurements are taken back to a matrix.
        return problem.adjoint(problem.b).dense(), problem.adjoint(problem.apply(x)).dense()

    u, v = (np.cos(np.arange(n))[:, None].astype(stored.dtype) for n in stored.shape)
    data, normal = products(stored, jaxsvt.LowRank(u, np.ones(1, u.real.dtype), v))
    return dict(shape=stored.shape, dtype=str(stored.dtype), data=data, normal=normal)


def proximal():
    return optax.chain(optax.sgd(0.1), jaxsvt.nuclear_prox(5.0, optax.linear_schedule(0.1, 0, 4)))


def others():
    """The remaining public objects, each with the function that gives its answers."""

    def batch():
        def one(mu):
            return jaxsvt.fpc(problem("masked"), mu, max_rank=4)

        return jax.vmap(one)(jnp.array([0.5, 2.0, -1.0]))

    def optimiser():
        return proximal().update(NOISE, proximal().init(TRUTH), TRUTH)[1]

    def adjoints():
        return [(p := problem(name)).adjoint(p.b) for name in ("masked", "entries")]

    def constraints(found):
        names = [type(part).__name__ for part in found]
        return dict(names=names, box=found[2].tolerance, radii=[found[3].radius, found[4].radius])

    def certificate(found):
        return {name: getattr(found, name) for name in ("primal", "dual", "gap", "violation")}

    return dict(
        batch=(batch, lambda found: of_solution(found, "fpc")),
        low_rank=(lambda: RUNS["solve"]().x, lambda x: dict(x=x.dense(), at=x.at(3, 4))),
        offsets=(lambda: RUNS["solve_offsets"]().offsets, lambda o: dict(all=np.hstack(o))),
        adjoints=(adjoints, lambda found: dict(dense=[a.dense() for a in found])),
        statuses=(lambda: list(jaxsvt.Status), lambda codes: dict(names=[c.name for c in codes])),
        constraints=(lambda: (Equal(), *BOUNDS, Convex(np.negative)), constraints),
        certificate=(
            lambda: jaxsvt.duality_gap(RUNS["fpc"](max_steps=6), problem("masked")),
            certificate,
        ),
        optimiser=(optimiser, lambda state: dict(update=proximal().update(NOISE, state, TRUTH)[0])),
        functions=(
            lambda: [f for name in jaxsvt.__all__ if callable(f := getattr(jaxsvt, name))],
            lambda found: dict(public=[f is getattr(jaxsvt, f.__name__) for f in found]),
        ),
    )
