"""The kinds of work that a sweep chooses between, and what each would do next.

A line's weight falls while it finds nothing. Within a line, the widest gap goes first.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Hashable

import numpy as np

from fastdvh._core.arrays import Bools, Floats
from fastdvh._core.forms import OVER
from fastdvh._proofs.certificate import floors_of
from fastdvh._proofs.sizes import LARGEST_AIDING_MODEL, LARGEST_PROOF, step_seconds
from fastdvh._sweep.brackets import Brackets
from fastdvh._sweep.job import Findings, Job
from fastdvh._sweep.tasks import (
    ClimbRamps,
    FindAnchor,
    FirstPlan,
    Polish,
    Probe,
    Prove,
    ProveFloors,
    SearchPlans,
    Solve,
)
from fastdvh._sweep.worker import Task

_TINY_ROWS, _TINY_ENTRIES = 24, 20_000
_LANES = 16  # of the splitting, whose module is too slow to import here
_WORTH_FLOORS = 0.0005  # The least that a task of floors should promise to take off the bounds.
_WORTHWHILE = 0.002  # A task that narrows the gaps by less than this, in all, has found nothing.


def is_tiny(job: Job) -> bool:
    """Whether branch and bound will take moments, so that nothing else is worth starting."""
    return job.exact and studied_rows(job) <= _TINY_ROWS and job.problem.entries <= _TINY_ENTRIES


def studied_rows(job: Job) -> int:
    """The rows of the largest block that has a goal."""
    return max(job.problem.blocks[group.block].shares.size for group in job.goals.groups)


class Line(ABC):
    """One kind of work."""

    makes: tuple[type, ...]
    weight = 1.0
    least_weight = 0.02
    crowds = False  # whether it may take more than half of the workers
    stays = False  # whether it goes on from its last task, and so keeps to that worker
    searches_first = 0  # the slices of the search that end before it starts
    waits_for = 0.0  # the share of the time, or of a minute, that passes before it starts

    def __init__(self, job: Job, brackets: Brackets, workers: int) -> None:
        self.job, self.brackets, self.workers = job, brackets, workers
        self.running: list[Task] = []
        self.spent, self.misses = 0.0, 0
        self.home: int | None = None
        self.tried: Counter[Hashable] = Counter()
        self.retired = np.zeros(job.goals.size, dtype=bool)

    @property
    def turn(self) -> float:
        """The line with the least goes next."""
        weight = max(self.weight * 0.6**self.misses, min(self.least_weight, self.weight))
        return (self.spent + sum(min(task.seconds, 1.0) for task in self.running)) / weight

    @abstractmethod
    def propose(self, left: float) -> Task | None:
        """A task that ends within `left` seconds, if there is one worth doing."""

    def ended(self, task: Task, found: Findings, gain: float) -> None:
        """Learn from a task's end."""
        self.misses = 0 if gain > _WORTHWHILE else self.misses + 1

    @property
    def free(self) -> Bools:
        """The open thresholds at which this line is not at work."""
        free = ~self.brackets.closed & ~self.retired
        free[[task.at for task in self.running if task.at is not None]] = False
        return free

    def widest_untried(self, state: Floats, tries: int = 1) -> int | None:
        """The widest free threshold with a try left while `state` keeps its value there.

        Each try halves a threshold's claim.
        """
        used = np.array([self.tried[key] for key in enumerate(state.tolist())])
        claims = np.where(self.free & (used < tries), self.brackets.gaps / 2.0**used, 0.0)
        if not claims.any():
            return None
        index = int(claims.argmax())
        self.tried[index, float(state[index])] += 1
        return index


class Solving(Line):
    """Branch and bound. A threshold that ran out of time is tried again with more."""

    makes = (Solve,)

    def __init__(self, job: Job, brackets: Brackets, workers: int) -> None:
        super().__init__(job, brackets, workers)
        self._given = np.zeros(job.goals.size)
        rows = studied_rows(job)
        self.crowds = not job.exact or rows <= 60
        if job.exact and rows > 60:
            self.weight, self.waits_for = (0.5, 0.05) if rows <= 150 else (0.2, 2.0)

    def propose(self, left: float) -> Task | None:
        brackets, free = self.brackets, self.free
        if not free.any():
            return None
        untried = free & (self._given == 0)
        waiting = int((untried if untried.any() else free).sum())
        seconds = left * min(1.5 * self.workers / waiting, 1.0)
        if not self.job.exact:
            free &= self._given < seconds / 1.5
            if not free.any():
                return None
            index = int(np.argmin(np.where(free, self._given, np.inf)))
            self._given[index] = seconds
            return Solve(index, seconds)
        least = np.flatnonzero(free & (self._given <= self._given[free].min()))
        # Halving the open range lets a plan and a bound settle the thresholds between them.
        index = int(least[least.size // 2 if is_tiny(self.job) else brackets.gaps[least].argmax()])
        self._given[index] = max(3 * self._given[index], min(seconds, 2.0), 1e-3)
        seconds = min(self._given[index], left)
        return Solve(index, seconds, brackets.plans[index], float(brackets.proven[index]))

    def ended(self, task: Task, found: Findings, gain: float) -> None:
        assert task.at is not None
        self.misses = 0 if gain > 0 else min(self.misses + 1, 2)
        if not self.brackets.closed[task.at] and found.spent < task.seconds / 2:
            # Ending early with a gap means that the answer lies within the tolerance.
            self.tried[task.at] += 1
            self.retired[task.at] |= self.tried[task.at] > 1


class Searching(Line):
    """The search for plans. It always has something to try."""

    makes = (SearchPlans,)
    least_weight, crowds = 1.0, True

    def propose(self, left: float) -> Task | None:
        brackets = self.brackets
        enough = np.where(self.free, brackets.enough_attained, -1.0)
        if not (brackets.attained < enough).any() or not self.job.problem.entries:
            return None
        if len(self.job.problem.blocks) > 2 and brackets.anchor is None and not brackets.has_plan:
            return None  # Among many structures, every plan needs the anchor's repair.
        seconds = min(max(0.2, self.spent / 8), self.job.seconds / 30, 10.0)
        # Each slice ends by judging its plans, which takes long on a large matrix.
        judging = self.job.problem.entries * 3e-8
        seconds = min(max(seconds, 5 * judging), left - judging)
        plans = {index: plan for index, plan in enumerate(brackets.plans) if plan is not None}
        if seconds <= 0:
            return None
        # A plan that only has to break a criterion is easier to find near it.
        most = np.minimum(brackets.proven, 1.5 * np.maximum(enough, 0.0) + 0.01)
        most = np.where(enough < brackets.proven - self.job.gap - 1e-6, most, brackets.proven)
        return SearchPlans(seconds, brackets.attained.copy(), most, enough, plans, brackets.anchor)


class Anchoring(Line):
    """The search for a plan with room in every limit. Failing that, any plan is the anchor."""

    makes = (FindAnchor,)
    weight, least_weight, stays = 4.0, 0.5, True

    def propose(self, left: float) -> Task | None:
        brackets = self.brackets
        if brackets.anchor is not None or self.running or self.retired.all():
            return None
        if brackets.has_plan and self.tried["anchor"] >= 2:
            brackets.anchor = brackets.plans[0]
            return None
        self.tried["anchor"] += 1
        return FindAnchor(min(left, 300 * step_seconds(self.job.problem) + 0.05))


class Ramping(Line):
    """Lagrangian bounds from the splitting, for the widest gaps."""

    makes = (ClimbRamps,)
    weight, stays = 0.7, True

    @property
    def _patience(self) -> float:
        """A tenth of the time is worth spending on bounds that seem to have settled."""
        return self.job.seconds / 10

    def propose(self, left: float) -> Task | None:
        brackets, enough = self.brackets, self.brackets.enough_proven
        promise = np.where(self.free & (enough < np.inf), brackets.gaps + 1e-6, 0.0)
        promise *= brackets.has_plan or self.spent == 0
        chosen = sorted(np.argsort(-promise)[: min(np.count_nonzero(promise), _LANES)].tolist())
        floors = {
            block: (len(own), floors_of(self.job.problem.blocks[block].shares.size, own))
            for block, own in brackets.floors.items()
        }
        fresh = self.tried["floors"] < sum(count for count, _ in floors.values())
        if (
            not chosen
            or self.running
            or (self.misses > 1 and not fresh and self.spent > self._patience)
        ):
            return None
        self.tried["floors"] = sum(count for count, _ in floors.values())
        seconds = min(left, 150 * step_seconds(self.job.problem) + 0.05)
        return ClimbRamps(
            seconds, {at: float(enough[at]) for at in chosen}, brackets.anchor, floors
        )


class Flooring(Line):
    """Floors for the ramps, at the voxels whose unavoidable dose they would give most credit."""

    makes = (ProveFloors,)
    weight, searches_first = 2.0, 2

    def __init__(self, job: Job, brackets: Brackets, workers: int) -> None:
        super().__init__(job, brackets, workers)
        self._doses: dict[int, Floats] = {}  # under the anchor, and 0 once a row has been tried

    def propose(self, left: float) -> Task | None:
        goals, anchor = self.job.goals, self.brackets.anchor
        if anchor is None or left < self.job.seconds / 4:  # The ramps need time to use them.
            return None
        wanted, best = self.free & (self.brackets.enough_proven < np.inf), (_WORTH_FLOORS, -1, ())
        for number, side, members in goals.groups:
            if side != OVER or not (taus := goals.taus[members[wanted[members]]]).size:
                continue
            block = self.job.problem.blocks[number]
            if number not in self._doses:
                self._doses[number] = block.dose(anchor)
                self._doses[number][[f.row for _, f in self.brackets.floors.get(number, [])]] = 0
            parts = np.minimum(self._doses[number][:, None] / np.maximum(taus, 1e-9), 1.0)
            gains = block.shares * (parts * (1 - parts)).mean(axis=1) / 3
            rows = np.argsort(-gains)[: min(np.count_nonzero(gains), _LANES)]
            best = max(best, (gains[rows].sum(), number, tuple(rows.tolist())))
        if not best[2]:
            return None
        self._doses[best[1]][list(best[2])] = 0
        return ProveFloors(min(left, 200 * step_seconds(self.job.problem) + 0.1), *best[1:], anchor)

    def ended(self, task: Task, found: Findings, gain: float) -> None:
        self.misses = 0 if any(found.floors.values()) else self.misses + 3


class Proving(Line):
    """Lagrangian bounds, with four times the clusters each time that still pays."""

    makes = (Prove,)

    def __init__(self, job: Job, brackets: Brackets, workers: int) -> None:
        super().__init__(job, brackets, workers)
        rows, beamlets = job.problem.rows, max(job.problem.columns.size, 1)
        self._most = max(min(rows, LARGEST_PROOF // beamlets, 20_000), 1)
        self._clusters = np.full(job.goals.size, min(700 if beamlets < 2500 else 300, self._most))
        self._last = np.ones(job.goals.size)

    def propose(self, left: float) -> Task | None:
        brackets = self.brackets
        wanted = (self._clusters > 0) & (brackets.enough_proven < np.inf)
        promise = np.where(wanted, (brackets.gaps + 1e-6) * self.free, 0.0)
        if not promise.any() or not self.job.problem.entries:
            return None
        index = int(np.argmax(promise / np.maximum(self._clusters, 1) ** 0.75))
        enough = brackets.enough_proven[index]
        seconds = min(left, max(self.job.seconds / 8, 2.0))
        return Prove(index, seconds, int(self._clusters[index]), float(enough))

    def ended(self, task: Task, found: Findings, gain: float) -> None:
        super().ended(task, found, gain)
        assert isinstance(task, Prove)
        value = min((bound.value for bound in found.bounds), default=np.inf)
        stalled = value > self._last[task.at] - _WORTHWHILE / 4 and self.tried[task.at]
        timed_out = found.spent > task.seconds and self.tried[task.at]
        done = stalled or timed_out or task.clusters >= self._most
        self._clusters[task.at] = 0 if done else min(4 * task.clusters, self._most)
        self._last[task.at] = value
        self.tried[task.at] += 1


class Probing(Line):
    """On a small organ, proofs that the bound's last voxel cannot be hot."""

    makes = (Probe,)
    weight, least_weight, waits_for = 0.5, 0.15, 0.1
    searches_first = 8  # Until then the gaps do not show where a proof is missing.

    def propose(self, left: float) -> Task | None:
        proven = self.brackets.proven
        # A try takes the voxels in a random order, and a poor order gives up early.
        index = self.widest_untried(proven, tries=4) if self.brackets.has_plan else None
        if index is None:
            return None
        block = self.job.problem.blocks[self.job.goals.study(index)[0]]
        voxel = float(block.shares.min())
        step = 1e-9 if block.volume_step > voxel / 10 else voxel / 10
        return Probe(index, min(left, self.job.seconds / 2), float(proven[index] - step))


class Polishing(Line):
    """LPs on the best plans, and the LP for a first plan if the search finds none."""

    makes = (Polish, FirstPlan)
    weight = 0.1

    def __init__(self, job: Job, brackets: Brackets, workers: int) -> None:
        super().__init__(job, brackets, workers)
        # A whole patient's LP takes far longer than the search for an anchor, and much memory.
        self.waits_for = 0.05 if job.problem.entries <= LARGEST_AIDING_MODEL else 0.9

    def propose(self, left: float) -> Task | None:
        brackets = self.brackets
        if not brackets.has_plan:
            if self.running or self.tried["first"] > 3 or self.retired.all():
                return None
            self.tried["first"] += 1
            return FirstPlan(min(left, self.job.seconds / 16 * 2 ** self.tried["first"]))
        entries = self.job.problem.entries
        if entries > 10_000 * self.job.seconds or entries > LARGEST_AIDING_MODEL:
            return None
        index = self.widest_untried(brackets.attained)
        if index is None or (plan := brackets.plans[index]) is None:
            return None
        # The search comes close to the LP's own optimum, except at the cap.
        more = brackets.gaps[index] if self.job.goals.taus[index] > 0.99 else 1e-9
        return Polish(
            index, min(left, self.job.seconds / 15), plan, brackets.attained[index] + more
        )

    @property
    def turn(self) -> float:
        return super().turn if self.brackets.has_plan else 0.0
