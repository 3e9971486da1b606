"""The numbers that every builder starts from, and a way to tell that two models are one."""

from dataclasses import dataclass
from typing import NamedTuple

import highspy
import numpy as np
import scipy.sparse

from fastdvh import DoseMatrix, read_reference
from fastdvh._core.budgets import limits_from_reference
from fastdvh._core.bundled import PAPER_REFERENCE
from fastdvh._core.limits import TOLERANCE
from fastdvh._core.normalising import build_problem
from fastdvh._core.problem import Problem

BINS = 20
TAU = 0.5


@dataclass(frozen=True)
class Given:
    problem: Problem  # fastdvh's input; the rest are the same numbers, worked out for the peers
    matrix: scipy.sparse.csr_array
    weight_limits: np.ndarray
    cap: float
    low: np.ndarray
    high: np.ndarray
    costs: np.ndarray  # the moment limits are costs @ spurious ≤ budgets
    budgets: np.ndarray
    first_hot: int


def problem_for(matrix, *, merge):
    """An organ under the paper's limits."""
    limits = limits_from_reference(read_reference(PAPER_REFERENCE), 1.0, "dominated")
    return build_problem(DoseMatrix(matrix), limits, 1.0, merge=merge)


def given_for(matrix):
    problem = problem_for(matrix, merge=False)
    eased = problem.widened()
    limits, edges = eased.limits, np.arange(BINS + 1) / BINS
    low, high = np.maximum(edges[:-1] - TOLERANCE - 1e-12, 0), np.r_[edges[1:-1], limits.cap]
    rows = [(low, limits.mean_high), (-high, -limits.mean_low)]
    rows += [(low**order / budget, 1.0) for order, budget in limits.moments]
    for shift in limits.shifts:
        distance = np.maximum(np.maximum(low - shift.at, shift.at - high), 0)
        rows.append((distance, limits.absolute_budget(shift)))
    costs, budgets = map(np.array, zip(*rows, strict=True))
    numbers = eased.weight_limits, limits.cap, low, high, costs, budgets, round(TAU * BINS)
    return Given(problem, problem.organ, *numbers)


class Arrays(NamedTuple):
    """A maximisation."""

    matrix: scipy.sparse.sparray
    row_lower: np.ndarray
    row_upper: np.ndarray
    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray


def into_highs(arrays):
    matrix, highs = arrays.matrix, highspy.Highs()
    highs.silent()
    status = highs.passModel(
        *matrix.shape[::-1],
        matrix.nnz,
        1 if matrix.format == "csc" else 2,
        -1,
        0.0,
        arrays.cost,
        arrays.lower,
        arrays.upper,
        arrays.row_lower,
        arrays.row_upper,
        matrix.indptr,
        matrix.indices,
        matrix.data,
        arrays.integer.astype(np.int32),
    )
    assert status != highspy.HighsStatus.kError
    return highs


def quiet_gurobi():
    import gurobipy

    return gurobipy.Env(params={"OutputFlag": 0})


def one_sided(arrays):
    """Each row's sense and right-hand side. No row of this model has a range."""
    at_most = arrays.row_lower == -np.inf
    senses = np.where(at_most, b"<", np.where(arrays.row_upper == np.inf, b">", b"="))
    return senses, np.where(at_most, arrays.row_upper, arrays.row_lower)


def gurobi_arguments(arrays):
    """Everything that `loadModel` takes, in the types that it takes with no copy."""
    matrix, (senses, sides) = arrays.matrix.tocsc(), one_sided(arrays)
    return {
        "env": quiet_gurobi(),
        "numvars": matrix.shape[1],
        "numconstrs": matrix.shape[0],
        "modelsense": -1,
        "obj": arrays.cost,
        "lb": arrays.lower,
        "ub": arrays.upper,
        "vtype": np.where(arrays.integer, b"B", b"C"),
        "constr_csc": (
            matrix.data.astype(float, copy=False),
            matrix.indices.astype(np.int32, copy=False),
            matrix.indptr.astype(np.uint64),
        ),
        "sense": senses,
        "rhs": sides,
    }


def into(solver, arrays):
    """Each solver's fastest route, the one that fastdvh takes."""
    if solver == "highs":
        return into_highs(arrays)
    import gurobipy

    return gurobipy.loadModel(**gurobi_arguments(arrays))


def from_solver(loaded):
    return from_highs(loaded) if isinstance(loaded, highspy.Highs) else from_gurobi(loaded)


def from_highs(highs):
    highs.ensureColwise()
    lp = highs.getLp()
    stored = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    return Arrays(
        scipy.sparse.csc_array(stored, shape=(lp.num_row_, lp.num_col_)),
        np.array(lp.row_lower_),
        np.array(lp.row_upper_),
        np.array(lp.col_cost_) * (1 if lp.sense_ == highspy.ObjSense.kMaximize else -1),
        np.array(lp.col_lower_),
        np.array(lp.col_upper_),
        np.array([int(kind) for kind in lp.integrality_]) == 1,
    )


def from_gurobi(model):
    model.update()
    columns, rows = model.getVars(), model.getConstrs()
    senses, sides = (np.array(model.getAttr(name, rows)) for name in ("Sense", "RHS"))
    cost, lower, upper, kinds = (
        np.array(model.getAttr(name, columns)) for name in ("Obj", "LB", "UB", "VType")
    )
    return Arrays(
        scipy.sparse.csr_array(model.getA()),
        np.where(senses == "<", -np.inf, sides),
        np.where(senses == ">", np.inf, sides),
        -model.ModelSense * cost,
        lower,
        upper,
        kinds != "C",
    )


def fingerprint(arrays):
    """Sorted numbers that do not depend on the order of rows and columns, or on a row's sign.

    Every row is written as "at most". Rows and columns then take a colour from their own numbers,
    and three times over from their neighbours' colours and coefficients.
    """
    matrix = scipy.sparse.csr_array(arrays.matrix).astype(float)
    above, below = np.isfinite(arrays.row_upper), np.isfinite(arrays.row_lower)
    matrix = scipy.sparse.vstack([matrix[above], -matrix[below]], format="csr")
    sides = np.r_[arrays.row_upper[above], -arrays.row_lower[below]]
    own = 2 * arrays.cost + 3 * arrays.lower + 5 * arrays.upper + 7 * arrays.integer
    columns, rows = np.sin(own), np.zeros(sides.size)
    for _ in range(3):
        rows = np.sin(1 + sides + np.arcsinh(matrix @ (2 + columns)))
        columns = np.sin(own + np.arcsinh(matrix.T @ (2 + rows)))
    return np.r_[np.sort(rows), np.sort(columns)]


def same_model(one, other):
    first, second = fingerprint(one), fingerprint(other)
    return first.shape == second.shape and np.allclose(first, second, rtol=0, atol=1e-8)
