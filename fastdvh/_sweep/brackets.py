"""The best plan and the best proof at every threshold."""

import warnings
from typing import Literal

import numpy as np

from fastdvh import _checker as checker
from fastdvh._core.arrays import Bools, Floats, Ints
from fastdvh._core.errors import FastDVHWarning, SolverError
from fastdvh._core.limits import SAME_SHARE, allows
from fastdvh._core.quantities.base import Point
from fastdvh._core.status import Status
from fastdvh._proofs.certificate import Certificate, VoxelSplit
from fastdvh._proofs.lagrangian import Loads, plain_refutation
from fastdvh._proofs.plain_bounds import (
    SAME_VOLUME,
    geometry_free,
    in_steps,
    rounded_down,
    within_reach,
)
from fastdvh._proofs.restating import AnyCertificate
from fastdvh._sweep.job import Findings, GoalBound, Job, Plan

Proof = Literal[
    "geometry-free", "dose-caps", "lagrangian", "probing", "solver", "neighbour", "none"
]


def proof_name(certificate: AnyCertificate | None, borrowed: bool = False) -> Proof:
    """What results call a bound that needs the matrix. A `borrowed` one is another threshold's."""
    if borrowed or certificate is None:
        return "neighbour" if borrowed else "dose-caps"
    if isinstance(certificate, checker.Certificate):
        return "probing" if any(x.kind == "split" for x in certificate.nodes) else "lagrangian"
    return "probing" if isinstance(certificate.nodes[0], VoxelSplit) else "lagrangian"


class Brackets:
    """attained ≤ the largest bad volume ≤ proven. `attained` is −1 until some plan is known."""

    def __init__(self, job: Job) -> None:
        self._job, count, problem = job, job.goals.size, job.problem
        self.moment_only = geometry_free(problem, job.goals)
        self._free = rounded_down(problem, job.goals, self.moment_only)
        self.moment_only = np.maximum(self.moment_only, self._free)
        self._reach = np.ones(count)
        if job.exact:
            self._reach = rounded_down(problem, job.goals, within_reach(problem, job.goals))
        self.anchor: Floats | None = None
        self.loads: Loads = {}
        self.certified = np.full(count, np.inf)
        self.certificates: list[AnyCertificate | None] = [None] * count
        self.solver_bounds = np.full(count, np.inf)
        self.solved = np.zeros(count, dtype=bool)
        self.failed = np.zeros(count, dtype=bool)
        self.doubted = False  # whether a word that there is no plan was taken back
        self.stalled = False  # whether more time would not help
        self.attained = np.full(count, -1.0)
        self.plans: list[Floats | None] = [None] * count
        if job.exact and (leaf := plain_refutation(problem.widened())) is not None:
            self._add_bound(GoalBound(0, -1.0, Certificate((leaf,))))
        self._settle()

    def add(self, found: Findings) -> float:
        """Take in a task's findings. Return by how much the sum of the gaps fell."""
        before = float(self.gaps.sum())
        for plan in found.plans:
            self._add_plan(plan)
        for bound in found.bounds:
            self._add_bound(bound)
        if self.anchor is None:
            self.anchor = found.anchor
        self.loads = found.loads or self.loads
        self._check_consistent()
        self._settle()
        return before - float(self.gaps.sum())

    @property
    def has_plan(self) -> bool:
        """Whether any plan is known. One plan serves every threshold."""
        return self.plans[0] is not None

    @property
    def infeasible(self) -> bool:
        """Whether it is shown that no plan obeys the limits."""
        return bool(min(self.certified.min(), self.solver_bounds.min()) < 0)

    @property
    def refutation(self) -> tuple[int, AnyCertificate | None]:
        """A certificate that there is no plan, if there is one, with its goal."""
        goal = int(self.certified.argmin())
        return goal, self.certificates[goal] if self.certified[goal] < 0 else None

    def proof_of(self, goal: int) -> tuple[int, AnyCertificate | None]:
        """The certificate of a goal's `checkable` bound, if it needs one, and where it was made."""
        source = int(self._sources[goal])
        plain = min(self._free[source], self._reach[source])
        return source, self.certificates[source] if self.certified[source] < plain else None

    def doubt(self) -> None:
        """Take back every word that there is no plan."""
        refuted = self.certified < 0
        self.certified[refuted], self.solver_bounds[self.solver_bounds < 0] = np.inf, np.inf
        self.certificates = [
            None if no else x for no, x in zip(refuted, self.certificates, strict=True)
        ]
        self.doubted = True
        self._settle()

    def keeping(self, point: Point, goal: int) -> float:
        """A bound at most this keeps a criterion, once it is rounded down to whole voxels."""
        step = self._job.problem.blocks[self._job.goals.study(goal)[0]].volume_step
        if step <= 100 * SAME_VOLUME:
            return max(point.volume - SAME_VOLUME, 0.0)
        volumes = step * (np.floor(point.volume / step) + np.arange(3))
        return float(next(v for v in [*volumes, 2.0] if not allows(point, v))) - 2 * SAME_VOLUME

    def forget_solver(self, goals: Ints) -> None:
        """Fall back on the `checkable` bounds at these goals."""
        self.solver_bounds[goals], self.solved[goals] = np.inf, False
        self._settle()

    @property
    def gaps(self) -> Floats:
        """proven − attained."""
        gaps = np.maximum(self.proven - np.maximum(self.attained, 0.0), 0.0)
        return np.where(self.infeasible, 0.0, gaps)

    @property
    def closed(self) -> Bools:
        """The thresholds that need no more work."""
        within = (self.gaps <= self._job.gap + SAME_VOLUME) & self.has_plan
        closed = (within if self._job.exact else self.solved) | self.infeasible
        return np.asarray(closed | (self.has_plan & ~self._wanted_plans & ~self._wanted_proofs))

    @property
    def enough_attained(self) -> Floats:
        """The volume at which the search may leave each goal."""
        enough = np.minimum(self.proven - self._job.gap - SAME_VOLUME, self._breaking)
        return np.where(self._wanted_plans, enough, -0.5)

    @property
    def enough_proven(self) -> Floats:
        """The bound at which the proofs may leave each goal. It is infinite if none is wanted."""
        if not self.has_plan:
            return np.full(self.proven.size, -1e-9)
        enough = np.maximum(self.attained + self._job.gap, self._keeping)
        return np.where(self._wanted_proofs, enough, np.inf)

    def status(self, index: int, *, interrupted: bool) -> Status:
        """How the work at one threshold ended."""
        if self.infeasible:
            return "infeasible"
        gap = self.proven[index] - self.attained[index]
        if gap <= 0 if self._job.exact else self.solved[index]:
            return "optimal"
        if self._job.exact and self.closed[index]:
            return "gap_reached"
        if self.doubted and not self.has_plan:
            return "undecided"
        if self.failed[index] or interrupted:
            return "failed" if self.failed[index] else "interrupted"
        return "stalled" if self.stalled else "time_limit"

    def _add_plan(self, plan: Plan) -> None:
        volumes = rounded_down(self._job.problem, self._job.goals, plan.volumes)
        for index in np.flatnonzero(volumes > self.attained):
            self.attained[index], self.plans[index] = volumes[index], plan.weights

    def _add_bound(self, bound: GoalBound) -> None:
        value = -1.0
        if not bound.value < 0:
            step = self._job.problem.blocks[self._job.goals.study(bound.at)[0]].volume_step
            value = float(in_steps(step, np.array(min(bound.value, 1.0))))
        if np.isnan(value):
            return
        if bound.certificate is None and self._job.is_badly_scaled and value >= 0:
            return
        if bound.certificate is None:
            self.solver_bounds[bound.at] = min(self.solver_bounds[bound.at], value)
            self.solved[bound.at] |= bound.solved
        elif value < min(self.certified[bound.at], self._free[bound.at], self._reach[bound.at]):
            self.certificates[bound.at], self.certified[bound.at] = bound.certificate, value

    def _check_consistent(self) -> None:
        """A plan is the harder evidence, so a bound below one must go."""
        if not self.has_plan:
            return
        floor = self.attained - SAME_VOLUME
        if (np.minimum(self.certified, np.minimum(self._free, self._reach)) < floor).any():
            raise SolverError("a plan exceeds a certified bound. This is a bug: please report it")
        if (wrong := self.solver_bounds < floor).any():
            self.solver_bounds[wrong], self.solved[wrong], self.failed[wrong] = np.inf, False, True
            message = "a real plan exceeds the solver's bound, so that bound was dropped"
            warnings.warn(message, FastDVHWarning, stacklevel=2)

    def _settle(self) -> None:
        """Take the least bound at each threshold. On a tie, the one that is easiest to check."""
        names: list[Proof] = ["geometry-free", "dose-caps", "lagrangian", "neighbour", "solver"]
        own = np.minimum.reduce([self._free, self._reach, self.certified])
        self._sources = self._job.goals.least_so_far(own)
        self.checkable: Floats = own[self._sources]  # the bounds that need no solver
        own = np.minimum(own, self.solver_bounds)
        before = self._job.goals.from_neighbours(own)
        bounds = np.array([self._free, self._reach, self.certified, before, self.solver_bounds])
        if not self._job.exact:
            names, bounds = ["solver", "none"], np.array([self.solver_bounds, np.ones(own.size)])
        self.proven = bounds.min(0)
        self.proofs = [names[source] for source in bounds.argmin(0)]
        for index in np.flatnonzero(np.isfinite(self.certified)):
            if self.proofs[index] == "lagrangian":
                self.proofs[index] = proof_name(self.certificates[index])
        if self.has_plan:
            # Without a common step, two sums over the same voxels may differ in the last digits.
            meet = self.proven - self.attained <= SAME_VOLUME / 10
            self.proven = np.where(meet, np.maximum(self.proven, self.attained), self.proven)
            self.attained = np.where(meet, self.proven, self.attained)
        self._weigh_criteria()

    def _weigh_criteria(self) -> None:
        """A hidden goal is wanted only while it can decide a criterion, and only so far."""
        shown = np.arange(self.proven.size) < self.proven.size - self._job.hidden
        self._wanted_plans, self._wanted_proofs = shown.copy(), shown.copy()
        self._breaking, self._keeping = np.where(shown, np.inf, 0.0), np.where(shown, -1.0, 1.0)
        for point, proof, plan in self._job.criteria:
            if allows(point, self.proven[proof]) or not allows(point, self.attained[plan]):
                continue
            edge = point.volume * (1 - 2 * SAME_SHARE if point.strict else 1 + 2 * SAME_SHARE)
            self._wanted_plans[plan] |= not allows(point, self.proven[plan])
            self._wanted_proofs[proof] |= allows(point, self.attained[proof])
            self._breaking[plan] = max(self._breaking[plan], edge, 1e-12)
            self._keeping[proof] = min(self._keeping[proof], self.keeping(point, proof))
