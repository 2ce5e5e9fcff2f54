"""Leave rows out of the objective, or replace their values, without compiling the model again."""

from dataclasses import dataclass

import numpy as np

from ispm.numerics.arrays import Flags, Floats


def term_input(term: str, part: str) -> str:
    """The name of an array that belongs to one data set or penalty."""
    return f"terms.{term}.<{part}>"


@dataclass(frozen=True, eq=False)
class RowMask:
    """What to make of each record of a data set, or each year of a penalty. None changes nothing.

    Attributes:
        used: False leaves a row out altogether, as if it were not in the file.
        scored: False gives a record no weight. It is still predicted, and has a residual.
        observed: Values to score in place of the data's, as `Model.observed` lays them out.
    """

    used: Flags | None = None
    scored: Flags | None = None
    observed: Floats | None = None

    def arrays(self, term: str) -> dict[str, Floats]:
        """The model's inputs that this mask replaces, for the term of that name."""
        parts = {"used": self.used, "scored": self.scored, "observed": self.observed}
        return {
            term_input(term, part): np.asarray(x, float)
            for part, x in parts.items()
            if x is not None
        }
