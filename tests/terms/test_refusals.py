"""Bad input to `minimize` gets an error that names the term, or a status under a trace."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsvt import Status, maps, minimize, minimize_init, penalties, terms

VALUES = np.arange(12.0).reshape(4, 3)
FIT = terms.fit(VALUES)
REFUSED = {
    "terms.low_rank.*not negative": lambda: terms.low_rank(-1.0),
    "terms.sparse.*position 1": lambda: terms.sparse([1.0, -1.0]),
    "terms.fit.*weight": lambda: terms.fit(VALUES, -VALUES),
    "terms.fit.*finite": lambda: terms.fit([1.0, np.inf]),
    "terms.equal.*shape": lambda: terms.equal(VALUES, np.ones(3)),
    "terms.equal.*something must be observed": lambda: minimize(terms.equal([np.nan])),
    "terms.bounds.*at most `high`": lambda: terms.bounds(1, [2, 0]),
    "terms.bounds.*a number": lambda: terms.bounds(np.nan),
    "terms.psd.*function": lambda: terms.psd(of=VALUES),
    "terms.smooth.*function": lambda: terms.smooth(None),
    "terms.low_rank.*penalties": lambda: terms.low_rank(1.0, penalty="log"),
    "penalties.log.*positive": lambda: penalties.log(0.0),
    "penalties.weighted.*not negative": lambda: penalties.weighted([1.0, -1.0]),
    "penalties.truncated.*integer": lambda: penalties.truncated(1.5),
    "at least one term": minimize,
    "jaxsvt.terms.*ndarray": lambda: minimize(VALUES),
    "shape of the unknown.*terms.low_rank.*`like`": lambda: minimize(terms.low_rank(1.0)),
    r"term 2, `terms.equal`.*\(3, 4\)": lambda: minimize(FIT, terms.equal(VALUES.T)),
    r"term 1, `terms.fit`.*\(2, 2\)": lambda: minimize(FIT, like=np.eye(2)),
    "term 2, `terms.fit`.*`of` returns": lambda: minimize(FIT, terms.fit(VALUES, of=jnp.diff)),
    "term 2, `terms.sparse`.*broadcast": lambda: minimize(FIT, terms.sparse(np.ones(4))),
    "term 2, `terms.psd`.*square": lambda: minimize(FIT, terms.psd()),
    "term 2, `terms.low_rank`.*matrix": lambda: minimize(FIT, terms.low_rank(1.0, of=jnp.ravel)),
    "term 2.*2 weights, for 3": lambda: minimize(
        FIT, terms.low_rank(1.0, penalty=penalties.weighted([1.0, 1.0]))
    ),
    "term 2.*hankel.*5 rows": lambda: minimize(FIT, terms.low_rank(1.0, of=maps.hankel(5))),
    "term 2.*fails on an unknown": lambda: minimize(FIT, terms.sparse(1.0, of=lambda x: x @ x)),
    "term 2, `terms.smooth`.*one real number": lambda: minimize(FIT, terms.smooth(jnp.square)),
    "term 2, `terms.prox`.*returns shape": lambda: minimize(FIT, terms.prox(lambda y, _: y.T)),
    "term 1.*sum or mean": lambda: minimize(terms.fit(VALUES, loss=lambda p, t: jnp.sum(p - t))),
    "term 2.*no order": lambda: minimize(terms.fit(1j * VALUES), terms.bounds(0)),
    "term 1.*one array": lambda: minimize(terms.psd(), like=dict(a=VALUES)),
    "term 1.*complex `like`": lambda: minimize(terms.fit([1j], of=jnp.negative), like=np.ones(1)),
    "`init` has shape": lambda: minimize(FIT, init=VALUES.T),
    "`init` is complex": lambda: minimize(FIT, init=1j * VALUES),
    "`grad` must be": lambda: minimize(FIT, grad="forward"),
    "`tol` must be": lambda: minimize(FIT, tol=-1.0),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_refused(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


@pytest.mark.parametrize(
    "of",
    [jnp.abs, lambda x: x + 1e-9, lambda x: 1e-9 * x**2, lambda x: jnp.clip(x, -50, 50)],
    ids=["abs", "affine", "small square", "saturating"],
)
def test_a_map_that_is_not_linear_is_refused(of):
    with pytest.raises(ValueError, match="term 2, `terms.sparse`.*not linear"):
        minimize(FIT, terms.sparse(1.0, of=of))


@pytest.mark.long
def test_under_a_trace_a_map_that_is_not_linear_is_a_status():
    @jax.jit
    def solve(shift):
        model = FIT, terms.sparse(1.0, of=lambda x: x + shift)
        return minimize(*model).status, minimize_init(*model).x

    assert solve(0.0)[0] == Status.CONVERGED and not solve(0.0)[1].any()
    assert solve(1.0)[0] == Status.BAD_INPUT and np.isnan(solve(1.0)[1]).all()
