"""How an answer gets its derivatives, apart from the method that found it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array, lax

from jaxsvt._base.lowrank import LowRank
from jaxsvt._base.tangents import differentiate_as
from jaxsvt._problems import Problem
from jaxsvt._solvers.engine.narrowing import narrowly
from jaxsvt._solvers.engine.offsets import Offsets


class Answer(NamedTuple):
    """What an implicit derivative reaches. The rest of a state counts as constant."""

    x: LowRank
    offsets: Offsets | None = None


# (constant answer, constant state, problem, options, tol) -> the answer, with its derivatives
Derivative = Callable[[Answer, Any, Problem, Any, Array], Answer]


def attach(derivative: Derivative, limits: tuple[int, ...], answer: Answer, *inputs: Any) -> Answer:
    """Give an answer its `derivative`. It runs at the least of the `limits` that holds it."""

    def smooth(answer: Answer, state: Any, problem: Problem, options: Any, tol: Array) -> Answer:
        answer, state, tol = lax.stop_gradient((answer, state, tol))

        def derive(narrow: Answer) -> Answer:
            return derivative(narrow, state, problem, options, tol)

        return narrowly(derive, answer, answer.x.rank, limits)

    return differentiate_as(smooth)(lambda answer, *_: answer)(answer, *inputs)
