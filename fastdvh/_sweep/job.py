"""What a sweep is asked, and what a task finds."""

from dataclasses import dataclass, field
from typing import NamedTuple

from fastdvh._core.arrays import Floats
from fastdvh._core.goals import Goals
from fastdvh._core.problem import Problem
from fastdvh._core.quantities.base import Point
from fastdvh._formulations.options import ModelOptions
from fastdvh._proofs.certificate import Certificate, Floor

SEATS = 4  # A run that counts work has this many streams of it, whatever its workers.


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
    stakes: tuple[CriterionGoals, ...] = ()
    hidden: int = 0  # the last goals, which matter only until their stakes are decided
    counts_work: bool = False  # whether `seconds` are units of work, which no clock affects


class Plan(NamedTuple):
    """A plan that obeys the true limits, and its bad volume at every goal."""

    weights: Floats
    volumes: Floats


class Bound(NamedTuple):
    """An upper bound at one goal. Without a certificate it is a solver's word."""

    at: int
    value: float  # below 0 if there is no plan at all
    certificate: Certificate | None = None
    solved: bool = False  # whether the solver finished its model
    floors: int = 0  # how many of its block's floors its certificate has yet to be given


@dataclass
class Findings:
    """The end of a task."""

    plans: list[Plan] = field(default_factory=list)
    bounds: list[Bound] = field(default_factory=list)
    spent: float = 0.0  # by the clock of the time limits
    floors: dict[int, list[tuple[float, Floor]]] = field(default_factory=dict)  # by block
    anchor: Floats | None = None  # a plan with room in every limit
