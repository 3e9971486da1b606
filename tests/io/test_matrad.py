"""What a matRad case leaves open, and what it states about itself."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from fastdvh import FastDVHWarning, InputError, convert, info, read_matrix
from tests.io.builders import (
    BEAMLETS,
    BINARY,
    GRID,
    cell,
    matrad,
    matrad_with_rays,
    write_v5,
    write_v73,
)
from tests.io.known import FIXTURES

pytestmark = pytest.mark.filterwarnings("error::fastdvh.FastDVHWarning")
either_version = pytest.mark.parametrize("write", [write_v5, write_v73])


def target(path, **keywords):
    return read_matrix(path, structure="Target", **keywords).csr.toarray()


def cube_case(path, ct_shape, dose_shape, listed):
    """Two grids of these (z, x, y) sizes over one 12 mm cube. Row r gets the dose r + 1."""

    def grid(shape):
        return {a: (np.arange(n) + 0.5) * 12 / n for a, n in zip("zxy", shape, strict=True)}

    dose = scipy.sparse.csc_array(np.arange(1.0, np.prod(dose_shape) + 1)[:, None])
    dij = {"physicalDose": cell(dose), "ctGrid": grid(ct_shape), "doseGrid": grid(dose_shape)}
    return write_v5(path, {"dij": dij, "cst": cell(0.0, "Target", "OAR", cell(listed + 1.0))})


def box(shape, low, high):
    return np.arange(np.prod(shape)).reshape(shape)[low:high, low:high, low:high].ravel()


def test_a_resized_cst_is_read_on_the_dose_grid(cli):
    path = FIXTURES / "matrad_resized_cst.mat"
    with pytest.warns(FastDVHWarning, match="already resized; `cst_grid`"):
        assert read_matrix(path).voxels == 32
    assert read_matrix(path, cst_grid="dose").voxels == 32
    run = cli("info", path, "--cst-grid", "CT", "--structure", "Rectum", "--json")
    assert (run.json["structures"][0]["voxels"], run.err) == (8, "")


@pytest.mark.parametrize("high", [5, 11])
def test_a_cst_resized_to_a_finer_dose_grid(tmp_path, high):
    rows = box((12, 12, 12), 1, high)
    with pytest.warns(FastDVHWarning, match="already resized"):
        found = target(cube_case(tmp_path / "a.mat", (10, 10, 10), (12, 12, 12), rows))
    assert_array_equal(found.ravel(), rows + 1)


def test_an_ordinary_cst_under_a_finer_dose_grid_gets_no_warning(tmp_path):
    path = cube_case(tmp_path / "a.mat", (6, 6, 6), (12, 12, 12), box((6, 6, 6), 1, 4))
    assert_array_equal(target(path).ravel(), box((12, 12, 12), 2, 8) + 1)


def test_grids_that_differ_only_in_slices_need_the_flag(tmp_path):
    rows = box((6, 6, 6), 1, 4)
    with pytest.raises(InputError, match=r"fit both.*`cst_grid`"):
        target(cube_case(tmp_path / "a.mat", (12, 6, 6), (6, 6, 6), rows))
    with pytest.warns(FastDVHWarning, match="read on the CT grid; `cst_grid`"):
        target(cube_case(tmp_path / "a.mat", (7, 6, 6), (6, 6, 6), rows))


@either_version
@pytest.mark.parametrize("empty", [np.empty((0, 0)), 0.0, scipy.sparse.csc_array(GRID.shape)])
def test_scenarios_are_announced_and_can_be_chosen(tmp_path, write, empty):
    doses = cell(empty, scipy.sparse.csc_array(2 * GRID), scipy.sparse.csc_array(3 * GRID))
    path = write(tmp_path / "a.mat", matrad(physicalDose=doses))
    with pytest.warns(FastDVHWarning, match=r"scenario 2 was read.*`scenario`.*2, 3"):
        assert_array_equal(target(path), 2 * GRID[2:4])
    assert_array_equal(target(path, scenario=3), 3 * GRID[2:4])
    for missing in (1, 4):
        with pytest.raises(InputError, match="missing or empty"):
            target(path, scenario=missing)


@either_version
def test_the_plan_says_which_scenario_is_nominal(tmp_path, write):
    case = matrad(physicalDose=cell(*(scipy.sparse.csc_array(k * GRID) for k in (1, 2, 3))))
    errors = np.array([[1.0, shift, 0, 0, 0, 0] for shift in (-3, 0, 3)])
    places = np.array([[1.0, k, 1] for k in (1, 2, 3)])
    case["pln"] = {"multScen": {"scenForProb": errors, "linearMask": places}}
    with pytest.warns(FastDVHWarning, match="scenario 2 was read, which its pln calls nominal"):
        assert_array_equal(target(write(tmp_path / "a.mat", case)), 2 * GRID[2:4])


def test_a_ct_phase_has_its_own_contours(tmp_path):
    case = matrad(physicalDose=cell(GRID, 2 * GRID, shape=(2, 1)))
    case["cst"][0, 3] = cell(case["cst"][0, 3][0, 0], np.array([[1.0]]))
    assert_array_equal(target(write_v5(tmp_path / "a.mat", case), scenario=2), 2 * GRID[:1])


@either_version
@pytest.mark.parametrize("shape", [(12, 1), (2, 3, 2)])
def test_an_rbe_per_voxel(tmp_path, write, shape):
    rbe = 1 + np.arange(12) / 10
    path = write(tmp_path / "a.mat", matrad(RBE=rbe.reshape(shape, order="F")))
    with pytest.warns(FastDVHWarning, match=r"RBE per voxel, 1 to 2.1; `physical_dose`"):
        assert_allclose(target(path), (rbe[:, None] * GRID)[2:4])
    assert_array_equal(target(path, physical_dose=True), GRID[2:4])


def test_an_rbe_that_cannot_be_used_is_announced(tmp_path):
    with pytest.warns(FastDVHWarning, match="physical dose was read"):
        found = target(write_v5(tmp_path / "a.mat", matrad(RBE=np.full(5, 1.1))))
    assert_array_equal(found, GRID[2:4])


@pytest.mark.parametrize("keywords", [{"scenario": 0}, {"scenario": "2"}, {"cst_grid": "both"}])
def test_a_bad_choice_names_its_argument(keywords):
    with pytest.raises(InputError, match=f"`{next(iter(keywords))}`"):
        info(FIXTURES / "matrad_resized_cst.mat", **keywords)


def test_a_choice_that_a_format_lacks_is_announced():
    with pytest.warns(FastDVHWarning, match="`scenario` does not apply"):
        info(FIXTURES / "matrix.mtx", scenario=2)


def test_a_patients_name_is_hidden_in_a_structures(tmp_path):
    case = matrad()
    case["ct"]["dicomInfo"] = {"PatientName": {"FamilyName": "Müller", "GivenName": "Zelda"}}
    case["cst"][1, 1] = "Cord_Mueller_090817263"
    path = write_v73(tmp_path / "a.mat", case)
    assert read_matrix(path, structure="Cord_Mueller_090817263").name == "Cord_[patient]_[patient]"


def test_volumes_are_in_cc_through_a_store(tmp_path):
    path, store = BINARY["matrad_v5"](tmp_path), tmp_path / "a.arrow"
    assert convert(path, store, structures="Cord") == info(store)
    for source in (path, store):
        cord = read_matrix(source, structure="Cord", beams="1")
        assert (cord.volume_unit, cord.total_volume) == ("cc", pytest.approx(0.24))
    convert(path, store, structures="Cord", volumes=[1, 1, 1, 1])
    assert read_matrix(store).total_volume is None


def places_of(path, structure="Cord", **keywords):
    return read_matrix(path, structure=structure, **keywords)._view.places


@either_version
def test_the_dose_grid_places_each_row(tmp_path, write):
    case = matrad()
    for grid in ("doseGrid", "ctGrid"):
        case["dij"][grid]["x"] = case["dij"][grid]["x"] - 7
    cord = read_matrix(write(tmp_path / "a.mat", case), structure="cord")
    _, rows, _, (grid, cells, beamlets, *_) = cord._view
    assert (grid, beamlets) == (((2, 3, 2), (5, 3, 4), "zxy", (0, -7, 0)), None)
    assert_array_equal(GRID[cells[rows]], cord.csr.toarray())
    assert np.unravel_index(cells[rows[-1]], grid.shape) == (1, 2, 1)


def test_the_grid_of_an_old_case_is_its_cts(tmp_path):
    case = matrad() | {"dij": {"physicalDose": cell(np.vstack([GRID, GRID]))}}
    assert places_of(write_v5(tmp_path / "a.mat", case)).grid is None
    case["ct"]["resolution"] = {"x": 2.0, "y": 3.0, "z": 5.0}
    assert places_of(write_v5(tmp_path / "a.mat", case)).grid == ((2, 4, 3), (5, 2, 3), "zxy", None)
    assert places_of(FIXTURES / "store_v1.arrow").grid is None


@either_version
@pytest.mark.parametrize("first", [0, 1])
def test_each_beamlet_is_at_its_ray(tmp_path, write, first):
    path = write(tmp_path / "a.mat", matrad_with_rays(first))
    assert places_of(path).beamlets.tolist() == BEAMLETS
    assert places_of(path, beams=[first + 1]).beamlets.tolist() == BEAMLETS[1:3]


def test_scanned_spots_have_no_size(tmp_path):
    path = write_v73(tmp_path / "a.mat", matrad_with_rays(mode="protons"))
    assert places_of(path).beamlets.tolist() == [[x, y, 0, 0] for x, y, _, _ in BEAMLETS]


@either_version
@pytest.mark.parametrize("rays", [[1, 2, 9, 1], [1, 2, 1.5, 1], [1, 2], [], [1, 2, np.nan, 1]])
def test_rays_that_do_not_fit_leave_the_doses_readable(tmp_path, write, rays):
    case = matrad_with_rays()
    case["dij"]["rayNum"] = np.array(rays, float)
    assert places_of(write(tmp_path / "a.mat", case)).beamlets is None
