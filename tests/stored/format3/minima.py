"""Results of `minimize`, its states and its terms, and what to ask them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsvt
from jaxsvt import maps, penalties, terms
from tests.stored.format2 import solvers
from tests.stored.format2.solvers import NOISE, SEEN, TRUTH, WAVES

PAUSE = 4  # The steps after which a result is stored.


def model(make, **options):
    """A call of `minimize` on terms that are made anew each time."""
    return lambda **more: jaxsvt.minimize(*make(), **options, **more)


def panel():
    rough = terms.smooth(lambda x: 0.1 * jnp.sum(jnp.diff(x) ** 2))
    return terms.fit(TRUTH, SEEN), terms.low_rank(0.5), rough, terms.bounds(-2, 2)


def parts():
    return (
        terms.equal(TRUTH + 9 * (NOISE > 0.995), of=lambda x: x["low"] + x["spikes"]),
        terms.low_rank(1.0, of=lambda x: x["low"]),
        terms.sparse(0.4, of=lambda x: x["spikes"]),
    )


def votes():
    fit = terms.fit(TRUTH > 0, SEEN, loss=optax.sigmoid_binary_cross_entropy)
    return fit, terms.low_rank(0.5), terms.smooth(lambda x: 0.05 * jnp.sum(x**2))


def correlations():
    return terms.fit(np.cov(TRUTH.T) - 1), terms.psd(), terms.equal(1.0, of=jnp.diagonal)


def tones():
    return terms.fit(WAVES[:, 0]), terms.low_rank(0.5, of=maps.hankel(6))


def own_term():
    return terms.fit(TRUTH), terms.low_rank(0.5), terms.prox(lambda y, step: jnp.maximum(y, 0))


def truncated():
    return terms.fit(TRUTH, SEEN), terms.low_rank(1.0, penalty=penalties.truncated(1))


def large():
    """Beyond 64 a side, a subspace is kept from step to step."""
    return terms.fit(*solvers.large(0.0)), terms.low_rank(5.0)


MODELS = dict(
    panel=model(panel),
    panel_32=model(panel),
    parts=model(parts, like=dict(low=TRUTH, spikes=TRUTH)),
    votes=model(votes),
    correlations=model(correlations),
    tones=model(tones),
    own_term=model(own_term),
    truncated=model(truncated),
    large_32=model(large),
)


def flat(tree):
    return np.concatenate([np.ravel(np.asarray(leaf)) for leaf in jax.tree.leaves(tree)])


def of_state(state):
    return {f"state.{name}": flat(getattr(state, name)) for name in ("x", "error", "residual")}


def of_minimum(found):
    names = "x objective steps status converged".split()
    return {name: flat(getattr(found, name)) for name in names} | of_state(found.state)


def others():
    """The remaining public objects, each with the function that gives its answers."""

    def stepped():
        return jaxsvt.minimize_step(jaxsvt.minimize_init(*panel()), *panel())

    def batch():
        def one(mu):
            return jaxsvt.minimize(terms.fit(TRUTH, SEEN), terms.low_rank(mu))

        return jax.vmap(one)(jnp.array([0.5, 2.0, -1.0]))

    def unbound():
        fit, known = terms.fit(np.cov(TRUTH.T)), terms.equal(np.eye(9), np.eye(9, dtype=bool))
        return fit, known, terms.low_rank(0.1), terms.sparse(0.1), terms.bounds(-1, 1), terms.psd()

    def each_penalty():
        weighted = penalties.weighted(np.linspace(1, 0.5, 9))
        return penalties.truncated(1), penalties.rank(1), penalties.log(2.0), weighted

    def classes(found):
        return dict(leaves=flat(found), count=len(found))

    def functions():
        return [getattr(own, name) for own in (terms, penalties, maps) for name in own.__all__]

    def public(found):
        return dict(public=[fn in functions() for fn in found])

    return solvers.others() | dict(
        minimize_state=(stepped, of_state),
        minimize_batch=(batch, of_minimum),
        terms=(unbound, lambda found: dict(x=jaxsvt.minimize(*found).x.round(3))),
        penalties=(each_penalty, classes),
        term_functions=(functions, public),
    )
