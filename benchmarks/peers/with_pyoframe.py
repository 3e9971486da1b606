"""pyoframe, on Polars tables and with no names. It writes each block straight into the solver."""

import numpy as np
import polars as pl
import pyoframe as pf

from benchmarks.peers import with_pyoptinterface
from benchmarks.peers.given import BINS, Arrays

assemble = None


def load(given, solver):
    model, cap = pf.Model(solver, print_uses_variable_names=False), given.cap
    model.attr.Silent = True
    voxels, beamlets = given.matrix.shape
    voxel, bins = _numbered("voxel", voxels), _numbered("bin", BINS)
    model.weight = pf.Variable(beamlet := _numbered("beamlet", beamlets), lb=0)
    limits = beamlet.with_columns(UpperBound=given.weight_limits)
    model.weight.attr.UpperBound = limits  # A table given as `ub` would become rows.
    model.dose = pf.Variable(voxel, lb=0, ub=cap)
    model.inside = pf.Variable(voxel, bins, lb=0, ub=1, vtype="binary")
    model.real, model.spurious = (pf.Variable(bins, lb=0, ub=1) for _ in range(2))

    entries = given.matrix.tocoo()
    matrix = _table("voxel", "beamlet", entries.row, entries.col, entries.data)
    low, slack = (pf.Param(bins.with_columns(value=v)) for v in (given.low, cap - given.high))
    deposited = (matrix * model.weight).sum_by("voxel")
    model.deposition = deposited - model.dose.keep_extras() == 0
    model.low = model.dose.over("bin") - (low * model.inside) >= 0
    model.high = model.dose.over("bin") + (slack * model.inside) <= cap
    model.one_bin = model.inside.sum_by("voxel") == 1
    model.volume = model.inside.sum_by("bin") - voxels * model.real == 0
    model.real_total, model.spurious_total = model.real.sum() == 1, model.spurious.sum() == 1
    up_to, costs = _dense("edge", np.tri(BINS)), _dense("limit", given.costs)
    model.coupling = (up_to * (model.spurious - model.real)).sum_by("edge") <= 0
    budgets = _numbered("limit", given.budgets.size).with_columns(value=given.budgets)
    model.limits = (costs * model.spurious).sum_by("limit") <= pf.Param(budgets)
    model.maximize = model.real.filter(pl.col("bin") >= given.first_hot).sum()
    return model


def read_back(model):
    """Its first column is fixed at 1, and carries the constants."""
    matrix, row_lower, row_upper, *columns = with_pyoptinterface.read_back(model.poi)
    constants = matrix[:, [0]].toarray().ravel()
    sides = row_lower - constants, row_upper - constants
    return Arrays(matrix[:, 1:], *sides, *(each[1:] for each in columns))


def _numbered(name, count):
    return pl.DataFrame({name: np.arange(count, dtype=np.int32)})


def _table(down, across, rows, columns, values):
    places = {down: rows.astype(np.int32), across: columns.astype(np.int32)}
    return pf.Param(pl.DataFrame(places | {"value": values.astype(float)}))


def _dense(name, matrix):
    return _table(name, "bin", *np.nonzero(matrix), matrix[matrix != 0])
