"""Finding good multipliers for one case, from an LP over clusters of voxels."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from fastdvh._bracket.certificate import Case, Multipliers
from fastdvh._bracket.clusters import Clusters
from fastdvh._bracket.mixture_lp import Iterate, MixtureLP, iterates
from fastdvh._core.arrays import Floats, Sparse
from fastdvh._core.problem import Problem
from fastdvh._core.rows import times
from fastdvh._moments.two_point import cold_level, upper_bound

_EVEN_DOSES = np.linspace(0, 1, 13)
_EVEN_LEVELS = np.array([0, 0.35, 0.6, 0.8])  # As shares of the mean.
_FEATURES = 8
_NEARLY_FEASIBLE = 1e-5


class Partition(NamedTuple):
    """Clusters of the organ's rows, and of the target's if there is one."""

    organ: Clusters
    target: Clusters | None

    @classmethod
    def first(cls, case: Case, count: int, random: np.random.Generator) -> Self:
        """About `count` clusters of rows that get like doses from a few random plans."""
        problem = case.problem
        plans = random.exponential(size=(_FEATURES, problem.columns.size)) ** 3

        def grown(rows: Sparse, start: Clusters, most: int) -> Clusters:
            if start.labels.size <= most:
                return Clusters(np.arange(start.labels.size), start.shares)
            return start.grown(np.sqrt([times(rows, plan) for plan in plans]), most)

        kinds = Clusters.of(case.may_be_hot + problem.reached.astype(int), problem.shares)
        organ = grown(problem.organ, kinds, count)
        if problem.target is None:
            return cls(organ, None)
        rows = problem.target.rows.shape[0]
        whole = Clusters(np.zeros(rows, dtype=np.int64), np.full(rows, 1 / rows))
        return cls(organ, grown(problem.target.rows, whole, count // 2))

    @property
    def size(self) -> int:
        """The number of clusters."""
        return self.organ.count + (0 if self.target is None else self.target.count)

    def rows(self, problem: Problem) -> Floats:
        """Each cluster's summed row, the organ's first."""
        rows = self.organ.summed_rows(problem.organ)
        if self.target is None or problem.target is None:
            return rows
        return np.vstack([rows, self.target.summed_rows(problem.target.rows)])

    def refined(self, case: Case, relaxed: "Relaxed", more: int) -> Self:
        """Split up to `more` clusters in each structure: those whose mean hides the most.

        A cluster's reward less its penalty is concave in dose. What the LP gains by averaging
        over a cluster is that function's value at the mean dose, less its mean value.
        """
        problem, weights = case.problem, relaxed.weights
        dose = problem.dose(weights)
        rows = zip(case.charges(relaxed.leaf.levels), relaxed.leaf.limits, strict=True)
        used = [(row, multiplier) for row, multiplier in rows if multiplier > 1e-6]

        def worth(dose: Floats) -> Floats:
            def penalty(at: Floats) -> Floats:
                return sum((size * row.value(at) for row, size in used), np.zeros_like(at))

            at_tau = penalty(np.array([case.tau]))
            mixed = np.maximum((1 - at_tau) * dose / case.tau, -penalty(dose))
            hot = np.where(dose < case.tau, mixed, 1 - penalty(dose))
            return np.where(case.may_be_hot, hot, -penalty(dose)) - np.maximum(dose - 1, 0)

        averaged = self.organ.means(dose)[self.organ.labels]
        organ = self.organ.split(dose, self.organ.totals(worth(averaged) - worth(dose)), more)
        if self.target is None or (target := problem.target) is None:
            return self._replace(organ=organ)
        treated = times(target.rows, weights)
        outside = np.abs(treated - np.clip(treated, target.low, target.high))
        return type(self)(organ, self.target.split(treated, self.target.totals(outside), more))


class Relaxed(NamedTuple):
    """A case's multipliers, the bound that they certify, and the LP's own weights."""

    leaf: Multipliers
    bound: float
    weights: Floats


def relax(
    case: Case,
    partition: Partition,
    rows: Floats,
    expired: Callable[[], bool],
    *,
    precision: float = 1e-4,
    below: float | None = None,
) -> Relaxed:
    """Solve to `precision`. With `below`, end once it is clear whether the bound gets under it."""
    levels = _levels(case)
    best: Iterate | None = None
    with np.errstate(
        all="ignore"
    ):  # An infeasible case overflows, and is then judged as any other.
        for step in iterates(_mixture(case, partition, rows, levels)):
            if best is None or step.bound < best.bound:
                best = step
            settled = step.infeasibility < _NEARLY_FEASIBLE and (
                best.bound - step.value < precision or (below is not None and step.value > below)
            )
            if settled or expired() or best.bound < -1:
                break
            if below is not None and best.bound < below:
                leaf = _spread(best, partition, levels)
                if (bound := case.bound(leaf)) < below:
                    return Relaxed(leaf, bound, step.weights)
        assert best is not None
        leaf = _spread(best, partition, levels)
        return Relaxed(leaf, case.bound(leaf), step.weights)


def _levels(case: Case) -> Floats:
    """Where to write the moments' rows. The dominating level is near the geometry-free one."""
    limits, taus = case.problem.limits, np.array([case.tau])
    if limits.reading != "dominated" or not limits.moments:
        return np.zeros(1)
    likely = np.minimum(cold_level(limits, taus, upper_bound(limits, taus)), limits.mean_low)
    return np.union1d(_EVEN_LEVELS * limits.mean_low, likely)


def _mixture(case: Case, partition: Partition, rows: Floats, levels: Floats) -> MixtureLP:
    problem, organ, limits = case.problem, partition.organ, case.charges(levels)
    grid = np.union1d([0, case.tau, problem.limits.cap], [limit.kink for limit in limits])
    if problem.limits.moments:
        taus = np.array([case.tau])
        cold = cold_level(problem.limits, taus, upper_bound(problem.limits, taus))
        grid = np.unique(np.r_[grid, _EVEN_DOSES[:-1], cold])
    may, must = (organ.means(mask * 1.0) > 0.5 for mask in (case.may_be_hot, case.must_be_hot))
    caps = np.zeros(organ.count)
    np.maximum.at(caps, organ.labels, case.caps)
    highs = np.where(may, caps, np.minimum(caps, case.tau))
    doses = np.clip(grid, (must * case.tau)[:, None], highs[:, None])
    rewards = (may[:, None] & (doses >= case.tau)) * 1.0
    charged = np.array([limit.value(doses) for limit in limits])
    volumes = organ.totals()
    if partition.target is not None and problem.target is not None:
        extra = (0, partition.target.count)
        allowed = np.linspace(problem.target.low, problem.target.high, grid.size)
        doses = np.vstack([doses, np.tile(allowed, (extra[1], 1))])
        rewards = np.pad(rewards, (extra, (0, 0)))
        charged = np.pad(charged, ((0, 0), extra, (0, 0)))
        volumes = np.r_[volumes, partition.target.totals()]
    budgets = np.array([limit.budget for limit in limits])
    return MixtureLP(volumes, rows, doses, rewards, charged, budgets, problem.weight_limits)


def _spread(step: Iterate, partition: Partition, levels: Floats) -> Multipliers:
    """Give each row its cluster's price, by volume."""
    organ, target = partition
    treated = np.zeros(0)
    if target is not None:
        treated = step.prices[organ.count + target.labels] * target.shares
    prices = step.prices[organ.labels]
    return Multipliers(
        levels, step.multipliers, prices.astype(np.float32), treated.astype(np.float32)
    )
