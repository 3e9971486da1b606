"""From goals to a plan, its guarantee and its files. NumPy and SciPy recheck every figure."""

import json
import tomllib
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import fastdvh
from fastdvh._api.cases import read_patient
from fastdvh._planning import planner, trials
from tests.planning.phantom import MATRIX, ORIGIN, ROWS, SHAPE, X, Y, Z, least, spg, write_case

RANGE = {"PTV": (60, 70)}
GLAND = MATRIX[ROWS["Gland"]].mean(axis=0)
LIMITED = {"max_spg": 115, "PTV": {"limits": ["Dmin>=60Gy", "Dmax<=70Gy"]}}


def goal(text, priority, acceptable=None):
    return {"goal": text, "priority": priority} | ({"acceptable": acceptable} if acceptable else {})


GOALS = {
    "max_spg": 115,
    "PTV": {"criteria": [goal("Dmin>=60Gy", 1), goal("Dmax<=70Gy", 1, "72Gy")]},
    "Gland": {"criteria": [goal("Dmean<=10Gy", 2, "Dmean<=12Gy")]},
    "Cord": {"criteria": [goal("Dmax<=1Gy", 3, "Dmax<=45Gy"), goal("V20Gy<=90%", 3)]},
}


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return write_case(tmp_path_factory.mktemp("slab") / "slab.arrow")


@pytest.fixture(params=["solver", "engine"])
def precision(request, monkeypatch):
    """In Gy."""
    if request.param == "engine":
        monkeypatch.setattr(planner, "LARGEST_QUICK_MODEL", -1)
        monkeypatch.setattr(planner, "LARGEST_AIDING_MODEL", -1)
        monkeypatch.setattr(trials, "LARGEST_TRIAL_MODEL", -1)
    return {"solver": 0.02, "engine": 0.8}[request.param]


def dose(name, weights):
    return MATRIX[ROWS[name]] @ weights


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.floats(0, 50), min_size=48, max_size=48))
def test_the_spg_is_the_sum_of_each_beams_largest_row_of_rises(case, weights):
    assert fastdvh.evaluate(case, LIMITED, weights).spg == pytest.approx(spg(weights))


def test_max_spg_binds_the_plan_and_its_bound(case, precision):
    best = least(GLAND, RANGE, 115)
    assert best > least(GLAND, RANGE, 1e4) + 1
    found = fastdvh.plan(case, protocol=LIMITED, structure="Gland", gap=precision, time_limit=20)
    assert found.spg == pytest.approx(spg(found.weights))
    assert found.spg <= 115 * (1 + 1e-6)
    assert best - precision <= found.bound <= best <= found.objective + 1e-4 <= best + 2 * precision


def test_a_case_without_places_refuses_max_spg():
    with pytest.raises(fastdvh.InputError, match="each beamlet's place"):
        fastdvh.plan({"PTV": np.eye(2)}, protocol=LIMITED)


def test_a_missed_goal_gets_as_near_as_the_higher_ones_allow(case, precision, tmp_path):
    found = fastdvh.plan(case, protocol=GOALS, time_limit=60, out=tmp_path)
    ptv, gland, cord = (dose(name, found.weights) for name in ("PTV", "Gland", "Cord"))
    values = [ptv.min(), ptv.max(), gland.mean(), cord.max(), (cord >= 20).mean()]
    assert [x.achieved for x in found.goals] == pytest.approx(values)
    assert [x.verdict for x in found.goals[:4]] == ["met", "met", "missed", "acceptable"]
    assert (found.status, spg(found.weights) <= 115.001) == ("found", True)
    best, missed = least(GLAND, RANGE, 115), found.goals[2]
    assert best - precision <= missed.best_possible <= best <= missed.achieved <= best + precision
    assert fastdvh.verify(tmp_path, protocol=GOALS).faults == ()


@pytest.mark.parametrize(("first", "second"), [("PTV", "Gland"), ("Gland", "PTV")])
def test_the_higher_goal_wins(case, first, second):
    texts = {"PTV": "Dmin>=60Gy", "Gland": "Dmax<=40Gy"}  # They share voxels.
    goals = {name: {"criteria": [goal(texts[name], at)]} for at, name in ((1, first), (2, second))}
    won, lost = fastdvh.plan(case, protocol=goals).goals
    assert (won.verdict, lost.verdict) == ("met", "missed")
    other = 60 if first == "PTV" else 40
    assert [lost.achieved, lost.best_possible] == pytest.approx([other, other], abs=0.03)


def test_what_is_left_goes_to_the_weighted_objective(case, precision):
    terms = {"Gland": {"minimise": ["Dmean"]}}
    terms["Cord"] = {"minimise": [{"quantity": "Dmean", "weight": 3}]}
    best = least(GLAND + 3 * MATRIX[ROWS["Cord"]].mean(axis=0), RANGE, 115)
    found = fastdvh.plan(case, protocol=LIMITED | terms)
    own = dose("Gland", found.weights).mean() + 3 * dose("Cord", found.weights).mean()
    assert best - 1e-3 <= own == pytest.approx(found.objective)
    assert own <= best + 4 * precision


@pytest.mark.parametrize("quantity", ["Dmax", "MOH25%", "gEUD(4)", "tail(10Gy)"])
def test_each_objective_is_least_in_its_own_plan(case, quantity):
    def value(minimised):
        plan = fastdvh.plan(case, protocol=LIMITED | {"Cord": {"minimise": [minimised]}})
        asked = {"Cord": {"criteria": [f"{quantity}<=1Gy"]}}
        return fastdvh.evaluate(case, asked, plan).goals[0].achieved

    assert value(quantity) <= min(value("Dmean"), value("cold_tail(30Gy)") - 1) + 1e-3


def test_limits_that_leave_no_plan_are_a_conflict(case):
    found = fastdvh.plan(case, protocol=GOALS | LIMITED | {"Gland": {"limits": ["Dmax<=5Gy"]}})
    assert (found.status, found.goals) == ("infeasible", ())
    assert set(found.conflict) >= {"PTV Dmin>=60Gy", "Gland Dmax<=5Gy"}


def test_tighten_guarantees_each_goal_at_the_level_that_a_plan_reaches(case, tmp_path):
    found = fastdvh.tighten(case, GOALS, out=tmp_path, workers=1)
    levels = ["Dmin>=60Gy", "Dmax<=70Gy", None, "Dmax<=45Gy"]
    assert [x.guaranteed for x in found.goals[:4]] == levels
    audited = fastdvh.audit(case, tmp_path / "protocol.toml", workers=1).criteria
    assert [x.criterion for x in audited] == [x.guaranteed for x in found.goals if x.guaranteed]
    assert {x.answer for x in audited} == {"guaranteed"}
    for name, tightened, planned in found.cost:
        assert tightened == pytest.approx(dose(name, found.weights).mean())
        assert planned == pytest.approx(tightened, abs=0.5)  # Every goal here is convex already.
    assert tomllib.loads((tmp_path / "protocol.toml").read_text("utf-8"))["max_spg"] == 115
    assert fastdvh.verify(tmp_path, protocol=GOALS).faults == ()


def test_a_limit_that_only_geometry_proves_is_preferred_to_a_part(tmp_path):
    # One voxel must be hot, so no limit works on every geometry. Here the other two are equal.
    case = {"PTV": [[1, 0], [0, 1]], "Gland": [[1, 0], [0, 0.3], [0, 0.3], [0, 0.02]]}
    protocol = {
        "PTV": {"limits": ["Dmin>=60Gy", "Dmax<=90Gy"]},
        "Gland": {"criteria": ["V20Gy<=50%"]},
    }
    found = fastdvh.tighten(case, protocol, out=tmp_path, workers=1)
    assert found.added
    assert [added.of for added in found.added] == [None] * len(found.added)
    assert fastdvh.audit(case, tmp_path / "protocol.toml").criteria[0].answer == "guaranteed"
    assert fastdvh.verify(tmp_path).faults == ()


def test_a_plan_goes_out_and_comes_back(case, tmp_path):
    pydicom = pytest.importorskip("pydicom")
    weights = np.random.default_rng(0).uniform(20, 40, 48)
    fastdvh.evaluate(case, GOALS, weights).save(tmp_path)
    stored = scipy.io.loadmat(tmp_path / "weights.mat", simplify_cells=True)
    assert 30 * stored["resultGUI"]["w"] == pytest.approx(weights)
    file = pydicom.dcmread(tmp_path / "dose.dcm")
    cube = file.pixel_array * float(file.DoseGridScaling)
    assert cube == pytest.approx((MATRIX @ weights).reshape(SHAPE), abs=1e-4)
    assert (file.ImagePositionPatient, file.PixelSpacing) == ([*ORIGIN[::-1]], [4, 3])
    curve = fastdvh.read_reference(tmp_path / "dvh.csv", structure="Gland")
    assert curve.mean_dose == pytest.approx(dose("Gland", weights).mean(), abs=0.1)
    np.save(tmp_path / "w.npy", weights)
    np.savetxt(tmp_path / "w.txt", weights, header="weight", comments="")
    np.savetxt(tmp_path / "row.csv", weights[None], delimiter=",")
    for name in ("", "evaluate.json", "weights.mat", "w.npy", "w.txt", "row.csv"):
        assert fastdvh.evaluate(case, GOALS, tmp_path / name).weights == pytest.approx(weights)
    page = (tmp_path / "evaluate.html").read_text("utf-8")
    assert all(f"<h2>{title}</h2>" in page for title in ("DVHs", "Dose", "Fluence"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1\n" * 47, "47 weights, and the case 48"),
        ("1\n" * 47 + "-2", "weight 48 is -2"),
        ("1,5\n" * 24, "line 1 is not one number"),
        ("nan\n" + "1\n" * 48, "line 1 is not one number"),
        ('{"weights": null}', "holds no plan"),
    ],
)
def test_bad_weights_exit_2(case, cli, tmp_path, text, cause):
    (tmp_path / "w.txt").write_text(text)
    (tmp_path / "goals.csv").write_text("Structure,Goal\nPTV,Dmin>=60Gy\n")
    run = cli(
        "evaluate", case, "--protocol", tmp_path / "goals.csv", "--weights", tmp_path / "w.txt"
    )
    assert run.status == 2
    assert cause in run.err


def test_a_users_own_file_is_never_replaced(case, tmp_path):
    (tmp_path / "dvh.csv").write_text("mine")
    with pytest.warns(fastdvh.FastDVHWarning, match="dvh.csv is not fastdvh's"):
        fastdvh.evaluate(case, GOALS, np.ones(48)).save(tmp_path)
    assert (tmp_path / "dvh.csv").read_text() == "mine"
    (tmp_path / "dvh.csv").unlink()
    fastdvh.plan(case, protocol=LIMITED | {"Gland": {"limits": ["Dmax<=5Gy"]}}, out=tmp_path)
    assert [*tmp_path.glob("*.mat"), *tmp_path.glob("*.dcm")] == []  # They were another plan's.


def test_a_priority_in_words_stops_only_what_needs_the_order(case, tmp_path):
    sheet = tmp_path / "goals.csv"
    sheet.write_text("Structure,Limit,Goal,Priority\nPTV,Dmax<=9Gy,Dmax<=10Gy,High\n")
    with pytest.warns(fastdvh.FastDVHWarning, match="'High', so it is not read"):
        assert fastdvh.audit(case, sheet, workers=1).criteria[0].answer == "guaranteed"
    with pytest.warns(fastdvh.FastDVHWarning), pytest.raises(fastdvh.InputError, match="row 2"):
        fastdvh.plan(case, protocol=sheet)


def test_goals_alone_are_enough_where_nothing_limits_a_weight(precision):
    case = {"PTV": [[1, 1e-9], [1e-9, 1]], "Cord": [[0.5, 0.1]]}
    goals = {"PTV": {"criteria": [goal("D99%>=60Gy", 1)]}, "Cord": {"criteria": ["Dmean<=9Gy"]}}
    met, missed = fastdvh.plan(case, protocol=goals).goals
    assert (met.verdict, missed.achieved) == ("met", pytest.approx(36, abs=precision))


def test_evaluate_names_the_limits_that_a_plan_breaks(case):
    found = fastdvh.evaluate(case, LIMITED, np.arange(48) % 2 * 30)
    assert found.broken == ("PTV Dmin>=60Gy", "max_spg 115")


def test_an_audit_starts_from_a_plan_and_answers_in_gy(case):
    start = fastdvh.plan(case, protocol=LIMITED | {"Cord": {"minimise": ["cold_tail(90Gy)"]}})
    asked = LIMITED | {"Cord": {"criteria": ["D50%<=5Gy", "D50%<=200Gy"]}}
    audited = fastdvh.audit(case, asked, weights=start, workers=1)
    own, milder = audited.criteria
    assert (own.answer, milder.answer) == ("can_be_violated", "guaranteed")
    assert own.achieved == pytest.approx(np.sort(dose("Cord", own.weights))[8])
    assert f"{own.achieved:.4g} Gy" in audited._page().tables[0].rows[0]
    with pytest.warns(fastdvh.FastDVHWarning, match="breaks PTV Dmin"):
        fastdvh.audit(case, asked, weights=np.zeros(48), workers=1)


def test_the_band_of_plans_holds_a_mean_criterions_worst_plan(case):
    audited = fastdvh.audit(case, LIMITED | {"Cord": {"criteria": ["Dmean<=99Gy"]}}, workers=1)
    band = audited._bands[-1]
    means = np.trapezoid(band.plans, band.doses, axis=1)
    assert means.max() >= audited.criteria[0].attained - 0.2


def test_a_plan_with_no_limit_on_its_fluence_says_so(case):
    notes = " ".join(fastdvh.plan(case, protocol={"PTV": GOALS["PTV"]})._page().notes)
    weight = 60 / dose("PTV", np.ones(48)).mean()
    assert f"weights of {weight:.4g} and an SPG of {3 * weight:.4g}" in notes
    assert "Neither max_spg nor max_weight" in notes


def test_info_shows_overlaps_and_open_fields(case):
    ptv = fastdvh.info(case).structures[0]
    assert ptv.overlaps == {"Gland": 8, "Body": 32}
    assert dose("PTV", np.full(48, ptv.open_weight)).mean() == pytest.approx(1)
    assert ptv.open_spg == pytest.approx(3 * ptv.open_weight)


def near(rows, mm):
    places = np.c_[5 * Z, 4 * Y, 3 * X]
    return np.flatnonzero(np.linalg.norm(places[:, None] - places[rows], axis=2).min(axis=1) <= mm)


@pytest.mark.parametrize(
    ("recipe", "rows"),
    [
        ({"of": "Gland", "minus": ["PTV"]}, np.setdiff1d(ROWS["Gland"], ROWS["PTV"])),
        ({"of": "Gland", "within": "PTV"}, np.intersect1d(ROWS["Gland"], ROWS["PTV"])),
        ({"of": ["Gland", "Cord"]}, np.union1d(ROWS["Gland"], ROWS["Cord"])),
        (
            {"of": "PTV", "margin": 5, "minus": "PTV"},
            np.setdiff1d(near(ROWS["PTV"], 5), ROWS["PTV"]),
        ),
    ],
)
def test_a_derived_structure_has_the_right_voxels(case, recipe, rows, tmp_path):
    weights, own = np.arange(48.0), {"Own": recipe | {"criteria": ["Dmean<=30Gy"]}}
    achieved = fastdvh.evaluate(case, own, weights).goals[0].achieved
    assert achieved == pytest.approx((MATRIX[rows] @ weights).mean())
    fastdvh.tighten(case, LIMITED | {"Own": recipe | {"criteria": ["Dmean<=69Gy"]}}, out=tmp_path)
    assert fastdvh.audit(case, tmp_path / "protocol.toml").criteria[0].answer == "guaranteed"
    assert fastdvh.verify(tmp_path).faults == ()


def test_a_sheet_says_what_toml_says(case, tmp_path):
    (tmp_path / "goals.csv").write_text(
        "Structure,Goal,Variation acceptable,Priority,Optional,Aliases,Of,Minus\n"
        "Target,D95%>=60Gy,57Gy,P1,,PTV,,\nLens,Dmax<=5Gy,,2,yes,,,\nSpared,Dmean<=9Gy,,3,,,Gland,PTV\n"
    )
    with pytest.warns(fastdvh.FastDVHWarning, match="Lens"):
        protocol = read_patient(case, [tmp_path / "goals.csv", {"max_spg": 99}]).protocol
    (_, target), (at, spared) = protocol.criteria
    assert (target.priority, target.acceptable.text, spared.priority) == (1, "D95%>=57Gy", 3)
    assert (protocol.structures[at].matrix.voxels, protocol.max_spg) == (16, 99)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"of": "Cord", "within": "PTV", "criteria": ["Dmax<=9Gy"]}, "'Own' is empty"),
        ({"of": "Cord", "minus": "PTV", "criteria": [goal("Dmax<=9Gy", 0)]}, "priority must be"),
        ({"of": "Cord", "minus": "PTV", "criteria": [goal("Dmax<=9Gy", 1, "8Gy")]}, "stricter"),
        ({"of": "Cord", "minus": "PTV", "criteria": [{"gaol": "Dmax<=9Gy"}]}, "gaol"),
        ({"of": "Cord", "minus": "PTV", "minimise": ["V20Gy"]}, "no convex quantity"),
    ],
)
def test_what_cannot_be_understood_is_named(case, table, cause):
    with pytest.raises(fastdvh.InputError, match=cause) as error:
        fastdvh.plan(case, protocol={"Own": table})
    assert "Own" in str(error.value)


@pytest.mark.parametrize("key", ["achieved", "best_possible", "verdict", "priority"])
def test_verify_refuses_a_better_looking_goal(case, tmp_path, key):
    fastdvh.plan(case, protocol=GOALS, out=tmp_path)
    document = json.loads((tmp_path / "plan.json").read_text("utf-8"))
    missed = document["goals"][2]
    missed[key] = {"achieved": 9.0, "best_possible": missed["achieved"] + 1, "verdict": "met"}.get(
        key, 1
    )
    (tmp_path / "plan.json").write_text(json.dumps(document))
    assert any("checksum" not in fault for fault in fastdvh.verify(tmp_path).faults)


def test_objects_shaped_like_pyradplans_are_a_case():
    grid = SimpleNamespace(
        resolution={"x": 3, "y": 4, "z": 5}, dimensions=SHAPE[::-1], origin=(0, 0, 0)
    )
    doses = np.empty(1, object)
    doses[0] = MATRIX
    dij = SimpleNamespace(physical_dose=doses, dose_grid=grid, beam_num=[0] * 48, ray_num=range(48))
    vois = [SimpleNamespace(name=name, indices_numpy=rows) for name, rows in ROWS.items()]
    cst = SimpleNamespace(vois=vois, ct_image=SimpleNamespace(grid=grid))
    found = fastdvh.plan((dij, cst), protocol={"PTV": LIMITED["PTV"]}, structure="Gland")
    assert found.objective == pytest.approx(least(GLAND, RANGE, 1e9), abs=0.25)
