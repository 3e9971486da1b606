"""Work that finds plans with the engine."""

from typing import TYPE_CHECKING

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._proofs.certificate import Certificate
from fastdvh._sweep.job import SEATS, Findings, GoalBound, Job, Plan
from fastdvh._sweep.work.base import NO_PLAN, Work
from fastdvh._sweep.worker import Task, Worker

if TYPE_CHECKING:  # They take a while to import, and a tiny job needs neither.
    from fastdvh._search.anchor import AnchorSearch
    from fastdvh._search.search import Search


class Anchoring(Work):
    """The search for a plan with room in every limit, which may show that there is no plan."""

    phase, essential, weight, least_weight, stays = "search", False, 4.0, 0.5, True

    @classmethod
    def suits(cls, job: Job) -> bool:
        return job.exact and job.problem.needs_dose

    def propose(self, left: float) -> Task | None:
        brackets = self.brackets
        if brackets.anchor is not None or self.running or self.retired.all():
            return None
        if brackets.has_plan and self.tried["anchor"] >= 2:  # Any plan must do.
            brackets.anchor = brackets.plans[0]
            return None
        self.tried["anchor"] += 1
        return self.task(None, min(left, 30 * self.job.round_seconds + 0.05), self.run)

    @staticmethod
    def run(worker: Worker, task: Task) -> Findings:
        expired, search = worker.timer(task), worker.tool(_anchor_search)
        search.advance(expired)
        if search.refutation is not None:
            proof = GoalBound(0, NO_PLAN, Certificate((search.refutation,)))
            return Findings(bounds=[proof], loads=search.loads())
        plans = [] if search.plan is None else worker.job.judged(search.plan)
        return Findings(plans, anchor=search.plan if search.done else None)


class Searching(Work):
    """The search for the worst plans. It always has something to try."""

    phase, least_weight, crowds = "search", 1.0, True

    def propose(self, left: float) -> Task | None:
        brackets, job = self.brackets, self.job
        enough = np.where(self.free, brackets.enough_attained, -1.0)
        if not ((brackets.attained < enough).any() and brackets.has_plan and job.problem.entries):
            return None
        # Each slice ends by judging its plans, which takes long on a large matrix.
        judging = job.problem.entries * 1e-8
        seconds = min(max(0.2, self.spent / 8), job.seconds / 30, 10.0)
        if (seconds := min(max(seconds, 8 * judging), left - judging)) <= 0:
            return None
        # A plan that only has to break a criterion is easier to find near it.
        most = np.minimum(brackets.proven, 1.5 * np.maximum(enough, 0.0) + 0.01)
        most = np.where(enough < brackets.proven - job.gap - 1e-6, most, brackets.proven)
        plans = {at: plan for at, plan in enumerate(brackets.plans) if plan is not None}
        known = brackets.attained.copy(), plans, brackets.anchor
        return self.task(None, seconds, self.run, most, enough, *known)

    @staticmethod
    def run(
        worker: Worker,
        task: Task,
        most: Floats,
        enough: Floats,
        attained: Floats,
        plans: dict[int, Floats],
        anchor: Floats | None,
    ) -> Findings:
        expired, search, job = worker.timer(task), worker.tool(_search), worker.job
        search.adopt(attained, plans, anchor)
        seconds = job.seconds / (SEATS if job.counts_work else 1)
        return Findings([Plan(*pair) for pair in search.advance(most, enough, expired, seconds)])


def _anchor_search(worker: Worker) -> "AnchorSearch":
    from fastdvh._search.anchor import AnchorSearch

    return AnchorSearch(worker.job.space(), worker.job.problem, first=worker.job.goals.study(0)[0])


def _search(worker: Worker) -> "Search":
    from fastdvh._search.search import Search

    return Search(worker.job.space(), worker.job.problem, worker.job.goals, worker.seed)
