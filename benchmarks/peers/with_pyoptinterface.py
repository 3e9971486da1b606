"""PyOptInterface writes each row straight into the solver, so it has no assembly of its own."""

import tempfile
from itertools import pairwise
from pathlib import Path

import highspy
import pyoptinterface as poi
from pyoptinterface import highs

from benchmarks.peers.given import BINS, from_highs

assemble = None


def load(given, solver):
    model, matrix, cap = highs.Model(), given.matrix, given.cap
    model.set_model_attribute(poi.ModelAttribute.Silent, True)
    voxels, bins = matrix.shape[0], range(BINS)

    def variables(uppers, domain=poi.VariableDomain.Continuous):
        return [model.add_variable(domain, 0.0, upper).index for upper in uppers]

    def add(values, columns, sense, side):
        model.add_linear_constraint(poi.ScalarAffineFunction(values, columns), sense, side)

    weights, dose = variables(given.weight_limits.tolist()), variables([cap] * voxels)
    inside = [variables([1.0] * BINS, poi.VariableDomain.Binary) for _ in dose]
    real, spurious = variables([1.0] * BINS), variables([1.0] * BINS)
    assert weights[0] == 0  # So the matrix's column numbers are the solver's.
    values, columns = matrix.data.tolist(), matrix.indices.tolist()
    low, slack, ones = (-given.low).tolist(), (cap - given.high).tolist(), [1.0] * BINS
    for (start, end), own, chosen in zip(
        pairwise(matrix.indptr.tolist()), dose, inside, strict=True
    ):
        add([*values[start:end], -1.0], [*columns[start:end], own], poi.Eq, 0.0)
        for j in bins:
            add([1.0, low[j]], [own, chosen[j]], poi.Geq, 0.0)
            add([1.0, slack[j]], [own, chosen[j]], poi.Leq, cap)
        add(ones, chosen, poi.Eq, 1.0)
    for j in bins:
        add([1.0] * voxels + [-voxels], [*(row[j] for row in inside), real[j]], poi.Eq, 0.0)
        add([1.0] * (j + 1) + [-1.0] * (j + 1), spurious[: j + 1] + real[: j + 1], poi.Leq, 0.0)
    add(ones, real, poi.Eq, 1.0)
    add(ones, spurious, poi.Eq, 1.0)
    for costs, budget in zip(given.costs.tolist(), given.budgets, strict=True):
        add(costs, spurious, poi.Leq, budget)
    hot = poi.ScalarAffineFunction(ones[given.first_hot :], real[given.first_hot :])
    model.set_objective(hot, poi.ObjectiveSense.Maximize)
    return model


def read_back(model):
    reader = highspy.Highs()
    reader.silent()
    with tempfile.TemporaryDirectory() as folder:
        model.write(path := str(Path(folder, "model.mps")))
        reader.readModel(path)
    return from_highs(reader)
