"""What other programs put in their cases and DVHs, which was once misread or ignored."""

import gc
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import fastdvh
from fastdvh import FastDVHWarning, InputError, info, read_matrix
from tests.formulations.cases import loaded
from tests.io import builders
from tests.io.builders import GRID, cell, write_v5, write_v73
from tests.oracle import random_case

FILES = Path(__file__).with_name("protocol") / "files"


def matrad_case(dose, mask, **fields):
    """`dose` is in the file's order, and `mask` by z, y and x."""
    grid = {axis: np.arange(float(size)) for axis, size in zip("zyx", mask.shape, strict=True)}
    grid |= {"resolution": dict.fromkeys("xyz", 1.0), "dimensions": np.array(mask.shape[::-1])}
    voxels = cell(np.flatnonzero(mask.swapaxes(1, 2))[:, None] + 1.0)
    dij = {"physicalDose": cell(scipy.sparse.csc_array(dose)), "doseGrid": grid, "ctGrid": grid}
    return {"dij": dij | fields, "cst": cell(0.0, "Body", "OAR", voxels, shape=(1, 4))}


@pytest.mark.filterwarnings("ignore:.*pyRadPlan saved it")
@given(st.integers(2, 5), st.integers(2, 5), st.integers(0, 99))
def test_pyradplans_rows_are_put_back(tmp_path_factory, ny, nx, seed):
    random = np.random.default_rng(seed)
    cube, mask = 1 + random.random((2, ny, nx)), random.random((2, ny, nx)) < 0.5
    mask[0, 0, 1] = True
    saved = cube.reshape(2, nx, ny).swapaxes(1, 2).reshape(-1, 1)  # as its exporter does
    case = matrad_case(saved, mask, quantities="physical_dose")
    matrix = read_matrix(write_v5(tmp_path_factory.getbasetemp() / "oblong.mat", case))
    in_order = cube.swapaxes(1, 2)
    assert_array_equal(matrix.csr.toarray().ravel(), in_order[mask.swapaxes(1, 2)])
    _, rows, _, places = matrix._view
    assert_array_equal(in_order.ravel()[places.cells[rows]], matrix.csr.toarray().ravel())


def test_a_case_that_pyradplan_saved_can_break_its_criterion():
    case, protocol = FILES / "pyradplan_oblong.mat", FILES / "pyradplan_oblong.toml"
    with pytest.warns(FastDVHWarning, match="pyRadPlan saved it"):
        (goal,) = fastdvh.evaluate(case, protocol, [40, 40]).goals
    assert (goal.achieved, goal.verdict) == (pytest.approx(40), "missed")


def test_pyradplans_phases_are_refused_by_name(tmp_path):
    case = matrad_case(np.ones((8, 1)), np.ones((2, 2, 2), bool), quantities="physical_dose")
    with pytest.raises(InputError, match="pyRadPlan saved it with several CT phases"):
        read_matrix(write_v5(tmp_path / "c.mat", case | {"ct": {"numOfCtScen": 2.0}}))


@pytest.mark.parametrize(("steps", "every"), [((2, 2, 2), 8), ((3, 1, 1), 3), ((1, 1, 1), None)])
def test_a_sampled_structure_is_said_to_be(cli, tmp_path, steps, every):
    mask = np.zeros((8, 8, 8), bool)
    mask[tuple(slice(None, None, step) for step in steps)] = True
    case = write_v5(tmp_path / "c.mat", matrad_case(np.ones((mask.size, 1)), mask))
    (tmp_path / "p.csv").write_text("Structure,Goal\nBody,Dmax<=9Gy")
    (tmp_path / "w.txt").write_text("1")
    for command in (
        ("convert", case, store := tmp_path / "c.arrow"),
        ("info", store),
        ("evaluate", case, "--protocol", tmp_path / "p.csv", "--weights", tmp_path / "w.txt"),
    ):
        said = cli(*command).err
        assert f"'Body' is sampled, with a row for only one voxel in {every}." in said or not every
        assert bool(said) == bool(every)


def test_a_name_over_each_dose_column_is_miradas():
    found = info(FILES / "name_over_dose.txt").structures
    assert [(x.name, x.mean_dose, x.total_volume) for x in found] == [
        ("Core", 10, 30),
        ("Target", 45, 120.5),
    ]


def test_a_plans_table_is_read_as_dvhs(tmp_path):
    case = {"PTV": [[1.0], [1.2]], "Cord": [[0.2], [0.4]]}
    protocol = {"PTV": {"limits": ["Dmin>=50Gy"]}, "Cord": {"limits": ["Dmax<=40Gy"]}}
    fastdvh.plan(case, protocol=protocol, structure="Cord", out=tmp_path)
    found = {x.name: x.mean_dose for x in info(tmp_path / "plan.csv").structures}
    assert found == pytest.approx({"Cord": 15, "PTV": 55}, abs=1)


def test_a_case_field_is_a_patients(tmp_path):
    (tmp_path / "d.csv").write_text("Case: Quillfeather\nDose (Gy),Lung Quillfeather\n0,100\n9,0")
    assert info(tmp_path / "d.csv").structures[0].name == "Lung [patient]"


def test_trots_keeps_a_matrix_that_only_has_nine_times_anothers_rows(tmp_path):
    variables = builders.trots()
    ring = variables["data"]["matrix"][2] | {"Name": "Ring"}
    variables["data"]["matrix"].append(ring)
    variables["patient"]["Beams"] = {"ElementIndex": np.array([[1.0], [3.0]])}
    path = write_v73(tmp_path / "trots.mat", variables)
    with pytest.warns(FastDVHWarning, match="all its rows were kept"):
        assert read_matrix(path, structure="Ring").voxels == 18
    assert_array_equal(
        read_matrix(path, structure="Parotid", beams="2").csr.toarray(), GRID[:3, 1:]
    )


@pytest.mark.parametrize(("unit", "scale"), [("", 1), (" (mm)", 10)])
def test_corts_voxels_have_their_size_and_its_results_still_verify(tmp_path, unit, scale):
    case, out = builders.write_cort(tmp_path / "case"), tmp_path / "out"
    protocol = {"Core": {"limits": ["Dmax<=9Gy"], "criteria": ["Dmean<=10Gy"]}}
    fastdvh.audit(case, protocol, workers=1, out=out)
    sides = {"horizontal": 0.3, "vertical": 0.3, "sup/inf": 0.25}
    lines = [f"[{axis}] voxel size{unit} = {side * scale}" for axis, side in sides.items()]
    (case / "CTVOXEL_INFO.txt").write_text("\n".join(["voxels [cerr x] = 3", *lines]))
    assert read_matrix(case, structure="Core").total_volume == pytest.approx(3 * 0.0225)
    fastdvh.convert(case, tmp_path / "case.arrow")
    assert fastdvh.verify(out).passed
    assert fastdvh.verify(out, matrix=tmp_path / "case.arrow").passed


def test_gurobis_environments_are_reused_and_never_shared(monkeypatch):
    gurobipy = pytest.importorskip("gurobipy")
    from fastdvh._solvers import gurobi

    opened, real = [], gurobipy.Env
    monkeypatch.setattr(gurobi._Loan, "idle", [])
    monkeypatch.setattr(gurobipy, "Env", lambda **given: opened.append(real(**given)) or opened[-1])

    def solver():
        return loaded(random_case(0, 4), solver="gurobi")[1]

    held = [solver(), solver()]
    values = [one.solve(0.5, seconds=60).value for one in held]
    most = len(opened)
    for _ in range(3):
        held.clear()
        gc.collect()
        held.append(solver())
        assert held[0].solve(0.5, seconds=60).value == pytest.approx(values[0])
    assert len(opened) == most >= 2
