"""Building certificates: from clustered LPs, and on small organs by probing voxel after voxel."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.problem import Problem
from fastdvh._proofs.caps import dose_caps
from fastdvh._proofs.certificate import Certificate, Node, QuantileSplit, Region, VoxelSplit
from fastdvh._proofs.relaxation import Partition, Relaxed, relax

_FIRST_CLUSTERS = 300
_GROWTH = 0.5
_QUANTILE_SPLITS = 10  # for each pivot
_NARROW_QUANTILE = 0.003
_PATIENCE = 12  # Probing gives up after this many failures in a row.
_CAP_ROUNDS = 32
_CAP_ENTRIES_PER_SECOND = 2e6


@dataclass
class _Branch:
    region: Region
    partition: Partition
    relaxed: Relaxed
    split: "tuple[QuantileSplit, _Branch, _Branch] | None" = None

    def leaves(self) -> "list[_Branch]":
        return [self] if self.split is None else self.split[1].leaves() + self.split[2].leaves()

    def nodes(self) -> tuple[Node, ...]:
        if self.split is None:
            return (self.relaxed.leaf,)
        return (self.split[0], *self.split[1].nodes(), *self.split[2].nodes())


class Prover:
    """Upper bounds for a nominal problem, each with its certificate."""

    def __init__(self, problem: Problem, seed: list[int], seconds: float) -> None:
        """`seconds` is all the time that there will be."""
        self._problem = problem.widened()
        self._random = np.random.default_rng(seed)
        self._caps: Callable[[int], Floats] = cache(lambda n: dose_caps(self._problem, n).doses)
        # Tighter caps pay only where some voxels are hard to reach.
        near_edge = (self._caps(0)[problem.reached] < 1).any()
        affordable = problem.blocks[0].rows.entries / _CAP_ENTRIES_PER_SECOND < seconds / 10
        self._cap_rounds = _CAP_ROUNDS if near_edge and affordable else 0

    def lagrangian(
        self, tau: float, clusters: int, enough: float, expired: Callable[[], bool]
    ) -> tuple[float, Certificate]:
        """Refine up to this many clusters, or until the bound is at most `enough`."""
        region = self._whole(tau)
        partition = Partition.first(region, min(clusters, _FIRST_CLUSTERS), self._random)
        root = _Branch(region, partition, self._relax(region, partition, expired))
        splits = _QUANTILE_SPLITS * len(region.quantiles)
        while True:
            worst = max(root.leaves(), key=lambda branch: branch.relaxed.bound)
            if expired() or worst.relaxed.bound <= enough:
                break
            if splits and np.ptp(worst.region.quantiles, axis=1).max() > _NARROW_QUANTILE:
                splits -= 1
                self._split_quantile(worst, expired)
            elif not self._refine(worst, clusters, expired):
                break
        return worst.relaxed.bound, Certificate(root.nodes(), self._cap_rounds)

    def probe(
        self, tau: float, below: float, expired: Callable[[], bool]
    ) -> tuple[float, Certificate] | None:
        """Try to prove a bound under `below`, which one LP cannot.

        The LP may mix "all hot" with "all cold". Holding one voxel cold forbids that, and if the
        bound then falls short, that voxel is hot in every plan that matters. Each such voxel makes
        the next easier, until too few are left to be cold.
        """
        region = self._whole(tau)
        partition = Partition.first(region, 4 * self._problem.rows, self._random)
        rows = partition.rows(self._problem)
        nodes: list[Node] = []
        bound, failures, proven = -np.inf, 0, 0
        waiting = self._random.permutation(np.flatnonzero(region.may_be_bad)).tolist()
        while not expired() and failures < min(_PATIENCE, max(len(waiting), 1)):
            if not failures and (proven % 8 == 0 or len(waiting) < 8):
                rest = relax(region, partition, rows, expired, precision=1e-7, below=below)
                if rest.bound < below:
                    tree = (*nodes, rest.leaf)
                    return max(bound, rest.bound), Certificate(tree, self._cap_rounds)
            if not waiting:
                break
            split = VoxelSplit(waiting.pop(0))
            cold, hot = region.split(split)
            relaxed = relax(cold, partition, rows, expired, precision=1e-7, below=below)
            if relaxed.bound < below:
                nodes += [split, relaxed.leaf]
                region, bound, failures, proven = hot, max(bound, relaxed.bound), 0, proven + 1
            else:
                waiting.append(split.row)
                failures += 1
        return None

    def _whole(self, tau: float) -> Region:
        return Region.whole(self._problem, tau, self._caps(self._cap_rounds))

    def _relax(self, region: Region, partition: Partition, expired: Callable[[], bool]) -> Relaxed:
        return relax(region, partition, partition.rows(self._problem), expired)

    def _refine(self, branch: _Branch, clusters: int, expired: Callable[[], bool]) -> bool:
        count = branch.partition.size
        more = min(int(_GROWTH * count), clusters - count)
        if more < count // 10:
            return False
        branch.partition = branch.partition.refined(branch.region, branch.relaxed, more)
        if branch.partition.size <= count * 1.02:
            return False
        finer = self._relax(branch.region, branch.partition, expired)
        kept = finer if finer.bound < branch.relaxed.bound else branch.relaxed
        branch.relaxed = kept._replace(weights=finer.weights)
        return True

    def _split_quantile(self, branch: _Branch, expired: Callable[[], bool]) -> None:
        limit = int(np.ptp(branch.region.quantiles, axis=1).argmax())
        node = QuantileSplit(limit, float(branch.region.quantiles[limit].mean()))

        def child(region: Region) -> _Branch:
            inherited = branch.relaxed._replace(bound=region.bound(branch.relaxed.leaf))
            own = self._relax(region, branch.partition, expired)
            return _Branch(
                region, branch.partition, own if own.bound < inherited.bound else inherited
            )

        lower, upper = branch.region.split(node)
        branch.split = node, child(lower), child(upper)
