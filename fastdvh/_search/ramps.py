"""Proofs for whole protocols, from the engine's own multipliers.

A lane maximises a ramp that rises from 0, at a voxel's most lenient dose, to 1 at the threshold.
That is the concave hull of "the voxel is bad", so its multipliers give the best Lagrangian bound.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.goals import Goals
from fastdvh._core.problem import Problem
from fastdvh._core.sizes import LANES
from fastdvh._engine.engine import Engine, Objective
from fastdvh._engine.space import Space
from fastdvh._proofs.certificate import Certificate, Region

_ROUNDS_PER_PROOF = 3
# The reward for one typical voxel. The lanes of one goal take these in turn.
_REWARDS = (0.23, 0.1, 0.5, 0.04)


class Ramps:
    """Lanes that tighten the bounds of some goals, and can be paused."""

    def __init__(self, space: Space, problem: Problem, goals: Goals) -> None:
        self._problem, self._goals, self._engine = problem, goals, Engine(space, problem)
        self._studying = cache(problem.widened().studying)
        self._lanes: dict[int, tuple[int, float]] = {}  # its goal, and its scale

    def advance(
        self, enough: dict[int, float], start: Floats | None, expired: Callable[[], bool]
    ) -> dict[int, tuple[float, Certificate]]:
        """The best bounds on these goals, at most LANES, by when each is `enough` or `expired`."""
        self._assign(list(enough), start)
        regions = {goal: self._region(goal) for goal in enough}
        for lane, (goal, scale) in self._lanes.items():
            study, region = self._goals.study(goal), regions[goal]
            self._engine.pose(lane, Objective(*study, region.ramp, scale, region.tau))
        best: dict[int, tuple[float, Certificate]] = {}
        while True:
            self._engine.advance(expired, _ROUNDS_PER_PROOF)
            for lane, (goal, _) in self._lanes.items():
                leaf = self._engine.multipliers(lane)
                if (bound := regions[goal].bound(leaf)) < best.get(goal, [np.inf])[0]:
                    best[goal] = bound, Certificate((leaf,))
            if expired() or any(best[goal][0] <= enough[goal] for goal in best):
                return best

    def _assign(self, wanted: Sequence[int], start: Floats | None) -> None:
        """Keep the lanes whose goals are still wanted, and give the free ones to those with few."""
        self._lanes = {lane: use for lane, use in self._lanes.items() if use[0] in wanted}
        for lane in range(LANES):
            held = [[at for at, use in self._lanes.items() if use[0] == goal] for goal in wanted]
            goal, own = min(zip(wanted, held, strict=True), key=lambda pair: len(pair[1]))
            fullest = max(held, key=len)
            if not own and len(fullest) > 1 and lane == fullest[-1]:
                del self._lanes[lane]
            if lane not in self._lanes and len(own) < len(_REWARDS):
                self._begin(lane, goal, _REWARDS[len(own)], start)

    def _begin(self, lane: int, goal: int, reward: float, start: Floats | None) -> None:
        nothing = np.zeros(self._problem.columns.size)
        self._engine.restart(lane, nothing if start is None else start)
        self._engine.ignore_spg(lane, ignores=reward in _REWARDS[::2])
        self._lanes[lane] = goal, reward * self._studying(*self._goals.study(goal)).shares.size

    def _region(self, goal: int) -> Region:
        return Region.whole(self._studying(*self._goals.study(goal)), float(self._goals.taus[goal]))
