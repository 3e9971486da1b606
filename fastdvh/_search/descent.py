"""The least, or the greatest, mean dose of the first block: a plan and a proof.

Some lanes press on the limits themselves, and their multipliers give the bound. The rest keep a
margin, so that little is lost when their plans are blended with the anchor.
"""

from collections.abc import Callable
from itertools import product

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.forms import OVER
from fastdvh._core.problem import Problem
from fastdvh._proofs.lagrangian import Multipliers, linear_bound
from fastdvh._proofs.sizes import step_seconds
from fastdvh._search.anchor import Points, demand_points, meets_points
from fastdvh._search.scoring import last_share
from fastdvh._search.space import Space
from fastdvh._search.splitting import Splitting

_STEPS_PER_ROUND = 20
_REWARDS = (0.03, 0.08, 0.2, 1.0)  # for one typical voxel's whole dose
_LIFT = 0.003
_MARGINS = (0.0, 0.0004, 0.0012, 0.004)
_RETREATS = (1.0, 0.99, 0.96, 0.85, 0.6)  # shares of the way, where a blend misses a point
_PATIENCE = 8, 60  # rounds, the more the cheaper they are
_PATIENT_SECONDS = 1.0


class Descent:
    """Maximises the mean of side × slopes × dose. `plan` has `value`, and none passes `bound`."""

    def __init__(
        self,
        space: Space,
        problem: Problem,
        block: int,
        side: int,
        anchor: Floats,
        points: Points = (),
        slopes: Floats | float = 1.0,
    ) -> None:
        """`anchor` obeys the limits and meets the `points`, which the bound leaves out."""
        self._problem, self._block, self._points = problem, block, points
        self._studied = problem.widened().studying(block, side)
        self._slopes = side * slopes
        self._anchor, self._origin = anchor, np.concatenate(problem.doses(anchor))
        self.plan, self.value = anchor, self._value(anchor)
        floors, caps = self._studied.voxel_ranges[0]
        self.bound = float(
            self._studied.shares @ (self._slopes * (caps if side == OVER else floors))
        )
        self.leaf: Multipliers | None = None
        self._gaps = [self.bound - self.value]
        self._splitting = splitting = Splitting(space, problem, len(points))
        self._scales: dict[int, float] = {}  # of the lanes that give bounds
        for lane, (reward, margin) in enumerate(product(_REWARDS, _MARGINS)):
            scale = reward / self._studied.shares.mean()
            splitting.restart(lane, anchor)
            splitting.keep_inside(lane, margin)
            forces, lift = slopes * scale / space.stiffness[block], _LIFT * reward * (not margin)
            splitting.pull(lane, block, side, side * np.inf, forces, lift)
            if margin:
                demand_points(splitting, lane, points, margin)
            else:
                self._scales[lane] = scale

    @property
    def stalled(self) -> bool:
        """Whether the gap has all but stopped narrowing."""
        least = np.clip(
            _PATIENT_SECONDS / (_STEPS_PER_ROUND * step_seconds(self._problem)), *_PATIENCE
        )
        patience = max(int(least), len(self._gaps) // 3)
        return len(self._gaps) > 2 * patience and self._gaps[-1] >= 0.95 * self._gaps[-patience - 1]

    def advance(self, expired: Callable[[], bool]) -> None:
        """One round."""
        splitting = self._splitting
        splitting.advance(_STEPS_PER_ROUND, expired)
        for lane, scale in self._scales.items():
            leaf = splitting.multipliers(lane, self._block, scale)
            if (bound := linear_bound(self._studied, leaf, self._slopes)) < self.bound:
                self.bound, self.leaf = bound, leaf
        plans, doses = splitting.plans()
        values, shares = np.transpose([self._blended(dose.astype(np.float64)) for dose in doses])
        for lane in np.argsort(-values)[:3]:
            if values[lane] > self.value:
                near = self._anchor + shares[lane] * (plans[lane] - self._anchor)
                self._offer(self._problem.farthest(self._anchor, near))
        self._gaps.append(self.bound - self.value)

    def _blended(self, dose: Floats) -> tuple[float, float]:
        """Roughly, the value of a lane's plan once blended, and its share of the blend."""
        splitting, rows = self._splitting, self._splitting.rows(self._block)
        most = last_share(self._origin, dose, splitting.space.shares, splitting.table, 1.0)
        for share in (most * retreat for retreat in _RETREATS if most > 0):
            blend = self._origin + share * (dose - self._origin)
            if meets_points(self._problem, self._points, splitting.by_block(blend)):
                return float(self._studied.shares @ (self._slopes * blend[rows])), share
        return -np.inf, 0.0

    def _offer(self, plan: Floats | None) -> None:
        if plan is None or (value := self._value(plan)) <= self.value:
            return
        if not self._points or meets_points(self._problem, self._points, self._problem.doses(plan)):
            self.plan, self.value = plan, value

    def _value(self, plan: Floats) -> float:
        return float(self._studied.shares @ (self._slopes * self._studied.dose(plan)))
