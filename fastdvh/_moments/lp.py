"""(LP Inner) and (LP Outer): the volume in each bin, charged at the bin's worst or best dose.

Every solution of the inner LP, spread evenly in its bins, obeys the limits. Every dose that obeys
the limits solves the outer LP. So the true bounds lie between theirs.
"""

from typing import Literal, TypeAlias

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.errors import InputError, SolverError
from fastdvh._core.moments import Moments
from fastdvh._model.builder import Model
from fastdvh._model.sparse_model import Variables
from fastdvh._moments.closed_form import Envelope
from fastdvh._moments.terms import own
from fastdvh._solvers.registry import load

Form: TypeAlias = Literal["inner", "outer"]

_ON_EDGE = 1e-12
_STEEPEST = 1e8  # A bin whose charge is this many budgets can hold no volume to speak of.
_MOST_BINS_WITH_CVAR = 1000


def lp_bounds(limits: Moments, taus: Floats, edges: Floats, form: Form) -> Envelope | None:
    """The LP's least and greatest DVH at each τ, or None if it is infeasible."""
    if limits.reading not in ("relaxed", "upper"):
        raise InputError(
            f"`method` lp-{form} takes `reading` relaxed or upper, not {limits.reading}"
        )
    if limits.cvars and edges.size - 1 > _MOST_BINS_WITH_CVAR:
        raise InputError(
            f"with `cvars`, `method` lp-{form} takes at most {_MOST_BINS_WITH_CVAR} bins"
        )
    low, high = edges[:-1], edges[1:]
    model, volumes = _build(limits, low, high, form)
    solver = load(model, tolerance=None if limits.cvars else 1e-9)

    def greatest(counted: Floats) -> float | None:
        solver.set_costs(volumes, counted)
        solution = solver.solve()
        if solution.status not in ("optimal", "infeasible"):
            raise SolverError(f"(LP {form.title()}) ended as {solution.status}")
        return solution.objective

    if greatest(np.zeros_like(low)) is None:
        return None
    lower, upper = [], []
    for tau in taus:
        surely = maybe = np.clip((high - tau) / (high - low), 0.0, 1.0)
        if form == "outer":  # A bin that τ cuts may count whole or not at all.
            surely = 1.0 * (low >= tau - _ON_EDGE)
            maybe = 1.0 * ((high > tau + _ON_EDGE) | (high == 1))
        least, most = greatest(-surely), greatest(maybe)
        if least is None or most is None:
            return None
        lower.append(-least)
        upper.append(most)
    return Envelope(np.clip(lower, 0.0, 1.0) + 0.0, np.clip(upper, 0.0, 1.0))


def _build(limits: Moments, low: Floats, high: Floats, form: Form) -> tuple[Model, Variables]:
    inner, held = form == "inner", limits.reading == "relaxed"
    dose = high if inner else low  # where a rising function is charged
    rows = [(dose**order, budget) for order, budget in limits.moments]
    for limit in limits.shifts if held else ():
        ends = np.abs([low - limit.at, high - limit.at])
        inside = (low < limit.at) & (limit.at < high)
        charge = ends.max(axis=0) if inner else np.where(inside, 0.0, ends.min(axis=0))
        rows.append((charge, limits.absolute_budget(limit)))
    for start, budget in limits.mean_tails + (() if held else limits.shifts):
        rows.append((np.maximum(dose - start, 0.0), budget))
    # Each row is divided by its budget, since a high moment's is far below a solver's tolerance.
    ratios = [charge / max(budget, 1e-290) for charge, budget in rows]
    barred = np.any([ratio > _STEEPEST for ratio in ratios], axis=0)

    model = Model()
    volumes = model.variables("volumes", low.size, upper=np.where(barred & inner, 0.0, 1.0))
    model.constrain("whole", volumes.sum() == 1)
    mean = ((low + high) / 2 if inner else low) @ volumes
    model.constrain("mean", mean == limits.mean if inner and held else mean <= limits.mean)
    if held and not inner:
        model.constrain("mean_reached", high @ volumes >= limits.mean)
    for index, ratio in enumerate(ratios):
        model.constrain(f"limit_{index}", np.minimum(ratio, _STEEPEST) @ volumes <= 1)
    for index, (function, budget) in enumerate(limits.functions):
        charge = own(function).maximum(low, high) if inner else function.minimum(low, high)
        model.constrain(f"function_{index}", charge @ volumes <= budget)
    for index, (level, budget) in enumerate(limits.cvars):
        _limit_cvar(model, f"cvar_{index}", volumes, dose, level, budget)
    model.maximise(volumes.sum())
    return model, volumes


def _limit_cvar(
    model: Model, name: str, volumes: Variables, dose: Floats, level: float, budget: float
) -> None:
    """The best g is one of the bins' doses, so one binary for each chooses it."""
    pivots = np.union1d(0.0, dose[dose <= budget + _ON_EDGE])
    chosen = model.binaries(f"{name}_pivot", pivots.size)
    tails = model.variables(f"{name}_tails", dose.size, upper=1)
    hotter = model.variables(f"{name}_hotter", dose.size, upper=1)
    model.constrain(f"{name}_one", chosen.sum() == 1)
    model.constrain(f"{name}_count", hotter[:-1] >= hotter[1:] + volumes[1:])
    model.constrain(f"{name}_sum", tails[:-1] >= tails[1:] + np.diff(dose) * hotter[:-1])
    above = np.searchsorted(dose, pivots)
    tail = tails[above] + (dose[above] - pivots) * (hotter[above] + volumes[above])
    model.constrain(name, tail <= (1 - level) * (budget - pivots) + 1 - chosen)
