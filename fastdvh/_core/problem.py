"""The normalised problem that every formulation, search and proof works on."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from fastdvh._core.arrays import Bools, Floats, Ints, Sparse
from fastdvh._core.block import Block
from fastdvh._core.fluence import Leaves
from fastdvh._core.forms import OVER, UNDER
from fastdvh._core.judge import weights_fault
from fastdvh._core.limits import PLAN_TOLERANCE, TOLERANCE, Limit
from fastdvh._core.moments import Moments, in_order
from fastdvh._core.overlap import Overlap
from fastdvh._core.quantities.paper import FirstMoment

Item = tuple[int, int]  # a block's number, and that of one of its limits
_ROOT_STEPS = 60
_ROUNDING = 1e-15  # of a weight, which is at most 2


class Target(NamedTuple):
    """Rows whose dose must stay between `low` and `high`, on the organ's normalised scale."""

    rows: Sparse
    low: float
    high: float


@dataclass(frozen=True)
class Problem:
    """Blocks of rows under their limits, scaled so that the highest dose named is 1.

    The first block is the organ under study, and `side` is 1 for over-dose and −1 for under-dose.
    A plan is a vector x ≥ 0 with one entry per kept column, and its dose is ``organ @ x``.
    Columns are scaled by powers of two, which is exact, so that each `weight_limits` entry is
    between 1 and 2 whatever the input's unit.
    """

    blocks: tuple[Block, ...]
    side: int
    weight_limits: Floats  # no larger weight is allowed, or changes any DVH up to dose 1
    columns: Ints  # the user's column of each kept one
    column_scales: Floats  # the user's weight per unit of x
    beamlets: int  # the user's number of columns
    max_weight: float = np.inf  # in the user's unit
    # The user's columns that nothing limits. Past their `weight_limits`, no DVH changes up to 1.
    unlimited: tuple[int, ...] = ()
    max_spg: float = np.inf  # in the user's unit
    leaves: Leaves | None = None  # of the kept columns, if there is a `max_spg`

    @property
    def organ(self) -> Sparse:
        """The organ's rows."""
        return self.blocks[0].matrix

    @property
    def shares(self) -> Floats:
        """Each of the organ's rows' volume. They sum to 1."""
        return self.blocks[0].shares

    @property
    def volume_step(self) -> float:
        """Every value of the organ's DVH is a multiple of this. 0 if there is no such step."""
        return self.blocks[0].volume_step

    @property
    def reached(self) -> Bools:
        """Which of the organ's rows some beamlet reaches."""
        return self.blocks[0].reached

    @cached_property
    def moments(self) -> Moments | None:
        """The paper's system, if the organ's limits were given as one."""
        organ = self.blocks[0]
        means = (isinstance(x.quantity, FirstMoment) and x.at_most for x in organ.limits)
        capped = organ.span[1] <= 1 + organ.slack + 1e-12
        return Moments.of(organ.limits, organ.slack) if any(means) and capped else None

    @cached_property
    def limits(self) -> Moments:
        """The organ's limits that the paper's system can state. `add_dose` adds all others."""
        if self.moments is not None:
            return self.moments
        # The system's cap is 1, so what a protocol allows beyond that goes into its slack.
        slack = max(float(self.voxel_ranges[0][1].max()) - 1, 0.0)
        within = [limit for limit in self.blocks[0].limits if limit.dose < 1]
        return replace(Moments.of(in_order(within, 1.0, None)), slack=slack)

    @property
    def target(self) -> Target | None:
        """The second block and its range, if there is one."""
        if len(self.blocks) < 2:
            return None
        low, high = self.blocks[1].span
        return Target(self.blocks[1].matrix, low, min(high, float(self.blocks[1].reach.max()) + 1))

    @property
    def matrices(self) -> list[Sparse]:
        """Each block's rows."""
        return [block.matrix for block in self.blocks]

    @property
    def rows(self) -> int:
        """The rows of all blocks together."""
        return sum(block.shares.size for block in self.blocks)

    @property
    def entries(self) -> int:
        """The non-zeros of all blocks together."""
        return sum(block.rows.entries for block in self.blocks)

    @property
    def items(self) -> list[Item]:
        """Every limit."""
        return [(b, n) for b, block in enumerate(self.blocks) for n in range(len(block.limits))]

    @cached_property
    def voxel_ranges(self) -> list[tuple[Floats, Floats]]:
        """Each block's floors and caps, with those that its parts set."""
        ranges = [block.voxel_range for block in self.blocks]
        for part, (own_floors, own_caps) in zip(self.blocks, list(ranges), strict=True):
            if part.parent_rows is not None:
                at = [block.name for block in self.blocks].index(part.parent or "")
                floors, caps = (array.copy() for array in ranges[at])
                np.maximum.at(floors, part.parent_rows, own_floors)
                np.minimum.at(caps, part.parent_rows, own_caps)
                ranges[at] = floors, caps
        return ranges

    @cached_property
    def needs_dose(self) -> bool:
        """Whether some limit rules out the plan with no dose."""
        return any(self.tolerant.broken([np.zeros(block.shares.size) for block in self.blocks]))

    @cached_property
    def tolerant(self) -> Self:
        """The problem that a reported plan must obey."""
        return self.widened(PLAN_TOLERANCE)

    def widened(self, tolerance: float = TOLERANCE) -> Self:
        """The problem with every limit eased. Proofs work on it."""
        blocks = tuple(block.widened(tolerance) for block in self.blocks)
        return replace(self, blocks=blocks, max_spg=self.max_spg * (1 + tolerance))

    def studying(self, number: int, side: int) -> Self:
        """The same plans, with this block first."""
        if (number, side) == (0, self.side):
            return self
        blocks = (self.blocks[number], *self.blocks[:number], *self.blocks[number + 1 :])
        return replace(self, blocks=blocks, side=side)

    def keeping(self, items: Collection[Item]) -> Self:
        """The problem with only these limits. The weights' limits stay."""
        blocks = tuple(
            block.under(x for n, x in enumerate(block.limits) if (b, n) in items)
            for b, block in enumerate(self.blocks)
        )
        return replace(self, blocks=blocks)

    def dose(self, plan: Floats) -> Floats:
        """The organ's dose, in double precision."""
        return self.blocks[0].dose(plan)

    def doses(self, plan: Floats, numbers: Sequence[int] | None = None) -> list[Floats]:
        """The dose of each block, or of these. A voxel that they share is multiplied once."""
        return self._overlap.times(plan, numbers)

    def column_sums(self, row_weights: Sequence[Floats]) -> Floats:
        """The transpose of `doses`: the sum of every block's rows, each times its weight."""
        return self._overlap.transpose_times(row_weights)

    @cached_property
    def _overlap(self) -> Overlap:
        return Overlap([block.rows for block in self.blocks])

    def broken(self, doses: Sequence[Floats]) -> Iterator[tuple[Block, Limit]]:
        """The limits that these doses of the blocks pass."""
        for block, dose in zip(self.blocks, doses, strict=True):
            yield from ((block, limit) for limit in block.broken(dose))

    def spg_excess(self, plan: Floats) -> float:
        """By what share a plan passes `max_spg`."""
        return (
            -1.0
            if self.leaves is None
            else self.leaves.spg(plan * self.column_scales) / self.max_spg - 1
        )

    def broken_limit(self, plan: Floats, dose: Floats | None = None) -> str | None:
        """The name of a limit that the plan passes, or None. Give its `dose` if that is known."""
        return self._fault(self, plan, None if dose is None or self.blocks[1:] else [dose])

    def admits(self, plan: Floats, dose: Floats | None = None) -> bool:
        """Whether the plan may be reported: it obeys every limit within a plan's tolerance."""
        doses = None if dose is None or self.blocks[1:] else [dose]
        return self._fault(self.tolerant, plan, doses) is None

    def _fault(self, eased: Self, plan: Floats, doses: Sequence[Floats] | None) -> str | None:
        if fault := weights_fault(plan * self.column_scales, self.max_weight):
            return fault
        if eased.spg_excess(plan) > 0:
            return "max_spg"
        for block, limit in eased.broken(doses or self.doses(plan)):
            return limit.text if block is eased.blocks[0] else f"{block.name} {limit.text}"
        return None

    def farthest(self, origin: Floats, plan: Floats, *, past: bool = False) -> Floats | None:
        """The last plan that is admitted on the line from `origin` to `plan`, or on `past` it."""
        eased = self.widened(PLAN_TOLERANCE / 2)
        step = np.maximum(plan, 0.0, dtype=np.float64) - origin
        rises = self.doses(step)
        starts = self.doses(origin) if origin.any() else list(map(np.zeros_like, rises))
        ends = np.where(step > 0, self.weight_limits - origin, -origin)[step != 0] / step[step != 0]
        share = float(ends.min(initial=np.inf if past and ends.size else 1.0))
        share = _last_inside(lambda along: eased.spg_excess(origin + along * step), share)
        for block, start, rise in zip(eased.blocks, starts, rises, strict=True):
            for limit in block.limits:
                share = _last_inside(partial(_excess_along, block, limit, start, rise), share)
        reached = origin + (share := max(share, 0.0)) * step
        found, doses = np.clip(reached, 0.0, self.weight_limits), None
        if np.abs(found - reached).max(initial=0.0) <= _ROUNDING:  # It is still on the line.
            doses = [np.maximum(a + share * b, 0.0) for a, b in zip(starts, rises, strict=True)]
        return found if self._fault(self.tolerant, found, doses) is None else None

    def user_weights(self, plan: Floats) -> Floats:
        """The weights that give this plan's dose, in the user's unit, from the user's matrix."""
        weights = np.zeros(self.beamlets)
        weights[self.columns] = plan * self.column_scales
        hair = (weights > self.max_weight) & (weights <= self.max_weight * (1 + 1e-12))
        return np.where(hair, self.max_weight, weights)

    def plan_from(self, weights: Floats) -> Floats:
        """The inverse of `user_weights`."""
        return weights[self.columns] / self.column_scales


SIDES = {"over": OVER, "under": UNDER}


def _excess_along(block: Block, limit: Limit, start: Floats, rise: Floats, share: float) -> float:
    return block.excess(limit, np.maximum(start + share * rise, 0.0))


def _last_inside(excess: Callable[[float], float], outside: float) -> float:
    """The last point up to `outside` at which a convex excess is at most 0, if it is so at 0."""
    inside = 0.0
    if (over := excess(outside)) <= 0 or (room := excess(inside)) > 0:
        return outside
    close = 1e-12 * room
    for step in range(_ROOT_STEPS):  # False position, in the Illinois manner.
        middle = inside + (outside - inside) * (0.5 if step % 3 == 2 else room / (room - over))
        if (value := excess(middle)) <= 0:
            inside, room, over = middle, value, over / 2
        else:
            outside, over, room = middle, value, room / 2
        if outside - inside <= 1e-12 * outside or close <= value <= 0:
            break
    return inside
