"""Trading a solver's word for a certificate, where an answer rests on it."""

from threading import Event

import numpy as np

from fastdvh._core.limits import allows
from fastdvh._proofs.sizes import LARGEST_CLUSTERED
from fastdvh._sweep.brackets import Brackets
from fastdvh._sweep.job import Job
from fastdvh._sweep.tasks import FindAnchor, Probe, Prove
from fastdvh._sweep.worker import Task, Worker

_SECONDS = 1.0  # for each try


def certify(job: Job, brackets: Brackets) -> None:
    """Try to prove again that there is no plan, or each guarantee that only a solver gave."""
    worker, rows = Worker(job, 0, Event()), job.problem.rows
    if rows > LARGEST_CLUSTERED or not np.isfinite(brackets.solver_bounds).any():
        return

    def prove(at: int, below: float, tasks: list[Task]) -> None:
        for task in tasks:
            if not brackets.checkable[at] < below:
                brackets.add(worker.perform(task))

    if brackets.infeasible:
        prove(0, 0.0, [Prove(0, _SECONDS, 4 * rows, -1e-9), FindAnchor(_SECONDS)])
        return
    kept = [stake for stake in job.stakes if allows(stake.point, brackets.proven[stake.proof_goal])]
    for point, at, _ in kept:
        # A bound is rounded down to whole voxels, so it need only be short of the next one.
        step = job.problem.blocks[job.goals.study(at)[0]].volume_step
        volumes = np.array([point.volume + 1e-12])
        if step > 1e-7:
            volumes = step * (np.floor(point.volume / step) + np.arange(3))
        below = next(v for v in [*volumes.tolist(), 2.0] if not allows(point, v)) - 2e-9
        prove(
            at,
            max(below, 1e-12),
            [Prove(at, _SECONDS, 4 * rows, below), Probe(at, _SECONDS, below)],
        )
    for group in job.goals.groups:
        own = [stake for stake in kept if stake.proof_goal in group.members]
        if own and all(allows(point, brackets.checkable[at]) for point, at, _ in own):
            brackets.forget_solver(group.members[group.members >= job.goals.size - job.hidden])
