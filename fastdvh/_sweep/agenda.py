"""Deciding what a free worker does next.

Each kind of work is a `Line`. The line that has had the least time, for its weight, goes next,
and a line's weight falls while it finds nothing. Within a line, the widest gap goes first.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Hashable

import numpy as np

from fastdvh._bracket.sizes import LARGEST_AIDING_MODEL, LARGEST_PROOF
from fastdvh._core.arrays import Bools, Floats
from fastdvh._sweep.brackets import Brackets
from fastdvh._sweep.job import Findings, Job, Task
from fastdvh._sweep.tasks import FirstPlan, Polish, Probe, Prove, SearchPlans, Solve

_TINY_ROWS, _TINY_ENTRIES = 24, 20_000
_WORTHWHILE = 0.002  # A task that narrows the gaps by less than this, in all, has found nothing.


def is_tiny(job: Job) -> bool:
    """Whether branch and bound will take moments, so that nothing else is worth starting."""
    return (
        job.exact and job.problem.shares.size <= _TINY_ROWS and job.problem.entries <= _TINY_ENTRIES
    )


class Line(ABC):
    """One kind of work."""

    makes: tuple[type, ...]
    weight = 1.0
    least_weight = 0.02
    crowds = False  # whether it may take more than half of the workers
    searches_first = 0  # the slices of the search that end before it starts
    waits_for = 0.0  # the share of the time, or of a minute, that passes before it starts

    def __init__(self, job: Job, brackets: Brackets, workers: int) -> None:
        self.job, self.brackets, self.workers = job, brackets, workers
        self.running: list[Task] = []
        self.spent, self.misses = 0.0, 0
        self.tried: Counter[Hashable] = Counter()
        self.retired = np.zeros(job.taus.size, dtype=bool)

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
        self._given = np.zeros(job.taus.size)
        rows = job.problem.shares.size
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
        if not self.brackets.closed[task.at] and sum(found.seconds.values()) < task.seconds / 2:
            # Ending early with a gap means that the answer lies within the tolerance.
            self.tried[task.at] += 1
            self.retired[task.at] |= self.tried[task.at] > 1


class Searching(Line):
    """The search for plans. It always has something to try."""

    makes = (SearchPlans,)
    least_weight, crowds = 1.0, True

    def propose(self, left: float) -> Task | None:
        brackets = self.brackets
        if not self.free.any() or not self.job.problem.organ.nnz:
            return None
        seconds = min(max(0.2, self.spent / 8), self.job.seconds / 30, 10.0)
        # Each slice ends by judging its plans, which takes long on a large matrix.
        judging = self.job.problem.entries * 3e-8
        seconds = min(max(seconds, 5 * judging), left - judging)
        plans = {index: plan for index, plan in enumerate(brackets.plans) if plan is not None}
        if seconds <= 0:
            return None
        return SearchPlans(seconds, brackets.attained.copy(), brackets.proven.copy(), plans)


class Proving(Line):
    """Lagrangian bounds, with four times the clusters each time that still pays."""

    makes = (Prove,)

    def __init__(self, job: Job, brackets: Brackets, workers: int) -> None:
        super().__init__(job, brackets, workers)
        rows, beamlets = job.problem.rows, max(job.problem.columns.size, 1)
        self._most = max(min(rows, LARGEST_PROOF // beamlets, 20_000), 1)
        self._clusters = np.full(job.taus.size, min(700 if beamlets < 2500 else 300, self._most))
        self._last = np.ones(job.taus.size)

    def propose(self, left: float) -> Task | None:
        brackets = self.brackets
        promise = np.where(self._clusters > 0, (brackets.gaps + 1e-6) * self.free, 0.0)
        if not promise.any() or not self.job.problem.organ.nnz:
            return None
        index = int(np.argmax(promise / np.maximum(self._clusters, 1) ** 0.75))
        enough = brackets.attained[index] + self.job.gap if brackets.has_plan else -1e-9
        seconds = min(left, max(self.job.seconds / 8, 2.0))
        return Prove(index, seconds, int(self._clusters[index]), float(enough))

    def ended(self, task: Task, found: Findings, gain: float) -> None:
        super().ended(task, found, gain)
        assert isinstance(task, Prove)
        value = min((bound.value for bound in found.bounds), default=np.inf)
        stalled = value > self._last[task.at] - _WORTHWHILE / 4 and self.tried[task.at]
        timed_out = sum(found.seconds.values()) > task.seconds and self.tried[task.at]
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
        problem, proven = self.job.problem, self.brackets.proven
        # A try takes the voxels in a random order, and a poor order gives up early.
        index = self.widest_untried(proven, tries=4) if self.brackets.has_plan else None
        if index is None:
            return None
        voxel = float(problem.shares.min())
        step = 1e-9 if problem.volume_step > voxel / 10 else voxel / 10
        return Probe(index, min(left, self.job.seconds / 2), float(proven[index] - step))


class Polishing(Line):
    """LPs on the best plans, and the LP for a first plan if the search finds none."""

    makes = (Polish, FirstPlan)
    weight, waits_for = 0.1, 0.05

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
        more = brackets.gaps[index] if self.job.taus[index] > 0.99 else 1e-9
        return Polish(
            index, min(left, self.job.seconds / 15), plan, brackets.attained[index] + more
        )

    @property
    def turn(self) -> float:
        return super().turn if self.brackets.has_plan else 0.0


class Agenda:
    """The lines that suit a job, and the choice between them."""

    def __init__(self, job: Job, brackets: Brackets, workers: int) -> None:
        kinds: list[type[Line]] = [Solving]
        rows, entries = job.problem.rows, job.problem.entries
        if job.exact:
            kinds = [Searching, Proving, Polishing]
            # Probing takes up to an LP for each voxel, and each LP a few dozen dense factors.
            sides = sorted((rows, job.problem.columns.size))
            probing = job.problem.shares.size * sides[0] ** 2 * sides[1]
            kinds += [Probing] * (probing < 2e9 * job.seconds)
            kinds += [Solving] * (
                job.problem.shares.size <= 2000 and entries <= LARGEST_AIDING_MODEL
            )
        self._job, self._searches = job, 0
        self._lines = [kind(job, brackets, workers) for kind in kinds]

    def next_task(self, elapsed: float) -> Task | None:
        """The task to start now, if any."""
        left = self._job.seconds - elapsed
        for line in sorted(self._lines, key=lambda line: line.turn):
            if elapsed < self._start(line) or self._searches < line.searches_first:
                continue
            if not line.crowds and len(line.running) >= max(line.workers // 2, 1):
                continue
            if (task := line.propose(left)) is not None:
                line.running.append(task)
                return task
        return None

    def give_up(self, task: Task) -> None:
        """Propose no more tasks of this kind at its threshold, or at all if it has none."""
        for line in self._lines:
            if isinstance(task, line.makes):
                line.retired[slice(None) if task.at is None else task.at] = True

    def may_have_more(self, elapsed: float) -> bool:
        """Whether some line has yet to start."""
        return any(elapsed < self._start(line) < self._job.seconds for line in self._lines)

    def _start(self, line: Line) -> float:
        if is_tiny(self._job):  # The rest step in only once branch and bound has had a fair try.
            return 0.0 if isinstance(line, Solving) else min(3.0, self._job.seconds / 2)
        return line.waits_for * min(self._job.seconds, 60.0)

    def ended(self, task: Task, found: Findings | None, gain: float, seconds: float) -> None:
        """Record the end of a task. `found` is None if it failed."""
        line = next(line for line in self._lines if any(task is other for other in line.running))
        line.running = [other for other in line.running if other is not task]
        line.spent += seconds
        self._searches += isinstance(task, SearchPlans)
        if found is not None:
            line.ended(task, found, gain)
