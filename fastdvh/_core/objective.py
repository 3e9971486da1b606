"""What a plan minimises once its goals are settled: convex quantities, weighted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.forms import UNDER
from fastdvh._core.limits import Limit
from fastdvh._core.protocol import Protocol
from fastdvh._core.quantities.coldest_mean import ColdestMean
from fastdvh._core.quantities.hottest_mean import HottestMean
from fastdvh._core.quantities.mean import Mean
from fastdvh._core.statement import without_voxels

_ENDS = 0.1  # of a target: an even one has the same mean in its hottest and its coldest such share
_NEAR_THE_END = 0.01  # of a structure, which stands in for its one hottest or coldest voxel


class Aim(NamedTuple):
    """One term. The `limit` gives the quantity and, by its direction, whether less is better."""

    structure: int
    limit: Limit
    weight: float = 1.0

    def value(self, dose: Floats, shares: Floats) -> float:
        """Less is better."""
        return self.weight * self.limit.quantity.value(dose, shares) * (2 * self.limit.at_most - 1)

    def slopes(self, dose: Floats, shares: Floats) -> Floats:
        """About the rise of `value` with each voxel's dose, over that voxel's share."""
        stated, side = without_voxels(self.limit, 1.0), self.limit.side
        if stated.kind == "eud":
            value = max(self.limit.quantity.value(dose, shares), 1e-9)
            own = np.minimum(np.maximum(dose / value, 1e-3) ** float(stated.at - 1), 1e3)
        elif stated.kind == "mean":
            own = np.ones(dose.size)
        elif "tail" in stated.kind:
            own = 1.0 * (side * (dose - self.limit.quantity.at) > 0)
        else:
            share = float(stated.at) if stated.most is None else _NEAR_THE_END
            order, own = np.argsort(-side * dose), np.zeros(dose.size)
            own[order] = np.diff(np.minimum(np.cumsum(shares[order]), share), prepend=0) / share
            own /= shares
        return np.asarray(self.weight * side * own)


def aims_of(protocol: Protocol) -> list[Aim]:
    """The protocol's `minimise`, or else even targets and a low mean dose elsewhere."""
    owners = list(enumerate(protocol.structures))
    if asked := [Aim(at, *term) for at, one in owners for term in one.minimise]:
        return asked
    wholes = {at: one.limits + one.criteria for at, one in owners if one.parent is None}
    targets = [at for at, own in wholes.items() if any(x.side == UNDER for x in own)]
    ends = Limit(HottestMean(1 - _ENDS), 1.0), Limit(ColdestMean(_ENDS), 1.0, at_most=False)
    others = [at for at in wholes if at not in targets]
    return [Aim(at, end, 1 / len(targets)) for at in targets for end in ends] + [
        Aim(at, Limit(Mean(), 1.0), 1 / len(others)) for at in others
    ]


def objective_of(protocol: Protocol, aims: Sequence[Aim], weights: Floats) -> float:
    """The weighted sum for one plan."""
    doses, owners = protocol.doses(weights), protocol.structures
    return sum(aim.value(doses[aim.structure], owners[aim.structure].shares) for aim in aims)
