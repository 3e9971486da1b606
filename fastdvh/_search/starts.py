"""Where a run of the search begins: a new shape, or a plan from the pool."""

from functools import cache
from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Bools, Floats
from fastdvh._core.block import Block, farthest
from fastdvh._core.forms import OVER, tail_start
from fastdvh._core.goals import Goals
from fastdvh._core.problem import Problem
from fastdvh._engine.space import Space
from fastdvh._search.coordinates import voxel_coordinates

_POOL_SIZE = 6
_SAME_SHAPE = 0.25  # Bad sets that differ by less than this share compete for one place.
_NEW_SHAPE_CHANCE = 0.4
_COLD_START = 0.2


class _Entry(NamedTuple):
    volume: float
    plan: Floats
    bad: Bools


class Starts:
    """A few good and unlike plans for each goal, and the starts made from them."""

    def __init__(
        self, space: Space, problem: Problem, goals: Goals, random: np.random.Generator
    ) -> None:
        self._problem, self._goals, self._random = problem, goals, random
        self._coordinates = cache(
            lambda at: voxel_coordinates(problem.blocks[at], space.blocks[at], random)
        )
        self._pools: list[list[_Entry]] = [[] for _ in goals.taus]
        self._neighbours = {
            goal: (members, at)
            for _, _, members in goals.groups
            for at, goal in enumerate(members.tolist())
        }

    def keep(self, goal: int, plan: Floats) -> None:
        """Offer a plan to one goal's pool."""
        (number, side), pool = self._goals.study(goal), self._pools[goal]
        block = self._problem.blocks[number]
        bad = side * (block.dose(plan) - self._goals.taus[goal]) >= 0
        volume = float(block.shares @ bad)
        near = _SAME_SHAPE * min(volume, 1 - volume)
        rivals = [entry for entry in pool if block.shares @ (entry.bad != bad) <= near]
        if all(volume >= rival.volume for rival in rivals):
            pool[:] = [entry for entry in pool if not any(entry is rival for rival in rivals)]
            pool.append(_Entry(volume, plan, bad))
            pool.sort(key=lambda entry: -entry.volume)
            del pool[_POOL_SIZE:]

    def draw(self, goal: int, volume: float, anchor: Floats | None) -> tuple[Floats, Floats]:
        """Weights, and a dose for the goal's block, to start from for about this bad volume."""
        random, (number, side) = self._random, self._goals.study(goal)
        block, tau = self._problem.blocks[number], self._goals.taus[goal]
        members, at = self._neighbours[goal]
        other = members[np.clip(at + random.choice([-2, -1, -1, 1, 1, 2]), 0, members.size - 1)]
        kind = random.choice(["shaken", "shaken", "blended", "neighbour's"])
        source = self._pools[other if kind == "neighbour's" else goal]
        if not source or random.random() < _NEW_SHAPE_CHANCE:
            if anchor is not None:
                return anchor, self._reshaped(block.dose(anchor), goal, volume)
            # Few beamlets cannot draw a shape on many voxels, so there the search finds its own.
            many = block.shares.size > 10 * self._problem.columns.size
            if random.random() < (0.6 if many else 0.1):
                return self._even_plan(block)
            field = self._field(number)
            if random.random() < 0.25:
                field = -np.abs(field)
            bad = highest(block, field, volume)
            dose = np.where(bad == (side > 0), tau, _COLD_START * tau) + 0.01 * side * field
            return np.zeros(self._problem.columns.size), dose
        weights = self._pick(source)
        if kind == "blended":
            weights = (weights + self._pick(source)) / 2
        dose = block.dose(weights)
        if kind == "shaken":
            size = tau if anchor is None else min(tau, 2 * float(dose.std()))
            dose += random.choice([0.1, 0.3]) * size * self._field(number)
        return weights, dose

    def _even_plan(self, block: Block) -> tuple[Floats, Floats]:
        """Random weights at the highest even dose."""
        weights = self._problem.weight_limits * self._random.random(self._problem.columns.size)
        dose = block.dose(weights)
        level = min(float(farthest(block.forms, OVER, np.ones(1), 0.0)[0]), 1.0)
        scale = level / max(float(block.shares @ dose), 1e-300)
        return scale * weights, scale * dose

    def _pick(self, pool: list[_Entry]) -> Floats:
        return pool[int(len(pool) * self._random.random() ** 2)].plan

    def _field(self, number: int) -> Floats:
        """A smooth random value for each voxel, with a spread near 1."""
        random = self._random
        count = random.choice([2, 2, 4, 6, 15])
        chosen = random.permutation(min(count * random.choice([1, 3]), 15))[:count]
        mix = random.standard_normal(count) / np.sqrt(count)
        return np.asarray(mix @ self._coordinates(number)[chosen])

    def _reshaped(self, dose: Floats, goal: int, volume: float) -> Floats:
        """The anchor's dose, tilted by a random field, or with a compact region made bad."""
        (number, side), random = self._goals.study(goal), self._random
        block, tau = self._problem.blocks[number], self._goals.taus[goal]
        if volume > 0.1 or random.random() < 0.3:
            return dose + float(random.choice([0.0, 0.3, 1.0]) * dose.std()) * self._field(number)
        # Voxels that a plan can move together are those that one voxel's beamlets reach most.
        centre = int(random.choice(dose.size, p=block.shares))
        near = block.dose(block.rows[centre : centre + 1].transpose_times(np.ones(1)))
        return np.where(
            highest(block, near, volume), tau + side * 0.05 * near / (near.max() or 1), dose
        )


def highest(block: Block, field: Floats, volume: float) -> Bools:
    """The voxels with the highest values that make up a volume, of those that a beamlet reaches."""
    field = np.where(block.reached, field, field.min() - 1)
    return np.asarray(field >= tail_start(field, block.shares, volume, OVER))
