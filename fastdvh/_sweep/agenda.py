"""Deciding what a free worker does next: the line that has had the least time, for its weight."""

from collections.abc import Sequence

import numpy as np

from fastdvh._core.forms import Pivot
from fastdvh._proofs.sizes import LARGEST_AIDING_MODEL, LARGEST_CLUSTERED
from fastdvh._sweep.brackets import Brackets
from fastdvh._sweep.job import Findings, Job
from fastdvh._sweep.lines import (
    Anchoring,
    Flooring,
    Line,
    Polishing,
    Probing,
    Proving,
    Ramping,
    Searching,
    Solving,
    is_tiny,
    studied_rows,
)
from fastdvh._sweep.tasks import SearchPlans
from fastdvh._sweep.worker import Task


class Agenda:
    """The lines that suit a job, and the choice between them."""

    def __init__(self, job: Job, brackets: Brackets, workers: int) -> None:
        kinds = _suitable(job) if job.exact else [Solving]
        self._job, self._searches = job, 0
        self._lines = [kind(job, brackets, workers) for kind in kinds]

    def next_task(self, elapsed: float, slot: int, slots: Sequence[int]) -> Task | None:
        """The task to start now in one of the slots, if any."""
        left = self._job.seconds - elapsed
        for line in sorted(self._lines, key=lambda line: line.turn):
            if elapsed < self._start(line) or self._searches < line.searches_first:
                continue
            if not line.crowds and len(line.running) >= max(line.workers // 2, 1):
                continue
            if line.stays and line.home != slot and line.home in slots:
                continue
            if (task := line.propose(left)) is not None:
                line.home = slot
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


def _suitable(job: Job) -> list[type[Line]]:
    problem, voxels = job.problem, studied_rows(job)
    kinds: list[type[Line]] = [Anchoring] * (not problem.admits(np.zeros(problem.columns.size)))
    kinds += [Searching]
    clustered = len(problem.blocks) <= 2 or problem.rows <= LARGEST_CLUSTERED
    # The clustered LP has no way to move the pivots of the blocks that it does not study.
    studied = {group.block for group in job.goals.groups}
    others = (block for at, block in enumerate(problem.blocks) if studied != {at})
    pivots = any(isinstance(form, Pivot) for block in others for form in block.forms)
    kinds += [Proving] * clustered + [Ramping] * (pivots or not clustered) + [Polishing]
    kinds += [Flooring] * (Ramping in kinds and Anchoring in kinds)
    # Probing takes up to an LP for each voxel, and each LP a few dozen dense factors.
    sides = sorted((problem.rows, problem.columns.size))
    kinds += [Probing] * (voxels * sides[0] ** 2 * sides[1] < 2e9 * job.seconds)
    return kinds + [Solving] * (voxels <= 2000 and problem.entries <= LARGEST_AIDING_MODEL)
