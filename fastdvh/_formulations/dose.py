"""The blocks that every model shares: the plan, its dose, the target and the tail limits."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.limits import Limit
from fastdvh._core.problem import Problem
from fastdvh._model.builder import Model
from fastdvh._model.expressions import Expression
from fastdvh._model.sparse_model import Variables

Room = Expression | float  # The share of a budget to leave unused.


class Excess(NamedTuple):
    """Each voxel's dose above `start`, which is a number or, for CVaR, a variable."""

    variables: Variables
    start: float | Variables
    limit: Limit


def add_dose(model: Model, problem: Problem) -> tuple[Variables, Variables]:
    """Add the weights and the organ's dose, and keep any target in its range."""
    weights, dose = add_organ_dose(model, problem)
    if (target := problem.target) is not None:
        model.constrain("target_range", (target.rows @ weights).between(target.low, target.high))
    return weights, dose


def add_organ_dose(model: Model, problem: Problem) -> tuple[Variables, Variables]:
    """Add the weights and the organ's dose."""
    voxels, beamlets = problem.organ.shape
    weights = model.variables("weight", beamlets, upper=problem.weight_limits)
    dose = model.variables("dose", voxels, upper=problem.limits.cap)
    model.constrain("deposition", problem.organ @ weights == dose)
    return weights, dose


def add_tail_limits(model: Model, problem: Problem, dose: Variables) -> None:
    """Add the problem's mean-tail and CVaR limits, exactly."""
    add_mean_tails(model, problem, dose, problem.limits.mean_tails)
    add_cvars(model, problem, dose)


def row_scale(shares: Floats) -> float:
    """A factor for rows that average over voxels, so that small shares stay well above zero."""
    return float(min(shares.size, 128))


def add_mean_tails(
    model: Model,
    problem: Problem,
    dose: Variables,
    limits: Iterable[Limit],
    *,
    name: str = "mean_tail",
    room: Room = 0.0,
) -> list[Excess]:
    """Add E (dose − at)⁺ ≤ budget for each limit."""
    scale, added = row_scale(problem.shares), []
    for number, limit in enumerate(limits):
        excess = _add_excess(model, f"{name}{number}", dose, limit.at, problem.limits.cap)
        budget = scale * limit.budget * (1 - room)
        model.constrain(f"{name}{number}", (scale * problem.shares) @ excess <= budget)
        added.append(Excess(excess, limit.at, limit))
    return added


def add_cvars(model: Model, problem: Problem, dose: Variables, *, room: Room = 0.0) -> list[Excess]:
    """Add the problem's CVaR limits. The dose where each tail starts is a variable."""
    scale, added = row_scale(problem.shares), []
    for number, limit in enumerate(problem.limits.cvars):
        start = model.variables(f"cvar{number}_start", upper=limit.budget)
        excess = _add_excess(model, f"cvar{number}", dose, start, problem.limits.cap)
        tail_mean = scale * start + (scale / (1 - limit.at) * problem.shares) @ excess
        model.constrain(f"cvar{number}", tail_mean <= scale * limit.budget * (1 - room))
        added.append(Excess(excess, start, limit))
    return added


def quantile(dose: Floats, shares: Floats, level: float) -> float:
    """The dose at which the hottest 1 − `level` of the volume starts."""
    order = np.argsort(dose)
    at = np.searchsorted(np.cumsum(shares[order]), level)
    return float(dose[order[min(int(at), dose.size - 1)]])


def _add_excess(
    model: Model, name: str, dose: Variables, start: float | Variables, cap: float
) -> Variables:
    excess = model.variables(f"{name}_excess", dose.shape, upper=cap)
    model.constrain(f"{name}_above", excess >= dose - start)
    return excess
