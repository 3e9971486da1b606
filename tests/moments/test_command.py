import csv
import json
from pathlib import Path

import numpy as np
import pytest

from fastdvh import DVH, InputError, MomentFunction, bound
from fastdvh._core.bundled import PAPER_REFERENCE
from tests.moments.checks import column

PAPER = ("--reference", PAPER_REFERENCE)
STORED = Path(__file__).parent / "data"


def test_the_json_has_the_agreed_keys(cli, expected):
    case = expected["moment_bounds"][5]
    document = cli("bound", *PAPER, "--tau", ",".join(map(str, case["tau"])), "--json").json
    assert [document[key] for key in ("method", "reading", "max_dose")] == ["auto", "relaxed", 1]
    for key in ("tau", "lower", "upper"):
        assert [point[key] for point in document["points"]] == pytest.approx(case[key], abs=2e-5)
    assert document["points"][3]["reference"] == pytest.approx(0.301, abs=1e-3)


def test_the_table_is_in_gray_and_names_the_reading(cli, tmp_path):
    (tmp_path / "ramp.csv").write_text("dose (Gy),volume\n0,1\n50,0\n")
    run = cli("bound", "--reference", tmp_path / "ramp.csv", "--moments", "1")
    assert run.status == 0
    assert "most room at 25 Gy: 100.0% of the volume against the reference's 50.0%" in run.out
    assert "Only --reading upper is a guarantee" in run.out


def test_saved_files_keep_the_first_format(cli, tmp_path):
    assert cli("bound", *PAPER, "--tau", "0.25,0.75", "--out", tmp_path).status == 0
    assert (tmp_path / "bound.png").read_bytes().startswith(b"\x89PNG")

    def document(path):
        return json.loads(path.read_text(), parse_float=lambda text: round(float(text), 8))

    def table(path):
        rows = csv.DictReader(path.read_text().splitlines())
        return [{name: round(float(cell), 8) for name, cell in row.items()} for row in rows]

    assert document(tmp_path / "bound.json") == document(STORED / "bound_v1.json")
    assert table(tmp_path / "bound.csv") == table(STORED / "bound_v1.csv")


@pytest.mark.parametrize("reading", ["equal", "relaxed", "dominated", "upper"])
def test_typed_budgets_give_the_references_bound(reading):
    curve, bent = (
        DVH([0, 10, 35, 50], [1, 0.7, 0.1, 0]),
        MomentFunction([[0, 9], [90]], breaks=[10]),
    )
    budgets = {
        "mean": curve.mean_dose,
        "moment(2)": curve.moment(2),
        "gEUD(8.5)": curve.geud(8.5),
        "shift(20)": curve.shifted_moment(20),
        "tail(40)": curve.mean_tail(40),
        bent: bent.expectation(curve),
    }
    common = {"reading": reading, "tau": [5, 20, 30, 45]}
    typed = bound(budgets=budgets, max_dose=50, **common)
    taken = bound(curve, moments=[2, 8.5], shifts=[20], mean_tails=[40], functions=[bent], **common)
    for side in ("lower", "upper"):
        assert column(typed, side) == pytest.approx(column(taken, side), abs=1e-6)
    assert typed.limits[-1].value == pytest.approx(budgets[bent])
    assert (typed.unit, typed.points[0].reference) == ("Gy", None)


def test_a_proof_is_in_gray():
    (point,) = bound(budgets={"mean": 20, "gEUD(2)": 25}, max_dose=50, tau=[40]).points
    assert point.upper_proof.doses == pytest.approx((8.75, 40))
    assert point.upper_proof.dual([8.75, 40]) == pytest.approx([0, 1], abs=1e-9)


def test_budgets_on_the_command_line(cli):
    flags = "--budget", "mean=20, CVaR(0.9)=36", "--max-dose", 50, "--reading", "upper"
    points = cli("bound", *flags, "--tau", "30,40", "--json").json["points"]
    assert [point["upper"] for point in points] == pytest.approx([2 / 3, 0.09])
    assert "at most 9.0% of the volume at 40 Gy" in cli("bound", *flags, "--tau", 40).out


def test_an_infeasible_inner_lp_is_a_result(cli):
    flags = "bound", "--budget", "mean=0.5,moment(2)=0.25", "--method", "lp-inner"
    assert cli(*flags, "--json").json["status"] == "infeasible"
    assert "infeasible on this grid" in cli(*flags).out


def test_a_name_is_not_read_as_mathtext(tmp_path):
    bound(DVH([0, 50], [1, 0], name=r"$\nothing$"), tau=[25]).save(tmp_path)
    assert (tmp_path / "bound.png").stat().st_size > 1000


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "--reference FILE, --points or --budget"),
        ("--budget mean=0.5,moment(2)=0.2", "order 2 is below that of an even dose"),
        ("--budget mean=0.5,moment(2)=0.6 --reading equal", "above that of the widest dose"),
        ("--budget mean=0.5,shift(0.2)=0.1", "shifted moment at 0.2 is below"),
        ("--budget mean=0.5,shift(0.8)=0.1", "shifted moment at 0.8 is below"),
        ("--budget mean=0.5,CVaR(0.9)=0.4", "CVaR at 0.9 is below"),
        ("--budget mean=0.5,moment(2)=0.4,moment(3)=0.2 --reading equal", "gEUD of order 3"),
        ("--budget mean=0.5,moment(2)=0.4,moment(3)=0.3 --reading equal", "order 3 conflicts"),
        ("--budget mean=0.5,moment(2)=0.3,shift(0.5)=0.3 --reading equal", "at 0.5 conflicts"),
        ("--budget mean=0.5,moment(2)=0.45,CVaR(0.5)=0.6 --reading equal", "CVaR at 0.5 conflicts"),
        ("--budget mean=20", "--max-dose"),
        ("--budget mean=-1", "negative"),
        ("--budget mean=0.5 --max-dose 0", "--max-dose must be positive"),
        ("--budget moment(2)=0.3", "must include the mean"),
        ("--budget mean=0.5,gEUD(1)=0.5", "repeats"),
        ("--budget mean=0.5,mean=0.4", "repeats"),
        ("--budget median=0.5", "Use mean, moment(ORDER)"),
        ("--budget mean", "NAME=VALUE"),
        ("--budget mean=nan", "finite"),
        ("--budget mean=0.5,gEUD(x)=0.5", "'x' is not a finite number"),
        ("--budget mean=0.5,tail(2)=0.1", "between 0 and the maximum"),
        ("--budget mean=0.5 --moments 2", "leave out --moments"),
        ("PAPER --method closed-form", "no closed form"),
        ("PAPER --method closed-form --moments 3", "no closed form"),
        ("PAPER --method sdp --moments 8.5", "order 8.5"),
        ("PAPER --method sdp --cvar 0.9", "CVaR"),
        ("PAPER --method lp-outer --reading equal", "relaxed or upper"),
        ("PAPER --method lp-outer --bins 0", "--bins"),
        ("PAPER --method lp-outer --grid 0.5,2", "--grid"),
        ("PAPER --method lp-outer --grid 0.5 --bins 3", "not both"),
        ("PAPER --bins 20", "are for --method lp-inner"),
        ("PAPER --method best", "--method must be"),
        ("PAPER --tau 1.5", "--tau 1.5 is out of range"),
    ],
)
def test_bad_input_exits_2_with_its_cause(cli, flags, cause):
    words = [part for word in flags.split() for part in (PAPER if word == "PAPER" else [word])]
    run = cli("bound", *words, "--json")
    assert (run.status, run.out) == (2, "")
    assert cause in run.err


def test_the_function_needs_a_reference_or_budgets():
    with pytest.raises(InputError, match="reference DVH or budgets"):
        bound(tau=np.arange(3))
