"""The steps of the splitting between "d = A w" and "within the limits, and as a lane demands".

The iterate x is kept with its offset u from a point that has d = A w. A step projects only offsets,
which are zero in every row that presses on no limit, so the product with Aᵀ skips those rows.
"""

from typing import TypeAlias

import numpy as np

from fastdvh._core.arrays import Floats, Singles
from fastdvh._core.jit import fast_kernel
from fastdvh._engine.limit_table import PIVOT, LimitTable
from fastdvh._engine.projection import CEILINGS, DOSES, FLOORS, PULLS, demand, project
from fastdvh._engine.simd import Width

ByColumn: TypeAlias = tuple[Singles, Singles, Singles, Singles]
ByRow: TypeAlias = tuple[Singles, Singles, Singles, Singles]
# The columns of a lane's demands and of its pull. A volume of 0 is no demand.
BLOCK, SIDE, AIM, VOLUME = range(4)
FORGETTING = (
    0.1  # Multipliers circle round their limit, so a moving mean proves more than the last.
)
_NEGLIGIBLE = 1e-5
_SWEEPS, _SWEEPS_WITH_PIVOT = 2, 6


@fast_kernel
def press(
    doses: Singles,
    presses: Singles,
    means: Singles,
    spans: Floats,
    state: Floats,
    demands: Floats,
    pulls: Floats,
    forces: Singles,
    ranks: Singles,
    voxels: Singles,
    shares: Singles,
    table: LimitTable,
) -> None:
    """presses = x − P₁(x). Demands choose their voxels by any `ranks`, and else by x."""
    knots = np.empty(table.knots.size + demands.shape[1] + 3)
    for lane in range(doses.shape[0]):
        for block in range(spans.shape[1]):
            rows = slice(table.row_starts[block], table.row_starts[block + 1])
            point, pressed, own = doses[lane, rows], presses[lane, rows], shares[rows]
            limits = slice(table.limit_starts[block], table.limit_starts[block + 1])
            low, high, size = spans[lane, block, 0], spans[lane, block, 1], point.size
            pulled = pulls[lane, BLOCK] == block and pulls[lane, SIDE] != 0
            plain = limits.start == limits.stop and not pulled
            for wish in demands[lane]:
                plain &= wish[BLOCK] != block or wish[VOLUME] <= 0
            if plain:
                least, most = np.float32(low), np.float32(high)
                for voxel in range(size):
                    pressed[voxel] = point[voxel] - min(max(point[voxel], least), most)
                continue
            voxels[FLOORS, :size], voxels[CEILINGS, :size] = low, high
            side = aim = 0.0
            for wish in demands[lane]:
                if wish[BLOCK] == block and wish[VOLUME] > 0:
                    aim = min(max(wish[AIM], low), high)
                    held = voxels[FLOORS if wish[SIDE] > 0 else CEILINGS, :size]
                    ranked = ranks[lane, rows] if ranks.shape[1] else point
                    demand(ranked, own, wish[SIDE], aim, wish[VOLUME], held)
            if pulled:
                side, aim = pulls[lane, SIDE], min(max(pulls[lane, AIM], low), high)
                for voxel in range(size):
                    voxels[PULLS, voxel] = forces[lane, voxel]
            knots[0], knots[1], knots[2], count = low, high, aim, 3
            for at in range(table.knot_starts[block], table.knot_starts[block + 1]):
                knots[count], count = table.knots[at], count + 1
            sweeps = _SWEEPS
            for limit in range(limits.start, limits.stop):
                sweeps = _SWEEPS_WITH_PIVOT if table.limits[limit].kind == PIVOT else sweeps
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
                pressed[voxel] = gap if abs(gap) > np.float32(3e-7) else np.float32(0)
        mean, pressed = means[lane], presses[lane]
        for row in range(mean.size):
            moved = mean[row] + np.float32(FORGETTING) * (pressed[row] - mean[row])
            mean[row] = moved if abs(moved) > np.float32(1e-7) else np.float32(0)


@fast_kernel
def clip(weights: Singles, lifts: Singles, most: Singles, projected: Singles, width: Width) -> None:
    """P₁ of the weights, where only their own limits bind them."""
    for column in range(weights.shape[0]):
        for lane in range(len(width)):
            lifted = weights[column, lane] + lifts[column, lane]
            projected[column, lane] = min(max(lifted, np.float32(0)), most[column])


@fast_kernel
def reflect(by_column: ByColumn, by_row: ByRow, width: Width) -> None:
    _, presses, dose_offsets, dose_image = by_row
    weights, weight_offsets, weight_image, projected = by_column
    two = np.float32(2)
    for column in range(weights.shape[0]):
        for lane in range(len(width)):
            pressed = weights[column, lane] - projected[column, lane]
            weight_image[column, lane] = weight_offsets[column, lane] - two * pressed
    for row in range(dose_image.shape[0]):
        for lane in range(len(width)):
            dose_image[row, lane] = dose_offsets[row, lane] - two * presses[lane, row]


@fast_kernel
def move(by_column: ByColumn, by_row: ByRow, relaxation: float, rebase: bool, width: Width) -> None:
    """With `rebase`, the graph's new point is taken off the offsets."""
    doses, presses, dose_offsets, dose_image = by_row
    weights, weight_offsets, weight_image, projected = by_column
    zero, rate, kept = np.float32(0), np.float32(relaxation), np.float32(not rebase)
    for column in range(weights.shape[0]):
        for lane in range(len(width)):
            pressed = weights[column, lane] - projected[column, lane]
            change = rate * (pressed - weight_offsets[column, lane])
            along = rate * weight_image[column, lane]
            weights[column, lane] += change + along
            offset = weight_offsets[column, lane] + change + kept * along
            weight_offsets[column, lane] = offset if abs(offset) > np.float32(1e-20) else zero
    for first in range(0, dose_image.shape[0], 256):  # In tiles, since it transposes.
        image, offsets = dose_image[first : first + 256], dose_offsets[first : first + 256]
        for row in range(image.shape[0]):
            for lane in range(len(width)):
                pressed, before = presses[lane, first + row], offsets[row, lane]
                along = rate * image[row, lane]
                offset = before + rate * (pressed - before)
                offset = zero if (pressed == zero) & (abs(offset) < _NEGLIGIBLE) else offset
                offsets[row, lane] = offset + kept * along
                image[row, lane] = offset - before + along
        for lane in range(len(width)):
            point = doses[lane, first:]
            for row in range(image.shape[0]):
                point[row] += image[row, lane]
