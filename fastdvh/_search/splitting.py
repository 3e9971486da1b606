"""Douglas-Rachford splitting between "d = A w" and "within the limits, and as a lane demands".

The iterate x is kept with its offset u from a point that has d = A w. A step projects only offsets,
which are zero in every row that presses on no limit, so the product with Aᵀ skips those rows.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fastdvh._core.arrays import Floats, Singles
from fastdvh._core.clock import count_work
from fastdvh._core.jit import fast_kernel
from fastdvh._core.problem import Problem
from fastdvh._core.threads import even_parts, run_jobs
from fastdvh._proofs.lagrangian import Multipliers
from fastdvh._proofs.sizes import step_seconds
from fastdvh._search.limit_table import (
    BUDGET,
    HIGH,
    HIGH_SIZE,
    KINK,
    LOW,
    LOW_SIZE,
    PIVOT,
    SHAPE,
    SIZE,
    LimitTable,
    limit_table,
)
from fastdvh._search.products import lane_array
from fastdvh._search.projection import (
    ALLOWED,
    CEILINGS,
    DOSES,
    FLOORS,
    KINKS,
    MULTIPLIERS,
    PULLS,
    USED_KINKS,
    USED_MULTIPLIERS,
    demand,
    project,
)
from fastdvh._search.simd import LANES
from fastdvh._search.space import Space

# The columns of a lane's demands and of its pull. A volume of 0 is no demand.
BLOCK, SIDE, AIM, VOLUME = range(4)
_NEGLIGIBLE = 1e-5


class Splitting:
    """LANES independent runs that advance together."""

    def __init__(self, space: Space, problem: Problem, demands: int = 0) -> None:
        """`problem` has the rows of `space`. Each lane can make up to so many `demands`."""
        self.space, self.problem, matrix = space, problem, space.matrix
        self.table = limit_table(problem)
        self.demands = np.zeros((LANES, demands, 4))  # this volume of a block, at `aim` or beyond
        self._pulls, self._forces = np.zeros((LANES, 3)), np.zeros((LANES, 0), dtype=np.float32)
        self._spans = np.tile(self.table.spans[:, :2], (LANES, 1, 1))
        self._state = np.zeros((LANES, USED_KINKS + 1, len(self.table.limits)))
        self._state[:, ALLOWED], self._state[:, KINKS] = self.table.limits[:, [BUDGET, KINK]].T
        self._step_seconds = step_seconds(problem)
        several = len(problem.blocks) > 2
        self._relaxation, self._sweeps = (1.5, 6) if several else (1.0, 2)
        self._shares = space.shares.astype(np.float32)
        self._most = problem.weight_limits.astype(np.float32)
        self._weights, self._weight_offsets, self._weight_image, self._lifts = (
            lane_array(matrix.columns) for _ in range(4)
        )
        self._doses, self._presses = np.zeros((2, LANES, matrix.rows), dtype=np.float32)
        self._dose_offsets, self._dose_image = lane_array(matrix.rows), lane_array(matrix.rows)
        self._solution = space.project.new_solution()
        largest = np.diff(self.table.row_starts).max()
        self._voxels = np.zeros((matrix.threads, DOSES + 1, largest), np.float32)

    def rows(self, block: int) -> slice:
        """Where a block's rows are."""
        return slice(*self.table.row_starts[block : block + 2].tolist())

    def by_block(self, dose: Floats) -> list[Floats]:
        """The dose of all rows, split by block."""
        return np.split(dose, self.table.row_starts[1:-1])

    def restart(
        self, lane: int, weights: Floats, block: int = 0, dose: Floats | None = None
    ) -> None:
        """Start a lane afresh from these weights, and perhaps another dose in one block."""
        real = np.concatenate(self.problem.doses(weights)) if weights.any() else 0.0
        self._weights[:, lane], self._doses[lane] = weights, real
        if dose is not None:
            self._doses[lane, self.rows(block)] = dose
        wide = self.space.project.wide
        self._weight_offsets[:, lane] = weights * wide
        self._dose_offsets[:, lane] = self._doses[lane] - np.float32(not wide) * np.float32(real)
        self._state[lane, MULTIPLIERS], self._state[lane, KINKS] = 0, self.table.limits[:, KINK]

    def keep_inside(self, lane: int, margin: float) -> None:
        """Have a lane keep a margin in the limits."""
        spans, limits = self.table.spans, self.table.limits
        self._spans[lane, :, 0] = spans[:, LOW] + margin * spans[:, LOW_SIZE]
        self._spans[lane, :, 1] = spans[:, HIGH] - margin * spans[:, HIGH_SIZE]
        self._state[lane, ALLOWED] = limits[:, BUDGET] - margin * limits[:, SIZE]

    def pull(
        self,
        lane: int,
        block: int,
        side: int,
        aim: float,
        forces: Floats | float,
        lift: float = 0.0,
    ) -> None:
        """Have a lane maximise Σ weight × force × side × dose, over rows short of `aim`.

        `lift` also rewards every beamlet a little. The multipliers then keep some slack, where a
        bound would charge each small error at the beamlet's whole limit.
        """
        if not self._forces.size:
            self._forces = np.zeros((LANES, self._voxels.shape[2]), dtype=np.float32)
        self._pulls[lane], self._lifts[:, lane] = (block, side, aim), lift
        self._forces[lane, : self.problem.blocks[block].shares.size] = forces
        if aim < 0 and not self.problem.blocks[block].span[0]:
            # The weights keep a dose above 0. A clip there would only hold a strong pull back.
            self._spans[lane, block, 0] = -2 * max(np.max(forces), 1.0)

    def advance(self, steps: int, expired: Callable[[], bool]) -> None:
        """x += relaxation × (P₂(2 P₁(x) − x) − P₁(x)), in every lane."""
        weights = self._weights, self._weight_offsets, self._weight_image, self._lifts
        doses = self._doses, self._presses, self._dose_offsets, self._dose_image
        threads = len(self._voxels)
        presses = [partial(self._press, *part) for part in enumerate(even_parts(LANES, threads))]
        rebase = not self.space.project.wide
        for _ in range(steps):
            run_jobs(presses, threads)
            _reflect(*weights, self._most, *doses[1:])
            self.space.project(self._weight_image, self._dose_image, self._solution)
            _move(*weights, self._most, *doses, self._relaxation, rebase)
            count_work(self._step_seconds)
            if expired():
                break

    def _press(self, thread: int, lanes: slice) -> None:
        own = self._doses[lanes], self._presses[lanes], self._spans[lanes], self._state[lanes]
        wishes = self.demands[lanes], self._pulls[lanes], self._forces[lanes]
        _press(*own, *wishes, self._voxels[thread], self._shares, self.table, self._sweeps)

    def plans(self) -> tuple[Floats, Singles]:
        """Each lane's weights, and all its doses, one lane to a row. They may break the limits."""
        count_work(self._step_seconds + 2e-3)  # With what it takes to judge them.
        np.clip(self._weights + self._lifts, 0, self._most[:, None], out=self._weight_image)
        self.space.matrix.times(self._weight_image, self._dose_image)
        weights = np.minimum(self._weight_image.T, self.problem.weight_limits)  # Not a float32 cap.
        return weights, self._dose_image.T

    def multipliers(self, lane: int, block: int, scale: float) -> Multipliers:
        """A lane's multipliers, for the study of `block` with its objective / `scale`."""
        order = [block, *(other for other in range(len(self.problem.blocks)) if other != block)]
        prices = self._presses[lane] * self.space.row_weights / np.float32(scale)
        limits, cuts = [], []
        for number in order:
            for limit in range(*self.table.limit_starts[number : number + 2]):
                used = self._state[lane, USED_MULTIPLIERS, limit] * self.space.stiffness[number]
                pivoted = self.table.limits[limit, SHAPE] == PIVOT
                limits.append(0.0 if pivoted else used / scale)
                cuts += [used / scale, self._state[lane, USED_KINKS, limit]] * int(pivoted)
        own, *others = (prices[self.rows(number)] for number in order)
        return Multipliers(
            np.zeros(1),
            np.array(limits),
            own / self._shares[self.rows(block)],
            np.concatenate([own[:0], *others]),
            np.array(cuts),
        )


@fast_kernel
def _press(
    doses: Singles,
    presses: Singles,
    spans: Floats,
    state: Floats,
    demands: Floats,
    pulls: Floats,
    forces: Singles,
    voxels: Singles,
    shares: Singles,
    table: LimitTable,
    sweeps: int,
) -> None:
    """presses = x − P₁(x)."""
    knots = np.empty(table.knots.size + demands.shape[1] + 3)
    for lane in range(doses.shape[0]):
        for block in range(spans.shape[1]):
            rows = slice(table.row_starts[block], table.row_starts[block + 1])
            point, press, own = doses[lane, rows], presses[lane, rows], shares[rows]
            limits = slice(table.limit_starts[block], table.limit_starts[block + 1])
            low, high, size = spans[lane, block, 0], spans[lane, block, 1], point.size
            pulled = pulls[lane, BLOCK] == block and pulls[lane, SIDE] != 0
            plain = limits.start == limits.stop and not pulled
            for wish in demands[lane]:
                plain &= wish[BLOCK] != block or wish[VOLUME] <= 0
            if plain:
                least, most = np.float32(low), np.float32(high)
                for voxel in range(size):
                    press[voxel] = point[voxel] - min(max(point[voxel], least), most)
                continue
            voxels[FLOORS, :size], voxels[CEILINGS, :size] = low, high
            side = aim = 0.0
            for wish in demands[lane]:
                if wish[BLOCK] == block and wish[VOLUME] > 0:
                    aim = min(max(wish[AIM], low), high)
                    held = voxels[FLOORS if wish[SIDE] > 0 else CEILINGS, :size]
                    demand(point, own, wish[SIDE], aim, wish[VOLUME], held)
            if pulled:
                side, aim = pulls[lane, SIDE], min(max(pulls[lane, AIM], low), high)
                for voxel in range(size):
                    voxels[PULLS, voxel] = forces[lane, voxel]
            knots[0], knots[1], knots[2], count = low, high, aim, 3
            for at in range(table.knot_starts[block], table.knot_starts[block + 1]):
                knots[count], count = table.knots[at], count + 1
            project(
                point,
                own,
                voxels,
                (side, aim),
                table.limits[limits],
                table.curves[limits],
                knots[:count],
                state[lane, :, limits],
                sweeps,
            )
            dose = voxels[DOSES, :size]
            for voxel in range(size):  # Summing the pieces leaves a rounding error, and no press.
                gap = point[voxel] - dose[voxel]
                press[voxel] = gap if abs(gap) > np.float32(3e-7) else np.float32(0)


@fast_kernel
def _weight_press(weight: np.float32, lift: np.float32, most: np.float32) -> np.float32:
    return weight - min(max(weight + lift, np.float32(0)), most)


@fast_kernel
def _reflect(
    weights: Singles,
    weight_offsets: Singles,
    weight_image: Singles,
    lifts: Singles,
    most: Singles,
    presses: Singles,
    dose_offsets: Singles,
    dose_image: Singles,
) -> None:
    two = np.float32(2)
    for column in range(weights.shape[0]):
        for lane in range(LANES):
            press = _weight_press(weights[column, lane], lifts[column, lane], most[column])
            weight_image[column, lane] = weight_offsets[column, lane] - two * press
    for row in range(dose_image.shape[0]):
        for lane in range(LANES):
            dose_image[row, lane] = dose_offsets[row, lane] - two * presses[lane, row]


@fast_kernel
def _move(
    weights: Singles,
    weight_offsets: Singles,
    weight_image: Singles,
    lifts: Singles,
    most: Singles,
    doses: Singles,
    presses: Singles,
    dose_offsets: Singles,
    dose_image: Singles,
    relaxation: float,
    rebase: bool,
) -> None:
    """With `rebase`, the graph's new point is taken off the offsets."""
    zero, rate, kept = np.float32(0), np.float32(relaxation), np.float32(not rebase)
    for column in range(weights.shape[0]):
        for lane in range(LANES):
            press = _weight_press(weights[column, lane], lifts[column, lane], most[column])
            change = rate * (press - weight_offsets[column, lane])
            along = rate * weight_image[column, lane]
            weights[column, lane] += change + along
            offset = weight_offsets[column, lane] + change + kept * along
            weight_offsets[column, lane] = offset if abs(offset) > np.float32(1e-20) else zero
    for first in range(0, dose_image.shape[0], 256):  # In tiles, since it transposes.
        image, offsets = dose_image[first : first + 256], dose_offsets[first : first + 256]
        for row in range(image.shape[0]):
            for lane in range(LANES):
                press, before = presses[lane, first + row], offsets[row, lane]
                along = rate * image[row, lane]
                offset = before + rate * (press - before)
                offset = zero if (press == zero) & (abs(offset) < _NEGLIGIBLE) else offset
                offsets[row, lane] = offset + kept * along
                image[row, lane] = offset - before + along
        for lane in range(LANES):
            point = doses[lane, first:]
            for row in range(image.shape[0]):
                point[row] += image[row, lane]
