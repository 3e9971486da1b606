"""A matRad case's own constraints."""

import numpy as np
import pytest

import fastdvh
from fastdvh import FastDVHWarning
from tests.io.builders import cell, matrad, write_v5, write_v73
from tests.io.protocol.support import told


def constraint(kind, *parameters, **rest):
    return {"className": f"DoseConstraints.matRad_{kind}", "parameters": cell(*parameters)} | rest


def case_with(tmp_path, target, cord=(), write=write_v5):
    """The target has rows 2 and 3, and the cord, of lower priority, rows 0, 3, 10 and 11."""
    variables = matrad()
    for at, goals in enumerate((target, cord, (), ())):
        variables["cst"][at, 5] = cell(*goals) if goals else np.empty((0, 0))
    return write(tmp_path / "case.mat", variables)


@pytest.mark.parametrize("write", [write_v5, write_v73])
def test_constraints_are_limits_where_they_are_convex(tmp_path, write):
    target = [
        constraint("MinMaxDose", 45.0, 55.0, 1.0),
        constraint("MinMaxMeanDose", 48.0, np.inf),
        constraint("MinMaxEUD", -10.0, 47.0, 60.0),
        constraint("MinMaxDVH", 50.0, 95.0, 100.0),
        {"type": "max mean dose constraint", "dose": 52.0},
        {"className": "DoseObjectives.matRad_MaxDVH", "parameters": cell(30.0, 5.0)},
        constraint("MinMaxDose", 0.0, 9.0, robustness="PROB"),
        constraint("DoseConstraintFromObjective", 1.0),
    ]
    found, said = told(path := case_with(tmp_path, target, write=write), path)
    limits = "Dmin>=45Gy Dmax<=55Gy Dmean>=48Gy gEUD(-10)>=47Gy Dmean<=52Gy"
    assert found == {"Target": (limits, "gEUD(-10)<=60Gy V50Gy>=95%")}
    causes = "not convex", "not convex", "an objective, not a limit", "scenarios", "not known"
    assert all(cause in text for cause, text in zip(causes, said, strict=True))


def test_a_constraint_binds_only_the_voxels_that_matrad_gives_it(tmp_path):
    target, cord = [constraint("MinMaxDose", 5.0, np.inf)], [constraint("MinMaxDose", 0.0, 3.0)]
    path = case_with(tmp_path, target, cord)
    with pytest.warns(FastDVHWarning, match="Lens"):
        fastdvh.info(path, starter=tmp_path / "start.toml")
    weights = [0, 1.25, 1, 0]
    rows = fastdvh.read_matrix(path, structure="Cord").csr @ weights
    for protocol in (path, tmp_path / "start.toml"):
        assert told(protocol, path)[0] == {
            "Target": ("Dmin>=5Gy", ""),
            "Cord": ("", ""),
            "Cord without overlaps": ("Dmax<=3Gy", ""),
        }
        both = [protocol, {"Cord without overlaps": {"criteria": ["Dmean<=99Gy"]}}]
        (goal,) = fastdvh.evaluate(path, both, weights).goals
        assert goal.achieved == pytest.approx(np.delete(rows, 1).mean())
