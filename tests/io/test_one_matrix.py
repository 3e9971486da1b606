"""A case is one matrix, and its structures are views of it."""

import hashlib
import json

import h5py
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import fastdvh
from fastdvh import DoseMatrix, InputError, convert, info, read_matrix
from fastdvh._api.cases import CaseFile, read_patient
from fastdvh._api.inputs import as_matrix
from fastdvh._core import matrix as core_matrix
from fastdvh._core.case import Source
from fastdvh._core.normalising import normalise
from fastdvh._io import guards
from fastdvh._io.matrix import mat_values
from fastdvh._io.matrix.portpy_grid import dose_grid
from tests.io import builders
from tests.io.builders import BEAMLETS, BINARY, GRID, cell, matrad, write_v5, write_v73
from tests.io.known import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::fastdvh.FastDVHWarning")


def patient_of(case, names, **keywords):
    protocol = {name: {"limits": ["Dmax<=50Gy"]} for name in names}
    return read_patient(CaseFile(case, keywords) if keywords else case, protocol)


def digest_of(csr, volumes=()):
    """As saved results have always held it."""
    arrays = (csr.shape, csr.indptr, csr.indices, csr.data, volumes)
    kinds = ("<i8", "<i8", "<i4", "<f8", "<f8")
    parts = (np.array(array, kind).tobytes() for array, kind in zip(arrays, kinds, strict=True))
    return hashlib.sha256(b"".join(parts)).hexdigest()


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize(
    ("kind", "beams", "columns", "rows"),
    [
        ("matrad_v7", "1", [0, 3], {"Target": [2, 3], "Cord": [0, 3, 10, 11]}),
        ("matrad_v73", "all", [0, 1, 2, 3], {"Target": [2, 3], "Cord": [0, 3, 10, 11]}),
        ("cort", "Gantry72_Couch0", [1, 2], {"PTV_68": [2, 3], "Core": [11, 0, 3]}),
        ("openkbp", "40", [2, 3], {"PTV70": [2, 3], "SpinalCord": [0, 3, 11]}),
        ("portpy", "2,10", [0, 1, 2], {"PTV": [1, 2], "CORD": [0, 2, 11]}),
    ],
)
def test_each_voxel_is_there_once(tmp_path, kind, beams, columns, rows, stored):
    path, full = BINARY[kind](tmp_path), kind == "portpy"
    if stored:
        convert(path, path := tmp_path / "a.arrow", structures=list(rows), full_matrix=full)
    patient = patient_of(path, rows, beams=beams, full_matrix=full)
    case, voxels = patient.case, sorted(set().union(*rows.values()))
    assert_array_equal(case.whole.csr.toarray(), GRID[voxels][:, columns])
    assert case.whole._rows.whole.dtype == np.float32
    for name, own in rows.items():
        assert [voxels[row] for row in case.rows(name)] == own
    blocks = normalise(patient.protocol, 50).blocks
    assert all(block.rows.whole is case.whole._rows.whole for block in blocks)
    assert not any("csr" in vars(source.matrix) for source in case.structures.values())


def test_separate_matrices_are_joined_and_keep_their_types(tmp_path):
    given = {"A": GRID[:3].astype(np.float32), "B": GRID / 3}
    convert(given, tmp_path / "a.arrow")
    for source in (given, tmp_path / "a.arrow"):
        case = patient_of(source, given).case
        for name, dense in given.items():
            assert_array_equal(case.whole.csr[case.rows(name)].toarray(), dense)
            assert case.structures[name].matrix.csr.dtype == dense.dtype
    old = patient_of(FIXTURES / "store_v1.arrow", ["Cord", "Target"]).case
    assert old.whole.voxels == sum(source.matrix.voxels for source in old.structures.values())


def test_matrices_of_different_widths_share_a_store_but_no_protocol(tmp_path):
    given = {"A": GRID, "B": GRID[:, :2] / 3, "C": 2 * GRID}
    assert convert(given, tmp_path / "a.arrow", volumes={"C": np.ones(12)}) == info(
        tmp_path / "a.arrow"
    )
    for name, dense in given.items():
        assert_array_equal(read_matrix(tmp_path / "a.arrow", structure=name).csr.toarray(), dense)
    with pytest.raises(InputError, match="one set of beams"):
        patient_of(tmp_path / "a.arrow", given)


@pytest.mark.parametrize("piece", [1, 7, 1000])
@pytest.mark.parametrize("rows", [range(30), range(4, 20), [9, 3, 3, 29, 0, 1, 2], [5]])
def test_a_part_is_scipys_rows_and_is_not_copied(monkeypatch, piece, rows):
    monkeypatch.setattr(core_matrix, "_PIECE_ENTRIES", piece)
    random, rows = np.random.default_rng(0), np.array(rows)
    csr = scipy.sparse.csr_array(random.random((30, 6)) * (np.arange(30) % 5 > 0)[:, None])
    csr.data[::4] = 0  # Stored zeros count in the digest.
    volumes = random.random(30) + 1
    part = DoseMatrix(csr, volumes=volumes, volume_unit="cc")._part(rows, "Part")
    assert (part.name, part.voxels, part.beamlets) == ("Part", rows.size, 6)
    assert (part.nonzeros, part.total_volume) == (csr[rows].count_nonzero(), volumes[rows].sum())
    assert Source(part).digest == digest_of(csr[rows], volumes[rows])
    assert "csr" not in vars(part)
    assert np.shares_memory(part._rows.whole.data, csr.data)
    assert_array_equal(part._part(np.array([-1]), None).csr.toarray(), csr[rows[-1:]].toarray())


def test_a_part_needs_rows_that_exist():
    with pytest.raises(InputError, match="empty"):
        DoseMatrix(GRID)._part(np.zeros(0, int), "Part")
    with pytest.raises(IndexError):
        DoseMatrix(GRID)._part(np.array([12]), "Part")


def test_a_changed_store_fails_verify(tmp_path):
    store = tmp_path / "a.arrow"
    store.write_bytes(content := (FIXTURES / "store_v2.arrow").read_bytes())
    protocol = {"Cord": {"limits": ["Dmax<=50Gy"], "criteria": ["V60Gy<=1%"]}}
    fastdvh.audit(store, protocol, workers=1, out=tmp_path / "out")
    assert not fastdvh.verify(tmp_path / "out").faults
    other = tmp_path / "b.arrow"
    other.write_bytes(content.replace(np.float32(4.25).tobytes(), np.float32(4.5).tobytes()))
    assert "not the one" in fastdvh.verify(tmp_path / "out", matrix=other).faults[0]


def test_changes_to_csr_count(tmp_path):
    cord = read_matrix(BINARY["matrad_v5"](tmp_path), structure="Cord")
    assert as_matrix(cord) is cord
    cord.csr.data *= 30
    assert_array_equal(as_matrix(cord)._rows.times(np.ones(4)), 30 * GRID[[0, 3, 10, 11]].sum(1))
    assert as_matrix(cord)._view.places.cells.tolist() == [0, 3, 10, 11]


@pytest.mark.parametrize("write", [write_v5, write_v73])
@pytest.mark.parametrize("block", [1, 1000])
@pytest.mark.parametrize(
    ("last", "rbe", "kept"),
    [(0.5, 1, "f4"), (0.1, 1, "f8"), (1e-60, 1, "f8"), (1e60, 1, "f8"), (0.5, 1.1, "f8")],
)
def test_doses_are_narrowed_only_where_that_is_exact(
    tmp_path, monkeypatch, write, block, last, rbe, kept
):
    monkeypatch.setattr(mat_values, "BLOCK_ENTRIES", block)
    dense = GRID.copy()
    dense[11, 3], dense[5, 0] = last, 0.1  # Row 5 is in no structure.
    case = matrad(physicalDose=cell(scipy.sparse.csc_array(dense)), RBE=float(rbe))
    path, wanted = write(tmp_path / "a.mat", case), rbe * dense[[0, 3, 10, 11]]
    convert(path, tmp_path / "a.arrow")
    for source in (path, tmp_path / "a.arrow"):
        cord = read_matrix(source, structure="Cord")
        assert (cord._rows.whole.dtype, cord.csr.dtype) == (kept, np.float64)
        assert_array_equal(cord.csr.toarray(), wanted)
        assert Source(cord).digest == digest_of(scipy.sparse.csr_array(wanted), cord.volumes)


def test_repeated_entries_are_summed_in_the_files_type(tmp_path):
    repeated = scipy.sparse.csc_array(([1, 2.0**-30], [0, 0], [0, 2, 2]), shape=(2, 2))
    assert read_matrix(write_v73(tmp_path / "a.mat", {"A": repeated})).csr[0, 0] == 1 + 2.0**-30


def test_a_small_structure_does_not_hold_the_whole_store(tmp_path):
    convert({"Small": GRID[:2], "Large": GRID}, tmp_path / "a.arrow")
    assert read_matrix(tmp_path / "a.arrow", structure="Small")._rows.whole.shape == (2, 4)


def test_places_follow_their_rows_and_columns_through_stores(tmp_path):
    convert(FIXTURES / "store_v2.arrow", tmp_path / "a.arrow", structures="Cord", beams="2")
    _, rows, _, places = read_matrix(tmp_path / "a.arrow")._view
    assert (places.cells[rows].tolist(), places.beamlets.tolist()) == (
        [0, 3, 10, 11],
        BEAMLETS[1:3],
    )


def test_openkbp_places(tmp_path):
    path = builders.write_openkbp(tmp_path / "case")
    assert read_matrix(path, structure="PTV70")._view.places.grid is None
    tall = scipy.sparse.coo_array(GRID)
    tall.resize(128**3, 4)
    scipy.sparse.save_npz(path / "dij.npz", tall)
    _, rows, _, (grid, cells, beamlets, *_) = read_matrix(path, structure="PTV70")._view
    assert (grid, cells[rows].tolist()) == (((128,) * 3, (4, 4, 2.5), "yxz", None), [2, 3])
    assert beamlets.tolist() == [[1, 1, 1, 1], [2, 1, 1, 1], [1, 1, 1, 1], [1, 2, 1, 1]]


def test_portpy_places(tmp_path):
    path = builders.write_portpy(tmp_path / "case")
    assert read_matrix(path, structure="PTV")._view.places.beamlets.tolist() == BEAMLETS[:3]
    with h5py.File(path / "OptimizationVoxels_Data.h5", "w") as file:
        file["ct_to_dose_voxel_map"] = [[[5, 5, 0, 0], [2, 2, 1, 1]]]
    with h5py.File(path / "Beams" / "Beam_2_Data.h5", "r+") as file:
        del file["beamlets/position_x_mm"]
    about = {"resolution_xyz_mm": [10, 10, 5], "origin_xyz_mm": [1, 2, 3]}
    (path / "CT_MetaData.json").write_text(json.dumps(about))
    listing = [{"name": name, "fraction_of_vol_in_calc_box": 0.5} for name in ("PTV", "CORD")]
    (path / "StructureSet_MetaData.json").write_text(json.dumps(listing))
    case = patient_of(path, ["PTV", "CORD"], full_matrix=True).case
    grid, cells, beamlets, *_ = case.whole._view.places
    assert (grid, beamlets) == (((1, 2, 2), (5, 10, 20), "zyx", (3, 2, 6)), None)
    assert cells[case.rows("PTV")].tolist() == [1, 2, -1]
    assert case.rows("PTV")[-1] != case.rows("CORD")[-1]


@pytest.mark.parametrize("cut", [0, 1, 2])
def test_portpys_boxes_are_found_wherever_the_ct_cuts_them(cut):
    boxes = np.random.default_rng(cut).permutation(60).reshape(3, 4, 5)
    rows = np.kron(boxes, np.ones((1, 3, 3), int))[:, cut:, :-1]
    rows[:, 0, :2] = -1
    grid, cells = dose_grid(rows, [3, 1, 1], np.zeros(3))
    assert grid == ((3, 4, 5), (3, 3, 3), "zyx", (0, 1 - cut, 1))
    assert_array_equal(cells[boxes].ravel(), np.arange(60))
    rows[rows == 7] = 8
    assert dose_grid(rows, [3, 1, 1], None) is None


@pytest.mark.parametrize("kind", ["matrad_v7", "matrad_v73", "lone_v5", "cort"])
def test_too_little_memory_is_one_line(cli, tmp_path, monkeypatch, kind):
    path = BINARY[kind](tmp_path)
    monkeypatch.setattr(guards, "_ALWAYS_AFFORDABLE", 0)
    monkeypatch.setattr(guards, "usable_memory", lambda: 100)
    run = cli("convert", path, tmp_path / "a.arrow")
    assert (run.status, run.err.count("\n")) == (2, 1)
    assert "too large: it needs at least" in run.err
    assert not (tmp_path / "a.arrow").exists()
