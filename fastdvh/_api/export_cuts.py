"""The proof's cuts as rows of the `threshold` model, for `export`."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fastdvh import _checker as checker
from fastdvh._api.running import run_question
from fastdvh._core.arrays import Floats, Ints
from fastdvh._core.clock import Deadline, OutOfTimeError, clock
from fastdvh._core.errors import InputError
from fastdvh._core.problem import Problem
from fastdvh._core.run_options import RunOptions
from fastdvh._core.sizes import MOST_CUT_BEAMLETS, MOST_CUT_ROWS, MOST_RANKS
from fastdvh._core.statement import Typed
from fastdvh._formulations.options import ModelOptions
from fastdvh._formulations.threshold import ThresholdLayout
from fastdvh._model.builder import Model
from fastdvh._model.expressions import Expression
from fastdvh._model.sparse_model import Variables
from fastdvh._proofs.restating import Restater
from fastdvh._report.sweeps.result import sweep_result
from fastdvh._search.cutting import Chain, Cut, Cutter
from fastdvh._sweep.record import Question

_SHARES_FOR_A_PLAN = 0.25, 0.55  # of the time. The second is for when the first finds none.
_GAIN = 5e-4  # of the volume, below which no further rank is sought
_FAINT = 1e-7  # of a row's largest coefficient. Solvers drop smaller ones, which could cut a plan.


class AddedCuts(NamedTuple):
    """How many rows, and the bad volume that the checker derives from their certificate."""

    rows: int = 0
    bound: float | None = None


def add_cuts(
    model: Model, layout: ThresholdLayout, question: Question, problem: Problem, seconds: float
) -> AddedCuts:
    """Seek cuts at the question's one threshold for about so long, and add them."""
    if problem.beamlets > MOST_CUT_BEAMLETS or problem.shares.size > MOST_CUT_ROWS:
        raise InputError(
            f"`cuts` needs at most {MOST_CUT_BEAMLETS:,} beamlets, and at most {MOST_CUT_ROWS:,} "
            "distinct rows in the structure"
        )
    plans = Typed.of(question.protocol, question.max_dose, problem).plans(problem)
    cutter, restater = Cutter(plans, problem, [0]), Restater(plans, question.protocol, problem)
    if (cut := _best_cut(cutter, question, seconds)) is None:
        return AddedCuts()
    system, rows, constants = cutter.rows_of(cut)
    first, unit, terms = system.weights.start, plans.unit, list[tuple[Variables, Floats]]()

    def folded(columns: Floats, places: Ints, variables: Variables) -> None:
        """Voxels with equal rows are one row of the model."""
        picker = np.ones(places.size), (np.arange(places.size), places)
        merged = columns @ csr_array(picker, (places.size, variables.size))
        terms.append((variables, np.asarray(merged)))

    terms.append((layout.weights, rows[:, problem.columns] * problem.column_scales))
    excesses = (excess for _, excess in layout.excesses)
    for block, own in enumerate(problem.blocks):
        for number, limit in zip(restater.numbers(block), own.limits, strict=True):
            excess = next(excesses) if limit.form and limit.form.tail else None
            if excess is not None and number in system.starts:
                at, places = system.starts[number] - first, restater.voxel_rows(block)
                folded(unit * rows[:, at + 1 : at + 1 + places.size], places, excess.variables)
                if excess.pivot is None:
                    constants = constants + rows[:, at] * excess.tail.dose * unit
                else:
                    terms.append((excess.pivot, unit * rows[:, at : at + 1]))
    at, indicators = system.indicators[0]
    binaries = (np.cumsum(problem.reached) - 1)[restater.voxel_rows(0)[indicators.voxels]]
    folded(rows[:, at - first :], binaries, layout.held)
    highest = max(2.0, float(system.high[system.weights.stop :].max()) / unit)
    model.constrain("cut", _sum(terms, constants, highest) >= 0)
    _add_ranges(
        model, layout, system, np.unique(restater.voxel_rows(0), return_index=True)[1], problem
    )
    return AddedCuts(constants.size, cut.bound)


def _add_ranges(
    model: Model, layout: ThresholdLayout, system: checker.System, voxels: Ints, problem: Problem
) -> None:
    """The proof's ramps start from ranges that other structures narrow. `voxels` has each row's."""
    _, indicators = system.indicators[0]
    unit, reached = system.plans.unit, np.flatnonzero(problem.reached)
    side, at = indicators.variable, indicators.at / unit
    lenient, farthest = (ends[voxels[reached]] / unit for ends in (system.low, system.high)[::side])
    lengths = side * (at - lenient)
    risen = side * (layout.dose[reached] - lenient)
    model.constrain("cut_ramp", risen >= np.where(lengths > _FAINT, lengths, 0.0) * layout.held)
    if (short := np.flatnonzero(side * (at - farthest) > 0)).size:
        model.constrain("cut_out_of_reach", layout.held[short] <= 0)


def _starting_plan(question: Question, seconds: float) -> Floats:
    """The worst plan of a short sweep."""
    plain = replace(question, criteria=())
    for share in _SHARES_FOR_A_PLAN:
        found = run_question(plain, ModelOptions(), RunOptions(share * seconds), sweep_result)
        if (weights := found.points[0].weights) is not None:
            return weights
    raise InputError("`cuts` start from a plan, and none was found; raise `time_limit`")


def _best_cut(cutter: Cutter, question: Question, seconds: float) -> Cut | None:
    """Ranks are added while they gain."""
    deadline = Deadline(clock() + seconds)
    weights = _starting_plan(question, seconds)
    goal, best = (0, question.side, float(question.doses[0]) / question.max_dose), None
    with suppress(OutOfTimeError, np.linalg.LinAlgError):
        while (chain := best.chain if best else Chain()).ranks < MOST_RANKS:
            last, cut = best, cutter.advance(chain, goal, weights, (2, 2), deadline)
            if cut is not None and (last is None or cut.bound < last.bound):
                best = cut
            if cut is None or (last is not None and cut.bound > last.bound - _GAIN):
                break
    return best


def _sum(terms: list[tuple[Variables, Floats]], constants: Floats, highest: float) -> Expression:
    """Rows with a largest coefficient of 1. No variable is below 0, or above `highest`."""
    scales = np.max([np.abs(own).max(axis=1) for _, own in terms], axis=0) + 1e-300
    constants, parts = constants / scales, list[Expression]()
    for variables, own in terms:
        scaled = own / scales[:, None]
        is_faint = np.abs(scaled) < _FAINT
        constants = constants + highest * np.maximum(scaled * is_faint, 0).sum(axis=1)
        parts.append(
            csr_array(scaled * ~is_faint) @ (variables if variables.shape else variables[None])
        )
    total: Expression = sum(parts[1:], parts[0]) + constants
    return total
