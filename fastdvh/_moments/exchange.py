"""The general method: an LP over a few atoms, which gains those that its dual function misses."""

from typing import Any, NamedTuple

import highspy
import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._moments.proof import Atoms, Dual
from fastdvh._moments.system import Payoff, System

_ROUNDS = 60
_SETTLED = 2e-9
_MISFIT = 1e-7  # How far, as a share of a budget, a distribution may miss it.
# A limit may be missed at this price, so the LP is always feasible and its duals bounded.
_PENALTIES = (1e6, 1e8)  # The second is for when the first has bought a miss.
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "threads": 1,
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
    "simplex_scale_strategy": 0,
    "simplex_iteration_limit": 5000,
}


class Supremum(NamedTuple):
    """A proven bound on E objective(D), and the best distribution found, if any."""

    bound: float
    dual: Dual | None
    atoms: Atoms | None


def maximise(system: System, objective: Payoff, good_enough: float = -1e-9) -> Supremum:
    """Solve the moment problem. It stops early once the bound is at or below `good_enough`."""
    found = _maximise(system, objective, good_enough, _PENALTIES[0])
    if found.atoms is None and found.bound > good_enough:
        again = _maximise(system, objective, good_enough, _PENALTIES[1])
        found = min(found, again, key=lambda some: some.bound)._replace(atoms=again.atoms)
    return found


def _maximise(system: System, objective: Payoff, good_enough: float, penalty: float) -> Supremum:
    program = _Program(system, objective, penalty)
    best, estimate, atoms = None, np.inf, None
    doses = system.doses
    for _ in range(_ROUNDS):
        program.add(doses)
        solved = program.solve()
        if solved is None:
            break
        multipliers, atoms = solved
        doses, dips = system.shortfalls(multipliers, objective)
        value = (multipliers + max(dips.max(), 0.0) * system.lift) @ system.budgets
        if value < estimate:
            best, estimate = multipliers, value
        doses = np.setdiff1d(doses[dips > _SETTLED], program.doses)
        if not doses.size or estimate <= good_enough:
            break
        doses = _with_neighbours(doses, program.doses)
    if best is None or atoms is None:
        return Supremum(np.inf, None, None)
    bound, lifted = system.certify(best, objective)
    candidates = (_merged(system, atoms), atoms)
    return Supremum(
        bound, system.dual(lifted), next((a for a in candidates if _obeys(system, a)), None)
    )


class _Program:
    """The LP, kept in HiGHS so that each round starts from the last basis."""

    def __init__(self, system: System, objective: Payoff, penalty: float) -> None:
        self.system, self.objective = system, objective
        self.doses, self.weights = np.empty(0), np.empty(0)
        self.highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        for name, value in _OPTIONS.items():
            self.highs.setOptionValue(name, value)
        rows, none = system.targets.size, np.empty(0, np.int32)
        lowest = np.where(system.equalities, system.targets - system.noise, -np.inf)
        self.highs.addRows(rows, lowest, system.targets + system.noise, 0, none, none, np.empty(0))
        self._add_columns(np.c_[np.eye(rows), -np.eye(rows)], np.full(2 * rows, penalty))

    def add(self, doses: Floats) -> None:
        columns, weights = self.system.columns(doses)
        self._add_columns(columns, -self.objective(doses) / weights)
        self.doses, self.weights = np.r_[self.doses, doses], np.r_[self.weights, weights]

    def solve(self) -> tuple[Floats, Atoms] | None:
        """The terms' multipliers and the distribution, which need not be optimal to be of use."""
        self.highs.run()
        if self.highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            if self.highs.getModelStatus() == highspy.HighsModelStatus.kNotset:
                self.highs.resetGlobalScheduler(True)  # Other code set another thread count.
            self.highs.clearSolver()
            self.highs.run()
        solution = self.highs.getSolution()
        if not solution.dual_valid:
            return None
        amounts = np.array(solution.col_value)[-self.doses.size :]
        used = np.flatnonzero(amounts > 1e-13)
        used = used[np.argsort(self.doses[used])]
        atoms = Atoms(self.doses[used], amounts[used] / self.weights[used])
        return -np.array(solution.row_dual) @ self.system.mix, atoms

    def _add_columns(self, columns: Floats, costs: Floats) -> None:
        rows, count = columns.shape
        starts = np.arange(count, dtype=np.int32) * rows
        indices = np.tile(np.arange(rows, dtype=np.int32), count)
        bounds = np.zeros(count), np.full(count, np.inf)
        self.highs.addCols(count, costs, *bounds, columns.size, starts, indices, columns.T.ravel())


def _with_neighbours(doses: Floats, known: Floats) -> Floats:
    """An atom's place is found by bisection, so a few doses around each guess save rounds."""
    reach = np.abs(doses[:, None] - known).min(axis=1)
    around = doses[:, None] + reach[:, None] * np.array([-0.75, -0.5, -0.25, 0, 0.25, 0.5, 0.75])
    return np.unique(np.clip(around, 0.0, 1.0))


def _merged(system: System, atoms: Atoms) -> Atoms:
    """The LP makes an atom that lies between two of its doses from both. Join them."""
    doses, masses = atoms.doses, atoms.masses
    piece = np.searchsorted(system.breaks, doses, side="right")
    apart = (np.diff(doses, prepend=-1.0) > 1e-3 * doses) | (np.diff(piece, prepend=-1) > 0)
    group = np.cumsum(apart) - 1
    firsts, totals = doses[apart], np.bincount(group, masses).astype(np.float64)
    return Atoms(firsts + np.bincount(group, masses * (doses - firsts[group])) / totals, totals)


def _obeys(system: System, atoms: Atoms) -> bool:
    excess = system.shapes(atoms.doses) @ atoms.masses - system.budgets
    misfit = np.where(system.equalities, np.abs(excess), excess)
    return bool((misfit <= _MISFIT * system.scales).all())
