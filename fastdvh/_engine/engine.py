"""Optimise under a problem's limits, in several independent lanes that advance together."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Floats, Ints, Reals, Singles
from fastdvh._core.clock import count_work
from fastdvh._core.problem import Problem
from fastdvh._core.sizes import FEW_LANES, LANES, STEPS_PER_ROUND, round_work
from fastdvh._core.threads import even_parts, run_jobs, threads_for
from fastdvh._engine import splitting, sweeping
from fastdvh._engine.limit_table import PIVOT, limit_table
from fastdvh._engine.products import lane_array
from fastdvh._engine.projection import ALLOWED, DOSES, KINKS, MULTIPLIERS, USED, USED_KINKS
from fastdvh._engine.space import Space
from fastdvh._engine.working_set import WorkingSet
from fastdvh._proofs.lagrangian import Multipliers

_CHEAP_ENTRIES = 3_000_000
_ROWS_PER_THREAD = 20_000  # rows × lanes


class Objective(NamedTuple):
    """Maximise the mean of side × slopes × dose over a block. A dose counts up to `until`.

    `scale` weighs it against the limits, and so sets the step. `lift` also rewards every beamlet a
    little. The multipliers then keep some slack, where a bound would price each small error at the
    beamlet's whole limit.
    """

    block: int
    side: int
    slopes: Floats | float
    scale: float
    until: float | None = None
    lift: float = 0.0


class Demand(NamedTuple):
    """Hold this volume of a block at `dose`, or beyond it on this side. It is not convex."""

    block: int
    side: int
    dose: float
    volume: float


class Engine:
    """Douglas-Rachford splitting on a working set of rows. `problem` has the rows of `space`."""

    def __init__(
        self,
        space: Space,
        problem: Problem,
        lanes: int = LANES,
        demands: int = 0,
        relaxation: float = 1.5,
    ) -> None:
        """Each lane can make up to so many `demands`."""
        self.space, self.problem, self.lanes, threads = space, problem, lanes, threads_for()
        self.table, self._relaxation, self._threads = limit_table(problem), relaxation, threads
        self.working = WorkingSet(space, self.table, lanes, threads)
        self._objectives: list[Objective | None] = [None] * lanes
        self._demands = np.zeros((lanes, demands, 4))
        self._pulls, self._forces = np.zeros((lanes, 3)), np.zeros((lanes, 0), dtype=np.float32)
        self._spans = np.zeros((lanes, len(problem.blocks), 2))
        self._state = np.zeros((lanes, USED_KINKS + 1, len(self.table.limits)))
        self._state[:, KINKS] = self.table.limits["kink"]
        self._most = problem.weight_limits.astype(np.float32)
        self._weights, self._weight_offsets, self._weight_image, self._lifts = (
            lane_array(problem.columns.size, lanes) for _ in range(4)
        )
        self._projected, self._tops, self._mean_tops, self._pushes = (
            lane_array(problem.columns.size, lanes) for _ in range(4)
        )
        self._layout = problem.leaves and sweeping.layout_of(problem, space.freedom[:, 0])
        self._row_prices = np.zeros(
            (lanes, self._layout.row_starts.size - 1 if self._layout else 0)
        )
        self._swept = np.ones(lanes, dtype=bool)
        self._is_pushed, self._ranks = False, np.zeros((lanes, 0), np.float32)
        self._presses, self._mean_presses = np.zeros((2, lanes, self.working.rows.size), np.float32)
        self._mean_state = self._state.copy()
        self._dose_offsets = lane_array(self.working.rows.size, lanes)
        self._starts: dict[int, tuple[int, Floats | None]] = {}  # that the next round takes up
        self._surveyed = False
        largest = np.diff(self.table.row_starts).max()
        self._voxels = np.zeros((threads, DOSES + 1, largest), np.float32)
        for lane in range(lanes):
            self.pose(lane)

    @property
    def round_work(self) -> float:
        """About the seconds of one round on one core."""
        matrix = self.working.matrix
        return round_work(matrix.entries + self.space.factor.entries, matrix.rows, self.lanes)

    def rows(self, block: int) -> slice:
        """Where a block's rows are."""
        return slice(*self.table.row_starts[block : block + 2].tolist())

    def by_block(self, dose: Reals) -> list[Floats]:
        """The dose of all rows, split by block."""
        return np.split(np.asarray(dose, np.float64), self.table.row_starts[1:-1])

    def pose(
        self,
        lane: int,
        objective: Objective | None = None,
        *,
        margin: float = 0.0,
        demands: Sequence[Demand] = (),
    ) -> None:
        """Say what a lane solves from now on. It keeps `margin` in every limit."""
        spans, limits = self.table.spans, self.table.limits
        self._spans[lane, :, 0] = spans["low"] + margin * spans["low_give"]
        self._spans[lane, :, 1] = spans["high"] - margin * spans["high_give"]
        self._state[lane, ALLOWED] = limits["budget"] - margin * limits["give"]
        self._objectives[lane] = objective
        self._demands[lane] = self._pulls[lane] = self._lifts[:, lane] = 0
        self._demands[lane, : len(demands)] = np.reshape(demands, (-1, 4))
        if objective is None:
            return
        number, side, slopes, scale, until, self._lifts[:, lane] = objective
        if not self._forces.size:
            self._forces = np.zeros((self.lanes, self._voxels.shape[2]), dtype=np.float32)
        block, forces = self.problem.blocks[number], slopes * scale / self.space.stiffness[number]
        self._pulls[lane] = number, side, side * np.inf if until is None else until
        self._forces[lane, : block.shares.size] = forces
        if until is None and side < 0 and not block.span[0]:
            # The weights keep a dose above 0. A clip there would only hold a strong pull back.
            self._spans[lane, number, 0] = -2 * max(np.max(forces), 1.0)

    def ignore_spg(self, lane: int, *, ignores: bool) -> None:
        """Where `max_spg` hardly binds, a lane without it finds as good multipliers sooner."""
        self._swept[lane] = not ignores

    def push(self, lane: int, gains: Floats) -> None:
        """Have a lane also maximise gains × weights, which may come from any blocks' doses."""
        self._pushes[:, lane], self._is_pushed = gains * self.space.freedom[:, 0], True

    def choose_voxels(self, doses: Floats | None) -> None:
        """Have each lane's demands hold the voxels that these doses do best on, which is convex.

        With None they choose afresh at each step, and under a strong push then never settle.
        """
        self._ranks = self._ranks[:, :0] if doses is None else doses.astype(np.float32)

    def restart(
        self, lane: int, weights: Floats, block: int = 0, dose: Floats | None = None
    ) -> None:
        """Start a lane afresh from these weights, and perhaps another dose in one block."""
        self._weights[:, lane], self._weight_offsets[:, lane] = weights, 0
        self._mean_presses[lane] = self._mean_tops[:, lane] = 0
        self._dose_offsets[:, lane], self._starts[lane] = 0, (block, dose)
        self._state[lane, MULTIPLIERS], self._state[lane, KINKS] = 0, self.table.limits["kink"]

    def advance(self, expired: Callable[[], bool], rounds: int = 1) -> None:
        """Take so many rounds of steps, or fewer if the time runs out."""
        for _ in range(rounds):
            with np.errstate(all="ignore"):  # Where there is no plan, the iterate runs away.
                self._round(expired)
            if expired():
                return

    def plans(self) -> tuple[Floats, Floats]:
        """Each lane's weights, and its dose in every row. They may break the limits.

        A row whose cap another block repeats may show 0, or an earlier dose.
        """
        self._survey()
        weights = np.minimum(self._weight_image.T, self.problem.weight_limits)  # Not a float32 cap.
        return weights, self.working.doses.astype(np.float64)

    def prices(self, lane: int) -> Singles:
        """A lane's multiplier on each row's dose."""
        prices = np.zeros_like(self.space.row_weights)
        prices[self.working.rows] = self._mean_presses[lane]
        return prices * self.space.row_weights

    def multipliers(self, lane: int, scale: float = 1.0, block: int = 0) -> Multipliers:
        """A lane's multipliers, for the study of its objective's block, or else of this one."""
        if (objective := self._objectives[lane]) is not None:
            block, scale = objective.block, objective.scale
        order = [block, *(other for other in range(len(self.problem.blocks)) if other != block)]
        prices, limits, cuts = self.prices(lane) / np.float32(scale), [], []
        for number in order:
            for limit in range(*self.table.limit_starts[number : number + 2]):
                used = self._mean_state[lane, USED, limit] * self.space.stiffness[number]
                pivoted = self.table.limits[limit]["kind"] == PIVOT
                limits.append(0.0 if pivoted else used / scale)
                cuts += [used / scale, self._mean_state[lane, USED_KINKS, limit]] * int(pivoted)
        own, *others = (prices[self.rows(number)] for number in order)
        own = own / self.space.shares[self.rows(block)].astype(np.float32)
        others = [own[:0], *others]
        freedom = np.where(self.space.freedom[:, 0] > 0, self.space.freedom[:, 0], np.inf)
        tops = (self._mean_tops[:, lane] / freedom / scale).astype(np.float64)
        tops = np.where(tops > 1e-12, tops, 0.0) if self._layout and self._swept[lane] else tops[:0]
        return Multipliers(
            np.zeros(1), np.array(limits), own, np.concatenate(others), np.array(cuts), tops
        )

    def _round(self, expired: Callable[[], bool]) -> None:
        """x += relaxation × (P₂(2 P₁(x) − x) − P₁(x)), some times over."""
        self._renew_working_set()
        rows, matrix, width = self.working.rows, self.working.matrix, (0,) * self.lanes
        table = self.table._replace(row_starts=rows.searchsorted(self.table.row_starts))
        row_weights = self.space.row_weights[rows, None]
        shares = self.space.shares[rows].astype(np.float32)
        image = self._dose_image = lane_array(rows.size, self.lanes)
        weights = self._weights, self._weight_offsets, self._weight_image, self._projected
        doses = self._iterate(table.row_starts), self._presses, self._dose_offsets, image
        by_lane = (
            *doses[:2],
            self._mean_presses,
            self._spans,
            self._state,
            self._demands,
            self._pulls,
            self._forces,
            np.ascontiguousarray(self._ranks[:, rows] if self._ranks.size else self._ranks),
        )
        threads = max(min(self._threads, rows.size * self.lanes // _ROWS_PER_THREAD), 1)
        own_voxels = zip(even_parts(self.lanes, threads), self._voxels, strict=False)
        press: Callable[..., None] = splitting.press
        presses = [
            partial(press, *(own[lanes] for own in by_lane), voxels, shares, table)
            for lanes, voxels in own_voxels
        ]
        work = self.round_work / STEPS_PER_ROUND
        for _ in range(STEPS_PER_ROUND):
            run_jobs(presses, threads)
            self._project_weights()
            splitting.reflect(weights, doses, width)
            self.space.project(matrix, row_weights, self._weight_image, image)
            splitting.move(weights, doses, self._relaxation, not self.space.wide, width)
            self._mean_state += splitting.FORGETTING * (self._state - self._mean_state)
            count_work(work)
            if expired():
                break
        self._surveyed = False

    def _survey(self) -> None:
        if self._surveyed:
            return
        self._project_weights()
        np.minimum(self._projected, self._most[:, None], out=self._weight_image)
        entries = self.working.survey(self._weight_image)
        count_work(2e-3 + self.lanes * (8e-11 * entries + 2e-8 * self.space.shares.size))
        self._surveyed = True

    def _project_weights(self) -> None:
        weights = self._weights + self._pushes if self._is_pushed else self._weights
        splitting.clip(weights, self._lifts, self._most, self._projected, (0,) * self.lanes)
        if not self._layout:
            return
        self._tops[:] = 0
        own = weights, self._lifts, self._row_prices, self._projected, self._tops, self._layout
        threads = self._threads if self._projected.size > _ROWS_PER_THREAD / 2 else 1
        lanes = np.array_split(np.flatnonzero(self._swept), threads)
        run_jobs([partial(sweeping.sweep, *own, some) for some in lanes], threads)
        self._mean_tops += splitting.FORGETTING * (self._tops - self._mean_tops)

    def _renew_working_set(self) -> None:
        if self.working.is_everything:
            return
        self._survey()
        wanted = {int(block) for block, _, _, volume in self._demands.reshape(-1, 4) if volume > 0}
        wanted |= {one.block for one in self._objectives if one is not None}
        wanted |= {block for block, dose in self._starts.values() if dose is not None}
        pressing = np.asarray(self._presses.any(axis=0))
        before = self.working.renew(pressing, wanted)
        if before is not None:
            rows, offsets = self.working.rows, self._dose_offsets
            _, old, new = np.intersect1d(before, rows, assume_unique=True, return_indices=True)
            self._dose_offsets = lane_array(rows.size, self.lanes)
            self._dose_offsets[new] = offsets[old]
            means = self._mean_presses
            self._presses, self._mean_presses = np.zeros((2, self.lanes, rows.size), np.float32)
            self._mean_presses[:, new] = means[:, old]

    def _iterate(self, row_starts: Ints) -> Singles:
        """The doses of x, by lane: those of a point with d = A w, and their offsets from it."""
        base = self.working.matrix.times(self._weights - self._weight_offsets, self._dose_image)
        for lane, (block, dose) in self._starts.items():
            if dose is not None:
                rows = slice(*row_starts[block : block + 2])
                self._dose_offsets[rows, lane] = dose - base[rows, lane]
        self._starts.clear()
        base += self._dose_offsets
        if self.space.wide:  # It projects x whole, so that no error of the factor adds up.
            self._weight_offsets[:], self._dose_offsets[:] = self._weights, base
        return np.ascontiguousarray(base.T)


def lanes_for(problem: Problem) -> int:
    """The lanes for one convex solve. More try more steps, and cost little on a small matrix."""
    return LANES if problem.entries <= _CHEAP_ENTRIES else FEW_LANES
