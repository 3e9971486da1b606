"""Work that finds certificates."""

from typing import TYPE_CHECKING

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.forms import OVER, Pivot
from fastdvh._core.sizes import LANES, LARGEST_CLUSTERED, LARGEST_PROOF
from fastdvh._proofs.certificate import floors_of
from fastdvh._sweep.brackets import Brackets
from fastdvh._sweep.job import Findings, GoalBound, Job
from fastdvh._sweep.work.base import WORTHWHILE, Work
from fastdvh._sweep.worker import Task, Worker

if TYPE_CHECKING:  # They take a while to import, and a tiny job needs neither.
    from fastdvh._proofs.prover import Prover
    from fastdvh._search.ramps import Ramps

_WORTH_FLOORS = 0.0005  # The least that a task of floors should promise to take off the bounds.
_SHARE_FOR_FLOORS, _FLOOR_ROUNDS = 0.45, (8, 18)
_Rows = tuple[int, tuple[int, ...]]  # a block, and some of its rows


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
        count = sum(map(len, brackets.floors.values()))
        # A tenth of the time is worth spending on bounds that seem to have settled.
        settled = self.misses > 1 and self.spent > job.seconds / 10
        if not chosen or self.running or (settled and self.tried["floors"] == count):
            return None
        self.tried["floors"] = count
        floors = {
            block: (len(own), floors_of(job.problem.blocks[block].shares.size, own))
            for block, own in brackets.floors.items()
        }
        wanted = {at: float(enough[at]) for at in chosen}
        seconds = min(left, 15 * job.round_seconds + 0.05)
        return self.task(None, seconds, self.run, wanted, brackets.anchor, floors)

    @staticmethod
    def run(
        worker: Worker,
        task: Task,
        enough: dict[int, float],
        start: Floats | None,
        floors: dict[int, tuple[int, Floats]],
    ) -> Findings:
        """For each block, `floors` has how many are proven, and each row's."""
        expired, found = worker.timer(task), Findings()
        doses = {block: own[1] for block, own in floors.items()}
        for goal, proof in worker.tool(_ramps).advance(enough, start, expired, doses).items():
            count, _ = floors.get(worker.job.goals.study(goal)[0], (0, None))
            found.bounds.append(GoalBound(goal, *proof, floors=count))
        return found


class Flooring(Work):
    """Floors for the ramps, at the voxels whose unavoidable dose they would give most credit."""

    phase, essential, weight, searches_first = "proof", False, 2.0, 2

    def __init__(self, job: Job, brackets: Brackets, workers: int) -> None:
        super().__init__(job, brackets, workers)
        self._doses: dict[int, Floats] = {}  # under the anchor, and 0 once a row has been tried

    @classmethod
    def suits(cls, job: Job) -> bool:
        return Ramping.suits(job) and job.problem.needs_dose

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
                self._doses[number][[f.row for f in self.brackets.floors.get(number, [])]] = 0
            parts = np.minimum(self._doses[number][:, None] / np.maximum(taus, 1e-9), 1.0)
            gains = block.shares * (parts * (1 - parts)).mean(axis=1) / 3
            rows = np.argsort(-gains)[: min(np.count_nonzero(gains), LANES)]
            best = max(best, (gains[rows].sum(), number, tuple(rows.tolist())))
        if not best[2]:
            return None
        self._doses[best[1]][list(best[2])] = 0
        each = self.job.round_seconds * self._doses[best[1]].size / LANES  # a round for every row
        rounds = int(np.clip(_SHARE_FOR_FLOORS * self.job.seconds / each, *_FLOOR_ROUNDS))
        seconds = min(left, 2 * rounds * self.job.round_seconds + 0.1)
        return self.task(None, seconds, self.run, best[1:], anchor, rounds)

    @staticmethod
    def run(worker: Worker, task: Task, rows: _Rows, start: Floats, rounds: int) -> Findings:
        from fastdvh._search.floors import prove_floors

        expired, job = worker.timer(task), worker.job
        floors = prove_floors(job.space(), job.problem, *rows, start, expired, rounds)
        return Findings(floors={rows[0]: floors})

    def ended(self, task: Task, found: Findings, gain: float) -> None:
        self.misses = 0 if any(found.floors.values()) else self.misses + 3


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
