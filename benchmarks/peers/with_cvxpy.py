"""CVXPY loads a solver only to solve, so its problem data take fastdvh's route into one."""

import cvxpy as cp
import numpy as np

from benchmarks.peers.given import BINS, Arrays, from_solver, into

read_back = from_solver


def assemble(given):
    voxels, beamlets = given.matrix.shape
    weights = cp.Variable(beamlets, bounds=[np.zeros(beamlets), given.weight_limits])
    dose = cp.Variable(voxels, bounds=[0, given.cap])
    inside = cp.Variable((voxels, BINS), boolean=True)
    real, spurious = cp.Variable(BINS, bounds=[0, 1]), cp.Variable(BINS, bounds=[0, 1])
    spread = cp.reshape(dose, (voxels, 1), order="F") @ np.ones((1, BINS))
    constraints = [
        given.matrix @ weights == dose,
        spread >= inside @ np.diag(given.low),
        spread <= given.cap - inside @ np.diag(given.cap - given.high),
        cp.sum(inside, axis=1) == 1,
        cp.sum(inside, axis=0) == voxels * real,
        cp.sum(real) == 1,
        cp.sum(spurious) == 1,
        np.tri(BINS) @ spurious <= np.tri(BINS) @ real,
        given.costs @ spurious <= given.budgets,
    ]
    problem = cp.Problem(cp.Maximize(cp.sum(real[given.first_hot :])), constraints)
    return problem.get_problem_data(cp.HIGHS, canon_backend=cp.CPP_CANON_BACKEND)[0]


def load(given, solver):
    return into(solver, arrays_of(assemble(given)))


def arrays_of(data):
    sides, integer = data["b"], np.zeros(data["c"].size, dtype=bool)
    integer[data["bool_vars_idx"]] = True
    lower, upper = (
        np.where(integer, 0, data["lower_bounds"]),
        np.where(integer, 1, data["upper_bounds"]),
    )
    row_lower = np.where(np.arange(sides.size) < data["dims"].zero, sides, -np.inf)
    return Arrays(data["A"].tocsc(), row_lower, sides, -data["c"], lower, upper, integer)
