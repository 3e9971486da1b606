"""The kinds of work in a sweep. Each runs in a worker."""

import time
from dataclasses import dataclass

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._sweep.job import Bound, Findings, Plan, Worker

NO_PLAN = -1.0


@dataclass(frozen=True)
class Solve:
    """Branch and bound at one threshold."""

    at: int
    seconds: float
    start: Floats | None = None
    known_bound: float = 1.0

    def run(self, worker: Worker) -> Findings:
        deadline, job = time.monotonic() + self.seconds, worker.job
        model = worker.model
        outcome = model.solve(
            float(job.taus[self.at]),
            seconds=max(deadline - time.monotonic(), 1e-3),
            gap=job.gap if job.exact else 0.0,
            start=self.start,
            known_bound=self.known_bound,
            stop=worker.stop,
        )
        plans = [plan for candidate in outcome.plans for plan in worker.judged(candidate)]
        value = NO_PLAN if outcome.status == "infeasible" else outcome.bound
        solved = outcome.status == "optimal"
        bounds = [] if value is None else [Bound(self.at, value, solved=solved)]
        return Findings(plans, bounds, outcome.seconds)


@dataclass(frozen=True)
class SearchPlans:
    """A slice of the search, at every open threshold."""

    seconds: float
    attained: Floats
    proven: Floats
    plans: dict[int, Floats]
    at: None = None

    def run(self, worker: Worker) -> Findings:
        found, expired = Findings(), worker.timer(self.seconds)
        with found.timed("search"):
            worker.search.adopt(self.attained, self.plans)
            better = worker.search.advance(self.proven, worker.job.gap, expired)
            found.plans = [Plan(*pair) for pair in better]
        return found


@dataclass(frozen=True)
class Prove:
    """The Lagrangian bound at one threshold."""

    at: int
    seconds: float
    clusters: int
    enough: float

    def run(self, worker: Worker) -> Findings:
        found, expired = Findings(), worker.timer(self.seconds)
        with found.timed("proof"):
            tau = float(worker.job.taus[self.at])
            proof = worker.prover.lagrangian(tau, self.clusters, self.enough, expired)
            found.bounds = [Bound(self.at, *proof)]
        return found


@dataclass(frozen=True)
class Probe:
    """A proof by probing that the bound at one threshold is under `below`."""

    at: int
    seconds: float
    below: float

    def run(self, worker: Worker) -> Findings:
        found, expired = Findings(), worker.timer(self.seconds)
        with found.timed("proof"):
            proof = worker.prover.probe(float(worker.job.taus[self.at]), self.below, expired)
            found.bounds = [] if proof is None else [Bound(self.at, *proof)]
        return found


@dataclass(frozen=True)
class Polish:
    """The LP that tries to add a few voxels to a plan's hot set."""

    at: int
    seconds: float
    plan: Floats
    volume: float  # of the hot set to try

    def run(self, worker: Worker) -> Findings:
        found, problem = Findings(), worker.job.problem
        with found.timed("solve"):
            order = np.argsort(-problem.dose(self.plan))
            count = np.searchsorted(np.cumsum(problem.shares[order]), self.volume - 1e-12) + 1
            hot = np.isin(np.arange(order.size), order[:count]) & problem.reached
            tau = float(worker.job.taus[self.at])
            plan = worker.polish.solve(tau, hot, seconds=self.seconds, stop=worker.stop)
            found.plans = [] if plan is None else worker.judged(plan)
        return found


@dataclass(frozen=True)
class FirstPlan:
    """The LP that finds any plan at all, or shows that there is none."""

    seconds: float
    at: None = None

    def run(self, worker: Worker) -> Findings:
        found = Findings()
        with found.timed("solve"):
            plan = worker.polish.first_plan(seconds=self.seconds, stop=worker.stop)
            if isinstance(plan, str):
                found.bounds = [Bound(0, NO_PLAN)]
            elif plan is not None:
                found.plans = worker.judged(plan)
        return found
