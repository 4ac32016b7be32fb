"""Two real cases for `minimize`: a tensor with learned weights, and distances between cities.

    python -m benchmarks.models --data DIR

`DIR` holds `real_cases.py`, as for `benchmarks.accuracy`. No choice sees the scored entries.
"""

import argparse
import functools
import importlib
import sys
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.common import once, table
from jaxsvt import Minimum, Status, maps, minimize, penalties, terms

UPDATES = 30
SPARED = 0.1  # The share of each unfolding's singular values that is not shrunk.


def status(found: Minimum) -> str:
    return f"{Status(int(found.status)).name}, {found.steps} steps"


def cube_model(weights: Any, values: Any, known: Any, smooth: bool, **keywords: Any) -> Minimum:
    """`weights` are the logarithms of a `mu` for each unfolding, and of the smoothness."""
    *mus, stiffness = jnp.exp(weights)
    model = [terms.fit(values, known)]
    for axis, mu in enumerate(mus):
        penalty = penalties.truncated(int(np.ceil(SPARED * values.shape[axis])))
        model.append(terms.low_rank(mu, penalty=penalty, of=maps.unfold(axis)))
    if smooth:
        model.append(terms.smooth(lambda x: stiffness / 2 * jnp.sum(jnp.diff(x, 2) ** 2)))
    return minimize(model, tol=1e-4, **keywords)


def learn(values: Any, known: Any, weights: Any, smooth: bool) -> Any:
    """By Adam, on a tenth of the known entries. Each solve starts from the last."""
    check = known & (np.random.default_rng(0).random(known.shape) < 0.1)

    def loss(weights: Any, init: Minimum) -> tuple[Any, Minimum]:
        found = cube_model(weights, values, known & ~check, smooth, init=init)
        return jnp.log(jnp.mean((found.x - values)[check] ** 2)), found

    slope = jax.jit(jax.grad(loss, has_aux=True))
    adam = optax.apply_if_finite(optax.adam(0.3), UPDATES)
    moments, last = adam.init(weights), cube_model(weights, values, known & ~check, smooth)
    for _ in range(UPDATES):
        gradient, last = slope(weights, last)
        change, moments = adam.update(gradient, moments)
        weights += change
    return weights


def parking(cases: Any) -> Iterator[list[Any]]:
    full, hidden = cases.parking_cube("scattered")
    known, scored = ~hidden & ~np.isnan(full), hidden & ~np.isnan(full)
    values = np.where(known, full, 0).astype(np.float32)
    first = jnp.log(jnp.array([100.0, 100.0, 100.0, 0.01]))
    for smooth in False, True:
        learned, seconds = once(functools.partial(learn, values, known, first, smooth))
        for name, weights in ("first", first), (f"learned in {seconds:.0f} s", learned):
            found = cube_model(weights, values, known, smooth)
            error = np.sqrt(np.mean((np.asarray(found.x) - full)[scored] ** 2))
            shown = ", ".join(f"{w:.3g}" for w in np.exp(weights)[: 3 + smooth])
            yield [smooth, name, shown, status(found), f"{error:.2f}"]


def cities(cases: Any) -> Iterator[list[Any]]:
    """The unknown is the centred, symmetric Gram matrix of the places, in thousands of miles."""
    known, held_out = cases.load("cities")
    squares = (known / 1000) ** 2
    model = [
        terms.fit(squares, of=maps.distances()),
        terms.equal(0.0, of=lambda gram: gram.sum(0)),
        terms.equal(0.0, of=lambda gram: gram - gram.T),
    ]
    for name, penalty in ("rank(3)", penalties.rank(3)), ("truncated(3)", penalties.truncated(3)):
        ranks = terms.low_rank(0.01, penalty=penalty)
        found, seconds = once(lambda ranks=ranks: minimize(model, ranks, like=squares, tol=1e-4))
        miles = 1000 * np.sqrt(np.maximum(maps.distances()(found.x), 0))
        yield [name, status(found), seconds, cases.rmse(miles, held_out)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True)
    sys.path.insert(0, parser.parse_args().data)
    cases = importlib.import_module("real_cases")
    header = ["smooth in time", "weights", "values", "status", "RMSE"]
    table("The parking cube, with 40% hidden at random", header, parking(cases))
    header = ["penalty", "status", "first call, s", "RMSE"]
    table("Distances between cities, with 70% hidden", header, cities(cases))


if __name__ == "__main__":
    main()
