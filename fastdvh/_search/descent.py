"""The least, or the greatest, mean dose of a block: a plan and a proof.

Some lanes press on the limits themselves, and their multipliers give the bound. The rest keep a
margin. Once one of those is inside the limits it is a closer anchor, so blends lose less.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.forms import OVER
from fastdvh._core.problem import Problem
from fastdvh._core.sizes import FEW_LANES, LANES
from fastdvh._engine.engine import Engine, Objective, lanes_for
from fastdvh._engine.scoring import last_share
from fastdvh._engine.space import Space
from fastdvh._proofs.lagrangian import Multipliers, linear_bound
from fastdvh._search.anchor import Points, demands_for, depth_of, meets_points

_ROUNDS = 2  # between looks at the lanes
# Each lane's reward for one typical voxel's whole dose, and its margin. A high reward finds the
# multipliers sooner, and a low one the plan.
_LANES = {
    FEW_LANES: ((0.4, 0.0), (0.15, 0.0), (0.12, 0.001), (0.06, 0.004)),
    LANES: tuple(product((0.03, 0.08, 0.2, 1.0), (0.0, 0.0004, 0.0012, 0.004))),
}
_MOST_LIFT, _LIFT_PER_GAP = (
    0.001,
    0.15,
)  # A lift costs the bound a little, so it falls with the gap.
_NARROWER = 0.6  # A lane that has got inside the limits keeps this share of its margin.
_RETREATS = (1.0, 0.99, 0.96, 0.85, 0.6)  # shares of the way, where a blend misses a point
_PATIENCE = 8, 60  # looks, the more the cheaper they are
_PATIENT_SECONDS = 1.0


class _Anchor(NamedTuple):
    plan: Floats
    dose: Floats


class Descent:
    """Maximises the mean of side × slopes × dose. No plan passes `bound`, as `leaf` proves."""

    def __init__(
        self,
        space: Space,
        problem: Problem,
        study: tuple[int, int],
        anchor: Floats,
        points: Points = (),
        slopes: Floats | float = 1.0,
    ) -> None:
        """`anchor` obeys the limits and meets the `points`, which the bound leaves out."""
        (self._block, side), self._problem, self._points = study, problem, points
        self._studied, self._slopes = problem.widened().studying(*study), side * slopes
        floors, caps = self._studied.voxel_ranges[0]
        self.bound = self._value(caps if side == OVER else floors)
        self.leaf: Multipliers | None = None
        self._engine = engine = Engine(space, problem, lanes_for(problem), len(points))
        self._anchors = {-1: _Anchor(anchor, np.concatenate(problem.doses(anchor)))}  # by lane
        self._plan, self._hope = anchor, self._value(problem.blocks[self._block].dose(anchor))
        self._judged, self._gaps = self._hope, [self.gap]
        self._blend: tuple[Floats, Floats] | None = None  # the ends of one not yet judged
        self._margins, self._objectives = [], []
        for lane, (reward, margin) in enumerate(_LANES[engine.lanes]):
            scale, lift = reward / self._studied.shares.mean(), reward * (not margin)
            self._objectives.append(Objective(*study, slopes, scale, lift=lift))
            self._margins.append(margin)
            engine.restart(lane, anchor)

    @property
    def gap(self) -> float:
        """It is an estimate until `best` has judged the last plan, which takes a while."""
        return self.bound - self._hope

    @property
    def stalled(self) -> bool:
        """Whether the gap has all but stopped narrowing."""
        least = np.clip(_PATIENT_SECONDS / (_ROUNDS * self._engine.round_work), *_PATIENCE)
        patience = max(int(least), len(self._gaps) // 3)
        return len(self._gaps) > 2 * patience and self._gaps[-1] >= 0.95 * self._gaps[-patience - 1]

    def best(self) -> Floats:
        """The best plan that obeys the true limits."""
        problem, plan = self._problem, self._blend and self._problem.farthest(*self._blend)
        if plan is not None and (
            not self._points or meets_points(problem, self._points, problem.doses(plan))
        ):
            value = self._value(self._studied.dose(plan))
            if value > self._judged:
                self._plan, self._judged = plan, value
        self._hope, self._blend = self._judged, None
        return self._plan

    def advance(self, expired: Callable[[], bool]) -> None:
        """Take some steps, and look at the lanes."""
        engine, points = self._engine, self._points
        for lane, margin in enumerate(self._margins):
            demands = demands_for(self._problem, points, margin)
            aim = self._objectives[lane]
            aim = aim._replace(lift=aim.lift * min(_MOST_LIFT, _LIFT_PER_GAP * self.gap))
            engine.pose(lane, aim, margin=margin, demands=demands)
        engine.advance(expired, _ROUNDS)
        plans, doses = engine.plans()
        for lane, margin in enumerate(self._margins):
            if not margin:
                leaf = engine.multipliers(lane)
                if (bound := linear_bound(self._studied, leaf, self._slopes)) < self.bound:
                    self.bound, self.leaf = bound, leaf
            elif depth_of(engine, points, doses[lane]) > max(margin / 3, 2e-5):
                self._anchors.pop(lane, None)
                self._anchors[lane] = _Anchor(plans[lane], doses[lane])
                self._margins[lane] *= _NARROWER
        first, *latest = self._anchors.values()
        for anchor, lane in product([first, *latest[-2:]], range(engine.lanes)):
            self._offer(anchor, plans[lane], doses[lane])
        self._gaps.append(self.gap)

    def _offer(self, anchor: _Anchor, plan: Floats, dose: Floats) -> None:
        """Keep the last blend of a lane with an anchor that seems to obey, if it is the best."""
        engine, rows = self._engine, self._engine.rows(self._block)
        if self._value(dose[rows]) <= self._hope:
            return
        most = last_share(anchor.dose, dose, engine.space.shares, engine.table, 1.0)
        for share in (most * retreat for retreat in _RETREATS if most > 0):
            blend = anchor.dose + share * (dose - anchor.dose)
            if meets_points(self._problem, self._points, engine.by_block(blend)):
                if (value := self._value(blend[rows])) > self._hope:
                    self._blend = anchor.plan, anchor.plan + share * (plan - anchor.plan)
                    self._hope = value
                return

    def _value(self, dose: Floats) -> float:
        return float(self._studied.shares @ (self._slopes * dose))
