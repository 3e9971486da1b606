"""Work for HiGHS or Gurobi."""

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.clock import clock
from fastdvh._core.sizes import LARGEST_AIDING_MODEL
from fastdvh._formulations.loaded import LoadedModel
from fastdvh._formulations.polish import PolishLP
from fastdvh._sweep.brackets import Brackets
from fastdvh._sweep.job import Findings, GoalBound, Job
from fastdvh._sweep.work.base import NO_PLAN, Work
from fastdvh._sweep.worker import Task, Worker


class Solving(Work):
    """Branch and bound. A threshold that ran out of time is tried again with more."""

    def __init__(self, job: Job, brackets: Brackets, workers: int) -> None:
        super().__init__(job, brackets, workers)
        self._given, rows = np.zeros(job.goals.size), job.studied_rows
        self.crowds, self.essential = not job.exact or rows <= 60, not job.exact or job.is_tiny
        if job.exact and rows > 60:
            self.weight, self.waits_for = (0.5, 0.05) if rows <= 150 else (0.2, 2.0)

    @classmethod
    def suits(cls, job: Job) -> bool:
        small = job.studied_rows <= 2000 and job.problem.entries <= LARGEST_AIDING_MODEL
        return small or not job.exact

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
            at = int(np.argmin(np.where(free, self._given, np.inf)))
            self._given[at] = seconds
            return self.task(at, seconds, self.run, None, 1.0)
        least = np.flatnonzero(free & (self._given <= self._given[free].min()))
        # Halving the open range lets a plan and a bound settle the thresholds between them.
        at = int(least[least.size // 2 if self.job.is_tiny else brackets.gaps[least].argmax()])
        self._given[at] = max(3 * self._given[at], min(seconds, 2.0), 1e-3)
        known = brackets.plans[at], float(brackets.proven[at])
        return self.task(at, min(self._given[at], left), self.run, *known)

    @staticmethod
    def run(worker: Worker, task: Task, start: Floats | None, known_bound: float) -> Findings:
        deadline, job = clock() + task.seconds, worker.job
        outcome = worker.tool(_model, *job.goals.study(task.goal)).solve(
            float(job.goals.taus[task.goal]),
            seconds=max(deadline - clock(), 1e-3),
            gap=job.gap if job.exact else 0.0,
            start=start,
            known_bound=known_bound,
            stop=worker.stop,
        )
        plans = [plan for candidate in outcome.plans for plan in job.judged(candidate)]
        value = NO_PLAN if outcome.status == "infeasible" else outcome.bound
        solved = outcome.status == "optimal"
        return Findings(
            plans, [] if value is None else [GoalBound(task.goal, value, solved=solved)]
        )

    def ended(self, task: Task, found: Findings, gain: float) -> None:
        self.misses = 0 if gain > 0 else min(self.misses + 1, 2)
        if not self.brackets.closed[task.goal] and found.spent < task.seconds / 2:
            # Ending early with a gap means that the answer lies within the tolerance.
            self.tried[task.goal] += 1
            self.retired[task.goal] |= self.tried[task.goal] > 1


class Polishing(Work):
    """LPs on the best plans, and the LP for a first plan if the limits leave the engine no room."""

    phase, essential, weight, waits_for = "solve", False, 0.1, 0.05

    @classmethod
    def suits(cls, job: Job) -> bool:
        return job.exact and job.problem.entries <= LARGEST_AIDING_MODEL

    @property
    def turn(self) -> float:
        return super().turn if self.brackets.has_plan else 0.0

    def propose(self, left: float) -> Task | None:
        brackets, job = self.brackets, self.job
        if not brackets.has_plan:
            if self.running or self.tried["first"] > 3 or self.retired.all():
                return None
            self.tried["first"] += 1
            return self.task(
                None, min(left, job.seconds / 16 * 2 ** self.tried["first"]), self.first
            )
        if job.problem.entries > 10_000 * job.seconds:
            return None
        at = self.widest_untried(brackets.attained)
        if at is None or (plan := brackets.plans[at]) is None:
            return None
        # The search comes close to the LP's own optimum, except at the cap.
        volume = brackets.attained[at] + (brackets.gaps[at] if job.goals.taus[at] > 0.99 else 1e-9)
        return self.task(at, min(left, job.seconds / 15), self.run, plan, volume)

    @staticmethod
    def run(worker: Worker, task: Task, plan: Floats, volume: float) -> Findings:
        """Try to make the plan's worst voxels, up to this volume, all bad."""
        study, tau = worker.job.goals.study(task.goal), float(worker.job.goals.taus[task.goal])
        problem = worker.studying(*study)
        order = np.argsort(-problem.side * problem.dose(plan))
        count = np.searchsorted(np.cumsum(problem.shares[order]), volume - 1e-12) + 1
        bad = np.isin(np.arange(order.size), order[:count]) & problem.reached
        found = worker.tool(_polish, *study).solve(tau, bad, seconds=task.seconds, stop=worker.stop)
        return Findings([] if found is None else worker.job.judged(found))

    @staticmethod
    def first(worker: Worker, task: Task) -> Findings:
        """Find any plan at all, or that there is none."""
        polish = worker.tool(_polish, *worker.job.goals.study(0))
        plan = polish.first_plan(seconds=task.seconds, stop=worker.stop)
        if isinstance(plan, str):
            return Findings(bounds=[GoalBound(0, NO_PLAN)])
        return Findings([] if plan is None else worker.job.judged(plan))


def _model(worker: Worker, block: int, side: int) -> LoadedModel:
    return LoadedModel(worker.studying(block, side), worker.job.options, is_first=True)


def _polish(worker: Worker, block: int, side: int) -> PolishLP:
    return PolishLP(worker.studying(block, side), worker.job.options.solver)
