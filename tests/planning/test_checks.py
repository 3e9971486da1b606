import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import fastdvh
from fastdvh import FastDVHWarning, InputError
from fastdvh._planning import settling

ORGAN = np.array([[1, 0], [1, 0], [1, 1], [0, 1.0]])
LIMITS = ["Dmean<=20Gy", "Dmax<=50Gy"]


def answer(limits, criterion):
    return fastdvh.bound(limits=limits, checks=criterion).checks[0]


def test_typed_limits_give_markovs_bounds_with_no_cap_or_mean_assumed():
    result = fastdvh.bound(limits="Dmean<=26Gy, gEUD(8)<=40Gy", tau=[30, 50, 200])
    assert result.reading == "upper"
    assert [p.upper for p in result.points] == pytest.approx([26 / 30, 0.8**8, 0.2**8])
    beside = fastdvh.bound(([0, 30], [1, 0]), limits="gEUD(2)<=20Gy", checks="V40Gy<=10%")
    assert beside.checks[0].proven == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("limits", "criterion", "expected"),
    [
        ("Dmean<=20Gy", "V40Gy<=50%", "guaranteed"),
        ("Dmean<=20Gy", "V40Gy<50%", "can_be_violated"),
        ("Dmean<=20Gy", "V40Gy<=49.999%", "can_be_violated"),
        ("Dmean<=20Gy", "D50%<=40Gy", "guaranteed"),
        ("Dmean<=20Gy", "D50%<40Gy", "can_be_violated"),
        ("Dmean<=20Gy", "Dmax<=500Gy", "can_be_violated"),
        ("Dmean<=20Gy", "V0Gy<=99%", "can_be_violated"),
        ("CVaR(0.98)<=45Gy", "D2%<=45Gy", "guaranteed"),
        ("CVaR(0.98)<=45Gy", "V45Gy<=2%", "can_be_violated"),
        ("Dmax<=50Gy", "Dmax<=50Gy", "guaranteed"),
        ("Dmax<=50Gy", "Dmax<50Gy", "can_be_violated"),
        ("Dmax<=50Gy", "V51Gy<=0%", "guaranteed"),
        ("tail(20Gy)<=0Gy", "Dmax<=20Gy", "guaranteed"),
    ],
)
def test_ties_follow_the_inequality(limits, criterion, expected):
    assert answer(limits, criterion).answer == expected


@given(
    st.lists(st.integers(1, 60), min_size=5, max_size=5),
    st.integers(0, 99),
    st.sampled_from(["V{0}Gy<={1}%", "D{1}%<={0}Gy", "D{1}%<{0}Gy"]),
)
def test_a_violation_is_real_and_its_tightening_suffices(doses, volume, spelling):
    mean, geud, tail, cvar, dose = doses
    limits = f"Dmean<={mean}Gy, gEUD(3)<={geud}Gy, tail(10Gy)<={tail}Gy, CVaR(0.8)<={cvar}Gy"
    criterion = spelling.format(dose, volume)
    check = answer(limits, criterion)
    assert check.answer != "undecided"
    if check.answer == "can_be_violated":
        top, share = check.doses[1], check.masses[1]
        used = np.array([top * share, top * share ** (1 / 3), (top - 10) * share])
        assert (used <= np.array([mean, geud, tail]) + 1e-8).all()
        assert top * min(share / 0.2, 1) <= cvar + 1e-8
        assert top >= dose
        assert share >= volume / 100 - 1e-12
        for tighter in (check.tightening.limits, *check.tightening.alone):
            assert answer(tighter, criterion).answer == "guaranteed"


def test_a_sweep_guarantees_or_shows_the_plan(cli, tmp_path):
    scipy.sparse.save_npz(tmp_path / "organ.npz", scipy.sparse.csr_array(ORGAN))
    checks = "V35Gy<=50%, V35Gy<=30%, D50%<=35Gy, V60Gy<=0%"
    command = ["sweep", tmp_path / "organ.npz", "--limit", ",".join(LIMITS), "--check", checks]
    result = cli(*command, "--tau", 10, "--gap", 0, "--json").json
    assert [point["tau"] for point in result["points"]] == [10, 35]
    kept, *broken, above = result["checks"]
    assert (kept["answer"], kept["proven"], above["answer"]) == ("guaranteed", 0.5, "guaranteed")
    assert answer(LIMITS, "V35Gy<=50%").answer == "can_be_violated"  # Only the geometry saves it.
    for check in broken:
        assert check["answer"] == "can_be_violated"
        dose = ORGAN @ check["weights"]
        assert dose.mean() <= 20 + 5e-5
        assert dose.max() <= 50 + 5e-5
        assert np.mean(dose >= 35) == 0.5
        tighter = check["tightening"]["limits"]
        again = fastdvh.sweep(ORGAN, limits=tighter, checks=check["criterion"], tau=[1], gap=0)
        assert again.checks[0].answer == "guaranteed"


def test_geometry_eases_the_tightening():
    result = fastdvh.sweep(ORGAN, limits=LIMITS, checks="V35Gy<=30%", tau=[41], gap=0)
    tightening = result.checks[0].tightening
    assert tightening.factor == pytest.approx(35 / 41, abs=1e-4)
    again = fastdvh.sweep(ORGAN, limits=tightening.limits, tau=[35], gap=0)
    assert again.points[0].attained <= 0.3


def test_an_open_gap_is_undecided(monkeypatch):
    monkeypatch.setattr(settling, "LARGEST_QUICK_MODEL", 0)  # Or branching would decide it.
    check = fastdvh.sweep(ORGAN, limits=LIMITS, checks="V35Gy<=30%", gap=1).checks[0]
    assert (check.answer, check.weights) == ("undecided", None)
    assert check.gap == check.proven - check.attained > 0


def test_a_sweep_leaves_out_no_plan_or_says_so():
    assert fastdvh.sweep(np.eye(4), limits="Dmean<=20Gy", tau=[80]).points[0].attained == 0.25
    with pytest.warns(FastDVHWarning, match="no Dmax was typed"):
        fastdvh.sweep(ORGAN, ([0, 30], [1, 0]), limits="Dmean<=20Gy", tau=[10])
    with pytest.raises(InputError, match="Add the maximum dose"):
        fastdvh.sweep(np.ones((500, 1)), limits="Dmean<=20Gy")


@pytest.mark.parametrize(
    ("arguments", "fault", "spelling"),
    [
        (["--limit", "Dmean<=26"], "'26' needs the unit", "Dmean<=26Gy"),
        (["--limit", "gEUD(x)<=40Gy"], "'x' is not a number", "gEUD(8)<=40Gy"),
        (["--limit", "CVaR(90)<=40Gy"], "level '90'", "CVaR(0.9)<=42Gy"),
        (["--limit", "V20Gy<=35%"], "not convex", "Dmean<=26Gy"),
        (["--check", "V20Gy<=135%"], "'135%' is above", "V20Gy<=35%"),
        (["--check", "D95%=60Gy"], "use >= for coverage", "D2%<=45Gy"),
        (["--reading", "relaxed"], "--reading relaxed", "upper"),
    ],
)
def test_bad_text_names_the_fault_and_a_spelling(cli, arguments, fault, spelling):
    run = cli("bound", "--limit", "Dmax<=50Gy", *arguments)
    assert run.status == 2
    assert fault in run.err
    assert spelling in run.err


def test_where_a_reference_ends_guarantees_nothing_about_typed_limits():
    reference, asked = ([0, 30], [1, 0]), {"limits": "CVaR(0.5)<=40Gy", "tau": [10]}
    asked["checks"] = "D50%<=30Gy, Dmax<=30Gy"
    for result in (fastdvh.bound(reference, **asked), fastdvh.sweep(np.eye(4), reference, **asked)):
        assert [check.answer for check in result.checks] == ["can_be_violated"] * 2
