"""linopy in its sparse mode."""

import linopy
import numpy as np
import pandas as pd
from xarray import DataArray

from benchmarks.peers.given import BINS, from_solver, quiet_gurobi

read_back = from_solver
linopy.options["semantics"] = "v1"


def assemble(given):
    return _model(given).matrices.A


def load(given, solver):
    model = _model(given)
    if solver == "highs":
        return model.to_highspy(set_names=False)
    return model.to_gurobipy(env=quiet_gurobi(), set_names=False)


def _model(given):
    model, cap = linopy.Model(sparse=True), given.cap
    sizes = zip((*given.matrix.shape, BINS, BINS), ("voxel", "beamlet", "bin", "edge"), strict=True)
    voxel, beamlet, bins, edge = (pd.RangeIndex(size, name=name) for size, name in sizes)
    limit = pd.RangeIndex(given.budgets.size, name="limit")
    weights = model.add_variables(0, DataArray(given.weight_limits, [beamlet]), name="weight")
    dose = model.add_variables(0, cap, coords=[voxel], name="dose")
    inside = model.add_variables(coords=[voxel, bins], binary=True, name="inside")
    real, spurious = (
        model.add_variables(0, 1, coords=[bins], name=n) for n in ("real", "spurious")
    )

    entries = given.matrix.tocoo()
    used = weights.isel(beamlet=DataArray(entries.col, dims="entry"))
    products = (used * DataArray(entries.data.astype(float), dims="entry")).drop_vars("beamlet")
    deposited = products.groupby(DataArray(entries.row, dims="entry", name="voxel")).sum()
    up_to = DataArray(np.tri(BINS), [edge, bins])
    for constraint in (
        deposited.reindex(voxel=voxel).fillna(0) - dose == 0,
        dose - inside * DataArray(given.low, [bins]) >= 0,
        dose + inside * DataArray(cap - given.high, [bins]) <= cap,
        inside.sum("bin") == 1,
        inside.sum("voxel") - voxel.size * real == 0,
        real.sum() == 1,
        spurious.sum() == 1,
        (spurious - real) @ up_to <= 0,
        spurious @ DataArray(given.costs, [limit, bins]) <= DataArray(given.budgets, [limit]),
    ):
        model.add_constraints(constraint)
    model.add_objective(real.isel(bin=slice(given.first_hot, None)).sum(), sense="max")
    return model
