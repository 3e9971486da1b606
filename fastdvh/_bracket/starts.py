"""Where a run of the search begins: a new shape, or a plan from the pool."""

from typing import NamedTuple

import numpy as np

from fastdvh._bracket.shapes import voxel_coordinates
from fastdvh._core.arrays import Bools, Floats
from fastdvh._core.problem import Problem

_POOL_SIZE = 6
_SAME_SHAPE = 0.25  # Hot sets that differ by less than this share compete for one place.
_NEW_SHAPE_CHANCE = 0.4
_COLD_START = 0.2


class _Entry(NamedTuple):
    volume: float
    plan: Floats
    hot: Bools


class Starts:
    """A few good and unlike plans for each threshold, and the starts made from them."""

    def __init__(self, problem: Problem, taus: Floats, random: np.random.Generator) -> None:
        self._problem, self._taus, self._random = problem, taus, random
        self._coordinates = voxel_coordinates(problem, random)
        # Few beamlets cannot draw a shape on many voxels, so there the search finds its own.
        self._even_chance = 0.6 if problem.shares.size > 10 * problem.columns.size else 0.1
        self._pools: list[list[_Entry]] = [[] for _ in taus]

    def keep(self, index: int, plan: Floats) -> None:
        """Offer a plan to one threshold's pool."""
        shares, pool = self._problem.shares, self._pools[index]
        hot = self._problem.dose(plan) >= self._taus[index]
        volume = float(shares @ hot)
        near = _SAME_SHAPE * min(volume, 1 - volume)
        rivals = [entry for entry in pool if shares @ (entry.hot != hot) <= near]
        if all(volume >= rival.volume for rival in rivals):
            pool[:] = [entry for entry in pool if not any(entry is rival for rival in rivals)]
            pool.append(_Entry(volume, plan, hot))
            pool.sort(key=lambda entry: -entry.volume)
            del pool[_POOL_SIZE:]

    def draw(self, index: int, volume: float) -> tuple[Floats, Floats]:
        """Weights and a dose to start from, for about this hot volume."""
        random, tau = self._random, self._taus[index]
        other = int(np.clip(index + random.choice([-2, -1, -1, 1, 1, 2]), 0, self._taus.size - 1))
        kind = random.choice(["shaken", "shaken", "blended", "neighbour's"])
        source = self._pools[other if kind == "neighbour's" else index]
        if not source or random.random() < _NEW_SHAPE_CHANCE:
            if random.random() < self._even_chance:
                return self._even_plan()
            return np.zeros(self._problem.columns.size), self._new_shape(tau, volume)
        weights = self._pick(source)
        if kind == "blended":
            weights = (weights + self._pick(source)) / 2
        dose = self._problem.dose(weights)
        if kind == "shaken":
            dose += random.choice([0.1, 0.3]) * tau * self._field()
        return weights, dose

    def _even_plan(self) -> tuple[Floats, Floats]:
        """Random weights at the mean dose."""
        problem = self._problem
        weights = problem.weight_limits * self._random.random(problem.columns.size)
        dose = problem.dose(weights)
        scale = problem.limits.mean / max(float(problem.shares @ dose), 1e-300)
        return scale * weights, scale * dose

    def _pick(self, pool: list[_Entry]) -> Floats:
        return pool[int(len(pool) * self._random.random() ** 2)].plan

    def _field(self) -> Floats:
        """A smooth random value for each voxel, with a spread near 1."""
        random = self._random
        count = random.choice([2, 2, 4, 6, 15])
        chosen = random.permutation(min(count * random.choice([1, 3]), 15))[:count]
        mix = random.standard_normal(count) / np.sqrt(count)
        return np.asarray(mix @ self._coordinates[chosen])

    def _new_shape(self, tau: float, volume: float) -> Floats:
        """A dose that is hot on one side of a random cut, or between two."""
        field = self._field()
        if self._random.random() < 0.25:
            field = -np.abs(field)
        field[~self._problem.reached] = field.min() - 1
        order = np.argsort(-field)
        last = min(
            int(np.searchsorted(np.cumsum(self._problem.shares[order]), volume)), order.size - 1
        )
        return np.where(field >= field[order[last]], tau, _COLD_START * tau) + 0.01 * field
