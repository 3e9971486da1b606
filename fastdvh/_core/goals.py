"""The thresholds that a run works on, which may lie on several structures and both sides."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from fastdvh._core.arrays import Floats, Ints
from fastdvh._core.forms import OVER
from fastdvh._core.judge import dvh_of
from fastdvh._core.problem import Problem


class Group(NamedTuple):
    """The goals on one side of one block. Along `members`, the worst volume never rises."""

    block: int
    side: int
    members: Ints


@dataclass(frozen=True)
class Goals:
    """Each goal asks for the largest volume of a block beyond a normalised threshold.

    Under-dose counts the cold volume, so that in every goal more is worse.
    """

    blocks: Ints
    sides: Ints
    taus: Floats

    @classmethod
    def of(cls, taus: Floats, side: int = OVER) -> Self:
        """Thresholds on the first block."""
        return cls(np.zeros(taus.size, dtype=np.int64), np.full(taus.size, side), taus)

    @property
    def size(self) -> int:
        """The number of goals."""
        return self.taus.size

    @cached_property
    def groups(self) -> list[Group]:
        """The goals by block and side."""
        groups = []
        for block, side in dict.fromkeys(
            zip(self.blocks.tolist(), self.sides.tolist(), strict=True)
        ):
            members = np.flatnonzero((self.blocks == block) & (self.sides == side))
            order = np.argsort(side * self.taus[members], kind="stable")
            groups.append(Group(block, side, members[order]))
        return groups

    def study(self, index: int) -> tuple[int, int]:
        """One goal's block and side."""
        return int(self.blocks[index]), int(self.sides[index])

    def volumes(self, problem: Problem, plan: Floats) -> Floats:
        """What a plan attains at each goal."""
        volumes = np.empty(self.size)
        doses = problem.doses(plan, [group.block for group in self.groups])
        for (number, side, members), dose in zip(self.groups, doses, strict=True):
            block, rising = problem.blocks[number], members[::side]
            hot = dvh_of(dose, block.shares, self.taus[rising])
            volumes[rising] = hot if side == OVER else np.where(hot < 1 - 1e-12, 1 - hot, 0.0)
        return volumes

    def least_so_far(self, bounds: Floats) -> Ints:
        """For each goal, the last with the least bound, of itself and those before it."""
        least = np.arange(self.size)
        for _, _, members in self.groups:
            is_least = bounds[members] <= np.minimum.accumulate(bounds[members])
            least[members] = members[np.maximum.accumulate(is_least * np.arange(members.size))]
        return least

    def from_neighbours(self, bounds: Floats) -> Floats:
        """For each goal, the least bound of the goals before it in its group."""
        before = np.full(self.size, np.inf)
        for _, _, members in self.groups:
            before[members[1:]] = np.minimum.accumulate(bounds[members])[:-1]
        return before
