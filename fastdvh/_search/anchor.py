"""A plan with room in every limit, or the proof that there is no plan.

Lower limits forbid scaling a near-plan down. Blending it with an anchor repairs it instead, and the
deeper the anchor, the less is lost.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.forms import OVER, UNDER, tail_start
from fastdvh._core.judge import meets
from fastdvh._core.limits import Limit
from fastdvh._core.problem import Problem
from fastdvh._core.sizes import FEW_LANES, LANES
from fastdvh._engine.engine import Demand, Engine, lanes_for
from fastdvh._engine.limit_table import WIDEST_MARGIN
from fastdvh._engine.scoring import depth
from fastdvh._engine.space import Space
from fastdvh._proofs.lagrangian import Loads, Multipliers, linear_bound

Points: TypeAlias = Sequence[tuple[int, Limit]]  # of the DVH, each with its block's number

_MARGINS = {
    FEW_LANES: (0.0, 0.002, 0.008, 0.025),
    LANES: (0.0, 1e-4, 3e-4, 1e-3, *np.geomspace(0.003, WIDEST_MARGIN, LANES - 4)),
}
_STALLED = 1.1  # The search ends once a few rounds deepen the anchor by less than this factor.
_PATIENCE = 3
_ROUNDS_BETWEEN_PROOFS = 3
_AT_A_BOUND = 0.005
_NEAR_MARGINS = 0.001, 0.012
_STUCK, _STUCK_ROUNDS = 0.75, 5


class AnchorSearch:
    """Each lane looks for a plan with its own margin. The lane with none may find a refutation."""

    def __init__(self, space: Space, problem: Problem, points: Points = (), first: int = 0) -> None:
        """The plan must meet the `points`. A refutation ignores them, and has a block `first`."""
        self.plan: Floats | None = None
        self.refutation: Multipliers | None = None  # its `linear_bound` with no slopes is below 0
        self.rounds, self._depths = 0, [0.0] * _PATIENCE
        self._misses: list[float] = []
        self._problem, self._points, self._first = problem, points, first
        self._widened = problem.widened().studying(first, problem.side)
        self._engine = Engine(space, problem, lanes_for(problem), len(points))
        for lane, margin in enumerate(_MARGINS[self._engine.lanes]):
            self._engine.pose(lane, margin=margin, demands=demands_for(problem, points, margin))

    def start_from(self, plan: Floats) -> None:
        """From a plan that obeys most of the limits, and so has little room in them."""
        for lane, margin in enumerate(np.geomspace(*_NEAR_MARGINS, self._engine.lanes)):
            demands = demands_for(self._problem, self._points, margin)
            self._engine.pose(lane, margin=margin, demands=demands)
            self._engine.restart(lane, plan)

    @property
    def is_stuck(self) -> bool:
        """Whether, at the pace of the last rounds, no lane will come inside the limits."""
        if len(self._misses) <= _STUCK_ROUNDS:
            return False
        return min(self._misses) > _STUCK * min(self._misses[:-_STUCK_ROUNDS])

    @property
    def done(self) -> bool:
        """Whether more time would change little."""
        stalled = self._depths[-1] <= _STALLED * self._depths[-_PATIENCE - 1 :][0]
        return self.refutation is not None or (self.plan is not None and stalled)

    def advance(self, expired: Callable[[], bool]) -> None:
        """Search until `done` or `expired`."""
        while not self.done and not expired():
            self._engine.advance(expired)
            self.rounds += 1
            plans, doses = self._engine.plans()
            depths = [depth_of(self._engine, self._points, dose) for dose in doses]
            lane, best = int(np.argmax(depths)), self._depths[-1]
            if self._improves(plans[lane], depths[lane]):
                self.plan, best = plans[lane], max(depths[lane], 0.0)
            self._depths.append(best)
            self._misses.append(min(_miss(self._engine, self._points, dose) for dose in doses))
            if self.plan is None and not self.rounds % _ROUNDS_BETWEEN_PROOFS:
                self.refutation = self._refutation()

    def loads(self) -> Loads:
        """Which limits carry the `refutation`."""
        engine, loads = self._engine, Loads()
        pairs = zip(*map(engine.by_block, (engine.prices(0), engine.plans()[1][0])), strict=True)
        for number, (prices, dose) in enumerate(pairs):
            for side, edge in zip((UNDER, OVER), self._problem.blocks[number].span, strict=True):
                own, held = np.maximum(side * prices, 0), side * (dose - edge) > -_AT_A_BOUND
                loads[number, side, True] = float(own[held].sum())
                loads[number, side, False] = float(own[~held].sum())
        return loads

    def _improves(self, plan: Floats, depth: float) -> bool:
        """A first plan may have no room at all."""
        if depth <= (-1e-5 if self.plan is None else self._depths[-1]):
            return False
        doses = self._problem.doses(plan) if self._points else []
        return self._problem.admits(plan) and meets_points(self._problem, self._points, doses)

    def _refutation(self) -> Multipliers | None:
        """Where there is no plan, the iterate runs away along a proof of that.

        It is scaled to outweigh any volume.
        """
        value = linear_bound(self._widened, self._engine.multipliers(0, 1.0, self._first), 0.0)
        if not value < -1e-9:
            return None
        leaf = self._engine.multipliers(0, -value / 4, self._first)
        return leaf if linear_bound(self._widened, leaf, 0.0) < -2 else None


def demands_for(problem: Problem, points: Points, margin: float) -> list[Demand]:
    """Enough voxels short of each point, by a margin. A lane with no margin is left convex."""
    demands = []
    for block, limit in points if margin else ():
        assert limit.point is not None
        side, dose, volume, *_ = limit.point
        held, step = 1 - volume + 1e-6, problem.blocks[block].volume_step
        if step > 1e-5:  # Half a voxel short of the count, which rounding then cannot change.
            count = np.floor(volume / step + (-1e-9 if limit.point.strict else 1e-9))
            held = 1 - (count + 0.5) * step
        demands.append(Demand(block, -side, dose - side * margin, held))
    return demands


def meets_points(problem: Problem, points: Points, doses: Sequence[Floats]) -> bool:
    """Whether these doses of the blocks meet every point."""
    return all(meets(limit, doses[at], problem.blocks[at].shares) for at, limit in points)


def _miss(engine: Engine, points: Points, dose: Floats) -> float:
    """How far a lane's dose is from its worst limit or point."""
    doses, misses = engine.by_block(dose), [-depth(dose, engine.space.shares, engine.table)]
    for at, limit in points:
        assert limit.point is not None
        side, level, volume, *_ = limit.point
        start = tail_start(doses[at], engine.problem.blocks[at].shares, volume, side)
        misses.append(side * (start - level))
    return max(misses)


def depth_of(engine: Engine, points: Points, dose: Floats) -> float:
    """The margin that a lane's dose keeps in every limit, if it meets the points."""
    if not meets_points(engine.problem, points, engine.by_block(dose)):
        return -np.inf
    return min(depth(dose, engine.space.shares, engine.table), 1.0)
