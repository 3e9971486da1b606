"""Douglas-Rachford splitting between "d = A w" and "hot enough, within the limits"."""

from collections.abc import Callable

import numpy as np

from fastdvh._bracket.graph import GraphProjection
from fastdvh._bracket.hot_projection import first_kinks, fixed_knots, project_hot
from fastdvh._bracket.limit_table import LimitTable, limit_table
from fastdvh._bracket.products import LaneMatrix, lane_array
from fastdvh._bracket.scaling import largest_scale
from fastdvh._bracket.simd import LANES
from fastdvh._core.arrays import Floats, Singles
from fastdvh._core.jit import fast_kernel
from fastdvh._core.problem import Problem
from fastdvh._core.rows import times

_COLUMN_NORM = 1.5
_RELAXED_CEILING = 0.999


class Splitting:
    """LANES independent searches that advance together. Set each one's goal, aim and margin."""

    def __init__(self, problem: Problem, *, direct: bool) -> None:
        self._problem, target = problem, problem.target
        self._table = limit_table(problem.limits)
        self._voxels = problem.organ.shape[0]
        self._matrix = LaneMatrix(*problem.matrices)
        self._range = (0.0, np.inf) if target is None else (float(target.low), float(target.high))
        self._shares = problem.shares.astype(np.float32)
        row_weights = np.ones(self._matrix.rows, dtype=np.float32)
        typical = problem.shares[problem.reached].mean()
        row_weights[: self._voxels] = np.maximum(problem.shares / typical, 1e-6)
        # With many rows to a beamlet, the doses should weigh more against the weights.
        norm = (
            _COLUMN_NORM * float(np.clip(self._matrix.rows / self._matrix.columns, 1, 256)) ** 0.25
        )
        self._project = GraphProjection(self._matrix, row_weights, norm, direct=direct)

        self.goals = np.zeros(LANES)  # the volume to make hot
        self.aims = np.zeros(LANES)  # the dose that hot voxels are given
        self.margins = np.zeros(LANES)  # the room kept inside limits that scaling cannot repair
        # A plan with a fixed mean cannot be scaled down into its limits, so it must aim inside.
        self._rigid = problem.limits.reading == "relaxed"
        self._grid = fixed_knots(self._table) * (_RELAXED_CEILING if self._rigid else 1.0)
        self._multipliers = np.zeros((LANES, self._table.kinds.size))
        self._kinks = np.tile(first_kinks(self._table), (LANES, 1))
        # The iterate x, and the image P₂(2 P₁(x) − x). Doses also keep their shadow P₁(x).
        self._weights, self._weight_image, self._plans = (
            lane_array(self._matrix.columns) for _ in range(3)
        )
        self._doses, self._shadow = np.zeros((2, LANES, self._matrix.rows), dtype=np.float32)
        self._dose_image = lane_array(self._matrix.rows)
        self._floor = np.empty(self._voxels, dtype=np.float32)

    def restart(self, lane: int, weights: Floats, dose: Floats) -> None:
        """Start a lane afresh from these weights and this organ dose."""
        self._weights[:, lane] = weights
        self._doses[lane, : self._voxels] = dose
        if (target := self._problem.target) is not None:
            treated = times(target.rows, weights)
            self._doses[lane, self._voxels :] = np.clip(treated, target.low, target.high)
        self._multipliers[lane] = 0
        self._kinks[lane] = first_kinks(self._table)

    def advance(self, steps: int, expired: Callable[[], bool]) -> None:
        """x += P₂(2 P₁(x) − x) − P₁(x), in every lane."""
        budgets = np.tile(self._table.budgets, (LANES, 1))
        if self._rigid:
            budgets[:, 1:] *= 1 - self.margins[:, None]
        aims = np.minimum(self.aims, self._grid[-1])
        for _ in range(steps):
            np.abs(self._weights, out=self._weight_image)
            _reflect_doses(
                self._doses,
                self._shares,
                self.goals,
                aims,
                self.margins,
                self._range,
                self._table,
                budgets,
                self._grid,
                self._multipliers,
                self._kinks,
                self._floor,
                self._shadow,
                self._dose_image,
            )
            self._project(self._weight_image, self._dose_image)
            _move(self._weights, self._weight_image, self._doses, self._shadow, self._dose_image)
            if expired():
                break

    def score(self, taus: Floats) -> Floats:
        """Each lane's DVH at its own τ once its plan is scaled to the limits; −1 if none fits."""
        np.maximum(self._weights, 0, out=self._plans)
        self._matrix.times(self._plans, self._dose_image)
        volumes, self._scales = np.empty((2, LANES))
        shares = self._problem.shares
        _score(self._dose_image, shares, self._table, self._range, taus, volumes, self._scales)
        return np.asarray(volumes)

    def plan(self, lane: int) -> Floats:
        """The plan that a lane was last scored on."""
        return np.asarray(self._plans[:, lane].astype(np.float64) * self._scales[lane])


@fast_kernel
def _reflect_doses(
    doses: Singles,
    shares: Singles,
    goals: Floats,
    aims: Floats,
    margins: Floats,
    target_range: tuple[float, float],
    table: LimitTable,
    budgets: Floats,
    grid: Floats,
    multipliers: Floats,
    kinks: Floats,
    floor: Singles,
    shadow: Singles,
    mirror: Singles,
) -> None:
    voxels = shares.size
    for lane in range(LANES):
        point, projected = doses[lane], shadow[lane]
        project_hot(
            point[:voxels],
            shares,
            goals[lane],
            aims[lane],
            table,
            budgets[lane],
            grid,
            multipliers[lane],
            kinks[lane],
            floor,
            projected[:voxels],
        )
        margin = min(margins[lane], (target_range[1] - target_range[0]) / 4)
        low, high = np.float32(target_range[0] + margin), np.float32(target_range[1] - margin)
        for row in range(voxels, point.size):
            projected[row] = min(max(point[row], low), high)
    for row in range(mirror.shape[0]):
        for lane in range(LANES):
            mirror[row, lane] = np.float32(2) * shadow[lane, row] - doses[lane, row]


@fast_kernel
def _move(
    weights: Singles, weight_image: Singles, doses: Singles, shadow: Singles, dose_image: Singles
) -> None:
    for column in range(weights.shape[0]):
        for lane in range(LANES):
            below = min(weights[column, lane], np.float32(0))
            weights[column, lane] = below + weight_image[column, lane]
    for first in range(0, dose_image.shape[0], 256):  # In tiles, since it transposes.
        image = dose_image[first : first + 256]
        for lane in range(LANES):
            point, projected = doses[lane, first:], shadow[lane, first:]
            for row in range(image.shape[0]):
                point[row] += image[row, lane] - projected[row]


@fast_kernel
def _score(
    doses: Singles,
    shares: Floats,
    table: LimitTable,
    target_range: tuple[float, float],
    taus: Floats,
    volumes: Floats,
    scales: Floats,
) -> None:
    dose = np.empty(shares.size)
    for lane in range(LANES):
        mean, coldest, hottest = 0.0, np.inf, 0.0
        for voxel in range(dose.size):
            dose[voxel] = doses[voxel, lane]
            mean += shares[voxel] * dose[voxel]
        for row in range(dose.size, doses.shape[0]):
            coldest, hottest = min(coldest, doses[row, lane]), max(hottest, doses[row, lane])
        scale = min(largest_scale(dose, shares, table, 1e-6), target_range[1] / hottest)
        volumes[lane], scales[lane] = -1.0, 0.0
        if not 0 < scale < 1e30 or scale * coldest < target_range[0]:
            continue
        if not table.dominated and scale * mean < table.mean_low * (1 - 1e-12):
            continue
        cut, volume = taus[lane] / scale, 0.0
        for voxel in range(dose.size):
            volume += shares[voxel] * (dose[voxel] >= cut)
        volumes[lane], scales[lane] = volume, scale
