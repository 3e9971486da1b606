import numpy as np
import pytest

from fastdvh import DVH, DoseMatrix, MomentFunction, bound
from fastdvh._core.budgets import limits_from_reference
from fastdvh._core.normalising import build_problem
from fastdvh._formulations.loaded import LoadedModel
from fastdvh._formulations.options import ModelOptions

REFERENCE = DVH([0, 6, 25, 35, 50], [1, 0.94, 0.3, 0.1, 0])
CUBE = MomentFunction([[0, 0, 0, 1]])


@pytest.mark.parametrize("formulation", ["geometry", "voxel", "frequency"])
def test_the_binned_mips_read_a_function_as_its_moment(formulation):
    def optimum(**chosen):
        reading = "relaxed" if formulation == "geometry" else "dominated"
        limits = limits_from_reference(REFERENCE, 50, reading, **chosen)
        problem = build_problem(DoseMatrix(np.eye(6)), limits, 50, merge=False)
        return LoadedModel(problem, ModelOptions(formulation, bins=5)).solve(0.8, seconds=60).bound

    assert optimum(moments=[1], functions=[CUBE]) == optimum(moments=[3]) < optimum(moments=[1])


@pytest.mark.parametrize("reading", ["equal", "relaxed", "dominated", "upper"])
def test_no_dose_at_all_leaves_no_room(reading):
    nothing = DVH([0, 0], [1, 0])
    result = bound(nothing, max_dose=50, functions=[CUBE], tau=[0, 1e-3, 50], reading=reading)
    assert [(point.lower, point.upper) for point in result.points] == [(1, 1), (0, 0), (0, 0)]


def test_a_falling_function_forbids_a_low_dose():
    underdose = MomentFunction([[10, -1], [0]], breaks=[10])
    result = bound(budgets={underdose: 1}, max_dose=50, tau=[5], reading="upper")
    assert result.points[0].lower == pytest.approx(0.8, abs=1e-7)
