"""What a sweep is asked, and what a task finds."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.goals import Goals
from fastdvh._core.problem import Problem
from fastdvh._core.quantities.base import Point
from fastdvh._core.sizes import LANES, round_work
from fastdvh._core.statement import Typed
from fastdvh._formulations.options import ModelOptions
from fastdvh._proofs.lagrangian import Loads
from fastdvh._proofs.restating import AnyCertificate

if TYPE_CHECKING:
    from fastdvh._engine.space import Space
    from fastdvh._search.cutting import Chain

SEATS = 4  # A run that counts work has this many streams of it, whatever its workers.
_TINY_ROWS, _TINY_ENTRIES = 24, 20_000
_FAINTEST, _BRIGHTEST = 1e-5, 1e3  # normalised doses of one beamlet, between which a MIP is sound


class CriterionGoals(NamedTuple):
    """A criterion. A bound at its own dose guarantees it, and a plan just beyond that breaks it."""

    point: Point
    proof_goal: int
    plan_goal: int


@dataclass(frozen=True)
class Job:
    """Everything that each worker needs once."""

    problem: Problem
    goals: Goals
    options: ModelOptions
    exact: bool  # whether the formulation is `threshold`, which the sweep may aid
    gap: float
    seconds: float
    seed: int
    criteria: tuple[CriterionGoals, ...] = ()
    hidden: int = 0  # the last goals, which matter only until their criteria are decided
    counts_work: bool = False  # whether `seconds` are units of work, which no clock affects
    typed: Typed | None = None  # the problem as the checker takes it, which cuts are about
    _spaces: "list[Space]" = field(default_factory=list, repr=False)

    @cached_property
    def studied_rows(self) -> int:
        """The rows of the largest block that has a goal."""
        return max(self.problem.blocks[group.block].shares.size for group in self.goals.groups)

    @property
    def is_tiny(self) -> bool:
        """Whether branch and bound will take moments, so that nothing else is worth starting."""
        few = self.studied_rows <= _TINY_ROWS and self.problem.entries <= _TINY_ENTRIES
        return self.exact and few

    @cached_property
    def is_badly_scaled(self) -> bool:
        """Whether it is tiny, with doses so far apart that a MIP's tolerances could hide a plan."""
        if not self.is_tiny:
            return False
        doses = np.concatenate([matrix.data for matrix in self.problem.matrices])
        return not _FAINTEST < doses.min(initial=1.0) <= doses.max(initial=1.0) < _BRIGHTEST

    @property
    def round_seconds(self) -> float:
        """About how long a round of the engine takes, with half of the rows at work."""
        return round_work(self.problem.entries // 2, self.problem.rows // 2, LANES)

    def space(self, expired: Callable[[], bool] = bool) -> "Space":
        """The engine's factor. Made before the job is sent, it serves all workers."""
        from fastdvh._engine.space import Space

        if not self._spaces:
            self._spaces.append(Space(self.problem, expired))
        return self._spaces[0]

    def judged(self, candidate: Floats) -> "list[Plan]":
        """The candidate if it obeys the limits, else a multiple of it that does, else nothing."""
        problem, plan = self.problem, candidate
        if not problem.admits(candidate):
            if (scaled := problem.farthest(np.zeros_like(plan), plan, past=True)) is None:
                return []
            plan = scaled
        return [Plan(plan, self.goals.volumes(problem, plan))]


class Plan(NamedTuple):
    """A plan that obeys the true limits, and its bad volume at every goal."""

    weights: Floats
    volumes: Floats


class GoalBound(NamedTuple):
    """An upper bound at one goal. Without a certificate it is a solver's word."""

    at: int
    value: float  # below 0 if there is no plan at all
    certificate: AnyCertificate | None = None
    solved: bool = False  # whether the solver finished its model


@dataclass
class Findings:
    """The end of a task."""

    plans: list[Plan] = field(default_factory=list)
    bounds: list[GoalBound] = field(default_factory=list)
    spent: float = 0.0  # by the clock of the time limits
    anchor: Floats | None = None  # a plan with room in every limit
    loads: Loads = field(default_factory=dict)  # of a proof that there is no plan
    chain: "Chain | None" = None  # where a search for cuts stands
