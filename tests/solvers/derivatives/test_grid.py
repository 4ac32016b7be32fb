"""Every solver, on every kind of problem, differentiates in both modes and in each input."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from optax import huber_loss

import jaxsvt
from jaxsvt import AtLeast, Ball, Box, Convex, SpectralBall
from tests.layers import KINDS, SMALL, Inputs, both_modes, check, inputs, layer, problem
from tests.spectra import gaussian
from tests.sweeps import sweep


def under(constraint):
    return lambda problem, size, **kw: jaxsvt.svt(
        problem, tau=2.0, constraint=constraint(size), **kw
    )


KEY = jax.random.key(0)
SOLVERS = {
    "solve": jaxsvt.solve,
    "offsets": lambda p, a, **kw: jaxsvt.solve(p, 1.0, offsets=True, offset_penalty=a, **kw),
    "fpc": lambda p, a, **kw: jaxsvt.fpc(p, a, debias=True, **kw),
    "svt": lambda p, a, **kw: jaxsvt.svt(p, tau=a, **kw),
    "bregman": lambda p, a, **kw: jaxsvt.bregman(p, mu=a, **kw),
    "alm": lambda p, a, **kw: jaxsvt.alm(p, mu=a, **kw),
    "asvt": lambda p, a, **kw: jaxsvt.asvt(
        p, schedule=lambda k: a * 0.9 ** k.astype(jnp.result_type(a)), **kw
    ),
    "fpca": lambda p, a, **kw: jaxsvt.fpca(p, KEY, mu=a, **kw),
    "huber": lambda p, a, **kw: jaxsvt.solve(
        p, 1.0, offsets=True, loss=partial(huber_loss, delta=a), **kw
    ),
    "at least": lambda p, a, **kw: jaxsvt.svt(p, tau=a, constraint=AtLeast(), **kw),
    "box": under(Box),
    "ball": under(Ball),
    "spectral ball": under(SpectralBall),
    "convex": under(lambda a: (Ball(2.0), Convex(lambda x: jnp.sum(x[0] ** 2) - a))),
    "rpca": lambda p, a, **kw: jaxsvt.rpca(p, lam=a, **kw),
}
GRID = [(name, kind) for name in SOLVERS for kind in KINDS if (name, kind) != ("rpca", "linear")]
CONVEX = [case for case in GRID if case[0] not in ("asvt", "fpca")]


@pytest.mark.parametrize(("name", "kind"), GRID)
@pytest.mark.long
@pytest.mark.sweep_except(
    "solve-linear",
    "offsets-entries",
    "fpc-masked",
    "alm-entries",
    "asvt-masked",
    "huber-masked",
    "ball-entries",
    "rpca-masked",
)
def test_each_input_traces_alone(name, kind):
    """The other inputs then have symbolic zeros for tangents, which a rule must also take."""
    p, fn = inputs(), jax.jit(layer(kind, SOLVERS[name]))
    for field in Inputs._fields:

        def derivatives(moving, field=field):
            x, push = jax.linearize(lambda a: fn(p._replace(**{field: a}))[0], moving)
            return push(moving), jax.linear_transpose(push, moving)(x)[0]

        forward, reverse = jax.eval_shape(derivatives, getattr(p, field))
        assert (forward.shape, reverse.shape) == (p.values.shape, getattr(p, field).shape)


@pytest.mark.parametrize(("name", "kind"), CONVEX)
@pytest.mark.long
@pytest.mark.sweep_except(
    "offsets-entries",
    "fpc-masked",
    "svt-masked",
    "bregman-linear",
    "alm-entries",
    "at least-entries",
    "box-linear",
    "convex-masked",
)
def test_derivatives_match_finite_differences(name, kind):
    fn = layer(kind, SOLVERS[name], tol=1e-12, max_steps=100_000)
    p = inputs(noise=0.5, level=0.4)
    if name == "convex":  # A bound on the first row that is active, and that the ball can meet.
        p = p._replace(level=0.3 * np.nansum(p.values[0] ** 2))
    check(both_modes(fn), p)


@pytest.mark.parametrize(("name", "kind"), sweep([case for case in GRID if case not in CONVEX]))
def test_derivatives_at_a_fixed_rank_match_finite_differences(name, kind):
    """These converge only on data of low rank, so what moves is the data's factors."""

    def fn(p):
        def measure(x):  # That of `problem` misses a column, which would leave the fit open.
            return p.weights * (x + 0.1 * jnp.roll(x, 1, 0))

        truth = jnp.outer(*jnp.split(p.values, SMALL[:1]))
        if kind == "linear":
            data = jaxsvt.linear(measure, measure(truth), SMALL)
        else:
            data = problem(kind, truth, p.weights)
        solver = partial(jaxsvt.fpca, key=KEY) if name == "fpca" else jaxsvt.asvt
        solution = solver(data, delta=p.level, tol=1e-13, max_steps=20_000)
        return solution.x.dense(), solution.status

    check(both_modes(fn), inputs(level=0.2)._replace(values=2 + gaussian(0, sum(SMALL)) / 2))
