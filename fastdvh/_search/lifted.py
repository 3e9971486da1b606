"""Where the search for one threshold's cuts stands between two rounds."""

from typing import NamedTuple, Self

import numpy as np

from fastdvh._core.arrays import Floats, Ints, Reals, Singles


class Lifted(NamedTuple):
    """Nothing here is scaled, and multipliers are for a force of 1. Losing it loses no proof.

    Slacks go by their names in a `Frame`, since each round has another working set.
    """

    point: Floats
    stretches: Floats  # of each variable's scale, and then of each slack's pad
    plan_names: Ints
    plan_multipliers: Floats
    lanes: Ints  # the place of each one's indicator in a point
    shares: Singles
    variables: Ints
    parts: Singles  # each lane's part of those variables, above their least
    names: Ints
    multipliers: Singles

    @classmethod
    def at(cls, point: Floats) -> Self:
        """The start of a search."""
        no, none = np.zeros(0, np.int64), np.zeros((0, 0), np.float32)
        return cls(point, np.zeros(0), no, np.zeros(0), no, none.ravel(), no, none, no, none)


def by_name(values: Reals, old: Ints, new: Ints) -> Reals:
    """The rows that had the `old` names, under the `new` ones. The rest are 0."""
    found = np.zeros((new.size, *values.shape[1:]), values.dtype)
    _, before, after = np.intersect1d(old, new, assume_unique=True, return_indices=True)
    found[after] = values[before]
    return found
