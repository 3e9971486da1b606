"""The kinds of work in a sweep. Each runs in a worker."""

from dataclasses import dataclass, field

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.clock import clock
from fastdvh._proofs.certificate import Certificate
from fastdvh._proofs.sizes import step_seconds
from fastdvh._sweep.job import SEATS, Bound, Findings, Plan
from fastdvh._sweep.worker import Worker

NO_PLAN = -1.0


@dataclass(frozen=True)
class Solve:
    """Branch and bound at one goal."""

    at: int
    seconds: float
    start: Floats | None = None
    known_bound: float = 1.0

    def run(self, worker: Worker) -> Findings:
        deadline, job = clock() + self.seconds, worker.job
        outcome = worker.model(*job.goals.study(self.at)).solve(
            float(job.goals.taus[self.at]),
            seconds=max(deadline - clock(), 1e-3),
            gap=job.gap if job.exact else 0.0,
            start=self.start,
            known_bound=self.known_bound,
            stop=worker.stop,
        )
        plans = [plan for candidate in outcome.plans for plan in worker.judged(candidate)]
        value = NO_PLAN if outcome.status == "infeasible" else outcome.bound
        solved = outcome.status == "optimal"
        bounds = [] if value is None else [Bound(self.at, value, solved=solved)]
        return Findings(plans, bounds)


@dataclass(frozen=True)
class SearchPlans:
    """A slice of the search, at every goal that has not `enough`."""

    seconds: float
    attained: Floats
    proven: Floats
    enough: Floats
    plans: dict[int, Floats]
    anchor: Floats | None
    at: None = None

    def run(self, worker: Worker) -> Findings:
        expired, job = worker.timer(self.seconds), worker.job
        with worker.timed("search") as found:
            worker.search.adopt(self.attained, self.plans, self.anchor)
            steps = job.seconds / step_seconds(job.problem) / (SEATS if job.counts_work else 1)
            better = worker.search.advance(self.proven, self.enough, expired, steps)
            found.plans = [Plan(*pair) for pair in better]
        return found


@dataclass(frozen=True)
class FindAnchor:
    """A slice of the search for a plan with room in every limit, which may show there is none."""

    seconds: float
    at: None = None

    def run(self, worker: Worker) -> Findings:
        with worker.timed("search") as found:
            search = worker.anchor_search
            search.advance(worker.timer(self.seconds))
            if search.refutation is not None:
                found.bounds = [Bound(0, NO_PLAN, Certificate((search.refutation,)))]
            elif search.plan is not None:
                found.plans = worker.judged(search.plan)
                found.anchor = search.plan if search.done else None
        return found


@dataclass(frozen=True)
class Prove:
    """The Lagrangian bound at one goal, from clusters."""

    at: int
    seconds: float
    clusters: int
    enough: float

    def run(self, worker: Worker) -> Findings:
        expired, goals = worker.timer(self.seconds), worker.job.goals
        with worker.timed("proof") as found:
            prover, tau = worker.prover(*goals.study(self.at)), float(goals.taus[self.at])
            proof = prover.lagrangian(tau, self.clusters, self.enough, expired)
            found.bounds = [Bound(self.at, *proof)]
        return found


@dataclass(frozen=True)
class ClimbRamps:
    """A slice of the splitting that tightens the Lagrangian bounds of several goals."""

    seconds: float
    enough: dict[int, float]
    start: Floats | None
    floors: dict[int, tuple[int, Floats]] = field(default_factory=dict)  # how many, and each row's
    at: None = None

    def run(self, worker: Worker) -> Findings:
        with worker.timed("proof") as found:
            ramps, doses = worker.ramps, {block: own[1] for block, own in self.floors.items()}
            best = ramps.advance(self.enough, self.start, worker.timer(self.seconds), doses)
            for goal, proof in best.items():
                count, _ = self.floors.get(worker.job.goals.study(goal)[0], (0, None))
                found.bounds.append(Bound(goal, *proof, floors=count))
        return found


@dataclass(frozen=True)
class ProveFloors:
    """The least dose of some rows of one block."""

    seconds: float
    block: int
    rows: tuple[int, ...]
    start: Floats
    at: None = None

    def run(self, worker: Worker) -> Findings:
        from fastdvh._search.floors import prove_floors

        with worker.timed("proof") as found:
            space, expired = worker.space(), worker.timer(self.seconds)
            wanted = self.block, self.rows, self.start
            found.floors = {self.block: prove_floors(space, worker.job.problem, *wanted, expired)}
        return found


@dataclass(frozen=True)
class Probe:
    """A proof by probing that the bound at one goal is under `below`."""

    at: int
    seconds: float
    below: float

    def run(self, worker: Worker) -> Findings:
        expired, goals = worker.timer(self.seconds), worker.job.goals
        with worker.timed("proof") as found:
            prover, tau = worker.prover(*goals.study(self.at)), float(goals.taus[self.at])
            proof = prover.probe(tau, self.below, expired)
            found.bounds = [] if proof is None else [Bound(self.at, *proof)]
        return found


@dataclass(frozen=True)
class Polish:
    """The LP that tries to add a few voxels to a plan's bad set."""

    at: int
    seconds: float
    plan: Floats
    volume: float  # of the bad set to try

    def run(self, worker: Worker) -> Findings:
        study, tau = worker.job.goals.study(self.at), float(worker.job.goals.taus[self.at])
        with worker.timed("solve") as found:
            problem = worker.studying(*study)
            order = np.argsort(-problem.side * problem.dose(self.plan))
            count = np.searchsorted(np.cumsum(problem.shares[order]), self.volume - 1e-12) + 1
            bad = np.isin(np.arange(order.size), order[:count]) & problem.reached
            plan = worker.polish(*study).solve(tau, bad, seconds=self.seconds, stop=worker.stop)
            found.plans = [] if plan is None else worker.judged(plan)
        return found


@dataclass(frozen=True)
class FirstPlan:
    """The LP that finds any plan at all, or shows that there is none."""

    seconds: float
    at: None = None

    def run(self, worker: Worker) -> Findings:
        with worker.timed("solve") as found:
            polish = worker.polish(*worker.job.goals.study(0))
            plan = polish.first_plan(seconds=self.seconds, stop=worker.stop)
            if isinstance(plan, str):
                found.bounds = [Bound(0, NO_PLAN)]
            elif plan is not None:
                found.plans = worker.judged(plan)
        return found
