"""Cases that once gave a wrong answer."""

import json

import numpy as np
import pytest

import fastdvh
from fastdvh import DoseMatrix
from fastdvh._planning import examiner, settling
from fastdvh._planning.request import Proof
from fastdvh._store.saved import seal
from tests.claims.oracle import random_patient
from tests.claims.test_random import as_a_whole_patient

EYE = np.eye(2)
FAINT = DoseMatrix([[1], [0.25], [1e-6], [2e-4]], volumes=[5, 1.5, 1, 0.2])
WIDE = [[1.5, 1 / 128], [2, 3 / 16384], [3 / 256, 0.5], [0.5, 1 / 128], [1.5, 1]]
COLD_TAILS = "cold_tail(3.01Gy)<=1.13Gy, cold_tail(6Gy)<=16.25Gy"


def in_cc(*volumes):
    return DoseMatrix(np.eye(len(volumes)), volumes=volumes, volume_unit="cc")


def one(limits, criteria, **top):
    return top | {"A": {"limits": limits or [], "criteria": criteria}}


@pytest.mark.parametrize(
    ("matrix", "protocol", "answer"),
    [
        (FAINT, one(COLD_TAILS, "V21Gy>=20%", max_weight=40), "can_be_violated"),
        (WIDE, one("Dmean>=10.74Gy", "V10.74Gy<=60%", max_weight=1e10), "can_be_violated"),
        (EYE, one("Dmin>=40Gy, Dmax<=60Gy", "cold_tail(50Gy)>=5Gy"), "can_be_violated"),
        (EYE, one("Dmin>=40Gy, Dmax<=45Gy", "cold_tail(50Gy)>=5Gy"), "guaranteed"),
        (EYE, one("Dmean>=10Gy, Dmax<=60Gy", "gEUD(-10)>0Gy"), "can_be_violated"),
        (EYE, one("", "Dmax<=0Gy"), "can_be_violated"),
        (0 * EYE, one("", "Dmean>=1Gy"), "can_be_violated"),
        (0 * EYE, one("", "Dmax<=0Gy"), "guaranteed"),
        (in_cc(0.1, 0.2, 0.3), one("Dmin>=50Gy", "V40Gy>0.6cc"), "can_be_violated"),
        (in_cc(0.1, 0.7, 0.1), one("Dmin>=50Gy", "V40Gy>=0.9cc"), "guaranteed"),
    ],
)
def test_an_audit_is_right(matrix, protocol, answer, tmp_path):
    result = fastdvh.audit({"A": matrix}, protocol, out=tmp_path)
    assert result.criteria[0].answer == answer
    assert fastdvh.verify(tmp_path, protocol=protocol).faults == ()


def test_a_sweep_of_a_badly_scaled_case_is_right():
    protocol = {"max_weight": 40, "A": {"limits": COLD_TAILS}}
    under = fastdvh.sweep({"A": FAINT}, protocol=protocol, structure="A", tau=[21], side="under")
    protocol = {"max_weight": 1e10, "A": {"limits": "Dmean>=10.74Gy"}}
    over = fastdvh.sweep({"A": WIDE}, protocol=protocol, structure="A", tau=[10.74])
    assert [(x.points[0].attained, x.points[0].proven) for x in (under, over)] == [(0, 0), (1, 1)]


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    ("kept", "broken"),
    [
        ("gEUD(4)<=29Gy", "gEUD(4)<=24Gy"),
        ("tail(20Gy)<=5.2Gy", "tail(20Gy)<=4Gy"),
        ("MOH75%<=23Gy", "MOH75%<=21Gy"),
        ("cold_tail(10Gy)<=2.7Gy", "cold_tail(10Gy)<=2.3Gy"),
        ("gEUD(-3)>=6Gy", "gEUD(-3)>=7Gy"),
        ("gEUD(2)>=17Gy", "gEUD(2)>=19Gy"),
        ("MOH50%>=24Gy", "MOH50%>=26Gy"),
    ],
)
def test_geometry_proves_criteria_on_any_quantity(kept, broken, large, monkeypatch, tmp_path):
    """The organ has no limit, and gets 25 to 30 Gy in one voxel and 5 to 6 Gy in the other."""
    if large:
        as_a_whole_patient(monkeypatch)
    protocol = {"T": {"limits": "Dmin>=50Gy, Dmax<=60Gy"}, "O": {"criteria": [kept, broken]}}
    case = {"T": [[1, 1]], "O": [[0.5, 0.5], [0.1, 0.1]]}
    result = fastdvh.audit(case, protocol, workers=1, time_limit=20)
    assert [check.answer for check in result.criteria] == ["guaranteed", "can_be_violated"]


def test_a_rounded_limit_is_no_proof_of_a_conflict(tmp_path):
    case, protocol = {"T": [[1]], "O": [[0.5599]]}, {"T": {"limits": "Dmin>=50Gy"}}
    protocol["O"] = {"criteria": "V28Gy<=0%"}
    result = fastdvh.tighten(case, protocol, out=tmp_path)
    assert (result.status, 0.5599 * result.weights[0] < 28) == ("found", True)
    assert fastdvh.verify(tmp_path, protocol=protocol).faults == ()


@pytest.mark.parametrize(
    ("limit", "criterion"), [("Dmax<=60Gy", "D50%>=60Gy"), ("Dmean>=27Gy", "Dmean<=27Gy")]
)
def test_a_criterion_with_no_room_gets_its_plan(limit, criterion):
    result = fastdvh.plan(
        {"A": EYE}, protocol=one(limit, criterion), structure="A", meet_criteria=True
    )
    assert (result.status, result.organs[0].criteria[0].met) == ("optimal", True)


@pytest.mark.parametrize(
    ("case", "protocol"),
    [
        (
            {"O": [[1]], "X": [[1e-6]]},
            {"O": {"limits": "Dmax<=50Gy"}, "X": {"limits": "Dmin>=0Gy"}},
        ),
        ({"O": [[1, 0]], "T": [[1e-5, 1]]}, {"max_weight": 60, "T": {"limits": "Dmin>=60Gy"}}),
        ({"O": EYE}, {"O": {"limits": "Dmin>=0Gy"}}),
    ],
)
def test_no_margin_enters_a_bound(case, protocol):
    result = fastdvh.plan(case, protocol=protocol, structure="O")
    assert (result.bound, result.objective) == (0, pytest.approx(0, abs=1e-4))


def test_a_plan_that_contradicts_a_proof_is_an_error(monkeypatch):
    monkeypatch.setattr(
        fastdvh._checker.Plans, "rules_out", lambda _, denial, *a, **k: bool(denial)
    )
    monkeypatch.setattr(examiner, "worst_case", lambda *_: 10.0)
    with pytest.raises(fastdvh.SolverError, match="contradicts"):
        fastdvh.audit({"A": EYE}, one("Dmin>=20Gy, Dmax<=60Gy", "Dmean<=15Gy"))
    monkeypatch.undo()
    monkeypatch.setattr("fastdvh._planning.solving.Proof", lambda own, _=0: Proof(own, 99.0))
    with pytest.raises(fastdvh.SolverError, match="below its proven bound"):
        fastdvh.plan({"A": EYE}, protocol={"A": {"limits": "Dmin>=20Gy"}}, structure="A")


def resealed(path, change):
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document | {"sha256": seal(document)}))
    return fastdvh.verify(path.parent)


def test_verify_fails_a_hair_and_a_changed_text(tmp_path):
    def lower(document):
        document["criteria"][0]["proven"] -= 5e-10

    def retext(document):
        document["problem"]["structures"][0]["limits"][0]["text"] = "Dmean<=50Gy"

    def keep(document):
        document["checks"][0]["answer"] = "guaranteed"

    result = fastdvh.audit({"A": np.eye(10)}, one("Dmean<=5Gy", "D10%<=40Gy"))
    for change in (lower, retext):
        result.save(tmp_path / change.__name__)
        assert fastdvh.verify(tmp_path / change.__name__).passed
        assert not resealed(tmp_path / change.__name__ / "audit.json", change).passed
    fastdvh.sweep(np.eye(10), limits="Dmean<=5Gy", checks="D10%<=40Gy", tau=[9], out=tmp_path / "s")
    assert "no proof guarantees" in resealed(tmp_path / "s" / "sweep.json", keep).summary()


def test_verify_ties_a_result_to_a_protocol(cli, tmp_path):
    fastdvh.audit({"A": EYE}, one("Dmean<=5Gy", "V40Gy<=50%"), out=tmp_path)
    for limit, criterion, status in (
        ("5Gy", "50%", 0),
        ("500 cGy", "50%", 0),
        ("6Gy", "50%", 1),
        ("5Gy", "40%", 1),
    ):
        (tmp_path / "own.csv").write_text(
            f"Structure,Limit,Criterion\na,Dmean<={limit},V40Gy<={criterion}"
        )
        run = cli("verify", tmp_path, "--protocol", tmp_path / "own.csv")
        assert (run.status, "every plan meets it" in run.out) == (status, not status)


@pytest.mark.parametrize(
    "criterion",
    [
        "MOC2cc>=30Gy",
        "MOC2cc>30Gy",
        "V40Gy>95%",
        "Dmax>=30Gy",
        "CV15Gy>50%",
        "gEUD(2)>=30Gy",
        "Dmin>0Gy",
    ],
)
def test_what_tighten_writes_an_audit_guarantees(criterion, tmp_path):
    case = {"A": in_cc(1, 1, 1)}
    assert fastdvh.tighten(case, one("Dmax<=60Gy", criterion), out=tmp_path).added
    assert fastdvh.audit(case, tmp_path / "protocol.toml").criteria[0].answer == "guaranteed"


def test_a_part_of_a_part_is_a_part_of_the_whole(tmp_path):
    case = {"T": EYE, "G": [[0.1, 0.1], [0.9, 0], [0, 0.55]]}
    protocol = {"T": {"limits": "Dmin>=50Gy, Dmax<=60Gy"}}
    protocol["Deep"] = {"of": "G", "voxels": [1, 2], "criteria": "V30Gy<=50%"}
    assert fastdvh.tighten(case, protocol, out=tmp_path).added[0].voxels == 1
    assert fastdvh.audit(case, tmp_path / "protocol.toml").criteria[0].answer == "guaranteed"
    assert fastdvh.verify(tmp_path).faults == ()


def test_a_guarantee_says_whether_it_survives_interpolation():
    result = fastdvh.audit(
        {"A": np.eye(20)}, one("Dmean<=5Gy", ["D15%<=45Gy", "D14%<=45Gy", "D1%<=101Gy"])
    )
    assert [check.answer for check in result.criteria] == ["guaranteed"] * 3
    assert [check.survives_interpolation for check in result.criteria] == [False, False, True]
    assert "interpolates between voxels" in " ".join(result._page().notes)
    roomy = fastdvh.audit({"A": np.eye(20)}, one("Dmean<=5Gy", "D16%<=45Gy"))
    assert roomy.criteria[0].survives_interpolation


def test_a_leaf_that_ignores_the_denial_bounds_no_volume(monkeypatch):
    monkeypatch.setattr(examiner.Examiner, "checked", lambda self, number, ground: ground)
    case, protocol = random_patient(1557)
    matrices = {name: DoseMatrix(x, volumes=list(map(float, v))) for name, (x, v) in case.items()}
    check = fastdvh.audit(matrices, protocol, time_limit=4, workers=1).criteria[1]
    assert (check.criterion, check.answer) == ("CV38.44Gy>60%", "undecided")
    assert check.proven > 0.75  # The largest voxel may be just above that dose.


def test_a_plan_that_needs_its_tolerance_does_not_stop_a_proof(monkeypatch):
    """A gets 100 times B's dose, so B's tolerance is worth more than the criterion's room."""
    limits = {"B": {"limits": "Dmin>=0.5Gy, Dmax<=1Gy"}}
    protocol = limits | {"A": {"criteria": ["Dmean>=60Gy", "Dmean>49.9995Gy"]}}
    branch, barely = settling.branch, np.array([0.49999])

    def with_a_loose_plan(*arguments):
        found = branch(*arguments)
        return found._replace(weights=barely) if found.stuck else found

    monkeypatch.setattr(settling, "branch", with_a_loose_plan)
    answers = fastdvh.audit({"A": [[100.0]], "B": [[1.0]]}, protocol).criteria
    assert [one.answer for one in answers] == ["can_be_violated", "guaranteed"]
