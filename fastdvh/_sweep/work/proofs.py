"""Work that finds certificates."""

from typing import TYPE_CHECKING

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.forms import Pivot
from fastdvh._core.sizes import LANES, LARGEST_CLUSTERED, LARGEST_PROOF
from fastdvh._sweep.brackets import Brackets
from fastdvh._sweep.job import Findings, GoalBound, Job
from fastdvh._sweep.work.base import WORTHWHILE, Work
from fastdvh._sweep.worker import Task, Worker

if TYPE_CHECKING:  # They take a while to import, and a tiny job needs neither.
    from fastdvh._proofs.prover import Prover
    from fastdvh._search.ramps import Ramps


class Clustering(Work):
    """Lagrangian bounds from an LP, with four times the clusters each time that still pays."""

    phase = "proof"

    def __init__(self, job: Job, brackets: Brackets, workers: int) -> None:
        super().__init__(job, brackets, workers)
        rows, beamlets = job.problem.rows, max(job.problem.columns.size, 1)
        self._most = max(min(rows, LARGEST_PROOF // beamlets, 20_000), 1)
        self._clusters = np.full(job.goals.size, min(700 if beamlets < 2500 else 300, self._most))
        self._last = np.ones(job.goals.size)

    @classmethod
    def suits(cls, job: Job) -> bool:
        return job.exact and job.problem.rows - job.studied_rows <= LARGEST_CLUSTERED

    def propose(self, left: float) -> Task | None:
        brackets = self.brackets
        wanted = (self._clusters > 0) & (brackets.enough_proven < np.inf)
        promise = np.where(wanted, (brackets.gaps + 1e-6) * self.free, 0.0)
        if not promise.any() or not self.job.problem.entries:
            return None
        at = int(np.argmax(promise / np.maximum(self._clusters, 1) ** 0.75))
        seconds, enough = min(left, max(self.job.seconds / 8, 2.0)), brackets.enough_proven[at]
        return self.task(at, seconds, self.run, int(self._clusters[at]), float(enough))

    @staticmethod
    def run(worker: Worker, task: Task, clusters: int, enough: float) -> Findings:
        expired, goals, at = worker.timer(task), worker.job.goals, task.goal
        prover = worker.tool(_prover, *goals.study(at))
        proof = prover.lagrangian(float(goals.taus[at]), clusters, enough, expired)
        return Findings(bounds=[GoalBound(at, *proof)])

    def ended(self, task: Task, found: Findings, gain: float) -> None:
        super().ended(task, found, gain)
        at, value = task.goal, min((bound.value for bound in found.bounds), default=np.inf)
        stalled = value > self._last[at] - WORTHWHILE / 4 or found.spent > task.seconds
        done = (stalled and self.tried[at]) or self._clusters[at] >= self._most
        self._clusters[at] = 0 if done else min(4 * self._clusters[at], self._most)
        self._last[at] = value
        self.tried[at] += 1


class Ramping(Work):
    """Lagrangian bounds from the engine, for the widest gaps."""

    phase, weight, stays = "proof", 0.7, True

    @classmethod
    def suits(cls, job: Job) -> bool:
        """The clustered LP has no `max_spg`, and cannot move the pivots of unstudied blocks."""
        studied = {group.block for group in job.goals.groups}
        others = (block for at, block in enumerate(job.problem.blocks) if studied != {at})
        pivots = any(isinstance(form, Pivot) for block in others for form in block.forms)
        return job.exact and (pivots or job.problem.leaves is not None or not Clustering.suits(job))

    def propose(self, left: float) -> Task | None:
        brackets, enough, job = self.brackets, self.brackets.enough_proven, self.job
        promise = np.where(self.free & (enough < np.inf), brackets.gaps + 1e-6, 0.0)
        promise *= brackets.has_plan or self.spent == 0
        chosen = sorted(np.argsort(-promise)[: min(np.count_nonzero(promise), LANES)].tolist())
        # A tenth of the time is worth spending on bounds that seem to have settled.
        settled = self.misses > 1 and self.spent > min(job.seconds / 10, 150 * job.round_seconds)
        if not chosen or self.running or settled:
            return None
        wanted = {at: float(enough[at]) for at in chosen}
        seconds = min(left, 15 * job.round_seconds + 0.05)
        return self.task(None, seconds, self.run, wanted, brackets.anchor)

    @staticmethod
    def run(worker: Worker, task: Task, enough: dict[int, float], start: Floats | None) -> Findings:
        expired = worker.timer(task)
        proofs = worker.tool(_ramps).advance(enough, start, expired)
        return Findings(bounds=[GoalBound(goal, *proof) for goal, proof in proofs.items()])


class Probing(Work):
    """On a small organ, proofs that the bound's last voxel cannot be hot."""

    phase, essential, weight, least_weight, waits_for = "proof", False, 0.5, 0.15, 0.1
    searches_first = 8  # Until then the gaps do not show where a proof is missing.

    @classmethod
    def suits(cls, job: Job) -> bool:
        """It takes up to an LP for each voxel, and each LP a few dozen dense factors."""
        short, long = sorted((job.problem.rows, job.problem.columns.size))
        return job.exact and job.studied_rows * short**2 * long < 2e9 * job.seconds

    def propose(self, left: float) -> Task | None:
        proven = self.brackets.proven
        # A try takes the voxels in a random order, and a poor order gives up early.
        at = self.widest_untried(proven, tries=4) if self.brackets.has_plan else None
        if at is None:
            return None
        block = self.job.problem.blocks[self.job.goals.study(at)[0]]
        voxel = float(block.shares.min())
        step = 1e-9 if block.volume_step > voxel / 10 else voxel / 10
        return self.task(at, min(left, self.job.seconds / 2), self.run, float(proven[at] - step))

    @staticmethod
    def run(worker: Worker, task: Task, below: float) -> Findings:
        expired, goals, at = worker.timer(task), worker.job.goals, task.goal
        proof = worker.tool(_prover, *goals.study(at)).probe(float(goals.taus[at]), below, expired)
        return Findings(bounds=[] if proof is None else [GoalBound(at, *proof)])


def _prover(worker: Worker, block: int, side: int) -> "Prover":
    from fastdvh._proofs.prover import Prover

    return Prover(worker.studying(block, side), worker.seed, worker.job.seconds)


def _ramps(worker: Worker) -> "Ramps":
    from fastdvh._search.ramps import Ramps

    return Ramps(worker.job.space(), worker.job.problem, worker.job.goals)
