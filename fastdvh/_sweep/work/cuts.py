"""Work that tightens bounds with cuts."""

from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from fastdvh import _checker as checker
from fastdvh._core.arrays import Floats
from fastdvh._core.clock import Deadline, OutOfTimeError, clock
from fastdvh._core.sizes import (
    MOST_CUT_BEAMLETS,
    MOST_CUT_LANES,
    MOST_CUT_ROWS,
    MOST_RANKS,
    cut_round_work,
)
from fastdvh._sweep.brackets import Brackets
from fastdvh._sweep.job import Findings, GoalBound, Job
from fastdvh._sweep.work.base import WORTHWHILE, Work
from fastdvh._sweep.worker import Task, Worker

if TYPE_CHECKING:  # It takes a while to import, and a tiny job does not need it.
    from fastdvh._search.cutting import Chain, Cutter


class Effort(NamedTuple):
    """What one task does."""

    rounds: tuple[int, ...]  # for each rank
    breadth: float = 1.0  # of the working sets

    @property
    def cost(self) -> float:
        """About its time, in usual rounds. The bound from its cuts takes half of one."""
        return float((0.5 + sum(self.rounds)) * np.sqrt(self.breadth))


# Each is for a threshold that can expect the time for so many rounds.
_EFFORTS = (Effort((2, 2)), 16), (Effort((1, 1)), 5)
# In less, one narrow round at every threshold gains more than two ranks at a few.
_FIRST_EFFORT, _LEAST_EFFORT = Effort((1,), 0.4), Effort((1,))
_KEPT_BYTES = 300e6  # of the searches' states, past which the oldest start again from their cuts
# A lane has a variable for each beamlet, and a variable and two slacks for each lane. Past so many,
# a task needs about 1 GB, so only half of the workers get one.
_LIGHT_LANE = 5500
_USELESS = 4  # A task is long, so one that beats no other proof counts as so many misses.
_SEARCH_ROUNDS = 150  # for each threshold, by when the search's plans have about settled
_LEAST_WEIGHT = 0.6  # in a sweep that has little more time than that
_PATIENCE = 2  # tasks in a row that gain nothing at a threshold


class Cutting(Work):
    """A further rank of cuts at one threshold. Any worker can go on with any threshold."""

    phase, essential, weight, crowds = "proof", False, 1.5, True
    searches_first, waits_for = 4, 0.1

    def __init__(self, job: Job, brackets: Brackets, workers: int) -> None:
        super().__init__(job, brackets, workers)
        problem = job.problem
        self._chains: dict[int, Chain] = {}  # from the oldest
        self._bounds, self._misses = np.ones(job.goals.size), np.zeros(job.goals.size)
        self._visits = np.zeros(job.goals.size)
        rows = [problem.blocks[block].shares.size for block in job.goals.blocks]
        self._round = np.array([cut_round_work(problem.entries, x, problem.beamlets) for x in rows])
        self.retired |= np.greater(rows, MOST_CUT_ROWS)
        self._heavy = problem.beamlets + 3 * np.minimum(rows, MOST_CUT_LANES) > _LIGHT_LANE
        if job.hidden == job.goals.size:  # Most criteria are decided sooner by other work.
            self.waits_for = 0.35
        else:
            search = _SEARCH_ROUNDS * (job.goals.size - job.hidden) * job.round_seconds
            spare = job.seconds * workers / search - 1
            self.weight = float(np.clip(spare, _LEAST_WEIGHT, self.weight))

    @classmethod
    def suits(cls, job: Job) -> bool:
        fits = job.problem.entries > 0 and job.problem.beamlets <= MOST_CUT_BEAMLETS
        return job.exact and job.typed is not None and fits and not job.is_tiny

    @property
    def promised(self) -> float:
        return float(sum(self._round[task.goal] * _effort(task).cost for task in self.running))

    def propose(self, left: float) -> Task | None:
        brackets, job = self.brackets, self.job
        wanted = (brackets.enough_proven < np.inf) & (self._round < 1.5 * left) & brackets.has_plan
        claims = np.where(self.free & wanted, brackets.gaps, 0.0) / 3**self._visits
        if sum(self._heavy[task.goal] for task in self.running) >= self.half_of_workers:
            claims[self._heavy] = 0.0
        if not claims.any():
            return None
        at = int(claims.argmax())
        each = left * self.workers / np.count_nonzero(wanted & ~self.retired & ~brackets.closed)
        least = _LEAST_EFFORT if self._visits[at] else _FIRST_EFFORT
        effort = next((x for x, rounds in _EFFORTS if each > rounds * self._round[at]), least)
        group = next(group for group in job.goals.groups if at in group.members)
        plans = [plan for goal in group.members if (plan := brackets.plans[goal]) is not None]
        weights = job.problem.user_weights(np.mean(plans, axis=0))
        seconds = min(left, 3 * self._round[at] * (0.5 + effort.cost))
        return self.task(at, seconds, self.run, self._chain(at), weights, effort)

    @staticmethod
    def run(
        worker: Worker, task: Task, chain: "Chain", weights: Floats, effort: Effort
    ) -> Findings:
        deadline = Deadline(clock() + task.seconds, worker.stop)
        goals, at = worker.job.goals, task.goal
        goal = *goals.study(at), float(goals.taus[at])
        try:
            cut = worker.tool(_cutter).advance(
                chain, goal, weights, effort.rounds, deadline, effort.breadth
            )
        except (OutOfTimeError, np.linalg.LinAlgError):
            return Findings()
        if cut is None:
            return Findings()
        return Findings(bounds=[GoalBound(at, cut.bound, cut.certificate)], chain=cut.chain)

    def ended(self, task: Task, found: Findings, gain: float) -> None:
        at, chain = task.goal, found.chain
        self._chains.pop(at, None)
        if chain is None:
            self.retired[at] = True
            return
        # Progress counts before it has taken a whole voxel off, where cuts give the best bound.
        bound, best = found.bounds[0].value, self.brackets.certificates[at]
        falls = bound < self._bounds[at] - WORTHWHILE / 4
        misses = self.misses + (1 if _has_cuts(best) else _USELESS)
        self.misses = 0 if gain > WORTHWHILE or (falls and _has_cuts(best)) else misses
        self._misses[at] = 0 if falls else self._misses[at] + 1
        self._bounds[at], self._visits[at] = min(bound, self._bounds[at]), self._visits[at] + 1
        self._round[at] = found.spent / _effort(task).cost
        self.retired[at] |= self._misses[at] >= _PATIENCE or chain.ranks >= MOST_RANKS
        if not self.retired[at]:
            self._chains[at] = chain
        for oldest in list(self._chains)[:-2]:
            if sum(one.nbytes for one in self._chains.values()) > _KEPT_BYTES:
                del self._chains[oldest]

    def _chain(self, at: int) -> "Chain":
        """Its search so far, or else the cuts of its certificate, as after a resume."""
        from fastdvh._search.cutting import Chain

        known = self.brackets.certificates[at]
        stored = known.nodes[:-1] if isinstance(known, checker.Certificate) else ()
        return self._chains.get(at) or Chain(stored)


def _effort(task: Task) -> Effort:
    return cast(Effort, task.arguments[-1])


def _has_cuts(certificate: object) -> bool:
    nodes = certificate.nodes if isinstance(certificate, checker.Certificate) else ()
    return any(node.kind == "cuts" for node in nodes)


def _cutter(worker: Worker) -> "Cutter":
    from fastdvh._search.cutting import Cutter

    job = worker.job
    assert job.typed is not None
    return Cutter(job.typed.plans(job.problem), job.problem, worker.seed)
