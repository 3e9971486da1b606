"""A plan from goals, by priority. No goal is given up for one of a lower priority.

At each priority the goals are brought to their acceptable values, then to their own, and then those
still unmet as near as they can come. Each is then held where it stands.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.clock import Deadline
from fastdvh._core.limits import Limit
from fastdvh._core.objective import Aim, aims_of
from fastdvh._core.quantities.mean import Mean
from fastdvh._core.verdicts import level_kept, rank
from fastdvh._planning.request import Outcome
from fastdvh._planning.trials import Owned, Trials

# How near is as near as it can: a share of the highest dose, or of the volume. An unmet goal is
# held that much more loosely, since a search needs room.
_EXACT_SLIP, _DOSE_SLIP, _VOLUME_SLIP = 1e-4, 0.005, 0.01
_SHARE_FOR_THE_REST = 0.25  # of the time, for the objective and the proofs


def plan_by_priority(trials: Trials, start: Floats | None = None, share: float = 1.0) -> Outcome:
    """A plan, unless the protocol's own limits leave none. The goals get this share of the time."""
    nothing = np.zeros(trials.protocol.structures[0].matrix.beamlets)
    if start is None and trials.typed.admits(nothing):
        start = nothing
    first = trials.attempt([], 1.0, start)
    if first.weights is None:
        return first
    ladder = _Ladder(
        trials, first.weights, trials.deadline.share(share * (1 - _SHARE_FOR_THE_REST))
    )
    ranks = [rank(goal) for _, goal in ladder.goals]
    rungs = [[n for n, own in enumerate(ranks) if own == x] for x in sorted(set(ranks))]
    for done, numbers in enumerate(rungs):
        if done == 1 and not trials.is_exact:
            ladder.prepare(rungs[2:])
        ladder.settle(numbers)
    was_cut_short = ladder.deadline.expired()
    weights = trials.improve(ladder.limits(), aims_of(trials.protocol), ladder.weights, share / 2)
    return Outcome("time_limit" if was_cut_short else "found", weights)


class _Ladder:
    """A plan, and the level at which each settled goal is held."""

    def __init__(self, trials: Trials, weights: Floats, deadline: Deadline) -> None:
        self._trials, self.weights, self.goals = trials, weights, trials.protocol.criteria
        self._held: dict[int, Limit] = {}
        self._hopes: dict[int, Limit] = {}  # lower goals, kept only where that costs nothing
        self.deadline = deadline

    def limits(self, changed: dict[int, Limit] | None = None) -> Owned:
        return [(self.goals[n][0], x) for n, x in (self._held | (changed or {})).items()]

    def prepare(self, rungs: Sequence[Sequence[int]]) -> None:
        """Meet the lower goals that are easy now. A tight higher one will leave little room."""
        for numbers in reversed(rungs):
            levels = self._hopes | {number: self.goals[number][1] for number in numbers}
            if self._moves(levels):
                self._hopes = levels

    def settle(self, numbers: Sequence[int]) -> None:
        self._hopes = {n: x for n, x in self._hopes.items() if n not in numbers}
        goals = {number: self.goals[number][1] for number in numbers}
        mild = {number: goal.acceptable or goal for number, goal in goals.items()}
        if not self._reach(goals):
            self._reach_most(mild, together=mild != goals)
            own = {n: x for n, x in goals.items() if n in self._held and self._held[n] is not x}
            self._reach_most(own, together=len(self._held.keys() & goals) < len(goals))
        for number, goal in goals.items():
            held = self._held.get(number)
            if held is not goal and (held is None or held.quantity == goal.quantity):
                self._approach(number, goal)

    def _reach_most(self, levels: dict[int, Limit], *, together: bool) -> None:
        if not (together and len(levels) > 1 and self._reach(levels)):
            for number, level in levels.items():
                self._reach({number: level})

    def _reach(self, levels: dict[int, Limit]) -> bool:
        """Hold these levels, if some plan is found that keeps them and the earlier ones."""
        if not (self._hopes and self._moves(levels | self._hopes)):
            if not self._moves(levels):
                return False
            self._hopes = {}
        self._held |= levels
        return True

    def _moves(self, levels: dict[int, Limit]) -> bool:
        found = self._trials.attempt(self.limits(levels), self._share, self.weights).weights
        self.weights = self.weights if found is None else found
        return found is not None

    @property
    def _share(self) -> float:
        """Of the time, for one search."""
        waiting = len(self.goals) - sum(x is self.goals[n][1] for n, x in self._held.items())
        return (
            max(self.deadline.seconds, 0.0)
            / max(self._trials.deadline.seconds, 1e-9)
            / (2 + waiting / 4)
        )

    def _approach(self, number: int, goal: Limit) -> None:
        trials, sign, owner = self._trials, 1 if goal.at_most else -1, self.goals[number][0]
        shares, before = trials.protocol.structures[owner].shares, self._held.get(number)
        slip = _VOLUME_SLIP if goal.quantity.is_volume else _DOSE_SLIP
        slip = _EXACT_SLIP if trials.is_exact else slip
        slip *= 1.0 if goal.quantity.is_volume else trials.typed.max_dose

        def dose() -> Floats:
            return trials.protocol.doses(self.weights)[owner]

        def achieved() -> float:
            return goal.quantity.value(dose(), shares)

        if not trials.is_exact and isinstance(goal.quantity, Mean):
            aims = [Aim(owner, goal)]
            self.weights = trials.improve(
                self.limits(), aims, self.weights, self._share, chooses=True
            )
        else:
            milder = goal.acceptable or goal
            too_far = (
                milder if before is None and milder.quantity == goal.quantity else goal
            ).budget
            while sign * ((reached := achieved()) - too_far) > slip and not self.deadline.expired():
                middle = (reached + too_far) / 2
                if not self._reach({number: _at(goal, middle)}):
                    too_far = middle
                elif achieved() == reached:  # No volume lies between.
                    break
        eased, kept = _at(goal, achieved() + sign * slip), level_kept(goal, dose(), shares)
        is_milder = (
            kept and kept.quantity == goal.quantity and sign * (kept.budget - eased.budget) > 0
        )
        for level in (eased,) if kept is not goal and is_milder else (kept, eased):
            if level and trials.request(self.limits({number: level})).admits(self.weights):
                self._held[number] = level
                return
        if before is None:  # It is so far off that there is nothing to hold.
            self._held.pop(number, None)


def _at(goal: Limit, value: float) -> Limit:
    value = min(max(value, 0.0), 1.0 if goal.quantity.is_volume else float("inf"))
    return replace(goal, budget=value, strict=False)
