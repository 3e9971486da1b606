"""How one plan does on a protocol's goals."""

from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

from fastdvh._core.arrays import Floats
from fastdvh._core.limits import Limit
from fastdvh._core.protocol import Protocol

Verdict: TypeAlias = Literal["met", "acceptable", "missed"]


class Goal(NamedTuple):
    """A criterion under one plan. `achieved` is a dose in Gy, or for V a share of the volume.

    No plan that keeps the goals of higher priority, at their verdicts, passes `best_possible`.
    `guaranteed` is the goal or its `acceptable` variation, if tightened limits guarantee one.
    """

    structure: str
    criterion: str
    priority: int | None
    achieved: float
    verdict: Verdict
    acceptable: str | None = None
    best_possible: float | None = None
    guaranteed: str | None = None


def scored(protocol: Protocol, weights: Floats | None) -> tuple[Goal, ...]:
    """Every criterion, in the protocol's order, if there is a plan."""
    if weights is None:
        return ()
    doses, goals = protocol.doses(weights), []
    for at, goal in protocol.criteria:
        one, milder = protocol.structures[at], goal.acceptable.text if goal.acceptable else None
        kept = level_kept(goal, doses[at], one.shares)
        verdict: Verdict = "missed" if kept is None else "met" if kept is goal else "acceptable"
        achieved = goal.quantity.value(doses[at], one.shares)
        goals.append(Goal(one.name, goal.text, goal.priority, achieved, verdict, milder))
    return tuple(goals)


def level_kept(goal: Limit, dose: Floats, shares: Floats) -> Limit | None:
    """The goal, or else its acceptable variation, if a dose meets that."""
    return next((x for x in (goal, goal.acceptable) if x and x.holds(dose, shares)), None)


def rank(goal: Limit) -> float:
    """Goals with no priority come last."""
    return goal.priority or float("inf")


def has_levels(protocol: Protocol) -> bool:
    """Whether it says which goals give way, or how far."""
    return any(goal.priority or goal.acceptable for _, goal in protocol.criteria)


def at_levels(protocol: Protocol, weights: Floats) -> Protocol:
    """With each goal at the level that a plan keeps, and without those that it misses."""
    structures = []
    for one, dose in zip(protocol.structures, protocol.doses(weights), strict=True):
        kept = ((goal, level_kept(goal, dose, one.shares)) for goal in one.criteria)
        levels = (replace(x, priority=goal.priority, acceptable=None) for goal, x in kept if x)
        structures.append(replace(one, criteria=tuple(levels)))
    return replace(protocol, structures=tuple(structures))
