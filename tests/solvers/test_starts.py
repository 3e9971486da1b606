"""The built-in models' starts, which a solver must be able to take as they are."""

import numpy as np
import pytest
import scipy.sparse

from fastdvh._formulations.options import ModelOptions
from fastdvh._formulations.registry import resolve
from fastdvh._formulations.writing import WrittenModel
from tests.formulations.cases import loaded, problem_of
from tests.oracle import random_case


@pytest.mark.parametrize("tail_form", ["voxel", "frequency"])
@pytest.mark.parametrize("assignment", ["big-m", "aggregated", "incremental"])
@pytest.mark.parametrize("formulation", ["frequency", "voxel", "geometry"])
def test_a_start_gives_every_variable_and_obeys_every_row(formulation, assignment, tail_form):
    reading = "relaxed" if formulation == "geometry" else "dominated"
    case = random_case(3, 8, unequal=True, tails=True, reading=reading)
    (plan,) = loaded(case)[1].solve(0.4, seconds=60).plans
    options = ModelOptions(formulation, assignment=assignment, tail_form=tail_form)
    written = WrittenModel(resolve(options), problem_of(case, merge=False), options)
    model = written.completed(0.4).assemble()
    point = np.full(model.size.columns, np.nan)
    for variables, values in written.layout.start(plan, 0.4):
        point[variables.indices] = values
    rows, shape = model.rows, (model.size.rows, model.size.columns)
    activity = scipy.sparse.csr_array((rows.values, rows.columns, rows.starts), shape) @ point
    assert ((model.lower - 1e-9 <= point) & (point <= model.upper + 1e-9)).all()
    assert ((rows.lower - 1e-7 <= activity) & (activity <= rows.upper + 1e-7)).all()


@pytest.mark.parametrize("formulation", ["frequency", "voxel"])
def test_a_used_solver_keeps_its_start(formulation):
    """The second solve has less time than the first took, and less than any search needs."""
    case = random_case(1, 60)
    exact = loaded(case)[1].solve(0.6, seconds=60, gap=0.3)
    model = loaded(case, formulation)[1]
    model.solve(0.45, seconds=0.5)
    model.move(0.6)
    model._solver.set_start(model._layout.start(exact.plans[0], 0.6 - 1e-6))
    found = model._solver.solve(seconds=1e-4)
    assert found.objective >= exact.value - 1e-6 > 0
