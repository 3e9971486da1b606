"""gurobipy's matrix API writes straight into Gurobi, so it has no assembly of its own."""

import gurobipy as gp
import numpy as np

from benchmarks.peers.given import BINS, from_gurobi, quiet_gurobi

assemble, read_back = None, from_gurobi


def load(given, solver):
    voxels, beamlets = given.matrix.shape
    model = gp.Model(env=quiet_gurobi())
    weights = model.addMVar(beamlets, ub=given.weight_limits)
    dose = model.addMVar(voxels, ub=given.cap)
    inside = model.addMVar((voxels, BINS), vtype=gp.GRB.BINARY)
    real, spurious = model.addMVar(BINS, ub=1), model.addMVar(BINS, ub=1)
    model.addConstr(given.matrix @ weights - dose == 0)
    model.addConstr(dose[:, None] - given.low * inside >= 0)
    model.addConstr(dose[:, None] + (given.cap - given.high) * inside <= given.cap)
    model.addConstr(inside.sum(axis=1) == 1)
    model.addConstr(inside.sum(axis=0) - voxels * real == 0)
    model.addConstr(real.sum() == 1)
    model.addConstr(spurious.sum() == 1)
    model.addConstr(np.tri(BINS) @ (spurious - real) <= 0)
    model.addConstr(given.costs @ spurious <= given.budgets)
    model.setObjective(real[given.first_hot :].sum(), gp.GRB.MAXIMIZE)
    model.update()
    return model
