"""The LP that a round's cuts give, whose multipliers are a certificate's leaf."""

import numpy as np

from fastdvh import _checker as checker
from fastdvh._engine.plan_lanes import PlanLanes
from fastdvh._proofs.restating import DENIAL
from fastdvh._search.cut_round import FORCE, Round

_FORCES = np.array([1.5, 3.0, 6.0, 12.0])  # of the round's own, in each lane


class Pricing:
    """`lanes` is its splitting, which starts from the round's plan and multipliers."""

    def __init__(self, found: Round, grown: checker.System) -> None:
        """`grown` is the round's system with its cuts."""
        self._round, self._system, frame = found, grown, found.frame
        cuts, count = np.arange(found.system.h.size, grown.h.size), frame.variables.size
        rows = found.slacks.on_points(grown.G[cuts], frame.variables) * frame.scales[:count]
        scales = np.sqrt((rows**2).sum(axis=1)) + 1e-9
        values = (grown.G[cuts] @ frame.everything + grown.h[cuts]) / scales
        rows = (rows / scales[:, None]).astype(np.float32)
        _, _, multipliers, of_lanes = found.lifting.split()
        multipliers[frame.shared] += np.maximum(of_lanes, 0).sum(axis=1)
        start = found.lifting.plan.image[:, 0]
        self._numbers, self._scales = (
            np.r_[frame.numbers, cuts],
            np.r_[frame.scales[count + 1 :], scales],
        )
        self.lanes = PlanLanes(
            frame.plan_space.with_rows(rows),
            np.r_[start, values + rows @ (start - frame.centre)[:count]],
            np.r_[frame.tops, np.full(cuts.size, np.inf)],
            np.outer(found.gains, _FORCES),
            np.outer(np.r_[-multipliers, FORCE * scales], _FORCES),
        )

    def leaves(self) -> list[checker.Node]:
        """One for each lane. The checker does better than the ranges' and ramps' multipliers."""
        system, slacks, found, leaves = self._system, self._round.slacks, self._round, []
        kinds, unit = slacks.kinds(system), slacks.plans.unit
        scaled = self.lanes.mean_multipliers[-self._numbers.size :] / self._scales[:, None]
        for own in (scaled * (found.volumes.mean() * unit / FORCE / _FORCES)).T:
            multipliers = np.bincount(self._numbers, np.maximum(own, 0), system.h.size)
            slopes = multipliers @ system.G
            for number, start in system.starts.items():  # An excess that gains would run far.
                tail = multipliers[system.spans[number]][:-1]
                tail -= np.clip(slopes[start + 1 : start + 1 + tail.size], 0, tail)
            prices = -(multipliers @ system.G)[: slacks.voxels]
            multipliers[: 2 * system.weights.stop] = 0
            multipliers[kinds.ramps] = multipliers[kinds.tops] = 0
            leaves.append(
                checker.Node(
                    "leaf",
                    terms=np.array([DENIAL, unit, 0.0]),
                    voxels=np.flatnonzero(prices),
                    prices=prices[prices != 0],
                    slacks=np.flatnonzero(multipliers),
                    multipliers=multipliers[multipliers != 0],
                )
            )
        return leaves
