"""All that it takes to open what an earlier release pickled.

A pickle names each class by its module, and each field by its name. A class that has moved gets a
line in a `MOVED` table, and one whose fields have changed gets an `upgrade`.
"""

from jaxsvt._migrations import fits, solvers
from jaxsvt._migrations.tools import keep_importable

keep_importable(solvers.MOVED | fits.MOVED)
