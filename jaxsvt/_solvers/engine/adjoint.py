"""How an answer gets its derivatives, apart from the method that found it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from jax import Array, lax

from jaxsvt._base.lowrank import LowRank
from jaxsvt._base.tangents import differentiate_as, nan_derivative
from jaxsvt._problems import Problem
from jaxsvt._solvers.engine.narrowing import narrowly
from jaxsvt._solvers.engine.offsets import Offsets

T = TypeVar("T")


class Answer(NamedTuple):
    """What an implicit derivative reaches. The rest of a state counts as constant."""

    x: LowRank
    offsets: Offsets | None = None


# (constant answer, constant state, problem, options, tol) -> the answer, with its derivatives
Rule = Callable[[Answer, Any, Problem, Any, Array], Answer]


def attach(rule: Rule, limits: tuple[int, ...], answer: Answer, *inputs: Any) -> Answer:
    """Give an answer the derivatives of `rule`. `limits` are those of the rooms it may be from."""

    def smooth(answer: Answer, state: Any, problem: Problem, options: Any, tol: Array) -> Answer:
        answer, state, tol = lax.stop_gradient((answer, state, tol))

        def derive(narrow: Answer) -> Answer:
            return rule(narrow, state, problem, options, tol)

        return narrowly(derive, answer, answer.x.rank, limits, state.search.room)

    return differentiate_as(smooth)(lambda answer, *_: answer)(answer, *inputs)


def spoil(tree: T, failed: Array, inputs: Any) -> T:
    """`tree`, but if `failed` the derivative in `inputs` of each of its arrays is NaN."""
    return nan_derivative(tree, failed, inputs)
