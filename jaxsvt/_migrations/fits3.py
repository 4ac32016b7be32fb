"""Completions of format 3: the aliases and upgrades that lead to format 4."""

from jaxsvt._base.stored import Fields
from jaxsvt._fit.tables.table import Table
from jaxsvt._migrations.tools import upgrade


@upgrade(3, Table)
def _table(fields: Fields) -> Fields:
    """Codes for missing values stayed among the entries, and came back as they were given."""
    return fields | {"declared": None, "coded": None}
