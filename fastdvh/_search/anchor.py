"""A plan with room in every limit, or the proof that there is no plan.

Lower limits forbid scaling a near-plan down. Blending it with an anchor repairs it instead, and the
deeper the anchor, the less is lost.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.judge import meets
from fastdvh._core.limits import Limit
from fastdvh._core.problem import Problem
from fastdvh._proofs.lagrangian import Multipliers, linear_bound
from fastdvh._search.limit_table import WIDEST_MARGIN
from fastdvh._search.scoring import depth
from fastdvh._search.simd import LANES
from fastdvh._search.space import Space
from fastdvh._search.splitting import Splitting

Points: TypeAlias = Sequence[tuple[int, Limit]]  # of the DVH, each with its block's number

_STEPS_PER_ROUND = 10
_MARGINS = np.r_[0.0, 1e-4, 3e-4, 1e-3, np.geomspace(0.003, WIDEST_MARGIN, LANES - 4)]
_STALLED = 1.1  # The search ends once a few rounds deepen the anchor by less than this factor.
_PATIENCE = 3
_ROUNDS_BETWEEN_PROOFS = 5


class AnchorSearch:
    """Each lane looks for a plan with its own margin. The lane with none may find a refutation."""

    def __init__(self, space: Space, problem: Problem, points: Points = ()) -> None:
        """The plan must also meet the `points`. A refutation does not use them."""
        self._points = points
        self.plan: Floats | None = None
        self.refutation: Multipliers | None = None  # its `linear_bound` with no slopes is below 0
        self.rounds, self._depths = 0, [0.0] * _PATIENCE
        self._problem, self._widened = problem, problem.widened()
        self._splitting = Splitting(space, problem, len(points))
        for lane, margin in enumerate(_MARGINS):
            self._splitting.keep_inside(lane, margin)
            demand_points(self._splitting, lane, points if margin else (), margin)

    @property
    def done(self) -> bool:
        """Whether more time would change little."""
        stalled = self._depths[-1] <= _STALLED * self._depths[-_PATIENCE - 1 :][0]
        return self.refutation is not None or (self.plan is not None and stalled)

    def advance(self, expired: Callable[[], bool]) -> None:
        """Search until `done` or `expired`."""
        splitting = self._splitting
        while not self.done and not expired():
            splitting.advance(_STEPS_PER_ROUND, expired)
            self.rounds += 1
            plans, doses = splitting.plans()
            depths = [self._depth(dose.astype(np.float64)) for dose in doses]
            lane, best = int(np.argmax(depths)), self._depths[-1]
            if self._improves(plans[lane], depths[lane]):
                self.plan, best = plans[lane], max(depths[lane], 0.0)
            self._depths.append(best)
            if self.plan is None and not self.rounds % _ROUNDS_BETWEEN_PROOFS:
                self.refutation = refutation(splitting, 0, self._widened)

    def _depth(self, dose: Floats) -> float:
        splitting = self._splitting
        if not meets_points(self._problem, self._points, splitting.by_block(dose)):
            return -np.inf
        return min(depth(dose, splitting.space.shares, splitting.table), 1.0)

    def _improves(self, plan: Floats, depth: float) -> bool:
        """A first plan may have no room at all."""
        if depth <= (-1e-5 if self.plan is None else self._depths[-1]):
            return False
        doses = self._problem.doses(plan) if self._points else []
        return self._problem.admits(plan) and meets_points(self._problem, self._points, doses)


def demand_points(splitting: Splitting, lane: int, points: Points, margin: float) -> None:
    """Have a lane hold enough voxels short of each point, by a margin."""
    for at, (block, limit) in enumerate(points):
        assert limit.point is not None
        side, dose, volume, *_ = limit.point
        held, step = 1 - volume + 1e-6, splitting.problem.blocks[block].volume_step
        if step > 1e-5:  # Half a voxel short of the count, which rounding then cannot change.
            held = (
                1 - (np.floor(volume / step + (-1e-9 if limit.point.strict else 1e-9)) + 0.5) * step
            )
        splitting.demands[lane, at] = block, -side, dose - side * margin, held


def meets_points(problem: Problem, points: Points, doses: Sequence[Floats]) -> bool:
    """Whether these doses of the blocks meet every point."""
    return all(meets(limit, doses[at], problem.blocks[at].shares) for at, limit in points)


def refutation(splitting: Splitting, lane: int, widened: Problem) -> Multipliers | None:
    """A lane's multipliers if they show that there is no plan, scaled to outweigh any volume.

    Where there is none, the iterate runs away along such a proof.
    """
    value = linear_bound(widened, splitting.multipliers(lane, 0, 1.0), 0.0)
    if not value < -1e-9:
        return None
    leaf = splitting.multipliers(lane, 0, -value / 4)
    return leaf if linear_bound(widened, leaf, 0.0) < -2 else None
