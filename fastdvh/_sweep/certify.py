"""Trading a solver's word for a certificate, where an answer rests on it."""

import numpy as np

from fastdvh._core.limits import allows
from fastdvh._sweep.brackets import Brackets
from fastdvh._sweep.job import Job
from fastdvh._sweep.work.plans import Anchoring
from fastdvh._sweep.work.proofs import Clustering, Probing, Ramping
from fastdvh._sweep.worker import Worker

_SECONDS = 0.5  # for each try


def certify(job: Job, brackets: Brackets) -> bool:
    """Try to prove again what only a solver gave: a guarantee, or no plan. Say if there was any."""
    if not (np.isfinite(brackets.solver_bounds).any() and job.problem.columns.size):
        return False
    worker, rows = Worker(job), job.problem.rows

    def prove(at: int, below: float) -> None:
        tasks = [Ramping.task(None, 3 * _SECONDS, Ramping.run, {at: below}, brackets.anchor, {})]
        if Clustering.suits(job):
            tasks.insert(0, Clustering.task(at, _SECONDS, Clustering.run, 4 * rows, below))
            tasks.append(Probing.task(at, _SECONDS, Probing.run, below))
        for task in [Anchoring.task(None, _SECONDS, Anchoring.run)] * (below < 0) + tasks:
            if not brackets.checkable[at] <= below:
                brackets.add(worker.perform(task))

    if brackets.infeasible:
        prove(0, -1e-9)
        return True
    kept = [one for one in job.criteria if allows(one.point, brackets.proven[one.proof_goal])]
    for point, at, _ in kept:
        prove(at, brackets.keeping(point, at))
    for group in job.goals.groups:
        own = (one for one in job.criteria if one.proof_goal in group.members)
        if all(
            allows(point, brackets.checkable[proof]) or not allows(point, brackets.attained[plan])
            for point, proof, plan in own
        ):
            brackets.forget_solver(group.members[group.members >= job.goals.size - job.hidden])
    return True
