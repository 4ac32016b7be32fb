"""Wrote `format1.pickle.xz`, when run in a checkout of commit d58d23d. The tests use its calls."""

import lzma
import pickle
import sys

import jax
import numpy as np
import optax

import jaxsvt

RNG = np.random.default_rng(0)
TRUTH = RNG.integers(-5, 6, (12, 1)) * RNG.integers(-5, 6, (1, 9)) + 1.0
SEEN = RNG.random(TRUTH.shape) < 0.8
BOUNDS = jaxsvt.AtLeast(), jaxsvt.Box(0.5), jaxsvt.Ball(2.0), jaxsvt.SpectralBall(1.5)
CALLS = {
    "solve": lambda p, **kw: jaxsvt.solve(p, 0.5, **kw),
    "fpc": lambda p, **kw: jaxsvt.fpc(p, 0.5, **kw),
    "svt": jaxsvt.svt,
    "svt, the paper's": lambda p, **kw: jaxsvt.svt(p, tau=50.0, delta=1.0, **kw),
    "svt, constrained": lambda p, **kw: jaxsvt.svt(p, tau=50.0, constraint=BOUNDS, **kw),
    "bregman": jaxsvt.bregman,
    "alm": lambda p, **kw: jaxsvt.alm(p, method="newton", **kw),
    "asvt": jaxsvt.asvt,
    "fpca": lambda p, **kw: jaxsvt.fpca(p, jax.random.key(0), **kw),
}


def main(path):
    jax.config.update("jax_enable_x64", True)
    dense = jaxsvt.masked(TRUTH, SEEN)
    sparse = jaxsvt.entries(*np.nonzero(SEEN), TRUTH[SEEN], TRUTH.shape)
    runs = {}
    for name, call in CALLS.items():
        part = call(dense, max_steps=2 if name == "solve" else 12)
        rest = call(dense, init=part)
        runs[name] = part, np.asarray(part.x.dense()), np.asarray(rest.x.dense()), int(rest.steps)
    state = jaxsvt.fpc_step(jaxsvt.fpc_init(sparse, 0.5, delta=1.0), sparse)
    stored = dict(
        runs=runs,
        problems=(dense, sparse),
        stepped=(state, np.asarray(jaxsvt.fpc_step(state, sparse).x.dense())),
        others=(jaxsvt.Status.MAX_STEPS, BOUNDS, jaxsvt.duality_gap(runs["fpc"][0], dense)),
        prox=optax.chain(jaxsvt.nuclear_prox(1.0, 0.1)).init(TRUTH),
    )
    with lzma.open(path, "wb") as file:
        pickle.dump(stored, file)


if __name__ == "__main__":
    main(sys.argv[1])
