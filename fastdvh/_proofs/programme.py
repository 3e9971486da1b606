"""The LP relaxation of the checker's system. Its solution is a plan, and its duals are a leaf.

It maximises the room left in the denial. A curve enters by tangents, a limit that is not convex by
its convex hull, and the limits of a large organ by cuts. Where no point is left, the LP that
minimises the violation gives the proof of that.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack, vstack

from fastdvh import _checker as checker
from fastdvh._core.arrays import Bools, Floats, Ints, Sparse
from fastdvh._core.clock import Deadline
from fastdvh._core.errors import SolverError
from fastdvh._core.fluence import Leaves
from fastdvh._core.forms import tail_shares, tail_start
from fastdvh._core.judge import dominating_level
from fastdvh._model.builder import Model
from fastdvh._model.expressions import Expression
from fastdvh._model.sparse_model import RowGroup
from fastdvh._solvers.base import Method, Solution, cold_method
from fastdvh._solvers.registry import load

LARGE_ORGAN = 3000
Ranges = tuple[Floats, Floats]
_HOTTEST_AT_ONCE = 300
_LARGEST = 1e12  # A solver takes much more for infinite.
_PASSABLE = 1e-8  # of the highest dose: by how much a plan may pass what the LP only relaxes
_STEEPEST = 1e4  # A chord over a charge of more than so many budgets tells nothing.
_FIRST_TERMS = (1.0, 0.4, 2.5, 0.7, 0.15, 1.6)  # where tangents start, as multiples of the budget
_MOST_ROUNDS = 2000


class Solved(NamedTuple):
    """`values` has each of the system's variables, unless no point was found."""

    values: Floats | None = None
    leaf: checker.Node | None = None
    room: float = -np.inf  # in the denial


class _Rows(NamedTuple):
    """Rows in the solver, and what their duals multiply."""

    group: RowGroup
    scales: Floats
    on_voxels: Sparse  # their entries at the voxels that have no variable
    slacks: "Sparse | None" = None  # as sums of the system's
    term: tuple[int, float] | None = None  # or one row, as a limit's number and a level


class Programme:
    """One model, within some ranges of the system's variables."""

    def __init__(
        self,
        system: checker.System,
        solver: str,
        ranges: Ranges | None = None,
        *,
        integer: bool = False,
        aims: Mapping[int, float] | None = None,
    ) -> None:
        """With `integer`, a point of the DVH is Lee, Fox and Crocker's rows, and not their hull.

        With `aims`, it maximises the weighted room in those limits, which may also be passed.
        """
        self.system, self._plans, self._integer = system, system.plans, integer
        self._root = self._ranges = ranges or (system.low, system.high)
        self._aim = len(system.limits) - 1 if system.denial else None
        self._aims = aims or ({} if self._aim is None else {self._aim: 1.0})
        self._limits = [
            (at, x) for at, x in enumerate(system.limits) if at == self._aim or x.most != 0
        ]
        self._classify()
        self._rows: list[_Rows] = []
        self._model: Model | None = self._declare()
        for number, limit in self._limits:
            self._add_limit(number, limit)
        if self._plans.max_spg:
            self._add_spg()
        rooms = self._x[self._room : self._room + len(self._costs)]
        self._model.maximise(self._costs @ rooms)
        self.solver = load(self._model, solver, tolerance=None if integer else 1e-9)
        self._method: Method = cold_method(self._model.size)
        self._model = None

    @property
    def has_chords(self) -> bool:
        """Whether narrower ranges need a new model."""
        return any(x.most is None and not x.convex for _, x in self._limits)

    def narrow(self, low: Floats, high: Floats) -> None:
        """Solve within these ranges of the voxels from now on."""
        self._ranges, own = (low, high), np.flatnonzero(self._has_variable)
        self.solver.set_bounds(own, *_ends(low[own], high[own], self._plans.unit))
        for number, span in self.choices.items():
            limit, voxels = self.system.limits[number], self._voxels(number)
            forced = limit.side * ((low if limit.side > 0 else high)[voxels] - float(limit.at)) > 0
            self.solver.set_bounds(np.arange(span.start, span.stop), forced, 1.0)

    def solve(self, deadline: Deadline) -> Solved:
        """Add cuts until the relaxation is solved, or the time is out."""
        if (self._ranges[0] > self._ranges[1]).any():
            return Solved(leaf=checker.Node("leaf"))
        found = self._with_cuts(deadline, feasible=True)
        if found is not None and found.status == "infeasible":
            self._ask_for_room(False)
            found = self._with_cuts(deadline, feasible=False)
            self._ask_for_room(True)
            if found is not None and found.duals is not None and (found.objective or 0.0) < -1e-11:
                return Solved(leaf=self._leaf(found, 1.0))
        if found is None or found.values is None or found.duals is None:
            return Solved()
        room = self.room(found.values[self._room])
        leaf = self._leaf(found, self._scales[self._room])
        return Solved(self.values(found), leaf, room if self.system.denial else np.inf)

    def choose(self, deadline: Deadline, gap: float, start: dict[int, Bools] | None) -> Solution:
        """Solve the MIP to within `gap`, in Gy, from a choice of voxels that has a plan."""
        if start:
            self.solver.set_start([(self._z, np.concatenate(list(start.values())))])
        gap /= self._scales[self._room]
        return self.solver.solve(seconds=deadline.seconds, gap=gap, stop=deadline.stop)

    def forbid(self, chosen: dict[int, Bools]) -> None:
        """The next choice must differ from this one."""
        beyond = np.concatenate(list(chosen.values()))
        self.solver.add_rows(np.where(beyond, -1.0, 1.0) @ self._z >= 1.0 - beyond.sum())

    def room(self, objective: float) -> float:
        """The denial's room at a value of the solver's objective."""
        return float(objective * self._scales[self._room])

    def values(self, found: Solution) -> Floats:
        """The system's variables at a solver's point. The doses are those of its weights."""
        assert found.values is not None
        system, count = self.system, self.system.low.size
        values: Floats = np.clip(found.values[:count] * self._scales[:count], 0.0, system.high)
        values[system.weights] = np.minimum(values[system.weights], self._plans.max_weight)
        values[: system.weights.start] = self._matrix @ values[system.weights]
        return values

    def refine(self, found: Solution) -> bool:
        """Rule out a point that passes what the model only relaxes, and say if it did."""
        assert found.values is not None
        count, values = len(self._rows), self.values(found)
        over = np.where(self._lazy, values[: self._lazy.size] - self._root[1][: self._lazy.size], 0)
        hottest = np.argsort(over)[-_HOTTEST_AT_ONCE:]
        if (hottest := hottest[over[hottest] > _PASSABLE * self._plans.unit]).size:
            self._add(self._picking(hottest, -1.0), self._root[1][hottest])
        solved = found.values * self._scales
        for number, limit in self._limits:
            if limit.most is None and limit.kind != "mean":
                self._refine(number, limit, values, solved)
        return len(self._rows) > count

    def _classify(self) -> None:
        """A voxel has a variable, or a row with its range, or on a large organ neither yet."""
        plans = self._plans
        self._has_variable, self._lazy = np.zeros((2, plans.rows.size), dtype=bool)
        for number, one in enumerate(plans.structures):
            own = [(at, x) for at, x in self._limits if x.structure == number and x.kind != "mean"]
            upper = all(x.side > 0 for x in plans.own(number) if x.kind != "mean")
            lazy = upper and one.rows.size > LARGE_ORGAN
            lazy &= all(x.convex and at not in self._aims for at, x in own)
            self._lazy[one.voxels], self._has_variable[one.voxels] = lazy, bool(own) and not lazy
        limited = {limit.structure for limit in self.system.limits}
        used = np.concatenate(
            [np.full(x.rows.size, at in limited) for at, x in enumerate(plans.structures)]
        )
        self._is_limited, rows = used, plans.matrix[plans.rows[used]].astype(np.float64)
        starts = rows.indptr[np.r_[0, np.cumsum(used)]]  # Rows that nothing limits stay empty.
        self._matrix = csr_array((rows.data, rows.indices, starts), (used.size, rows.shape[1]))

    def _declare(self) -> Model:
        """The columns: the system's, each curve's terms, the room, the violations, the choices."""
        system, unit, (low, high) = self.system, self._plans.unit, self._root
        weights, voxels = system.weights, system.weights.start
        bounded = (low[:voxels] > 0) | (high[:voxels] < system.reach)
        bounded &= self._is_limited
        rows = np.flatnonzero(self._has_variable | (bounded & ~self._lazy))
        self._terms, end = self._spans(low.size, lambda x: x.kind == "eud" and x.convex)
        self._sweeping = end  # each beamlet's rise, and then each beam's level
        if self._plans.max_spg:
            end += self._plans.matrix.shape[1] + int(self._plans.beams.max()) + 1
        self._room, self._rooms = end, {number: end + at for at, number in enumerate(self._aims)}
        end += max(len(self._aims), 1)
        self._elastic = np.arange(end, end + 1 + 2 * rows.size)
        first_choice = int(self._elastic[-1]) + 1
        self.choices, end = self._spans(first_choice, lambda x: x.most is not None)
        peaks = self._matrix.max(axis=0).toarray().ravel()
        scales = self._scales = np.r_[np.full(low.size, unit), np.ones(end - low.size)]
        scales[weights] = np.minimum(high[weights], unit / np.maximum(peaks, 1e-300))
        scales[weights] = np.where(scales[weights] > 0, scales[weights], 1.0)
        scales[self._sweeping : self._room] = self._plans.max_spg
        self._costs = np.zeros(max(len(self._aims), 1))
        for at, (number, weight) in enumerate(self._aims.items()):
            in_gy = system.limits[number].most is None and system.limits[number].kind != "eud"
            scales[self._room + at] = (unit if in_gy else 1.0) / min(
                self._voxels(number).size, 1000
            )
            self._costs[at] = weight * scales[self._room + at]
        self._costs /= self._costs.max() or 1.0
        lower, upper = np.zeros((2, first_choice))
        lower[: low.size], upper[: low.size] = _ends(low, high, scales[: low.size])
        lower[:voxels] *= self._has_variable
        upper[low.size : self._elastic[0]] = _LARGEST
        lower[list(self._rooms.values())] = -_LARGEST
        model = Model()
        self._x = model.variables("x", first_choice, lower=lower, upper=upper)
        self._z = model.variables("beyond", end - first_choice, upper=1.0, integer=self._integer)
        doses = csr_array(self._matrix @ diags_array(scales[weights]))
        doses = csr_array((doses.data, doses.indices + voxels, doses.indptr), (voxels, end))
        free, own = diags_array(~self._has_variable * 1.0), self._has_variable[rows]
        others = diags_array(scales * np.r_[self._has_variable, np.ones(end - voxels)]).tocsr()
        self._columns = others + vstack([free @ doses, csr_array((end - voxels, end))], "csr")
        violations = self._picking(self._elastic[1::2]) - self._picking(self._elastic[2::2])
        deposition = self._picking(rows, own * 1.0) - doses[rows] / unit + violations
        least, most = _ends(low[rows] * ~own, high[rows] * ~own, unit)
        self._deposited = (
            rows,
            model.constrain("dose", self._sum(deposition).between(-most, -least)),
        )
        return model

    def _spans(self, first: int, wanted: Any) -> tuple[dict[int, slice], int]:
        """Columns for each voxel of the `wanted` limits, and where they end."""
        spans = {}
        for number, limit in self._limits:
            if wanted(limit) and self._has_variable[self._voxels(number)[0]]:
                spans[number] = slice(first, first := first + self._voxels(number).size)
        return spans, first

    def _voxels(self, number: int) -> Ints:
        own = self._plans.structures[self.system.limits[number].structure].voxels
        return np.arange(own.start, own.stop)

    def _picking(self, columns: Ints, values: Any = 1.0) -> Sparse:
        """A row for each of these columns."""
        entries = np.broadcast_to(values, columns.shape), columns, np.arange(columns.size + 1)
        return csr_array(entries, (columns.size, self._scales.size), dtype=float, copy=True)

    def _sum(self, rows: Sparse) -> Expression:
        rows = csr_array(rows)
        rows.eliminate_zeros()
        if not self._z.size:
            return rows @ self._x
        return rows[:, : self._x.size] @ self._x + rows[:, self._x.size :] @ self._z

    def _add(self, rows: Sparse, constants: Any, slacks: Any = None, term: Any = None) -> None:
        """rows × variables + constants ≥ 0."""
        scaled = rows @ self._columns
        largest = abs(scaled).max(axis=1).toarray().ravel()
        scales = 1 / np.where(largest > 0, largest, 1.0)
        eased = diags_array(scales) @ scaled + self._picking(np.full(scales.size, self._elastic[0]))
        constraint = self._sum(eased) >= np.clip(-constants * scales, -1e18, _LARGEST)
        name = f"rows{len(self._rows)}"
        group = (
            self._model.constrain(name, constraint)
            if self._model
            else self.solver.add_rows(constraint)
        )
        on_voxels = rows[:, : self._lazy.size] @ diags_array(~self._has_variable * 1.0)
        self._rows.append(_Rows(group, scales, csr_array(on_voxels), slacks, term))

    def _add_budget(self, number: int, columns: Ints, slopes: Floats, *rest: Any) -> None:
        """The row that keeps a limit's budget, and that of the denial with room."""
        if number in self._rooms:
            columns, slopes = np.r_[columns, self._rooms[number]], np.r_[slopes, -1.0]
        constant, level = rest
        row = csr_array((slopes, columns, [0, columns.size]), (1, self._scales.size))
        self._add(row, np.array([constant]), term=(number, level))

    def _add_slacks(self, sums: Sparse, room: int | None = None) -> None:
        rows = hstack(
            [
                sums @ self.system.G,
                csr_array((sums.shape[0], self._scales.size - self.system.low.size)),
            ],
            "csr",
        )
        if room is not None:
            is_last = np.arange(rows.shape[0]) == rows.shape[0] - 1
            rows = rows - self._picking(np.full(is_last.size, room), is_last * 1.0)
        self._add(rows, sums @ self.system.h, sums)

    def _add_limit(self, number: int, limit: checker.Limit) -> None:
        voxels, system = self._voxels(number), self.system
        shares = self._plans.structures[limit.structure].shares
        if self._lazy[voxels[0]] and limit.kind != "mean":
            return
        if (span := system.spans.get(number)) is not None:
            own = diags_array(np.ones(system.h.size)).tocsr()[span]
            self._add_slacks(own, self._rooms.get(number))
        elif (most := limit.most) is not None:
            side, at, columns = limit.side, float(limit.at), np.r_[self.choices[number]]
            way = np.maximum(side * (self._root[side > 0][voxels] - at), 0.0)
            rows = self._picking(voxels, -side) + self._picking(columns, way)
            self._add(rows, np.full(voxels.size, side * at))
            spare = float(limit.step) / 4 * self._integer  # for the solver's tolerance
            self._add_budget(number, columns, -shares, float(most) + spare, 0.0)
        elif limit.convex:
            columns = np.r_[self._terms[number]]
            self._add_budget(number, columns, np.full(columns.size, -1 / columns.size), 1.0, 0.0)
            for term in _FIRST_TERMS[: 3 if voxels.size > 2000 else None]:
                dose = float(limit.budget) * term ** float(1 / limit.at)
                self._add_tangents(number, np.arange(voxels.size), np.full(voxels.size, dose))
        else:
            self._add_cut(number, (self._root[0] + self._root[1])[voxels] / 2)

    def _add_spg(self) -> None:
        """A leaf needs none of these duals, since the checker finds the best aperture itself."""
        plans, weights = self._plans, self.system.weights
        steps, sums, beams = Leaves(plans.leaves, plans.beams).rises(np.ones(plans.matrix.shape[1]))
        own = [np.r_[weights], *np.split(np.arange(self._sweeping, self._room), [steps.shape[0]])]
        weight, rise, level = map(self._picking, own)
        self._add(rise - steps @ weight, np.zeros(steps.shape[0]))
        self._rises = self._rows[-1], steps
        self._add(beams @ level - sums @ rise, np.zeros(sums.shape[0]))
        self._add(-csr_array(np.ones((1, own[2].size))) @ level, np.array([plans.max_spg]))

    def _add_tangents(self, number: int, which: Ints, dose: Floats) -> None:
        """Voxel i's term is n pᵢ × its charge, so the n terms sum to at most n."""
        voxels, limit = self._voxels(number), self.system.limits[number]
        weights = self._plans.structures[limit.structure].shares[which] * voxels.size
        values, slopes = self._curve(number, 0.0)(dose)
        rows = self._picking(self._terms[number].start + which)
        rows = rows - self._picking(voxels[which], weights * slopes)
        self._add(rows, weights * (slopes * dose - values))

    def _curve(self, number: int, level: float) -> Any:
        return self.system.charge(number, level, *self._root).curve

    def _add_cut(self, number: int, dose: Floats) -> None:
        voxels, limit = self._voxels(number), self.system.limits[number]
        shares = self._plans.structures[limit.structure].shares
        level, values, slopes, budget = hull(self.system, number, dose, self._root)
        if not limit.convex and limit.kind == "eud":
            spans = np.abs(slopes) * (self._root[1] - self._root[0])[voxels] + np.abs(values)
            if not (shares * spans < _STEEPEST).all():
                return
        constant = budget - shares @ (values - slopes * dose)
        self._add_budget(number, voxels, -shares * slopes, constant, level)

    def _refine(self, number: int, limit: checker.Limit, values: Floats, solved: Floats) -> None:
        voxels, one = self._voxels(number), self._plans.structures[limit.structure]
        dose, lazy, unit = values[voxels], self._lazy[voxels[0]], self._plans.unit
        room = solved[self._rooms[number]] if number in self._rooms else 0.0
        if limit.kind in ("moh", "moc") and limit.convex:
            passed = limit.sign * (limit.value(dose, one.shares) - float(limit.budget))
            if lazy and passed > _PASSABLE * unit:
                span = self.system.spans[number]
                sums = np.r_[tail_shares(dose, one.shares, float(limit.at), limit.end), 1.0]
                self._add_slacks(
                    csr_array((sums, np.r_[span], [0, sums.size]), (1, self.system.h.size))
                )
            return
        if not (lazy or limit.kind in ("moh", "moc") or (limit.kind == "eud" and limit.convex)):
            return
        _, lines, _, budget = hull(self.system, number, dose, self._root)
        passable = _PASSABLE * (abs(float(limit.at)) * 10 if limit.kind == "eud" else unit)
        if one.shares @ lines - budget + room <= passable:
            return
        if number in self._terms:
            near = within(self.system, number, dose)
            value, slope = self._curve(number, 0.0)(near)
            terms = dose.size * one.shares * (value + slope * (dose - near))
            errors = terms - solved[self._terms[number]]
            wanting = np.flatnonzero(errors > max(2e-9, 0.01 * errors.mean()))
            if wanting.size:
                self._add_tangents(number, wanting, near[wanting])
            if not self._plans.raised(limit.structure):
                return
        self._add_cut(number, dose)

    def _with_cuts(self, deadline: Deadline, *, feasible: bool) -> Solution | None:
        last, repeats = None, 0
        for _ in range(_MOST_ROUNDS):
            try:
                found = self.solver.solve(
                    seconds=deadline.seconds,
                    method=self._method,
                    stop=deadline.stop,
                    relax=self._integer,
                )
            except SolverError:
                return last or (Solution("infeasible") if feasible else None)
            self._method = "simplex"
            if found.status != "optimal":
                return found if found.status == "infeasible" else last
            repeats += last is not None and np.array_equal(last.values, found.values)  # type: ignore[arg-type]
            if repeats > 1 or (not feasible and (found.objective or 0.0) < -1e-7):
                return found
            last = found
            if not self.refine(found):
                break
        return last

    def _ask_for_room(self, wanted: bool) -> None:
        """Maximise the denial's room, or else minimise the violation."""
        self.solver.set_bounds(self._elastic, 0.0, 0.0 if wanted else _LARGEST)
        self.solver.set_costs(self._elastic, 0.0 if wanted else -1.0)
        self.solver.set_costs(self._room + np.arange(self._costs.size), wanted * self._costs)

    def _leaf(self, found: Solution, scale: float) -> checker.Node:
        """The duals of the rows that the model had then, times `scale`."""
        assert found.duals is not None
        prices, slacks = np.zeros(self._lazy.size), np.zeros(self.system.h.size)
        rows, group = self._deposited
        prices[rows], terms = -scale * found.dual(group) / self._plans.unit, []
        for group, scales, on_voxels, sums, term in self._solved_rows(found.duals.size):
            duals = np.maximum(-scale * found.dual(group), 0.0) * scales
            prices -= duals @ on_voxels
            if sums is not None:
                slacks += duals @ sums
            if term is not None and duals[0]:
                terms += [-1 if term[0] == self._aim else term[0], duals[0], term[1]]
        if self._plans.max_spg:  # What the rises leave of a weight's gain is paid at its limit.
            (rises, steps), weights = self._rises, self.system.weights
            duals = np.maximum(-scale * found.dual(rises.group), 0.0) * rises.scales
            tops = slice(weights.stop + weights.start, 2 * weights.stop)
            slacks[tops] = np.maximum(-prices @ self._matrix - duals @ steps, 0.0)
        priced, used = np.flatnonzero(prices), np.flatnonzero(slacks)
        return checker.Node(
            "leaf", 0, 0.0, np.array(terms), priced, prices[priced], used, slacks[used]
        )

    def _solved_rows(self, count: int) -> Iterator[_Rows]:
        return (rows for rows in self._rows if rows.group.first < count)


def _ends(low: Floats, high: Floats, scales: Floats | float) -> tuple[Floats, Floats]:
    least = np.minimum(low / scales, _LARGEST)
    return least, np.clip(high / scales, least, _LARGEST)


def within(system: checker.System, number: int, dose: Floats) -> Floats:
    """No farther than where one voxel alone would break a gEUD, which keeps slopes moderate."""
    limit = system.limits[number]
    if limit.kind != "eud":
        return dose
    shares = system.plans.structures[limit.structure].shares
    ends = float(limit.budget) * (2 / shares) ** float(1 / limit.at)
    return np.asarray(limit.side * np.minimum(limit.side * dose, limit.side * ends))


class Hull(NamedTuple):
    """A line under each voxel's charge, and the charge's level and budget."""

    level: float
    values: Floats
    slopes: Floats
    budget: float


@np.errstate(all="ignore")
def hull(system: checker.System, number: int, dose: Floats, ranges: Ranges) -> Hull:
    """The tangents at `dose` to a limit's charge if that is convex, and else its chords."""
    limit, level = system.limits[number], 0.0
    one = system.plans.structures[limit.structure]
    low, high = (ends[one.voxels] for ends in ranges)
    along = np.clip((dose - low) / np.maximum(high - low, 1e-300), 0.0, 1.0)
    if limit.kind in ("moh", "moc"):
        mixed = np.r_[low, high], np.r_[one.shares * (1 - along), one.shares * along]
        level = tail_start(*mixed, float(limit.at), limit.end)
    elif limit.kind == "eud" and limit.convex and limit.at > 0:
        level = dominating_level(dose, one.shares, float(system.plans.raised(limit.structure)))
    charge = system.charge(number, level, *ranges)
    assert charge.curve is not None
    if limit.convex:
        values, slopes = charge.curve(near := within(system, number, dose))
        return Hull(level, values + slopes * (dose - near), slopes, charge.budget)
    first, last = charge.curve(low)[0], charge.curve(high)[0]
    slopes = np.where(high > low, (last - first) / (high - low), 0.0)
    return Hull(level, first + along * (last - first), slopes, charge.budget)
