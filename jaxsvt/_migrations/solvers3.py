"""Problems, states and results of format 3: the aliases and upgrades that lead to format 4."""

from jaxsvt._base.stored import Fields
from jaxsvt._migrations.tools import upgrade
from jaxsvt._solvers.splitting.optimality import Optimality


@upgrade(3, Optimality)
def _optimality(fields: Fields) -> Fields:
    del fields["resolved"]
    return fields
