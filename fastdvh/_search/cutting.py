"""Bounds from cuts, in ranks: each rank's cuts may use those of the last. See docs/cuts.md."""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from fastdvh import _checker as checker
from fastdvh._core.arrays import Floats
from fastdvh._core.clock import Deadline, OutOfTimeError, count_work
from fastdvh._core.forms import OVER
from fastdvh._core.judge import covered
from fastdvh._core.limits import TOLERANCE
from fastdvh._core.problem import Problem
from fastdvh._proofs.branching import inside, under
from fastdvh._search.cut_round import Round
from fastdvh._search.lifted import Lifted
from fastdvh._search.pricing import Pricing
from fastdvh._search.ranks import Ranks
from fastdvh._search.slacks import Slacks

LIFTING_STEPS, PRICING_STEPS = 100, 100
_SHARE_FOR_LIFTING, _SHARE_FOR_PRICING = 0.65, 0.7  # of the time that is left
_ROOM_FOR_ANOTHER = 0.4  # of the time that was left before a round
_SPARE = 1e-9  # of the volume, for sums in another order


class Chain(NamedTuple):
    """One threshold's search: its indicators, then any tangents and cuts, and where it stands."""

    nodes: Sequence[checker.Node] = ()
    lifted: Lifted | None = None

    @property
    def ranks(self) -> int:
        """How many sets of cuts it has."""
        return sum(node.kind == "cuts" for node in self.nodes)

    @property
    def nbytes(self) -> int:
        """The memory that it needs beside a certificate's."""
        return sum(array.nbytes for array in self.lifted or ())


class Cut(NamedTuple):
    """A bound on the bad volume, its certificate, and the search to go on with."""

    bound: float
    certificate: checker.Certificate
    chain: Chain


class Cutter:
    """For the thresholds of one problem."""

    def __init__(self, plans: checker.Plans, problem: Problem, seed: Sequence[int]) -> None:
        """`plans` are the problem's as typed, on its own matrix."""
        self._slacks, self._random = Slacks(plans, problem), np.random.default_rng(seed)
        self._typed, self._eased = (checker.System(x, None) for x in (plans, _eased(plans)))
        count_work(3e-8 * problem.entries)

    def _indicators(self, block: int, side: int, tau: float) -> checker.Node | None:
        """An indicator for each distinct voxel that may or may not be bad, if cuts can serve."""
        plans, system = self._slacks.plans, self._typed
        own, at = plans.structures[block].voxels, covered(tau, side) * plans.unit
        at *= 1 - side * 1e-12
        voxels = own.start + np.sort(np.unique(plans.same[own], return_index=True)[1])
        voxels = voxels[(system.low[voxels] < at) & (at < system.high[voxels])]
        # Where a weight's range depends on the threshold, the next threshold would see other cuts.
        box = plans.box(_denial(plans, block, side, plans.unit))
        if not voxels.size or not all(map(np.array_equal, box, system.box)):
            return None
        return checker.Node("indicators", side, at, voxels=voxels)

    @np.errstate(all="ignore")
    def advance(
        self,
        chain: Chain,
        goal: tuple[int, int, float],
        weights: Floats,
        rounds: Sequence[int],
        deadline: Deadline,
        breadth: float = 1.0,
    ) -> Cut | None:
        """Add a rank for each entry of `rounds`, after so many rounds, if cuts can serve.

        A new search starts from `weights`. A smaller `breadth` narrows the working sets, for a
        quicker and looser bound. It may raise OutOfTimeError or LinAlgError.
        """
        if (first := self._indicators(*goal)) is None:
            return None
        if not _begins_with(chain, first):  # It may be a neighbour's.
            chain = Chain([first])
        (block, side, tau), unit = goal, self._slacks.plans.unit
        ranks, lifted, leaves = self._search(chain, weights, rounds, deadline, breadth)
        bounds = [_bound(ranks.system, leaf, block, side, tau * unit) for leaf in leaves]
        leaf, nodes = leaves[int(np.argmin(bounds))], ranks.nodes
        # A plan may pass its limits by the tolerance, and must not pass the bound.
        ranks = Ranks(self._eased).plus(nodes)
        eased = _bound(ranks.system, leaf, block, side, covered(tau, side) * unit)
        bound = max(min(bounds), eased, 0.0)
        return Cut(bound, checker.Certificate([*nodes, leaf]), Chain(nodes, lifted))

    def rows_of(self, cut: Cut) -> tuple[checker.System, Floats, Floats]:
        """Its system, and its last rank with any other cuts that its leaf uses.

        Each is row × point + constant ≥ 0, in every plan within the tolerance of the limits.
        """
        system, _, _, last, before = Ranks(self._eased).plus(cut.chain.nodes)
        used = np.r_[np.intersect1d(before, cut.certificate.nodes[-1].slacks), last]
        variables = np.arange(system.low.size - system.weights.start)
        return system, self._slacks.on_points(system.G[used], variables), system.h[used]

    def _search(
        self,
        chain: Chain,
        weights: Floats,
        rounds: Sequence[int],
        deadline: Deadline,
        breadth: float,
    ) -> tuple[Ranks, Lifted, list[checker.Node]]:
        """The further ranks, where they end, and some leaves for the last of them."""

        def go_on() -> None:
            if deadline.expired():
                raise OutOfTimeError

        slacks, lifting = self._slacks, deadline.share(_SHARE_FOR_LIFTING)
        ranks = Ranks(self._typed).plus(chain.nodes)
        lifted = chain.lifted or Lifted.at(slacks.point(ranks.system, weights))
        for ends_rank in (at == count - 1 for count in rounds for at in range(count)):
            left, found = lifting.seconds, None  # The last round's memory goes first.
            is_first = len(ranks.nodes) == 1
            ranks = ranks.plus(slacks.tangents(self._typed, lifted.point, first=is_first))
            found = Round(slacks, ranks, lifted, self._random, go_on, breadth)
            found.lifting.advance(LIFTING_STEPS, lifting.expired)
            lifted, has_time = found.lifted(), lifting.seconds >= _ROOM_FOR_ANOTHER * left > 0
            if not np.isfinite(lifted.point).all():
                raise np.linalg.LinAlgError("the splitting has diverged")
            if ends_rank or not has_time:
                ranks = ranks.plus([found.cuts()])
            if not has_time:
                break
        assert found is not None
        pricing = Pricing(found, ranks.system)
        pricing.lanes.advance(PRICING_STEPS, deadline.share(_SHARE_FOR_PRICING).expired)
        return ranks, lifted, pricing.leaves()


def _begins_with(chain: Chain, indicators: checker.Node) -> bool:
    first, *rest = chain.nodes or [checker.Node("none")]
    is_same = first[:3] == indicators[:3] and np.array_equal(first.voxels, indicators.voxels)
    return is_same and all(node.kind in ("tangent", "cuts") for node in rest)


def _eased(plans: checker.Plans) -> checker.Plans:
    """With every convex limit eased by at least a plan's tolerance."""
    margins = [TOLERANCE * plans.unit * (100 if x.kind == "eud" else 1) for x in plans.limits]
    eased = under(plans, [inside(x, -m) for x, m in zip(plans.limits, margins, strict=True)])
    eased.max_spg *= 1 + TOLERANCE
    return eased


def _denial(plans: checker.Plans, block: int, side: int, dose: float) -> checker.Limit:
    """That some voxel is bad."""
    point = plans.read(block, f"V1Gy{'<' if side == OVER else '>'}=0%")._replace(at=Fraction(dose))
    return checker.worse_than(point, float(side != OVER))


def _bound(system: checker.System, leaf: checker.Node, block: int, side: int, dose: float) -> float:
    """A leaf's value is the bad volume that it allows, less that which its denial demands."""
    plans, denial = system.plans, _denial(system.plans, block, side, dose)
    count_work(2e-3 + 6e-9 * leaf.voxels.size * plans.matrix.nnz / plans.matrix.shape[0])
    return system.denying(denial).value([leaf]) / plans.unit + float(denial.step) + _SPARE
