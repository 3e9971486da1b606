"""The splitting that solves for a plan and for every voxel's disjunction at once.

Each voxel has a lane: the slacks σ of the share of the plan in which that voxel is beyond the
threshold. It maximises the sum of the shares, with 0 ≤ σ ≤ s for the plan's own slacks s.
docs/cuts.md has the derivation. All slacks here are scaled, and the variables' own come first.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Floats, Ints, Reals, Singles
from fastdvh._core.clock import count_work
from fastdvh._core.jit import fast_kernel
from fastdvh._core.sizes import LANES
from fastdvh._engine.plan_lanes import PlanLanes
from fastdvh._engine.products import lane_array
from fastdvh._engine.simd import Width
from fastdvh._engine.subspace import WIDTH, Subspace

PLAN_WEIGHT = 60.0  # The plan counts as so many lanes.
_RELAXATION = 1.9
_FORGETTING = 0.15
_NEWTON_STEPS, _SLACKS_AT_ONCE = 3, 32


class Lanes(NamedTuple):
    """What each lane is asked, and where it starts. A lane is the last axis of each."""

    # Two demands, each that rows · σ ≥ needs × share, on the variables' slacks.
    rows: Reals
    needs: Floats
    forces: Floats  # the reward for its share
    shares: Reals
    variables: Reals
    multipliers: Reals


class Lifting:
    """Douglas-Rachford splitting between the lanes' subspaces and the boxes 0 ≤ σ ≤ s."""

    def __init__(self, space: Subspace, plan: PlanLanes, shared: Ints, lanes: Lanes) -> None:
        """The lanes' slacks are those at the places `shared` among the plan's."""
        self._space, self.plan, self._shared, self._count = space, plan, shared, lanes.forces.size
        centre, own = plan.image[shared, 0], slice(space.columns)
        self._tops, self._levels = plan.tops[shared, 0], np.maximum(centre, 0)
        self._work = _in_sets(centre[:, None])[0]
        space.project(self._work)
        # The direction in which only the share grows. Its product with σ is the share × `_length`.
        self._axis = centre - self._work[:, 0]
        self._length = self._axis @ self._axis
        tilts = (self._axis[own] @ lanes.rows - lanes.needs) / self._length
        self._tilts, self._forces = _in_sets(tilts), _in_sets(lanes.forces[None])[:, 0]
        self._normals = [_in_sets(rows, shared.size) for rows in lanes.rows]
        for sets, tilts in zip(self._normals, self._tilts.swapaxes(0, 1), strict=True):
            for normals, tilt in zip(sets, tilts, strict=True):
                space.project(normals)
                normals += self._axis[:, None] * tilt
        first, second = self._normals
        pairs = (first, first), (second, second), (first, second)
        self._products = np.stack([np.einsum("skl,skl->sl", *pair) for pair in pairs], axis=1)
        self._lanes = _in_sets(lanes.variables - centre[own, None] * lanes.shares, shared.size)
        for point, shares in zip(self._lanes, _in_sets(lanes.shares[None]), strict=True):
            space.complete(point)
            point += centre[:, None] * shares
        self._lanes += _in_sets(lanes.multipliers)
        self._means, self._mean_prices = np.zeros_like(first), np.zeros_like(self._tilts)
        self._shares, self._steps = _in_sets(lanes.shares[None])[:, 0], 0

    def advance(self, steps: int, expired: Callable[[], bool]) -> None:
        """Take so many steps, or fewer if the time runs out."""
        for _ in range(steps):
            self._step()
            if expired():
                return

    @property
    def shares(self) -> Singles:
        """Each lane's share of the plan."""
        return self._shares.ravel()[: self._count]

    def split(self) -> tuple[Singles, Singles, Singles, Singles]:
        """The plan's slacks and the lanes', within the boxes, and then their multipliers."""
        levels, lanes = self._plan_levels()[:, 0], self._as_columns(self._lanes)
        inside = np.clip(lanes, 0, self._levels[:, None])
        return levels, inside, PLAN_WEIGHT * (self.plan.point[:, 0] - levels), lanes - inside

    def mean_multipliers(self) -> tuple[Singles, Singles]:
        """Each lane's, on its slacks and on its two demands. The two sums are one function."""
        return self._as_columns(self._means), self._as_columns(self._mean_prices)

    def _as_columns(self, sets: Singles) -> Singles:
        return np.concatenate(list(sets), axis=1)[:, : self._count]

    def _plan_levels(self) -> Singles:
        own = self.plan.point[self._shared, 0]
        _find_levels(self._lanes, own, PLAN_WEIGHT, self._tops, self._levels, WIDTH)
        levels = self.plan.inside()
        levels[self._shared] = self._levels[:, None]
        return levels

    def _step(self) -> None:
        self._steps += 1
        levels, work, rate = self._levels, self._work, max(_FORGETTING, 1 / self._steps)
        self.plan.step(self._plan_levels(), _RELAXATION)
        for at, (lanes, *normals) in enumerate(zip(self._lanes, *self._normals, strict=True)):
            directions = self._axis, *normals
            along = _reflect(lanes, levels, directions, work, WIDTH)
            self._space.project(work)
            forces, tilts = self._forces[at], self._tilts[at]
            along[0] = (along[0] + forces) / self._length
            along[1:] = _prices(-along[1:] - forces * tilts, self._products[at])
            _move(lanes, levels, work, directions, along, self._means[at], _RELAXATION, rate, WIDTH)
            self._shares[at] = along[0] + (along[1:] * tilts).sum(axis=0)
            self._mean_prices[at] += rate * (along[1:] - self._mean_prices[at])
        count_work(5e-9 * self._lanes.size)


def _in_sets(columns: Reals, size: int | None = None) -> Singles:
    """A column for each lane, as sets of lanes with so many rows. The rest is zero."""
    (rows, lanes), size = columns.shape, size or len(columns)
    sets = lane_array(-(-lanes // LANES) * size, LANES).reshape(-1, size, LANES)
    for at, own in enumerate(sets):
        own[:rows, : lanes - at * LANES] = columns[:, at * LANES : (at + 1) * LANES]
    return sets


@fast_kernel
def _prices(short: Singles, products: Singles) -> Singles:
    """The multipliers of a projection onto two half-spaces, from their normals' products."""
    prices = np.zeros_like(short)
    for lane in range(short.shape[1]):
        first, second, both = (
            products[0, lane] + 1e-20,
            products[1, lane] + 1e-20,
            products[2, lane],
        )
        a, b = short[0, lane], short[1, lane]
        alone_a, alone_b = max(a, 0) / first, max(b, 0) / second
        if b <= both * alone_a:
            prices[0, lane] = alone_a
        elif a <= both * alone_b:
            prices[1, lane] = alone_b
        else:
            determinant = max(first * second - both * both, 1e-4 * first * second)
            prices[0, lane] = max(a * second - b * both, 0) / determinant
            prices[1, lane] = max(b * first - a * both, 0) / determinant
    return prices


@fast_kernel
def _find_levels(
    lanes: Singles, plan: Singles, weight: float, tops: Singles, levels: Singles, width: Width
) -> None:
    """The plan's slacks in the projection onto the boxes, by Newton's method from the last."""
    sets, shared, _ = lanes.shape
    excess = np.empty((_SLACKS_AT_ONCE, len(width)), np.float32)
    counts = np.empty((_SLACKS_AT_ONCE, len(width)), np.float32)
    for first in range(0, shared, _SLACKS_AT_ONCE):
        own = levels[first : min(first + _SLACKS_AT_ONCE, shared)]
        for _ in range(_NEWTON_STEPS):
            excess[:], counts[:] = 0, 0
            for at in range(sets):
                some = lanes[at, first:]
                for row in range(own.size):
                    level = own[row]
                    for lane in range(len(width)):
                        over = some[row, lane] - level
                        excess[row, lane] += max(over, np.float32(0))
                        counts[row, lane] += np.float32(over > 0)
            for row in range(own.size):
                pull = excess[row].sum() + weight * (plan[first + row] - own[row])
                level = own[row] + pull / (weight + counts[row].sum())
                own[row] = min(max(level, 0), tops[first + row])


@fast_kernel
def _reflect(
    lanes: Singles,
    levels: Singles,
    directions: tuple[Singles, Singles, Singles],
    out: Singles,
    width: Width,
) -> Singles:
    """Reflect in the boxes. Return the products with the axis and with each lane's normals."""
    axis, first, second = directions
    along = np.zeros((3, len(width)), np.float32)
    for row in range(axis.size):
        level, height = levels[row], axis[row]
        for lane in range(len(width)):
            inside = min(max(lanes[row, lane], np.float32(0)), level)
            out[row, lane] = reflected = inside + inside - lanes[row, lane]
            along[0, lane] += height * reflected
            along[1, lane] += first[row, lane] * reflected
            along[2, lane] += second[row, lane] * reflected
    return along


@fast_kernel
def _move(
    lanes: Singles,
    levels: Singles,
    projected: Singles,
    directions: tuple[Singles, Singles, Singles],
    along: Singles,
    means: Singles,
    relaxation: float,
    forgetting: float,
    width: Width,
) -> None:
    axis, first, second = directions
    step, rate = np.float32(relaxation), np.float32(forgetting)
    for row in range(axis.size):
        level, height = levels[row], axis[row]
        for lane in range(len(width)):
            old = lanes[row, lane]
            inside = min(max(old, np.float32(0)), level)
            new = projected[row, lane] + height * along[0, lane]
            new += first[row, lane] * along[1, lane] + second[row, lane] * along[2, lane]
            means[row, lane] += rate * (new - inside - inside + old - means[row, lane])
            lanes[row, lane] = old + step * (new - inside)
