"""Every solver, on every kind of problem, traces in both modes in each input and in all at once."""

from functools import partial

import jax
import jax.numpy as jnp
import pytest
from optax import huber_loss

import jaxsvt
from jaxsvt import AtLeast, Ball, Box, Convex, SpectralBall
from tests.layers import KINDS, Inputs, inputs, layer


def under(constraint):
    return lambda problem, size, **kw: jaxsvt.svt(
        problem, tau=2.0, constraint=constraint(size), **kw
    )


KEY = jax.random.key(0)
SOLVERS = {
    "solve": jaxsvt.solve,
    "offsets": lambda p, a: jaxsvt.solve(p, 1.0, offsets=True, offset_penalty=a),
    "fpc": lambda p, a: jaxsvt.fpc(p, a, debias=True),
    "svt": lambda p, a: jaxsvt.svt(p, tau=a),
    "bregman": lambda p, a: jaxsvt.bregman(p, mu=a),
    "alm": lambda p, a: jaxsvt.alm(p, mu=a),
    "asvt": lambda p, a: jaxsvt.asvt(
        p, schedule=lambda k: a * 0.9 ** k.astype(jax.numpy.result_type(a))
    ),
    "fpca": lambda p, a: jaxsvt.fpca(p, KEY, mu=a),
    "huber": lambda p, a: jaxsvt.solve(p, 1.0, offsets=True, loss=partial(huber_loss, delta=a)),
    "at least": lambda p, a: jaxsvt.svt(p, tau=a, constraint=AtLeast()),
    "box": under(Box),
    "ball": under(Ball),
    "spectral ball": under(SpectralBall),
    "convex": under(lambda a: (Ball(2.0), Convex(lambda x: jnp.sum(x[0] ** 2) - a))),
    "rpca": lambda p, a: jaxsvt.rpca(p, lam=a),
}


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        pytest.param(name, kind, marks=[pytest.mark.long] * (kind != "masked"))
        for name in SOLVERS
        for kind in KINDS
        if (name, kind) != ("rpca", "linear")
    ],
)
def test_each_input_alone_and_all_together(name, kind):
    p, fn = inputs(), jax.jit(layer(kind, SOLVERS[name]))
    for fields in [*zip(Inputs._fields), Inputs._fields]:
        moving = {field: getattr(p, field) for field in fields}

        def both_modes(moving):
            x, push = jax.linearize(lambda moving: fn(p._replace(**moving))[0], moving)
            return push(moving), jax.linear_transpose(push, moving)(x)[0]

        forward, reverse = jax.eval_shape(both_modes, moving)
        assert forward.shape == p.values.shape
        assert {k: a.shape for k, a in reverse.items()} == {k: a.shape for k, a in moving.items()}
