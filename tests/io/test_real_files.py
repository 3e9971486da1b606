"""Files from other programs, against the values published with them."""

import numpy as np
import pytest
import scipy.io

from fastdvh import FastDVHWarning, InputError, info, read_matrix, read_reference
from tests.examples import ROOT


def test_eclipse(large_data):
    path = large_data("public/dvh/Jane_Doe.dvh")
    assert read_reference(path, structure="LIVER").mean_dose == pytest.approx(7.070, abs=1e-3)
    with pytest.warns(FastDVHWarning, match="stops above zero"):
        assert read_reference(path, structure="PTV").mean_dose == pytest.approx(54.709, abs=1e-3)


def test_slicerrt(large_data):
    table, ragged, metrics = (
        large_data(f"public/dvh/EclipseProstate_Dvh{name}.csv")
        for name in ("Table_SlicerRT", "Table_Eclipse", "Metrics_SlicerRT")
    )
    found = info(table).structures
    means = {each.name: each.mean_dose for each in found}
    for name, mean in {"PTV": 45.88, "Bladder": 45.9069, "Rectum": 39.1106}.items():
        assert means[name] == pytest.approx(mean, abs=5e-3)
    with pytest.raises(InputError, match="line 776: the doses are out of order"):
        info(ragged)
    with pytest.raises(InputError, match="statistics, not of DVH curves"):
        info(metrics)


@pytest.mark.parametrize("name", ["photons_testData", "protons_testData", "VHEE_testData_Focused"])
def test_matrad_gives_its_own_dose(large_data, name):
    path = large_data(f"public/matrad/{name}.mat")
    case = scipy.io.loadmat(path, simplify_cells=True)
    dose = case["resultGUI"]["physicalDose"].ravel(order="F")
    for row, voxels in zip(case["cst"], (8, 1152), strict=True):
        matrix = read_matrix(path, structure=row[1])
        assert matrix.voxels == voxels
        expected = dose[np.sort(row[3]).astype(int) - 1]
        np.testing.assert_allclose(matrix.csr @ case["resultGUI"]["w"], expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "voxels", "nonzeros", "total"),
    [("Core", 30, 1672, 64.611466), ("OuterTarget", 128, 7392, 281.925815)],
)
def test_matrad_on_a_coarser_grid(name, voxels, nonzeros, total):
    matrix = read_matrix(ROOT / "data" / "tg119_matrad.mat", structure=name)
    assert (matrix.voxels, matrix.beamlets, matrix.nonzeros) == (voxels, 147, nonzeros)
    # The totals are from before each entry was rounded to eight bits.
    assert matrix.csr.data.sum(dtype=float) == pytest.approx(total, rel=2e-4)
