"""What these learners share."""

import dataclasses

from jaxsvt._fit.learners.base import Learner


@dataclasses.dataclass(frozen=True, eq=False)
class Placed(Learner):
    """It knows something of each line, which a pilot's block would lose. So it has no pilot."""

    @property
    def portable(self) -> bool:
        return False
