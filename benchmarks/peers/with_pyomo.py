"""Pyomo, with its long sums as LinearExpression, loaded through its persistent interfaces."""

import pyomo.environ as pyo
from pyomo.contrib.appsi.solvers import Gurobi, Highs
from pyomo.core.expr import LinearExpression

from benchmarks.peers.given import BINS, from_solver


def assemble(given):
    matrix, cap, model = given.matrix, given.cap, pyo.ConcreteModel()
    voxels, beamlets, bins = range(matrix.shape[0]), range(matrix.shape[1]), range(BINS)
    starts, columns, values = (
        part.tolist() for part in (matrix.indptr, matrix.indices, matrix.data)
    )
    low, slack = given.low.tolist(), (cap - given.high).tolist()
    model.weight = pyo.Var(beamlets, bounds=lambda _, j: (0, given.weight_limits[j]))
    model.dose = dose = pyo.Var(voxels, bounds=(0, cap))
    model.inside = inside = pyo.Var(voxels, bins, domain=pyo.Binary)
    model.real = real = pyo.Var(bins, bounds=(0, 1))
    model.spurious = spurious = pyo.Var(bins, bounds=(0, 1))
    weights = list(model.weight.values())

    def deposition(_, i):
        here = slice(starts[i], starts[i + 1])
        used = [weights[j] for j in columns[here]]
        return LinearExpression(linear_coefs=[*values[here], -1], linear_vars=[*used, dose[i]]) == 0

    def limit(_, k):
        costs = given.costs[k].tolist()
        return sum(costs[j] * spurious[j] for j in bins) <= given.budgets[k]

    rows = pyo.Constraint
    model.deposition = rows(voxels, rule=deposition)
    model.low = rows(voxels, bins, rule=lambda _, i, j: dose[i] - low[j] * inside[i, j] >= 0)
    model.high = rows(voxels, bins, rule=lambda _, i, j: dose[i] + slack[j] * inside[i, j] <= cap)
    model.one_bin = rows(voxels, rule=lambda _, i: sum(inside[i, j] for j in bins) == 1)
    model.volume = rows(
        bins, rule=lambda _, j: sum(inside[i, j] for i in voxels) - len(voxels) * real[j] == 0
    )
    model.totals = rows([0, 1], rule=lambda _, k: sum((real, spurious)[k].values()) == 1)
    model.coupling = rows(
        bins, rule=lambda _, j: sum(spurious[k] - real[k] for k in bins[: j + 1]) <= 0
    )
    model.limits = rows(range(given.budgets.size), rule=limit)
    model.hot = pyo.Objective(
        expr=sum(real[j] for j in bins[given.first_hot :]), sense=pyo.maximize
    )
    return model


def load(given, solver):
    interface = Highs() if solver == "highs" else Gurobi()
    interface.set_instance(assemble(given))
    return interface


def read_back(interface):
    return from_solver(interface._solver_model)
