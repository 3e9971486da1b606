"""The search for plans: many short runs of the splitting, at the thresholds with most to gain."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from fastdvh._bracket.repair import pinned_plan, scaled_plan
from fastdvh._bracket.simd import LANES
from fastdvh._bracket.sizes import LARGEST_INVERSE
from fastdvh._bracket.splitting import Splitting
from fastdvh._bracket.starts import Starts
from fastdvh._core.arrays import Floats
from fastdvh._core.judge import dvh_of
from fastdvh._core.limits import TOLERANCE, Limit
from fastdvh._core.problem import Problem, Target
from fastdvh._moments.two_point import upper_bound

_STEPS_PER_ROUND = 10
_ROUNDS = (12, 100)  # The least and most in a typical run.
_GENERATIONS = 10  # Runs are shortened so that each lane has time for this many.
_MARGINS = ((0.001, 0.0001), (0.004, 0.0003), (0.02, 0.0004))  # above τ, at a run's two ends
_MARGIN_GRID = np.geomspace(5e-5, 0.03, 40)
_NEARLY = 0.997  # A threshold that leaves no margin is scored at this share, and then pinned.
_CLIFF = 0.02  # The geometry-free bound falls by this just above such a threshold.
_HEADROOM = 12
_ENTRIES_PER_SECOND = 3e8  # A slow core's pace through one product, for planning only.


@dataclass
class _Run:
    index: int  # of its threshold
    rounds: int
    margins: tuple[float, float]
    reach: float  # the largest volume that it tries for
    age: int = 0
    volume: float = -1.0
    plan: Floats | None = None
    reported: bool = True


class Search:
    """A seeded search that can be paused. Every plan that it returns obeys the true limits."""

    def __init__(self, problem: Problem, taus: Floats, seed: list[int], seconds: float) -> None:
        """`seconds` is all the time that there will be."""
        self._problem, self._taus, self._seconds = problem, taus, seconds
        # The lanes' steps and margins suit doses near the cap, so one far above them is lowered.
        self._unit = min(_HEADROOM * max(float(taus.max()), problem.limits.mean, TOLERANCE), 1.0)
        problem, taus = _in_unit(problem, self._unit), taus / self._unit
        self._levels = taus
        drop = upper_bound(problem.limits, taus - TOLERANCE) - upper_bound(
            problem.limits, taus + 1e-4
        )
        self._pinned = (taus > _NEARLY) | ((drop > _CLIFF) & (taus > 0.01))
        self._scored = np.where(self._pinned, _NEARLY * taus, taus)
        self._random = np.random.default_rng(seed)
        self._splitting = Splitting(problem, direct=_worth_inverting(problem, seconds))
        self._starts = Starts(problem, self._scored, self._random)
        self._runs: list[_Run | None] = [None] * LANES
        self._attained = np.full(taus.size, -1.0)
        self._rounds_done, self._seconds_used = 0, 0.0
        self._half_voxel = float(problem.shares.min()) / 2
        self._room = cache(
            lambda index: upper_bound(problem.limits, np.minimum(taus[index] + _MARGIN_GRID, 1.0))
        )

    def adopt(self, attained: Floats, plans: Mapping[int, Floats]) -> None:
        """Take in the best plans that anyone has found, by threshold."""
        for index, plan in plans.items():
            if attained[index] > self._attained[index] + 1e-9:
                self._starts.keep(index, plan / self._unit)
        self._attained = np.maximum(self._attained, attained)

    def advance(
        self, proven: Floats, gap: float, expired: Callable[[], bool]
    ) -> list[tuple[Floats, Floats]]:
        """Search until `expired`. Return each plan that improves on some τ, with its DVH."""
        found: list[tuple[Floats, Floats]] = []
        while (proven - self._attained > gap + 1e-9).any():
            began = time.monotonic()
            runs = [self._steer(lane, proven, gap, found) for lane in range(LANES)]
            self._splitting.advance(_STEPS_PER_ROUND, expired)
            volumes = self._splitting.score(self._scored[[run.index for run in runs]])
            for lane, run in enumerate(runs):
                if volumes[lane] > run.volume:
                    run.volume, run.plan = volumes[lane], self._splitting.plan(lane)
                    run.reported = False
            self._rounds_done += 1
            self._seconds_used += (time.monotonic() - began) * (self._rounds_done > 1)
            if expired():
                break
        for run in sorted(filter(None, self._runs), key=lambda run: -run.volume):
            self._report(run, found)
        return found

    def _steer(
        self, lane: int, proven: Floats, gap: float, found: list[tuple[Floats, Floats]]
    ) -> _Run:
        """Set a lane's goal for one round. It falls from all that might fit to the run's best."""
        run = self._runs[lane]
        if run is not None and (
            run.age >= run.rounds
            or max(run.volume, self._attained[run.index]) >= proven[run.index] - gap - 1e-9
        ):
            self._report(run, found)
            if run.plan is not None:
                self._starts.keep(run.index, run.plan)
            run = None
        if run is None:
            run = self._runs[lane] = self._begin(lane, proven, gap)
        progress = run.age / run.rounds
        margin = run.margins[0] ** (1 - progress) * run.margins[1] ** progress
        aim, room = self._levels[run.index] - TOLERANCE, 1.0
        if not self._pinned[run.index]:
            aim, room = aim + margin, self._room(run.index)[_MARGIN_GRID.searchsorted(margin)]
        best = max(run.volume, 0.0)
        goal = best + (1 - progress) * (min(room, run.reach, proven[run.index]) - best)
        splitting = self._splitting
        splitting.goals[lane] = min(max(goal, best + self._half_voxel), proven[run.index] - 1e-6)
        splitting.aims[lane], splitting.margins[lane] = aim, margin
        run.age += 1
        return run

    def _begin(self, lane: int, proven: Floats, gap: float) -> _Run:
        random, best = self._random, np.maximum(self._attained, 0.0)
        gaps = np.where(proven - self._attained > gap + 1e-9, proven - best + 1e-6, 0.0) + 1e-12
        busy = np.bincount([run.index for run in self._runs if run], minlength=gaps.size)
        chances = gaps / (1 + busy)
        index = int(random.choice(gaps.size, p=chances / chances.sum()))
        reach = best[index] + random.choice([0.3, 1.0, 1.0]) * gaps[index]
        if gaps[index] > best[index]:
            reach = proven[index]
        self._splitting.restart(lane, *self._starts.draw(index, (best[index] + reach) / 2))
        affordable = self._seconds * self._rounds_done / max(self._seconds_used, 1e-9)
        # Early runs are short, so that every threshold soon has a fair plan.
        typical = np.clip(min(affordable / _GENERATIONS, self._rounds_done), *_ROUNDS)
        rounds = int(typical * random.uniform(0.5, 1.5))
        return _Run(index, rounds, _MARGINS[random.integers(len(_MARGINS))], reach)

    def _report(self, run: _Run, found: list[tuple[Floats, Floats]]) -> None:
        if run.reported or run.plan is None or run.volume <= self._attained[run.index] + 1e-9:
            return
        run.reported, problem = True, self._problem
        plans = [scaled_plan(problem, run.plan)]
        if self._pinned[run.index]:
            tau, best = self._taus[run.index], max(self._attained[run.index], 0.0)
            plans.append(pinned_plan(problem, run.plan * self._unit, tau, best))
        for plan in plans:
            if plan is not None:
                volumes = dvh_of(problem.dose(plan), problem.shares, self._taus)
                if (volumes > self._attained + 1e-9).any():
                    self._attained = np.maximum(self._attained, volumes)
                    found.append((plan, volumes))


def _in_unit(problem: Problem, unit: float) -> Problem:
    """The problem with its cap lowered to `unit`, on the scale where that is 1."""
    limits, target = problem.limits, problem.target

    def tails(given: tuple[Limit, ...]) -> tuple[Limit, ...]:
        return tuple(Limit(min(at / unit, 1.0), budget / unit) for at, budget in given)

    limits = replace(
        limits,
        mean=limits.mean / unit,
        moments=tuple(Limit(a, min(b ** (1 / a) / unit, 1.0) ** a) for a, b in limits.moments),
        shifts=tails(limits.shifts),
        mean_tails=tails(limits.mean_tails),
        cvars=tuple(Limit(level, min(budget / unit, 1.0)) for level, budget in limits.cvars),
    )
    if target is not None:
        target = Target(target.rows, target.low / unit, target.high / unit)
    return replace(problem, limits=limits, target=target)


def _worth_inverting(problem: Problem, seconds: float) -> bool:
    """Whether the normal equations fit in memory, and take under a quarter of the time."""
    side = min(problem.rows, problem.columns.size)
    work = 2 * side / LANES * problem.entries + side**3 / 30
    return side <= LARGEST_INVERSE and work / _ENTRIES_PER_SECOND < max(seconds / 4, 2.0)
