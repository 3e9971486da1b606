"""An audit's bands, slices and page, against plans and doses that are worked out here."""

import html
import re
import shutil

import numpy as np
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse
from matplotlib.figure import Figure
from rich.console import Console

import fastdvh
from fastdvh._core.bundled import DEMO_CASE, DEMO_PROTOCOL
from fastdvh._report.audits.bands import bands_of
from fastdvh._report.audits.breaches import breaches_of
from tests.io.builders import cell

TWO = {"PTV": [[1, 0], [0, 1]], "Cord": [[0.5, 0], [0, 0.1]]}
TARGET = {"limits": ["Dmin>=50Gy", "Dmax<=60Gy"]}


@pytest.fixture(scope="module")
def phantom():
    return fastdvh.audit(DEMO_CASE, DEMO_PROTOCOL, time_limit=240, workers=2)


def page_of(result, folder):
    result.save(folder)
    return (folder / "audit.html").read_text("utf-8")


def test_the_demos_protocol_has_every_kind_of_answer(phantom):
    coverage, cold, core, hot = phantom.criteria
    assert (coverage.answer, coverage.proof) == ("guaranteed", "geometry-free")
    assert core.answer == "guaranteed"
    assert core.proof == "lagrangian"
    assert cold.answer == hot.answer == "can_be_violated"
    (alone,) = fastdvh.bound(limits=phantom.protocol["Core"], checks=core.criterion).checks
    assert alone.answer == "can_be_violated"


def test_the_bands_hold_the_corners_of_the_feasible_plans(phantom):
    names = "OuterTarget", "Core", "BODY"
    matrices = {x: fastdvh.read_matrix(DEMO_CASE, structure=x).csr.toarray() for x in names}
    target, core, body = matrices.values()
    rows = np.vstack([-target, target, core, core.mean(axis=0)])
    ends = np.repeat([-40, 55, 45, 29], [len(target), len(target), len(core), 1]) - 1e-4
    bands, random = bands_of(phantom._state), np.random.default_rng(0)
    for _ in range(8):
        cost = random.normal(size=len(core)) @ core + random.normal(size=len(target)) @ target / 9
        # The body's rows join as they are needed.
        while (dose := body @ (plan := scipy.optimize.linprog(cost, rows, ends).x)).max() > 70:
            rows, ends = np.vstack([rows, body[dose.argsort()[-60:]]]), np.r_[ends, [69.99] * 60]
        for band in bands:
            dvh = (matrices[band.structure.name] @ plan >= band.doses[:, None]).mean(axis=1)
            assert np.all((band.lower - 1e-9 <= dvh) & (dvh <= band.upper + 1e-9))


def test_a_band_is_the_envelope_cut_by_the_proofs(phantom):
    target, core, _ = bands = bands_of(phantom._state)
    assert np.interp([27, 28.5, 44, 46], core.doses, core.upper) == pytest.approx(
        [1, phantom.criteria[2].proven, 29 / 44, 0], abs=1e-4
    )
    assert np.interp([35, 41], target.doses, target.lower).tolist() == [1, 0]
    assert np.interp(39.9, target.doses, target.lower) >= 0.95
    for band in bands:
        assert len(band.plans) >= 2
        assert np.all((band.lower - 1e-9 <= band.plans) & (band.plans <= band.upper + 1e-9))


@pytest.mark.parametrize("seed", range(4))
def test_the_bands_hold_every_plan_on_a_fine_grid_of_two_weights(seed):
    random = np.random.default_rng(seed)
    case = {"PTV": random.uniform(0.8, 1, (7, 2)), "Gland": random.uniform(0, 1, (9, 2))}
    protocol = {
        "PTV": {"limits": ["Dmean>=50Gy", "Dmax<=66Gy"], "criteria": ["D80%>=47Gy", "V58Gy<=90%"]},
        "Gland": {"limits": ["Dmean<=40Gy"], "criteria": ["V35Gy<=70%", "D60%>=9Gy"]},
    }
    plans = np.mgrid[0:85:0.5, 0:85:0.5].reshape(2, -1)
    target, gland = (matrix @ plans for matrix in case.values())
    kept = (target.mean(0) >= 50) & (target.max(0) <= 66) & (gland.mean(0) <= 40)
    assert kept.sum() > 100
    bands = bands_of(fastdvh.audit(case, protocol, workers=1)._state)
    for band, doses in zip(bands, (target, gland), strict=True):
        dvhs = (doses[:, kept] >= band.doses[:, None, None]).mean(axis=1)
        assert np.all(band.lower <= dvhs.min(axis=1) + 1e-9)
        assert np.all(dvhs.max(axis=1) <= band.upper + 1e-9)


@pytest.fixture
def cube(tmp_path):
    """A matRad case with one beamlet, whose dose is the cube's. The body is sampled."""
    dose = np.random.default_rng(1).uniform(0.1, 0.5, (12, 10, 8))  # by y, x and z
    gland, body = np.zeros((2, *dose.shape), bool)
    gland[3:6, 4:8, 2:5], body[::2, ::2, ::2] = True, True
    dose[4, 5:7, 3] = dose[3, 4, 2] = 1.0
    cst = [
        item
        for name, mask in (("Gland", gland), ("Body", body))
        for item in (0.0, name, "OAR", cell(np.flatnonzero(mask.ravel("F"))[:, None] + 1.0))
    ]
    grid = {"x": 2.0 * np.arange(10), "y": 3.0 * np.arange(12), "z": 5.0 * np.arange(8)}
    matrix = scipy.sparse.csc_array(dose.reshape(-1, 1, order="F"))
    dij = {"physicalDose": cell(matrix), "doseGrid": grid, "ctGrid": grid}
    scipy.io.savemat(tmp_path / "cube.mat", {"dij": dij, "cst": cell(*cst, shape=(2, 4))})
    protocol = {
        "Gland": {"limits": ["Dmax<=60Gy"], "criteria": ["V50Gy<=5%"]},
        "Body": {"limits": ["Dmax<=90Gy"]},
    }
    return tmp_path / "cube.mat", protocol, dose, gland


def test_the_slice_has_the_true_dose_and_the_most_offending_voxels(cube, tmp_path):
    path, protocol, dose, gland = cube
    result = fastdvh.audit(path, protocol, workers=1)
    (breach,) = breaches_of(result._state.question, bands_of(result._state), 9)
    plane, dose = breach.slice, dose * result.criteria[0].weights[0]
    assert (plane.number, plane.slices, plane.spacing) == (4, 8, (3, 2))
    assert np.argwhere(plane.offending).tolist() == [[4, 5], [4, 6]]
    assert np.array_equal(plane.masks["Gland"], gland[..., 3])
    filled = np.kron(dose[::2, ::2, 2], np.ones((2, 2)))
    assert plane.dose == pytest.approx(np.where(gland[..., 3], dose[..., 3], filled), rel=1e-6)
    page = page_of(result, tmp_path / "out")
    assert "only samples Body" in page
    assert "Of 36 voxels, 3 (8.33%) are above 50 Gy" in page


def test_a_part_is_drawn_where_it_lies_and_the_rest_has_no_dose(cube, tmp_path):
    path, protocol, _, gland = cube
    rows = np.flatnonzero(np.nonzero(gland.T)[0] == 2)
    np.savetxt(tmp_path / "rows.txt", rows, fmt="%d")
    part = {"of": "Gland", "voxels": str(tmp_path / "rows.txt"), "criteria": ["Dmax<=40Gy"]}
    state = fastdvh.audit(path, {"Gland": protocol["Gland"], "Low": part}, workers=1)._state
    breach = breaches_of(state.question, bands_of(state), 9)[1]
    assert (breach.slice.number, np.argwhere(breach.slice.offending).tolist()) == (3, [[3, 4]])
    assert np.array_equal(np.isfinite(breach.slice.dose), gland[..., 2])
    assert not breach.band.upper[breach.band.doses > 60].any()


def test_the_slices_do_not_need_the_cases_file(cube, tmp_path):
    result = fastdvh.audit(*cube[:2], workers=1)
    cube[0].unlink()
    page = page_of(result, tmp_path / "out")
    assert (page.count("<img"), "slice" in page) == (2, True)


def test_the_page_gives_the_answers_first_and_links_each_breach(phantom, tmp_path):
    page = page_of(phantom, tmp_path)
    assert page.index("can be violated</a>") < page.index("<img") < page.index("<h2>Limits")
    anchors = re.findall(r'<h3 id="(.*?)">(.*?)</h3>', html.unescape(page))
    assert [title for _, title in anchors] == ["OuterTarget D99%>=39Gy", "Core V35Gy<=35%"]
    assert re.findall(r'href="#(.*?)"', page) == [anchor for anchor, _ in anchors]
    assert re.findall(r'src="(\w+):', page) == ["data"] * 3
    assert [axes.get_title("left") for axes in phantom.plot().axes] == list(phantom.protocol)


def test_odd_names_means_and_many_criteria(tmp_path, monkeypatch):
    monkeypatch.setattr("fastdvh._report.audits.text._MOST_BREACHES", 2)
    name = "_<script>$\\frac$" + "x" * 90
    criteria = ["Dmean<=16Gy", *(f"V{dose}Gy<=10%" for dose in range(1, 61))]
    case = {"PTV": TWO["PTV"], name: TWO["Cord"]}
    result = fastdvh.audit(case, {"PTV": TARGET, name: {"criteria": criteria}}, workers=1)
    page = page_of(result, tmp_path)
    assert "<script" not in page + result._repr_html_()
    assert "The first 2 of 31 are shown." in page
    mean = np.mean(np.array(TWO["Cord"]) @ result.criteria[0].weights)
    assert f"This plan has Dmean = {mean:.4g} Gy." in page
    console = Console(width=200, record=True)
    result._page().print(console)
    assert console.export_text().count("Gy<=10%") == 60


def test_an_infeasible_protocol_gets_no_band_and_no_answer(tmp_path):
    cord = {"limits": ["Dmax<=20Gy"], "criteria": ["V10Gy<=50%"]}
    result = fastdvh.audit(TWO, {"PTV": TARGET, "Cord": cord}, workers=1)
    page = html.unescape(page_of(result, tmp_path))
    assert "cannot hold together" in page
    assert "undecided" not in page
    assert not any(axes.collections for axes in result.plot().axes)


def test_only_the_last_save_draws(cube, tmp_path, monkeypatch):
    drawn, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda *a, **k: drawn.append(save(*a, **k)))
    result = fastdvh.audit(*cube[:2], workers=1, out=tmp_path / "out")
    assert (result.criteria[0].answer, len(drawn)) == ("can_be_violated", 2)


def test_no_row_wraps_at_80_columns():
    name = "Left submandibular gland"
    protocol = {"PTV": TARGET, name: {"criteria": ["D0.5%<=27.25Gy"]}}
    result = fastdvh.audit({"PTV": TWO["PTV"], name: TWO["Cord"]}, protocol, workers=1)
    console = Console(width=80, record=True)
    result._page().print(console)
    assert re.search(
        f"{name} +D0.5%<=27.25Gy +can be violated +[\\d.]+ Gy +50%", console.export_text()
    )


@pytest.mark.parametrize(
    ("side", "finding"),
    [
        ("over", "At 20 Gy, the worst plan puts 50.0% of the volume there or above; without"),
        ("under", "Every plan keeps at least 50.0% of the volume at 20 Gy or above"),
    ],
)
def test_a_protocols_sweep_has_no_reference_column(side, finding):
    protocol = {"PTV": TARGET, "Cord": {"limits": ["Dmax<=40Gy"]}}
    options = {"structure": "Cord", "side": side, "tau": [2, 20], "gap": 0, "workers": 1}
    result = fastdvh.sweep(TWO, protocol=protocol, **options)
    assert result.summary().startswith(finding)
    assert "Reference" not in result._repr_html_()


def test_the_demos_audit_can_be_verified_after_a_move(tmp_path):
    swept = fastdvh.demo(time_limit=1, workers=1, out=tmp_path / "out")
    assert len(swept.points) == 20
    assert fastdvh.verify(shutil.move(tmp_path / "out" / "audit", tmp_path / "moved")).passed
