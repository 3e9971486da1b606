"""``fastdvh sweep`` and ``demo`` as scripts see them."""

import csv
import json

import numpy as np
import pytest
import scipy.sparse

import fastdvh
from fastdvh._core.bundled import DEMO_MATRIX, DEMO_REFERENCE, PAPER_REFERENCE, PAPER_TOY
from tests.oracle import Case
from tests.sweep.checks import check_bracket

TOY = ("sweep", PAPER_TOY, "--reference", PAPER_REFERENCE)


def test_the_json_and_the_folder(cli, toy_case, expected, tmp_path):
    document = cli(*TOY, "--tau", "0.05:0.95:0.05", "--json", "--out", tmp_path).json
    assert (document["formulation"], document["reading"]) == ("threshold", "dominated")
    assert {"total", "read", "assemble", "load", "solve"} <= set(document["seconds"])
    assert [point["tau"] for point in document["points"]] == expected["toy"]["tau"]
    assert [point["proven"] for point in document["points"]] == expected["toy"]["threshold"]
    assert document["points"][13]["reference"] == pytest.approx(0.1)
    check_bracket(toy_case, document)
    assert json.loads((tmp_path / "sweep.json").read_text())["points"] == document["points"]
    with (tmp_path / "sweep.csv").open() as table:
        assert [float(row["proven"]) for row in csv.DictReader(table)] == expected["toy"][
            "threshold"
        ]
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_the_terminal_gets_gray_percent_and_a_sentence(cli, tmp_path, paper_reference):
    rows = np.c_[paper_reference.dose * 60, paper_reference.volume * 100]
    np.savetxt(
        tmp_path / "dvh.csv", rows, delimiter=",", header="dose_gy,volume_percent", comments=""
    )
    run = cli("sweep", PAPER_TOY, "--reference", tmp_path / "dvh.csv")
    assert run.status == 0
    assert "most room at 30 Gy: the worst plan puts 42.0%" in run.out
    assert "Only --reading upper is a guarantee" in run.out


def test_one_file_holds_the_organ_and_the_target(cli, toy_case, tmp_path):
    target = np.array([[1.0, 0, 0, 0, 0], [0, 0, 1, 0, 0]])
    store = tmp_path / "case.arrow"
    fastdvh.convert({"Organ": toy_case.matrix, "PTV": target}, store)
    flags = [
        "--structure",
        "Organ",
        "--target-structure",
        "PTV",
        "--target-dose",
        "0.1:0.2",
        "--json",
    ]
    document = cli("sweep", store, *TOY[2:], *flags, "--out", tmp_path / "out").json
    check_bracket(toy_case.but(target=target, target_dose=(0.1, 0.2)), document)
    assert document["points"][9]["proven"] < 0.42
    moved = store.rename(tmp_path / "moved.arrow")
    assert "give --matrix" in cli("verify", tmp_path / "out").err
    assert cli("verify", tmp_path / "out", "--matrix", moved).status == 0
    unknown = cli("sweep", moved, *TOY[2:], "--structure", "Cord")
    assert (unknown.status, "Organ" in unknown.err, "PTV" in unknown.err) == (2, True, True)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--tau 1.5", "--tau 1.5 is out of range"),
        ("--tau 1:0:1", "START:END:STEP"),
        ("--tau x", "not a number"),
        ("--shifts -0.1", "--shifts -0.1 is out of range"),
        ("--moments 0.5", "--moments"),
        ("--cvar 1", "--cvar"),
        ("--max-dose 0.5", "below the reference"),
        ("--reading equal", "takes --reading"),
        ("--formulation voxel --reading relaxed", "takes --reading dominated"),
        ("--formulation simplex", "--formulation must be one of"),
        ("--time-limit 0", "--time-limit"),
        ("--time-limit nan", "--time-limit"),
        ("--gap -1", "--gap"),
        ("--workers 0", "--workers"),
        ("--seed -1", "--seed"),
        ("--target-dose 1:2", "go together"),
        (f"--target {DEMO_MATRIX} --target-dose 1:2", "594 beamlets"),
        (f"--target {PAPER_TOY} --target-dose 2:1", "LO ≤ HI"),
    ],
)
def test_a_bad_flag_exits_2_with_its_cause(cli, flags, cause):
    run = cli(*TOY, *flags.split(maxsplit=3), "--json")
    assert (run.status, run.out) == (2, "")
    assert cause in run.err


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([[np.nan]], "NaN"),
        ([[np.inf]], "infinite"),
        ([[-1.0]], "negative"),
        (np.zeros((0, 3)), "empty"),
    ],
)
def test_a_bad_matrix_exits_2_with_its_cause(cli, tmp_path, matrix, cause):
    np.save(tmp_path / "bad.npy", matrix)
    run = cli("sweep", tmp_path / "bad.npy", *TOY[2:])
    assert (run.status, cause in run.err, "bad.npy" in run.err) == (2, True, True)


def test_the_demo(cli, tmp_path):
    run = cli("demo", "--time-limit", 2, "--json", "--out", tmp_path)
    assert len(run.json["audit"]["criteria"]) == 4
    assert cli("verify", tmp_path / "audit").status == 0
    doses, percents = np.loadtxt(DEMO_REFERENCE, delimiter=",", skiprows=1).T
    case = Case(scipy.sparse.load_npz(DEMO_MATRIX), (doses, percents / 100), max_dose=50)
    check_bracket(case, run.json)
    assert len(run.json["points"]) == 20
    assert "pyRadPlan" in run.err
    assert cli("verify", tmp_path).status == 0


def test_a_maximum_dose_given_as_text_names_the_cause():
    with pytest.raises(fastdvh.InputError, match="must be a number"):
        fastdvh.sweep(PAPER_TOY, PAPER_REFERENCE, max_dose="50")
