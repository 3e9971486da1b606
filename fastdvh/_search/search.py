"""The search for plans: many short runs of the splitting, at the goals with most to gain."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.block import farthest
from fastdvh._core.forms import OVER
from fastdvh._core.goals import Goals
from fastdvh._core.limits import TOLERANCE, Limit
from fastdvh._core.problem import Problem
from fastdvh._core.quantities.extremes import Maximum
from fastdvh._core.sizes import LANES
from fastdvh._engine.engine import Demand, Engine, Objective
from fastdvh._engine.scoring import last_share
from fastdvh._engine.space import Space
from fastdvh._proofs.plain_bounds import geometry_free
from fastdvh._search.pinning import pinned_plan
from fastdvh._search.starts import Starts, highest

_ROUNDS = (12, 100)  # The least and most in a typical run.
_GENERATIONS = 10  # Runs are shortened so that each lane has time for this many.
_MARGINS = ((0.001, 0.0001), (0.004, 0.0003), (0.02, 0.0004))  # beyond τ, at a run's two ends
# With an anchor to blend with, a run pays its worst voxels, and so stays near the limits.
_FORCES = (0.025, 0.04, 0.07)  # with which a paid voxel is drawn, in dose
_PAID_MARGINS, _PAID_ROUNDS, _ROUNDS_PER_CHOICE = (0.004, 0.0007), 45, 3
_FINE_MARGINS, _FINE_ROUNDS, _FINE_FORCE, _NEAR_THE_BEST = (0.0007, 0.0001), 30, 0.5, 2.5
_MARGIN_GRID = np.geomspace(5e-5, 0.03, 40)
_NEARLY = 0.997  # A threshold that leaves no margin is scored at this share, and then pinned.
_CLIFF = 0.02  # The geometry-free bound falls by this just above such a threshold.
_HEADROOM = 12


@dataclass
class _Trial:
    goal: int
    rounds: int
    margins: tuple[float, float]
    reach: float  # the largest volume that it tries for
    force: float  # With one, it demands nothing, and pays the worst voxels that fill its reach.
    badness: Floats  # by which it chooses them
    age: int = 0
    volume: float = -1.0
    plan: Floats | None = None
    blended: bool = False  # whether the anchor repairs its plan, or else a scaling
    reported: bool = True


class Search:
    """A seeded search that can be paused. Every plan that it returns obeys the true limits."""

    def __init__(self, space: Space, problem: Problem, goals: Goals, seed: list[int]) -> None:
        self._problem, self._goals = problem, goals
        self._anchor: Floats | None = None
        self._inside = problem.needs_dose  # whether the lanes must aim inside the limits
        self._unit = _unit(problem, goals)
        problem = _in_unit(problem, self._unit)
        self._levels = replace(goals, taus=goals.taus / self._unit)
        taus = self._levels.taus
        later = replace(goals, taus=taus + 1e-4)
        drop = geometry_free(problem, self._levels) - geometry_free(problem, later)
        caps = np.array([problem.blocks[block].span[1] for block in goals.blocks])
        tight = (taus > _NEARLY * caps) | ((drop > _CLIFF) & (taus > 0.01))
        self._pinned = tight & (goals.sides == OVER)
        self._scored = replace(goals, taus=np.where(self._pinned, _NEARLY * taus, taus))
        self._random = np.random.default_rng(seed)
        self._engine = Engine(space, problem, demands=1, relaxation=1.5 if self._inside else 1.0)
        self._starts = Starts(space, problem, self._scored, self._random)
        self._runs: list[_Trial | None] = [None] * LANES
        self._attained, self._rounds_done = np.full(taus.size, -1.0), 0
        self._best_paid = np.zeros(taus.size)
        self._origins = {False: np.zeros(problem.rows)}
        self._room = cache(lambda goal: _room(problem, self._levels, goal))

    def adopt(self, attained: Floats, plans: Mapping[int, Floats], anchor: Floats | None) -> None:
        """Take in the best plans that anyone has found, by goal, and a plan to blend with."""
        for goal, plan in plans.items():
            if attained[goal] > self._attained[goal] + 1e-9:
                self._starts.keep(goal, plan / self._unit)
        self._attained = np.maximum(self._attained, attained)
        if anchor is not None and self._anchor is None:
            self._anchor = anchor / self._unit
            self._origins[True] = np.concatenate(self._problem.doses(self._anchor))

    def advance(
        self, proven: Floats, enough: Floats, expired: Callable[[], bool], seconds: float
    ) -> list[tuple[Floats, Floats]]:
        """Search until `expired`, or until each goal has `enough`.

        Return each plan that improves on some goal, with its volumes. `seconds` is about all the
        time that there will be.
        """
        found: list[tuple[Floats, Floats]] = []
        while (self._attained < enough).any():
            runs = [self._steer(lane, proven, enough, seconds, found) for lane in range(LANES)]
            self._engine.advance(expired)
            for lane, (run, plan, dose) in enumerate(zip(runs, *self._engine.plans(), strict=True)):
                self._score(run, plan, dose)
                if run.force and not run.age % _ROUNDS_PER_CHOICE:
                    self._choose_again(lane, run, dose)
            self._rounds_done += 1
            if expired():
                break
        for run in sorted(filter(None, self._runs), key=lambda run: -run.volume):
            self._report(run, found)
        return found

    def _steer(
        self,
        lane: int,
        proven: Floats,
        enough: Floats,
        seconds: float,
        found: list[tuple[Floats, Floats]],
    ) -> _Trial:
        """Set a lane's demand for one round. It falls from all that might fit to the run's best."""
        run = self._runs[lane]
        if run is not None and run.age >= run.rounds and self._is_promising(run):
            # Its margins still cost a few voxels, which a slow descent to smaller ones wins back.
            run.age, run.rounds, run.margins = 0, _FINE_ROUNDS, _FINE_MARGINS
            run.force *= _FINE_FORCE
        if run is not None and (
            run.age >= run.rounds or max(run.volume, self._attained[run.goal]) >= enough[run.goal]
        ):
            self._report(run, found)
            if run.plan is not None:
                self._starts.keep(run.goal, run.plan)
            run = None
        if run is None:
            run = self._runs[lane] = self._begin(lane, proven, enough, seconds)
        (block, side), progress = self._goals.study(run.goal), run.age / run.rounds
        margin = run.margins[0] ** (1 - progress) * run.margins[1] ** progress
        aim, room = self._levels.taus[run.goal] - TOLERANCE, 1.0
        if not self._pinned[run.goal]:
            aim += side * margin * (1 + bool(run.force))
            room = self._room(run.goal)[_MARGIN_GRID.searchsorted(margin)]
        run.age += 1
        if run.force:
            paid = highest(self._problem.blocks[block], run.badness, run.reach).astype(float)
            scale = run.force * self._engine.space.stiffness[block]
            self._engine.pose(lane, Objective(block, side, paid, scale, aim), margin=margin)
            return run
        best = max(run.volume, 0.0)
        volume = best + (1 - progress) * (min(room, run.reach, proven[run.goal]) - best)
        volume = max(volume, best + self._problem.blocks[block].shares.min() / 2)
        demand = Demand(block, side, aim, min(volume, proven[run.goal] - 1e-6))
        self._engine.pose(lane, margin=margin * self._inside, demands=[demand])
        return run

    def _is_promising(self, run: _Trial) -> bool:
        """Whether a paid run has ended near the best that any did with the same wide margins."""
        if not run.force or run.margins != _PAID_MARGINS:
            return False
        best = self._best_paid[run.goal] = max(self._best_paid[run.goal], run.volume)
        voxel = self._problem.blocks[self._goals.study(run.goal)[0]].shares.mean()
        return bool(run.volume >= best - _NEAR_THE_BEST * voxel)

    def _begin(self, lane: int, proven: Floats, enough: Floats, seconds: float) -> _Trial:
        random, best = self._random, np.maximum(self._attained, 0.0)
        gaps = np.where(self._attained < enough, proven - best + 1e-6, 0.0) + 1e-12
        busy = np.bincount([run.goal for run in self._runs if run], minlength=gaps.size)
        chances = gaps / (1 + busy)
        goal = int(random.choice(gaps.size, p=chances / chances.sum()))
        block, side = self._goals.study(goal)
        # The last few voxels need a demand's narrower margins.
        wide = gaps[goal] > random.integers(1, 25) * self._problem.blocks[block].shares.mean()
        pays = self._anchor is not None and wide and not self._pinned[goal]
        reach = best[goal] + random.choice([0.3, 1.0, 1.0]) * gaps[goal]
        if gaps[goal] > best[goal] and not pays:
            reach = proven[goal]
        anchor = self._anchor if pays else None
        weights, dose = self._starts.draw(goal, (best[goal] + reach) / 2, anchor)
        self._engine.restart(lane, weights, block, None if pays else dose)
        # Early runs are short, so that every goal soon has a fair plan.
        typical = np.clip(
            min(seconds / self._engine.round_work / _GENERATIONS, self._rounds_done), *_ROUNDS
        )
        margins, force = _MARGINS[random.integers(len(_MARGINS))], 0.0
        if pays:
            typical, margins, force = _PAID_ROUNDS, _PAID_MARGINS, random.choice(_FORCES)
        rounds = int(typical * random.uniform(0.5, 1.5))
        return _Trial(goal, rounds, margins, reach, force, side * dose)

    def _choose_again(self, lane: int, run: _Trial, dose: Floats) -> None:
        """Pay for little more than was reached, and first drop the voxels that cost most."""
        (number, side), tau = self._goals.study(run.goal), self._levels.taus[run.goal]
        block, rows = self._problem.blocks[number], self._engine.rows(number)
        beyond, costs = (
            side * (dose[rows] - tau),
            np.maximum(-side * self._engine.prices(lane)[rows], 0),
        )
        reached = block.shares @ (beyond > -0.002) + 3 * block.shares.mean()
        run.reach += (reached - run.reach) / 4
        run.badness = np.minimum(beyond, 0.003) - 0.01 * costs / (costs.max() + 1e-30)

    def _score(self, run: _Trial, plan: Floats, dose: Floats) -> None:
        """Keep a lane's plan if it is the run's best, once scaled or blended into the limits."""
        engine, (block, side) = self._engine, self._goals.study(run.goal)
        rows, shares = engine.rows(block), engine.space.shares
        for blended, origin in self._origins.items():
            most = 1.0 if blended else float(np.min(engine.problem.weight_limits / (plan + 1e-9)))
            most = min(most, 1 / max(1 + engine.problem.spg_excess(plan), 1e-9))
            if (share := last_share(origin, dose, shares, engine.table, most)) < 0:
                continue
            own = origin[rows] + share * (dose[rows] - origin[rows])
            volume = float(shares[rows] @ (side * (own - self._scored.taus[run.goal]) >= 0))
            if volume > run.volume:
                start = self._anchor if blended and self._anchor is not None else 0.0
                run.volume, run.plan = volume, start + share * (plan - start)
                run.blended, run.reported = blended, False

    def _report(self, run: _Trial, found: list[tuple[Floats, Floats]]) -> None:
        if run.reported or run.plan is None or run.volume <= self._attained[run.goal] + 1e-9:
            return
        run.reported, problem, near = True, self._problem, run.plan * self._unit
        if run.blended and self._anchor is not None:
            plans = [problem.farthest(self._anchor * self._unit, near)]
        else:
            plans = [problem.farthest(np.zeros_like(near), near, past=True)]
        if self._pinned[run.goal]:
            tau, best = self._goals.taus[run.goal], max(self._attained[run.goal], 0.0)
            plans.append(
                pinned_plan(problem.studying(*self._goals.study(run.goal)), near, tau, best)
            )
        for plan in plans:
            if plan is not None:
                volumes = self._goals.volumes(problem, plan)
                if (volumes > self._attained + 1e-9).any():
                    self._attained = np.maximum(self._attained, volumes)
                    found.append((plan, volumes))


def _room(problem: Problem, goals: Goals, goal: int) -> Floats:
    """The geometry-free bound at each margin beyond a goal's threshold."""
    block, side = goals.study(goal)
    taus = goals.taus[goal] + side * _MARGIN_GRID
    taus = np.clip(taus, *problem.blocks[block].span) if side == OVER else taus
    return geometry_free(problem.studying(block, side), Goals.of(taus, side))


def _unit(problem: Problem, goals: Goals) -> float:
    """The lanes' steps and margins suit doses near the cap, so one far above them is lowered."""
    organ, *others = problem.blocks
    doses = [limit.dose for block in others for limit in block.limits]
    doses += [limit.dose for limit in organ.limits if not limit.at_most]
    even = farthest(organ.forms, OVER, np.ones(1), 0.0)[0]
    return float(min(_HEADROOM * max(goals.taus.max(), even, TOLERANCE, *doses), 1.0))


def _in_unit(problem: Problem, unit: float) -> Problem:
    """The problem with every dose capped at `unit`, on the scale where that is 1."""
    if unit == 1:
        return problem
    blocks = tuple(
        replace(
            block,
            limits=(*(limit.in_unit(unit) for limit in block.limits), Limit(Maximum(), 1.0)),
            reach=block.reach / unit,
            raised_to=block.raised_to / unit,
        )
        for block in problem.blocks
    )
    return replace(
        problem,
        blocks=blocks,
        weight_limits=problem.weight_limits / unit,
        column_scales=problem.column_scales * unit,
    )
