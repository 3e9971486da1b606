"""A working set of slacks around one point, each divided by about its own size."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from fastdvh import _checker as checker
from fastdvh._core.arrays import Floats, Ints, Reals
from fastdvh._core.rows import Rows
from fastdvh._core.sizes import FEW_LANES
from fastdvh._engine.plan_space import PlanSpace, VoxelSlacks
from fastdvh._engine.subspace import Subspace
from fastdvh._search.slacks import Slacks

ONE = -1  # the name of the slack that is always 1, and so holds a lane's share
_UNIT_HEIGHT = 3.0
_NEGLIGIBLE = 1e-7


def own_names(variables: Ints) -> Ints:
    """The names of the slacks that keep these variables of a point above their least."""
    return -2 - variables


class Frame:
    """The plan has the variables' own slacks, ONE, the `narrow` ones and then the `wide` ones.

    Lanes have those at the places `shared`. They lack most excesses, so they see a budget with
    those added back, which the plan then has as one more slack.
    """

    def __init__(
        self,
        slacks: Slacks,
        system: checker.System,
        around: tuple[Floats, Floats, Floats],
        chosen: tuple[Ints, Ints, Ints],
        asked: Ints,
        go_on: Callable[[], None],
    ) -> None:
        """`around` has all of the system's variables, its slacks' pads and a point's scales.

        `chosen` has the narrow slacks of the lanes, those of the plan alone, and the wide ones.
        The lanes also have the variables that are `asked` for.
        """
        (everything, pads, stretches), (of_lanes, of_plan, wide) = around, chosen
        self.slacks, self.system, voxels = slacks, system, slacks.voxels
        narrow, self.low = np.r_[of_lanes, of_plan], system.low[voxels:]
        kept, self.variables = self._variables(narrow, wide, asked)
        everything = everything.copy()
        unused = voxels + np.setdiff1d(np.arange(self.low.size), self.variables)
        everything[unused] = system.low[unused]
        self.everything, heights = everything, (everything[voxels:] - self.low)[self.variables]
        values, own = system.G @ everything + system.h, stretches[self.variables]
        rows = slacks.on_points(system.G[wide], self.variables) * own
        in_lanes = np.isin(self.variables, np.r_[asked, system.G[of_lanes].indices - voxels])
        in_lanes |= (rows / pads[wide, None] > _NEGLIGIBLE).any(axis=0)
        in_lanes[: slacks.beamlets + len(system.starts)] = True
        eased = np.flatnonzero((rows[:, ~in_lanes] / pads[wide, None] < -_NEGLIGIBLE).any(axis=1))
        seen = values[wide] - rows[:, ~in_lanes] @ (heights / own)[~in_lanes]
        values = np.r_[values[narrow], seen, values[wide[eased]]]
        self.numbers = np.r_[narrow, wide, wide[eased]]
        self.names = np.r_[own_names(self.variables), ONE, narrow, wide, wide[eased] + 2**40]
        scales = np.maximum(values, 0) + pads[self.numbers]
        self.scales = np.r_[own, 1 / _UNIT_HEIGHT, scales]
        self.centre = np.r_[heights, 1.0, values] / self.scales
        ranges = (system.high[voxels:] - self.low)[self.variables] / own
        self.tops = np.r_[ranges, np.full(1 + values.size, np.inf)]
        rows = (np.r_[rows * in_lanes, rows[eased]] / scales[narrow.size :, None]).astype("f")
        scaled = diags_array(1 / scales[: narrow.size]) @ system.G[narrow]
        scaled = vstack([csr_array((1, system.low.size)), scaled], "csr")
        on_others = csr_array(scaled[:, voxels + self.variables] @ diags_array(own))
        matrix, on_doses = self._rows(scaled[:, :voxels], own)
        parts = VoxelSlacks(on_doses, on_others[:, :kept], on_others[:, kept:])
        self.plan_space = PlanSpace(matrix, parts, FEW_LANES, go_on).with_rows(rows)
        count, first = 1 + of_lanes.size, self.variables.size
        used = np.unique(on_doses[:count].indices)
        own_rows = csr_array(on_doses[:count][:, used] @ matrix[used].copy(np.float32))
        on_weights = csr_array((own_rows.data, own_rows.indices, own_rows.indptr), (count, first))
        stacked = vstack([on_weights + on_others[:count], csr_array(rows[: wide.size])], "csr")
        self.lane_space = Subspace(stacked.astype(np.float32)[:, in_lanes], go_on)
        self.lane_variables = self.variables[in_lanes]
        wide_places = first + 1 + narrow.size + np.arange(wide.size)
        self.shared = np.r_[np.flatnonzero(in_lanes), first + np.arange(count), wide_places]

    def point(self, levels: Reals) -> Floats:
        """The point at which the plan has these scaled slacks."""
        point, count = self.low.copy(), self.variables.size
        point[self.variables] += levels[:count] * self.scales[:count]
        return np.asarray(point)

    def _variables(self, narrow: Ints, wide: Ints, asked: Ints) -> tuple[int, Ints]:
        """All that matter, with first so many that cannot drop out of the normal equations."""
        system, voxels = self.system, self.slacks.voxels
        counts = np.bincount(system.G[narrow].indices, minlength=system.low.size)[voxels:]
        rising = (system.G[wide].maximum(0).sum(axis=0) > 0)[voxels:]
        starts = np.array([*system.starts.values()], np.int64) - voxels
        first = np.r_[: self.slacks.beamlets, starts]
        kept = np.r_[first, np.setdiff1d(np.flatnonzero(counts > 1), first)]
        others = np.setdiff1d(np.r_[np.flatnonzero((counts > 0) | rising), asked], kept)
        return kept.size, np.r_[kept, others]

    def _rows(self, on_doses: csr_array, own: Floats) -> tuple[Rows, csr_array]:
        """The rows of the matrix that these slacks need, scaled, and the slacks on those."""
        plans, beamlets = self.slacks.plans, self.slacks.beamlets
        used, places = np.unique(plans.rows[on_doses.indices], return_inverse=True)
        held = on_doses.data * plans.unit, places, on_doses.indptr
        rows = Rows(
            plans.matrix, used.astype(np.int64), np.arange(beamlets), own[:beamlets] / plans.unit
        )
        return rows, csr_array(held, (on_doses.shape[0], used.size))
