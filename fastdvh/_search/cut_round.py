"""One round of the search for cuts: a working set, a lane for each voxel, and their multipliers."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from fastdvh import _checker as checker
from fastdvh._core.arrays import Floats, Ints, Reals, Singles
from fastdvh._core.sizes import CUT_PLAN_ENTRIES, FEW_LANES, LANES, MOST_CUT_LANES
from fastdvh._engine.lifting import PLAN_WEIGHT, Lanes, Lifting
from fastdvh._engine.plan_lanes import PlanLanes
from fastdvh._search.frame import ONE, Frame, own_names
from fastdvh._search.lifted import Lifted, by_name
from fastdvh._search.ranks import Ranks
from fastdvh._search.slacks import Slacks

FORCE = 40.0  # the reward for a typical voxel's share, in scaled units
LANE_SLACKS = 1024  # beside two for each lane
_SURELY_BAD = 0.06  # of the highest dose: a voxel this far beyond the threshold needs no lane
_SAMPLE = 4 * LANES  # the lanes that are tried against every slack
_NEWCOMER = 3e-4  # A slack that lanes break counts as having this share of that as its multiplier.
_ADAPTING, _FORGETTING = 0.5, 0.8  # two powers, of each slack's stretch
_NEGLIGIBLE = 3e-5  # of a cut's largest multiplier
_DIGITS = 13  # binary ones, of a stored multiplier


class Round:
    """`lifting` is its splitting. The system has indicators, and perhaps tangents and cuts."""

    def __init__(
        self,
        slacks: Slacks,
        ranks: Ranks,
        last: Lifted,
        random: np.random.Generator,
        go_on: Callable[[], None],
        breadth: float,
    ) -> None:
        """`go_on` may raise, to stop the set-up. The working set is `breadth` times the usual."""
        system = self.system = ranks.system
        self.slacks, self._last, self._breadth = slacks, last, breadth
        (first, node), point = system.indicators[0], last.point
        self._first, self._low = first - slacks.voxels, system.low[slacks.voxels :]
        everything = np.r_[slacks.doses(point[:, None])[:, 0], point]
        values, (pads, units) = system.G @ everything + system.h, slacks.pads(system, point)
        self._stretches = np.ones(point.size + pads.size)
        self._stretches[: last.stretches.size] = last.stretches
        pads *= self._stretches[point.size :]
        self._scales = (point - self._low + units) * self._stretches[: point.size]
        self.volumes, self._kinds = slacks.volumes(node.voxels), slacks.kinds(system)
        short = node.variable * (node.at - everything[node.voxels])
        laned = self._most_promising(short)
        self.lanes, self._ramps = self._first + laned, self._kinds.ramps[laned]
        rows = slacks.plans.matrix[slacks.plans.rows[node.voxels[laned]]].toarray()
        rows = node.variable * rows.astype(np.float64)
        shares, parts = self._starts(rows, short[laned])
        chosen = self._working_set(values, pads, shares, parts, random)
        around = everything, pads, self._scales
        self.frame = frame = Frame(slacks, system, around, (*chosen, ranks.wide), self.lanes, go_on)
        rewards = np.r_[np.zeros(self._first), FORCE * self.volumes / self.volumes.mean()]
        self.gains = (rewards * self._scales)[frame.variables]
        self.lifting = Lifting(
            frame.lane_space,
            self._plan(),
            frame.shared,
            Lanes(
                *self._demands(rows, node.variable * node.at),
                rewards[self.lanes],
                shares,
                (parts / self._scales[:, None].astype(np.float32))[frame.lane_variables],
                self._lane_multipliers(),
            ),
        )

    def lifted(self) -> Lifted:
        """Where it stands. A slack that moves much, for its multiplier, is given a longer scale."""
        frame, size = self.frame, self._low.size
        levels, inside, of_plan, of_lanes = self.lifting.split()
        names, shares = frame.names[frame.shared], self.lifting.shares
        moves, forces = _sizes(inside - levels[frame.shared, None] * shares), _sizes(of_lanes)
        ratios = (moves / _sizes(moves[None]) + 0.1) / (forces / _sizes(forces[None]) + 0.1)
        factors = np.clip(np.nan_to_num(ratios, nan=1.0) ** _ADAPTING, 0.5, 2)
        fixed = np.isin(names, [ONE, *(span.stop - 1 for span in self.system.spans.values())])
        stretches = self._stretches**_FORGETTING
        stretches[np.where(names >= 0, size + names, own_names(names))[~fixed]] *= factors[~fixed]
        scales = frame.scales[frame.shared].astype(np.float32)[:, None]
        return Lifted(
            frame.point(levels),
            stretches,
            frame.names,
            of_plan / FORCE / frame.scales,
            self.lanes,
            np.clip(shares, 0, 1),
            frame.lane_variables,
            (inside * scales)[: frame.lane_variables.size],
            names,
            of_lanes / (FORCE * scales),
        )

    def cuts(self) -> checker.Node:
        """One for each lane that has multipliers. The checker finds those of the variables."""
        frame, slacks = self.frame, self.slacks
        means, prices = self.lifting.mean_multipliers()
        kept = np.flatnonzero(np.abs(means).max(axis=0) > 1e-5 * FORCE)
        places = frame.shared[frame.lane_variables.size + 1 :]
        dense = means[-places.size :, kept].T
        dense[np.abs(dense) < _NEGLIGIBLE * np.abs(dense).max(axis=1, keepdims=True)] = 0
        own, shape = csr_array(dense / frame.scales[places]), (kept.size, self.system.h.size)
        named = csr_array((own.data, frame.names[places][own.indices], own.indptr), shape)
        # A lane's demand on its dose is its ramp, where its indicator is 1.
        on_ramps = prices[0, kept] / slacks.plans.unit, (np.arange(kept.size), self._ramps[kept])
        signed = (named - csr_array(on_ramps, shape)) / FORCE
        fractions, exponents = np.frexp(signed.data)
        return checker.Node(
            "cuts",
            voxels=slacks.voxels + self.lanes[kept],
            slacks=signed.indices.astype(np.int64),
            multipliers=np.ldexp(np.round(fractions * 2**_DIGITS), exponents - _DIGITS),
            starts=signed.indptr.astype(np.int64),
        )

    def _most_promising(self, short: Floats) -> Ints:
        """The voxels that get a lane: those that have one, and then the most undeserved credit."""
        credit = self._last.point[self._first :]
        claims = self.volumes * (credit * np.maximum(short, 0) / self.slacks.plans.unit + 1e-9)
        claims[self._last.lanes - self._first] += 1
        candidates = np.flatnonzero(
            short >= min(-_SURELY_BAD * self.slacks.plans.unit, short.max())
        )
        return np.sort(candidates[np.argsort(-claims[candidates], kind="stable")[:MOST_CUT_LANES]])

    def _starts(self, rows: Floats, short: Floats) -> tuple[Floats, Singles]:
        """A new lane starts as the plan, moved just enough to take its voxel to the threshold."""
        last, beamlets = self._last, self.slacks.beamlets
        shares = np.clip(last.point[self.lanes], 0.05, 1)
        parts = (last.point - self._low).astype(np.float32)[:, None] * shares.astype(np.float32)
        moves = rows * self._scales[:beamlets] ** 2
        sizes = np.maximum(short, 0) * shares / np.maximum((moves * rows).sum(axis=1), 1e-300)
        parts[:beamlets] += moves.T * sizes
        parts[self.lanes, np.arange(shares.size)] = shares
        _, old, new = np.intersect1d(last.lanes, self.lanes, return_indices=True)
        shares[new], parts[np.ix_(last.variables, new)] = last.shares[old], last.parts[:, old]
        return shares, parts

    def _working_set(
        self,
        values: Floats,
        pads: Floats,
        shares: Floats,
        parts: Singles,
        random: np.random.Generator,
    ) -> tuple[Ints, Ints]:
        """The narrow slacks that lanes lean on or break most, and then those nearest to 0."""
        system, last, kinds, room = self.system, self._last, self._kinds, np.maximum(values, 0)
        squares, sample = np.zeros(values.size), random.permutation(shares.size)[:_SAMPLE]
        for some in np.split(sample, range(LANES, sample.size, LANES)):
            own = parts[:, some] + self._low[:, None] * shares[some]
            own = system.G @ np.r_[self.slacks.doses(own), own] + system.h[:, None] * shares[some]
            squares += ((own - np.clip(own, 0, room[:, None])) ** 2).sum(axis=1)
        scores = _NEWCOMER * np.sqrt(squares / sample.size) / (room + pads)
        if last.names.size:
            known = last.names[last.names >= 0]
            scores[known] = _sizes(last.multipliers[last.names >= 0]) * (room + pads)[known]
        else:
            scores[self._ramps] = scores[self._ramps - self.volumes.size] = np.inf
        spare, entries = (int(self._breadth * most) for most in (LANE_SLACKS, CUT_PLAN_ENTRIES))
        optional, count = np.r_[kinds.narrow, kinds.tops], spare + 2 * shares.size - 1
        of_lanes = np.sort(optional[np.argsort(-scores[optional], kind="stable")[:count]])
        rest, nearness = np.setdiff1d(kinds.narrow, of_lanes), values / pads
        nearness[np.isin(np.arange(values.size), last.plan_names[last.plan_multipliers != 0])] -= 1
        nearness[kinds.ramps] = -np.inf
        rest = rest[np.argsort(nearness[rest], kind="stable")]
        return of_lanes, np.sort(rest[: self.slacks.fitting(system.G[rest], entries)])

    def _plan(self) -> PlanLanes:
        """It gains only from the voxels that have no lane."""
        frame, last, each = self.frame, self._last, np.ones(FEW_LANES) / PLAN_WEIGHT
        gains = np.where(np.isin(frame.variables, self.lanes), 0.0, self.gains)
        multipliers = by_name(last.plan_multipliers, last.plan_names, frame.names)
        multipliers = -FORCE * frame.scales * multipliers
        both = np.outer(gains, each), np.outer(multipliers, each)
        return PlanLanes(frame.plan_space, frame.centre, frame.tops, *both)

    def _demands(self, rows: Floats, threshold: float) -> tuple[Singles, Floats]:
        """In its share, a lane's voxel is at the threshold or beyond, and its indicator is 1."""
        variables, slacks, count = self.frame.lane_variables, self.slacks, self.lanes.size
        demands, places = np.zeros((2, variables.size, count), np.float32), np.argsort(variables)
        demands[0, : slacks.beamlets] = (
            rows * self._scales[: slacks.beamlets]
        ).T / slacks.plans.unit
        own = places[np.searchsorted(variables, self.lanes, sorter=places)]
        demands[1, own, np.arange(count)] = self._scales[self.lanes]
        return demands, np.outer([threshold / slacks.plans.unit, 1.0], np.ones(count))

    def _lane_multipliers(self) -> Singles:
        frame, last = self.frame, self._last
        names = frame.names[frame.shared]
        multipliers = np.zeros((names.size, self.lanes.size), np.float32)
        _, old, new = np.intersect1d(last.lanes, self.lanes, return_indices=True)
        multipliers[:, new] = by_name(last.multipliers[:, old], last.names, names)
        multipliers *= (FORCE * frame.scales[frame.shared, None]).astype(np.float32)
        return multipliers


def _sizes(rows: Reals) -> Floats:
    """Each row's root mean square."""
    return np.asarray(np.sqrt(np.mean(rows**2, axis=1)))
