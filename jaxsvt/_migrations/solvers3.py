"""Problems, states and results of format 3: the aliases and upgrades that lead to format 4."""

from jaxsvt._base.stored import Fields
from jaxsvt._migrations.tools import upgrade
from jaxsvt._solvers.splitting.optimality import Optimality
from jaxsvt._terms.bounds import BoundsTerm
from jaxsvt._terms.data import FitTerm


@upgrade(3, Optimality)
def _optimality(fields: Fields) -> Fields:
    del fields["resolved"]
    return fields


@upgrade(3, FitTerm)
def _fit(fields: Fields) -> Fields:
    return fields | {"dormant": None}


@upgrade(3, BoundsTerm)
def _bounds(fields: Fields) -> Fields:
    return fields | {"picked": None}
