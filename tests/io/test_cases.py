import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fastdvh import DVH, DoseMatrix, FastDVHWarning, InputError, convert, info, read_matrix
from fastdvh._io.matrix import mat_values
from tests.io import builders
from tests.io.builders import BINARY, GRID, cell, matrad, write_v5, write_v73
from tests.io.known import FIXTURES

pytestmark = pytest.mark.filterwarnings("error::fastdvh.FastDVHWarning")


def dense(path, structure=None, **keywords):
    return read_matrix(path, structure=structure, **keywords).csr.toarray()


@pytest.mark.parametrize("kind", ["npy", "npz", "lone_v5", "lone_v73"])
def test_a_lone_matrix_takes_any_name_and_suffix(tmp_path, kind):
    assert_array_equal(dense(BINARY[kind](tmp_path).rename(tmp_path / "a.csv"), "Any"), GRID)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_every_scipy_layout(tmp_path, layout):
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.csr_array(GRID).asformat(layout))
    assert_array_equal(dense(tmp_path / "a.npz"), GRID)


def test_several_matrices_in_a_file_are_structures(tmp_path):
    arrays = {"oar": GRID, "ptv": GRID[:2].astype(">f4"), "weights": np.ones(4)}
    np.savez(tmp_path / "a.npz", **arrays)
    for path in (tmp_path / "a.npz", write_v5(tmp_path / "a.mat", arrays)):
        assert [each.name for each in info(path).structures] == ["oar", "ptv"]
        assert_array_equal(dense(path, "ptv"), GRID[:2])


@pytest.mark.parametrize("matrix", [GRID, GRID.T @ GRID, np.zeros((2, 3))])
@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_array])
def test_matrix_market_as_scipy_writes_it(tmp_path, matrix, form):
    scipy.io.mmwrite(tmp_path / "a.mtx", form(matrix))
    assert_array_equal(dense(tmp_path / "a.mtx"), matrix)


def test_matrix_market_fixture(saved):
    text = (FIXTURES / "matrix.mtx").read_text()
    assert dense(saved(text.encode("utf-16"))).tolist() == [[1.5, 0], [0.25, 2], [0, 0]]
    for old, new, cause in (("0.25", "0,25", "decimal"), ("2 2 2\n", "", "truncated")):
        with pytest.raises(InputError, match=cause):
            dense(saved(text.replace(old, new)))


@pytest.mark.parametrize("kind", ["matrad_v5", "matrad_v7", "matrad_v73", "matrad_h5py"])
def test_matrad_resamples_to_the_dose_grid(tmp_path, kind):
    path = BINARY[kind](tmp_path)
    cord = read_matrix(path, structure="Cord")
    assert_array_equal(cord.csr.toarray(), GRID[[0, 3, 10, 11]])
    assert_allclose(cord.volumes, [0.06] * 4)
    assert cord.beams == ("1", "2", "2", "1")
    assert_array_equal(dense(path, "Target", beams=[1]), GRID[[2, 3]][:, [0, 3]])
    assert_array_equal(dense(path, "Cord", remove_overlaps=True), GRID[[0, 10, 11]])
    with pytest.raises(InputError, match="'Lens' has no voxel on the dose grid"):
        dense(path, "Lens")
    with pytest.warns(FastDVHWarning, match="'Lens'.*left out"):
        convert(path, tmp_path / "a.arrow")
    assert_array_equal(dense(tmp_path / "a.arrow", "Cord", beams="2"), GRID[[0, 3, 10, 11], 1:3])


def test_matrad_constant_rbe(tmp_path):
    with pytest.warns(FastDVHWarning, match="RBE, 1.1"):
        found = dense(write_v5(tmp_path / "a.mat", matrad(RBE=1.1)), "Target")
    assert_allclose(found, 1.1 * GRID[[2, 3]])


def test_matrad_dose_voxels_outside_the_ct_belong_to_nothing(tmp_path):
    case = matrad()
    case["dij"]["doseGrid"]["x"] = np.array([-3.0, 3, 9])
    assert_array_equal(dense(write_v5(tmp_path / "a.mat", case), "Cord"), GRID[[3]])


def test_old_matrad_cases_have_dose_on_the_ct_grid(tmp_path):
    case, tall = matrad(), np.vstack([GRID, 2 * GRID])
    case["dij"] = {"physicalDose": cell(scipy.sparse.csc_array(tall))}
    assert_array_equal(dense(write_v5(tmp_path / "a.mat", case), "Target"), tall[[4, 6, 8]])
    case["dij"] = {"physicalDose": cell(scipy.sparse.csc_array(tall[:20]))}
    with pytest.raises(InputError, match="dose grid is not its CT grid"):
        dense(write_v5(tmp_path / "a.mat", case), "Target")


@given(seed=st.integers(0, 999), block=st.integers(1, 30), sparse=st.booleans(), new=st.booleans())
def test_the_size_of_a_block_changes_nothing(tmp_path_factory, seed, block, sparse, new):
    random = np.random.default_rng(seed)
    matrix = random.random((12, 9)) * (random.random((12, 9)) < random.random(9) ** 2)
    beams = np.r_[1.0, random.integers(1, 3, 8)]
    case = matrad(physicalDose=cell(scipy.sparse.csc_array(matrix) if sparse else matrix))
    case["dij"]["beamNum"] = beams
    path = (write_v73 if new else write_v5)(tmp_path_factory.mktemp("block") / "a.mat", case)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mat_values, "BLOCK_ENTRIES", block)
        assert_array_equal(dense(path, "Cord", beams="1"), matrix[[0, 3, 10, 11]][:, beams == 1])


def test_trots(tmp_path):
    path = BINARY["trots"](tmp_path)
    assert_array_equal(dense(path, "Parotid"), GRID[:3])
    assert_array_equal(dense(path, "Far"), np.zeros((3, 4)))
    with pytest.warns(FastDVHWarning, match="nominal"):
        assert_array_equal(dense(path, "CTV"), GRID[:2])
    with pytest.raises(InputError, match="fixed dose"):
        dense(path, "Boosted")
    with pytest.warns(FastDVHWarning, match="left out|nominal"):
        assert [each.name for each in info(path).structures] == ["Parotid", "CTV", "Far"]


def test_cort(tmp_path):
    path = builders.write_cort(tmp_path / "case")
    core = read_matrix(path, structure="Core")
    assert_array_equal(core.csr.toarray(), GRID[[11, 0, 3]])
    assert core.beams[0::3] == ("Gantry-30_Couch-10", "Gantry144_Couch0")
    assert_array_equal(dense(path, "PTV_68", beams="144, Gantry72_Couch0"), GRID[2:4, 1:])
    write_v5(path / "Core_VOILIST.mat", {"v": 13.0})
    with pytest.raises(InputError, match="out of range"):
        dense(path, "Core")


def test_portpy(tmp_path):
    path = builders.write_portpy(tmp_path / "case")
    with pytest.warns(FastDVHWarning) as caught:
        cord = read_matrix(path, structure="CORD")
    for words in ("planner's 2 of its 3 beams", "83.3%", "1.3, so it understates dose"):
        assert any(words in str(warning.message) for warning in caught)
    assert_array_equal(cord.csr.toarray(), (GRID * (GRID > 1.3))[[0, 2, 11], :3])
    assert (cord.volumes.tolist(), cord.beams) == ([1.5, 0.5, 0.5], ("2", "2", "10"))
    assert_array_equal(dense(path, "PTV", beams="all", full_matrix=True), GRID[1:3])


def portpy_with_share(folder, share):
    path = builders.write_portpy(folder / "case")
    listing = json.loads((path / "StructureSet_MetaData.json").read_text())
    listing[1]["fraction_of_vol_in_calc_box"] = share
    (path / "StructureSet_MetaData.json").write_text(json.dumps(listing))
    return path


def test_portpy_counts_the_part_outside_the_calculation_box(tmp_path):
    with pytest.warns(FastDVHWarning, match="75% of 'PTV' is outside the calculation box"):
        organ = read_matrix(
            portpy_with_share(tmp_path, 0.25), structure="PTV", beams="all", full_matrix=True
        )
    assert_array_equal(organ.csr.toarray(), [*GRID[1:3], np.zeros(4)])
    assert (organ.volumes.tolist(), organ.total_volume) == ([0.5, 1, 4.5], 6)


@pytest.mark.parametrize(("share", "cause"), [(0, "no voxel"), (59, "0 to 1"), ("x", "0 to 1")])
def test_portpy_shares_that_cannot_be_used(tmp_path, share, cause):
    with pytest.raises(InputError, match=cause):
        dense(portpy_with_share(tmp_path, share), "PTV", beams="all")


def test_a_store_remembers_that_its_source_was_cut_off(tmp_path):
    path, store = builders.write_portpy(tmp_path / "case"), tmp_path / "a.arrow"
    with pytest.warns(FastDVHWarning, match="understates"):
        convert({"Tumour": path}, store, structures="PTV", beams="all")
    with pytest.warns(FastDVHWarning, match="understates"):
        assert read_matrix(store, structure="Tumour").volumes.tolist() == [0.5, 1]


def test_portpy_pointers_stay_in_the_folder(tmp_path):
    path = builders.write_portpy(tmp_path / "case")
    (path / "StructureSet_Data.h5").rename(tmp_path / "outside.h5")
    listing = [{"name": "PTV", "structure_mask_3d_File": "../outside.h5/PTV"}]
    (path / "StructureSet_MetaData.json").write_text(json.dumps(listing))
    with pytest.raises(InputError, match="beside them"):
        dense(path, beams="all")


def test_openkbp(tmp_path):
    path = builders.write_openkbp(tmp_path / "case")
    assert [each.name for each in info(path).structures] == ["PTV70", "SpinalCord"]
    cord = read_matrix(path, structure="SpinalCord", beams="40")
    assert_array_equal(cord.csr.toarray(), GRID[[0, 3, 11], 2:])
    assert_allclose(cord.volumes, [0.04] * 3)
    assert cord.volume_unit == "cc"
    with pytest.warns(FastDVHWarning, match="give its folder"):
        assert_array_equal(dense(path / "dij.npz", "SpinalCord"), GRID)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: DoseMatrix(GRID, volume_unit="cc"), "`volumes`"),
        (lambda: DoseMatrix(GRID, volumes=np.ones(12), volume_unit="mm3"), "`volume_unit`"),
        (lambda: DVH([0, 9], [1, 0], total_volume=0), "`total_volume`"),
        (lambda: DVH([0, 9], [1, 0], total_volume="80"), "`total_volume`"),
    ],
)
def test_a_volume_in_cc_is_checked(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
