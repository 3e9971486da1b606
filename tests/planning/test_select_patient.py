"""`select` under a protocol, against a brute force over every set of hot voxels."""

import json
import tomllib
from itertools import combinations

import numpy as np
import pytest

import fastdvh
from tests.api.oracle import Programme, check_plan, excess, random_patient, value
from tests.planning import phantom

MIDPOINTS = (np.arange(100) + 0.5) / 100


def dvh_of(dose):
    steps = np.linspace(1, 0, dose.size + 1)
    return fastdvh.DVH(np.repeat(np.sort(dose), 2), np.repeat(steps, 2)[1:-1])


def patient(seed):
    """With the dose that one of its plans gives the organ."""
    case, protocol, weights = random_patient(seed, voxels=5)
    return case, protocol, case["Organ"] @ weights


def select(case, protocol, dose, budget=2, **options):
    asked = {"matrix": case, "protocol": protocol, "structure": "Organ", "workers": 1}
    return fastdvh.select(dvh_of(dose), budget, **asked | options)


def with_limits(protocol, result, choice):
    added = [*choice.limits, *filter(None, [result.cap])]
    return protocol | {"Organ": {"limits": protocol["Organ"]["limits"] + added}}


def area(levels, dose, top, weights=None):
    """Of a worst case in which so many voxels can reach each of the `levels`."""
    worst, own = (np.mean(np.c_[x] >= MIDPOINTS * top, axis=0) for x in (levels, dose))
    return np.average(np.maximum(worst - own, 0), weights=weights)


def worst_levels(case, protocol):
    plans, rows = Programme(case, protocol), case["Organ"]
    return [
        max(
            plans.maximum(plans.level, plans.held(rows[list(hot)], 0, 1))
            for hot in combinations(range(len(rows)), count + 1)
        )
        for count in range(len(rows))
    ]


def true_areas(case, protocol, dose, result, weights=None):
    """Of the two choices, whose plans are checked on the way."""
    for choice in result.chosen, result.geometry_free:
        tighter = with_limits(protocol, result, choice)
        for plan in choice.plans:
            check_plan(case, tighter, plan)
        hottest = np.sort([case["Organ"] @ plan for plan in choice.plans]).max(axis=0)
        reached = area(hottest + 1e-4, dose, result.max_dose, weights)
        assert choice.attained == pytest.approx(reached)
        yield choice, area(worst_levels(case, tighter), dose, result.max_dose, weights)
    check_plan(case, with_limits(protocol, result, result.chosen), result.weights)


@pytest.mark.parametrize(("seed", "gains"), [(1, False), (2, True)])
def test_both_brackets_close_on_the_true_areas(seed, gains):
    case, protocol, dose = patient(seed)
    result = select(case, protocol, dose)
    (chosen, own), (plain, theirs) = true_areas(case, protocol, dose, result)
    assert (chosen.attained, chosen.proven) == pytest.approx((own, own))
    assert (plain.attained, plain.proven) == pytest.approx((theirs, theirs))
    assert own < theirs if gains else own == theirs
    assert plain.limits == fastdvh.select(dvh_of(dose), 2).limits
    assert (len(result.limits), result.eased) == (2, ())
    for text in result.limits:
        assert -1e-3 * value(text, dose) <= excess(text, dose) <= 0
    assert ("the gain is proven" in result.summary()) == gains
    alone = fastdvh.bound(dvh_of(dose), limits=result.limits, tau=MIDPOINTS * result.max_dose)
    assert [x.upper for x in result.points] == pytest.approx([x.upper for x in alone.points])


def test_an_open_bracket_holds_the_true_weighted_area():
    case, protocol, dose = patient(4)
    result = select(case, protocol, dose, weights=[(0, dose.max() / 2, 3)], gap=0.5)
    for choice, true in true_areas(case, protocol, dose, result, np.repeat([3, 1], 50)):
        assert choice.attained - 1e-9 <= true <= choice.proven + 1e-9
    assert result.chosen.attained <= result.geometry_free.attained


def test_a_plan_counts_for_each_choice_that_it_obeys():
    case, protocol, dose = patient(2)
    result = select(case, protocol, dose, gap=0.5)
    pair = result.chosen, result.geometry_free
    doses = [case["Organ"] @ plan for choice in pair for plan in choice.plans]
    for choice in pair:
        within = [x for x in doses if all(excess(text, x) <= 0 for text in choice.limits)]
        assert area(np.sort(within).max(axis=0), dose, result.max_dose) <= choice.attained + 1e-9


def test_a_reference_that_no_plan_reaches_is_eased_only_as_far_as_needed():
    case = {"PTV": np.eye(2), "Organ": np.array([[0.8, 0], [0, 0.4], [0.1, 0.1]])}
    protocol = {"PTV": {"limits": ["Dmin>=50Gy", "Dmax<=60Gy"]}, "Organ": {"limits": []}}
    result = select(case, protocol, np.array([30.0, 15, 5]))
    check_plan(case, with_limits(protocol, result, result.chosen), result.weights)
    assert 40 <= result.max_dose <= 48.2
    assert result.eased == result.limits
    for text in result.limits:  # The least dose is 40, 20 and 10 Gy.
        assert 0 <= -excess(text, np.array([40.0, 20, 10])) <= 0.4
    assert "these are higher" in result._repr_html_()


def test_a_protocol_with_no_plan_is_refuted_and_replaces_an_earlier_choice(tmp_path):
    case, protocol, dose = patient(2)
    select(case, protocol, dose, 1, gap=1, out=tmp_path)
    protocol["Organ"] = {"limits": ["Dmax<=1Gy"]}
    result = select(case, protocol, dose, out=tmp_path)
    assert (result.status, result.limits, result.chosen) == ("infeasible", (), None)
    assert "Organ Dmax<=1Gy" in result.summary()
    assert fastdvh.verify(tmp_path).passed
    assert not [*tmp_path.glob("protocol.toml"), *tmp_path.glob("*/sweep.json")]


def test_ctrl_c_keeps_valid_brackets(stop_after):
    case, protocol, dose = patient(1)
    with pytest.raises(fastdvh.SweepInterrupted) as cut:
        select(case, protocol, dose, progress=stop_after(lambda now: now.closed > 3))
    assert cut.value.result.status == "interrupted"
    for choice, true in true_areas(case, protocol, dose, cut.value.result):
        assert choice.attained - 1e-9 <= true <= choice.proven + 1e-9


PROTOCOL = """
max_weight = 150
[PTV]
limits = ["Dmin>=50Gy", "Dmax<=70Gy"]
[Outside]
of = ["Gland", "Cord"]
minus = ["PTV"]
limits = ["Dmax<=65Gy"]
[Spared]
of = "Outside"
minus = ["Cord"]
criteria = ["V60Gy<=90%"]
"""


@pytest.fixture
def command(tmp_path):
    (tmp_path / "own.toml").write_text(PROTOCOL)
    case = phantom.write_case(tmp_path / "case.arrow")
    flags = "--points", "V25Gy<=60%, Dmax<=50Gy", "--budget", 2, "--workers", 1, "--gap", 1
    return "select", case, "--protocol", tmp_path / "own.toml", "--structure", "Spared", *flags


def test_other_commands_read_what_it_writes(cli, command, tmp_path):
    found = cli(*command, "--out", (out := tmp_path / "out"), "--json").json
    assert found == json.loads((out / "select.json").read_text())
    written = tomllib.loads((out / "protocol.toml").read_text())
    assert written["Spared"]["limits"] == ["Dmax<=50Gy", *found["limits"]]
    assert written["PTV"]["limits"] == ["Dmin>=50Gy", "Dmax<=70Gy"]
    again = command[1], "--protocol", out / "protocol.toml"
    assert cli("audit", *again, "--json").json["criteria"][0]["answer"] == "guaranteed"
    swept = cli("sweep", *again, "--structure", "Spared", "--tau", 30, "--gap", 1, "--json").json
    assert swept["protocol"] == found["sweep"]["protocol"]
    assert not fastdvh.evaluate(command[1], out / "protocol.toml", out / "select.json").broken
    assert fastdvh.verify(out).passed
    assert fastdvh.verify(out / "geometry-free").passed


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        (["--structure", "Lens"], "Lens"),
        (["--reading", "relaxed"], "upper reading"),
        (["--target-dose", "50:60"], "--target-dose"),
        (["--max-dose", 20], "--max-dose"),
        (["--time-limit", 0], "--time-limit"),
    ],
)
def test_bad_input_exits_2(cli, command, extra, cause):
    run = cli(*command, *extra)
    assert (run.status, cause in run.err) == (2, True), run.err


@pytest.mark.parametrize("name", ["protocol.toml", "sweep.json"])
def test_it_replaces_no_file_of_another_run(cli, command, tmp_path, name):
    (tmp_path / name).write_text("mine")
    run = cli(*command, "--out", tmp_path)
    assert (run.status, name in run.err, (tmp_path / name).read_text()) == (2, True, "mine")


def test_it_needs_a_case_a_structure_and_a_reference_in_gy():
    case, protocol, dose = patient(0)
    for options, cause in ({"matrix": None}, "case"), ({"structure": None}, "`structure`"):
        with pytest.raises(fastdvh.InputError, match=cause):
            select(case, protocol, dose, **options)
    with pytest.raises(fastdvh.InputError, match="normalised"):
        select(case, protocol, dose / 100)
