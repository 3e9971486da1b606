import json
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from fastdvh import DVH, DoseMatrix, InputError, convert, info, read_matrix
from fastdvh._io import arrow
from tests.io.builders import BEAMLETS, BINARY, GRID
from tests.io.known import FIXTURES

STORE = FIXTURES / "store_v1.arrow"
STORE_2 = FIXTURES / "store_v2.arrow"  # Target and Cord of builders.matrad_with_rays()


def test_version_1_stays_readable():
    cord = read_matrix(STORE, structure="Cord")
    assert cord.csr.toarray().tolist() == [[1.5, 0, 0], [0, 0, 0], [0.25, 2, 4]]
    assert (cord.volumes.tolist(), cord.beams) == ([1, 2, 0.5], ("G0", "G0", "G90"))
    assert read_matrix(STORE, structure="Target").volumes is None


def test_version_2_stays_readable():
    cord = read_matrix(STORE_2, structure="Cord")
    assert_array_equal(cord.csr.toarray(), GRID[[0, 3, 10, 11]])
    assert (cord.csr.dtype, cord.beams) == (np.float64, ("1", "2", "2", "1"))
    assert cord.total_volume == pytest.approx(0.24)
    whole, rows, _, (grid, cells, beamlets, *_) = cord._view
    assert (whole.shape, whole.dtype, whole.indices.dtype) == ((5, 4), np.float32, np.int32)
    assert grid == ((2, 3, 2), (5, 3, 4), "zxy", (0, 0, 0))
    assert (cells[rows].tolist(), beamlets.tolist()) == ([0, 3, 10, 11], BEAMLETS)


def test_the_documented_layout_needs_only_pyarrow_and_scipy():
    reader = pa.ipc.open_file(STORE_2)
    (stored,) = reader.read_all().to_pylist()
    target, cord = json.loads(reader.schema.metadata[b"fastdvh"])["structures"]
    arrays = stored["doses"], stored["columns"], stored["starts"]
    whole = scipy.sparse.csr_array(arrays).toarray()
    assert_array_equal(whole, GRID[stored["cells"]])
    assert (target["voxels"], cord["voxels"]) == (2, 4)
    assert_array_equal(whole[stored["rows"]], GRID[[2, 3, 0, 3, 10, 11]])


def test_a_later_version_asks_for_an_upgrade(saved):
    with pytest.raises(InputError, match=r"version 3.*upgrade"):
        info(saved(STORE.read_bytes().replace(b'_version": 1', b'_version": 3')))


@given(data=st.data(), dtype=st.sampled_from([np.float32, np.float64]))
def test_a_round_trip_is_exact(tmp_path_factory, data, dtype):
    shape = st.tuples(st.integers(1, 6), st.integers(1, 6))
    matrix = data.draw(
        arrays(dtype, shape, elements=st.sampled_from([0, 0, 2**-30, 7.5, dtype(0.1)]))
    )
    path = tmp_path_factory.mktemp("store") / "a.arrow"
    convert(matrix, path)
    found = read_matrix(path)
    assert (found.name, found.csr.dtype) == (None, dtype)
    assert_array_equal(found.csr.toarray(), matrix)


@given(st.lists(st.lists(st.integers(-1, 4), max_size=4), min_size=1, max_size=4))
def test_the_quick_check_passes_just_the_sorted_and_in_range(rows):
    columns = np.array([column for row in rows for column in row], dtype=np.int32)
    starts = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    csr = scipy.sparse.csr_array((np.ones(columns.size), columns, starts), shape=(len(rows), 4))
    sound = any(rows) and all(row == sorted(set(row) & {0, 1, 2, 3}) for row in rows)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arrow, "_CHECK_STEP", 3)
        assert arrow._is_sound(csr) == sound


@pytest.mark.parametrize("bad", [-1.0, np.nan, np.inf])
def test_the_quick_check_finds_a_bad_dose_anywhere(monkeypatch, bad):
    monkeypatch.setattr(arrow, "_CHECK_STEP", 3)
    monkeypatch.setattr(arrow, "threads_for", lambda _: 2)
    sound = scipy.sparse.csr_array(np.ones((2, 5), np.float32))
    assert arrow._is_sound(sound)
    for at in range(sound.nnz):
        (spoilt := sound.copy()).data[at] = bad
        assert not arrow._is_sound(spoilt)


@pytest.mark.skipif(sys.platform == "win32", reason="a store is not mapped there")
def test_reading_copies_nothing(tmp_path):
    path = tmp_path / "a.arrow"
    convert({"small": GRID, "large": np.ones((500, 400)), "rest": np.ones((9, 400))}, path)
    before = pa.total_allocated_bytes()
    csr = read_matrix(path, structure="large")._rows.whole
    assert pa.total_allocated_bytes() - before < 10_000
    assert not csr.data.flags.writeable
    assert not csr.indices.flags.writeable
    convert(GRID, path)  # The old map outlives the file's replacement.
    assert csr.sum() == 203_600


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (np.float64(0.25), np.float64("nan"), "NaN"),
        (np.float64(0.25), np.float64("inf"), "infinite"),
        (np.float64(0.25), np.float64(-1), "negative"),
        (np.int32([0, 0, 1, 2]), np.int32([0, 0, 1, 3]), "out of range"),
        (np.int64([0, 1, 1, 4]), np.int64([0, 9, 1, 4]), "out of order"),
    ],
)
def test_bad_contents_name_the_file(saved, old, new, cause):
    with pytest.raises(InputError, match=f"file.dat: .*{cause}"):
        read_matrix(
            saved(STORE.read_bytes().replace(old.tobytes(), new.tobytes())), structure="Cord"
        )


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (np.float32(4.25), np.float32("nan"), "NaN"),
        (np.float32(4.25), np.float32(-1), "negative"),
        (np.int32([1, 2, 0, 2, 3]), np.int32([1, 4, 0, 2, 3]), "out of range"),
        (np.int64([0, 2, 5, 7]), np.int64([0, 6, 5, 7]), "out of order"),
        (np.int32([1, 2, 0, 2, 3, 4]), np.int32([1, 2, 0, 2, 3, 5]), "a row that its matrix lacks"),
        (np.int32([1, 2, 0, 2, 3, 4]), np.int32([1, 2, 0, 2, 3, -1]), "a row that its matrix"),
        (np.int64([3, 10, 11]), np.int64([3, 10, 12]), "outside its grid"),
        (np.float64([-10, 5, 5]), np.float64([-10, -5, 5]), "places of its beamlets"),
        (np.float64(0.06), np.float64(0), "must be positive"),
        (np.bytes_('"voxels": 4'), np.bytes_('"voxels": 3'), "do not match its header"),
        (np.bytes_('"zxy"'), np.bytes_('"zxx"'), "its grid"),
        (np.bytes_('"float64"'), np.bytes_('"float16"'), "precision"),
    ],
)
def test_bad_contents_of_version_2_name_the_file(saved, old, new, cause):
    with pytest.raises(InputError, match=f"file.dat: .*{cause}"):
        info(saved(STORE_2.read_bytes().replace(old.tobytes(), new.tobytes())))


def test_convert_names_lone_matrices_and_takes_volumes(cli, tmp_path, saved):
    npy, npz, out = BINARY["npy"](tmp_path), BINARY["npz"](tmp_path), tmp_path / "out.arrow"
    volumes = saved("volume\n" + "0,5\n" * 11 + "2\n")
    written = cli("convert", f"../Cord={npy}", npz, out, "--volumes", f"a={volumes}", "--json").json
    assert written == cli("info", out, "--json").json
    assert (written["kind"], written["beamlets"]) == ("matrix", 4)
    sizes = [(s["name"], s["voxels"], s["nonzeros"], s["volume"]) for s in written["structures"]]
    assert sizes == [("../Cord", 12, 29, None), ("a", 12, 29, 7.5)]
    assert (
        "12 voxel volumes for 3"
        in cli("convert", FIXTURES / "matrix.mtx", out, "--volumes", volumes).err
    )
    assert "repeated: 'a'" in cli("convert", npy, npz, out).err
    assert cli("info", out, "--json").json == written


def test_convert_keeps_or_names_by_structure(tmp_path):
    out = tmp_path / "a.arrow"
    assert [each.name for each in convert(STORE, out, structures="target").structures] == ["Target"]
    assert convert(GRID, out, structures="Lung", volumes=np.ones(12)).structures[0].name == "Lung"


def test_convert_leaves_the_callers_matrix_alone(tmp_path):
    matrix = DoseMatrix(GRID, name="mine")
    convert({"other": matrix}, tmp_path / "a.arrow", volumes=np.ones(12))
    assert (matrix.name, matrix.volumes) == ("mine", None)


def test_convert_never_replaces_another_kind_of_file(cli, tmp_path):
    npy, npz = BINARY["npy"](tmp_path), BINARY["npz"](tmp_path)
    before = npz.read_bytes()
    assert cli("convert", npy, npz).status == 2
    assert npz.read_bytes() == before


def test_a_failed_write_keeps_the_old_store(tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "full")

    path = tmp_path / "a.arrow"
    convert(GRID, path)
    monkeypatch.setattr(arrow, "_batch", full_disk)
    with pytest.raises(InputError, match="No space"):
        convert(2 * GRID, path)
    assert list(tmp_path.iterdir()) == [path]
    assert_array_equal(read_matrix(path).csr.toarray(), GRID)


def test_info_takes_objects():
    assert info(scipy.sparse.coo_array(GRID)).beamlets == 4
    assert info(DVH([0, 8], [1, 0])).to_dict()["structures"][0]["mean_dose"] == 4


def test_common_formats_import_no_heavy_library(tmp_path):
    paths = [str(path) for path in (BINARY["npz"](tmp_path), FIXTURES / "eclipse.txt")]
    code = f"import sys, fastdvh; list(map(fastdvh.info, {paths})); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    heavy = {"h5py", "pyarrow", "openpyxl", "pydicom", "pandas", "numba", "scipy.io"}
    assert not heavy & set(loaded.stdout.split())
