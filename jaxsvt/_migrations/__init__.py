"""All that it takes to open what an earlier release pickled.

A class that moves needs nothing here. One that is renamed or deleted gets an `alias`, and one whose
fields change gets an `upgrade`, in the file for the format that they change from.
"""

from jaxsvt._migrations import fits, fits2, fits3, solvers, solvers3  # noqa: F401
from jaxsvt._migrations.modules import install

__all__ = ["install"]
