"""gurobipy given the whole model as one SciPy matrix, in one `addMConstr`.

Unlike `loadModel`, which the SciPy peer uses, it returns handles with which to change the model.
"""

import gurobipy as gp
import numpy as np

from benchmarks.peers import with_scipy
from benchmarks.peers.given import from_gurobi, one_sided, quiet_gurobi

assemble, read_back = with_scipy.assemble, from_gurobi


def load(given, solver):
    arrays, model = assemble(given), gp.Model(env=quiet_gurobi())
    kinds = np.where(arrays.integer, gp.GRB.BINARY, gp.GRB.CONTINUOUS)
    columns = model.addMVar(arrays.cost.size, arrays.lower, arrays.upper, arrays.cost, kinds)
    senses, sides = one_sided(arrays)
    model.addMConstr(arrays.matrix, columns, senses, sides)
    model.ModelSense = gp.GRB.MAXIMIZE
    model.update()
    return model
