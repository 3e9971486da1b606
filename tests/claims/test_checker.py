"""The checker stands alone, reads what the grammar reads, and passes no false change."""

import ast
import copy
import json
import shutil
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import fastdvh
from fastdvh import _checker as checker
from fastdvh._core.grammar import parse_limits
from fastdvh._core.statement import without_voxels
from fastdvh._core.words import Units
from fastdvh._store.proof_file import write_certificates
from fastdvh._store.saved import seal
from tests.claims.oracle import Oracle

CASE = {
    "T": (np.array([[1, 0.25], [0.25, 1]]), [1, 1]),
    "O": (np.array([[0.5, 0], [0, 0.25], [0.125, 0.25]]), [1, 2, 1]),
}
MATRICES = {
    x: fastdvh.DoseMatrix(rows, volumes=cc, volume_unit="cc") for x, (rows, cc) in CASE.items()
}
PROTOCOL = {
    "max_weight": 70,
    "T": {"limits": ["MOC50%>=50Gy", "Dmax<=60Gy"], "criteria": ["D95%>=50Gy"]},
    "O": {
        "limits": ["gEUD(2)<=20Gy"],
        "criteria": ["V15Gy<=1cc", "Dmean<=12Gy", "tail(10Gy)<=6Gy"],
    },
}
IMPOSSIBLE = PROTOCOL | {"O": {"limits": ["Dmax<=40Gy", "Dmean<=5Gy"], "criteria": ["Dmax<=9Gy"]}}
STORED = Path(__file__).parent / "stored"
RUNS = {
    "audit": lambda out: fastdvh.audit(MATRICES, PROTOCOL, out=out),
    "sweep": lambda out: fastdvh.sweep(
        MATRICES, protocol=PROTOCOL, structure="O", tau=[14], checks="V26Gy<=0%", out=out
    ),
    "plan": lambda out: fastdvh.plan(MATRICES, protocol=PROTOCOL, structure="O", out=out),
    "conflict": lambda out: fastdvh.plan(MATRICES, protocol=IMPOSSIBLE, structure="O", out=out),
    "tighten": lambda out: fastdvh.tighten(
        MATRICES, PROTOCOL | {"O": {"criteria": ["Dmean<=14Gy"]}}, out=out
    ),
}


def result_in(folder):
    (path,) = folder.glob("*.json")
    return path


def test_it_imports_nothing_of_the_package_and_runs_as_a_copy(tmp_path):
    tree = ast.parse(Path(checker.__file__).read_text(encoding="utf-8"))
    names = [x.module for x in ast.walk(tree) if isinstance(x, ast.ImportFrom)]
    names += [one.name for x in ast.walk(tree) if isinstance(x, ast.Import) for one in x.names]
    outside = {name.partition(".")[0] for name in names} - sys.stdlib_module_names
    assert outside == {"numpy", "scipy", "pyarrow"}
    RUNS["audit"](tmp_path)
    command = [sys.executable, shutil.copy(checker.__file__, tmp_path), tmp_path / "audit.json"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, "Proven: T D95%>=50Gy: every plan meets it." in done.stdout) == (
        0,
        True,
    ), done


@pytest.mark.parametrize(
    "text",
    [
        *("V20Gy[%]<=35", "V_{20Gy} ≤ 35 %.", "v(2000 cGy) at most 3,5 cc", "V95%Rx>=99 percent"),
        *(
            "Mean dose ≤ 26 Gy",
            "MLD at most 20 Gy",
            "Davg<26GyE",
            "mean heart dose below 4 Gy(RBE)",
        ),
        *(
            "Dmax(0.1cc)<32Gy",
            "max point dose <= 5 400 cGy",
            "Dmax[Gy]<=50",
            "Minimum dose>=95% of the prescription",
        ),
        *(
            "D0.03cm3[Gy]<=45",
            "D2ml>45CGE",
            "Dmedian<30Gy",
            "median dose >= 30 gray",
            "D0%<=5Gy",
            "D100%>5Gy",
        ),
        *(
            "DC7cc<=15Gy",
            "DC7cc<15Gy",
            "DC(70%)>15Gy",
            "Dmin(1cc)>=15Gy",
            "CV15Gy>7cc",
            "60Gy<=D95%<=63Gy",
        ),
        *(
            "gEUD(a=8)<=40Gy",
            "EUD[a = −10] >= 48Gy",
            "gEUD(1)>=4Gy",
            "mean_tail(20Gy)<=3Gy",
            "hot tail(20Gy)<=3Gy",
        ),
        *(
            "cold-tail(60Gy)<=0.5Gy",
            "cold_tail(60Gy)<=0Gy",
            "CVaR(95%)<=42Gy",
            "CVaR(0)<=4e1Gy",
            "MOH_(2cc)=<42Gy",
        ),
        *(
            "MOC5% not less than 66.5 centigray",
            "V50%(cc) more than 2",
            "D95% greater than or equal to 60 Gy",
        ),
    ],
)
def test_it_reads_a_text_as_the_grammar_does(text):
    for limit in parse_limits(text, "", Units(70.0, 10.0)):
        typed, spelt = (
            without_voxels(limit),
            checker.read(limit.spelling("Gy", 15), 0, Fraction(1), (None, None)),
        )
        assert limit.stated == limit.text
        assert typed._replace(step=1) == spelt


@pytest.mark.parametrize("name", RUNS)
def test_version_3_still_verifies(name):
    assert fastdvh.verify(STORED / f"{name}_v3").faults == ()


def changes(value, path=()):
    """Every number, text and flag, each with a few other values."""
    if isinstance(value, dict | list):
        for key, own in value.items() if isinstance(value, dict) else enumerate(value):
            is_curve = key == "points" and path  # One row of a plan's table stands for all.
            yield from changes(own[:60:50][:1] if is_curve else own, (*path, key))
    elif isinstance(value, bool):
        yield path, not value
    elif isinstance(value, int | float):
        yield from (
            (path, new) for new in (0.7 * value, 1.4 * value + 0.1, value - 5e-10) if new != value
        )
    elif isinstance(value, str):
        swaps = (
            ("<", ">"),
            (">", "<"),
            ("1", "3"),
            ("5", "9"),
            ("2", "1"),
            ("O", "T"),
            ("can_be_violated", "guaranteed"),
        )
        swaps += (
            ("guaranteed", "can_be_violated"),
            ("optimal", "infeasible"),
            ("lagrangian", "geometry-free"),
        )
        yield from ((path, value.replace(*swap, 1)) for swap in swaps if swap[0] in value)


def assert_true(document):
    """Every claim, for the limits that the result now shows in any place."""
    stated = {x["name"]: x["limits"] for x in document["statement"]["structures"]}
    recorded = {
        x["name"]: [y["text"] for y in x["limits"]] for x in document["problem"]["structures"]
    }
    assert stated == recorded
    assert all(stated[x] == own for x, own in document.get("protocol", {}).items() if x in stated)
    most = {"max_weight": document["statement"]["max_weight"]}
    oracle = Oracle(
        CASE, most | {name: {"limits": texts} for name, texts in stated.items()}, [14, 15, 26]
    )
    if document.get("status") == "infeasible":
        named = [oracle.demand(*x.split()) for x in document["conflict"] if "max_weight" not in x]
        assert oracle.plan_for(named) is None
    if (weights := document.get("weights")) is not None:
        oracle.check_plan(np.array(weights))
    if document.get("bound") is not None:
        mean = oracle.demand("O", "Dmean<=1Gy")
        assert document["bound"] <= oracle.worst(mean, -1)[0]
        assert document["objective"] == pytest.approx(float(mean.exact(weights)), rel=1e-8)
    for point in document.get("points", ()):
        volume = oracle.demand(point.get("structure", "O"), f"V{point['tau']!r}Gy<=0%")
        sign = 1 if point.get("side", document.get("side")) == "over" else -1
        assert sign * (oracle.worst(volume, sign)[0] - point["proven"]) <= 1e-12
    for answer in document.get("criteria", document.get("checks", ())):
        criterion = oracle.demand(answer["structure"], answer["criterion"])
        worst, plan = oracle.worst(criterion, criterion.sign)
        assert criterion.holds(plan) == (answer["answer"] == "guaranteed")
        if answer.get("weights"):
            oracle.check_plan(np.array(answer["weights"]))
            assert not criterion.holds(answer["weights"])
        if answer.get("proven") is not None and not answer["criterion"].startswith("D9"):
            assert criterion.sign * (worst - answer["proven"]) <= 1e-10


@pytest.mark.parametrize("name", RUNS)
def test_any_one_change_fails_or_leaves_every_claim_true(name, tmp_path):
    RUNS[name](tmp_path)
    path, failed = result_in(tmp_path), 0
    original = json.loads(path.read_text())
    assert fastdvh.verify(tmp_path).faults == ()
    assert_true(original)
    no_claims = ("sha256", "versions", "seconds", "history")
    for keys, value in changes({k: v for k, v in original.items() if k not in no_claims}):
        document = place = copy.deepcopy(original)
        for key in keys[:-1]:
            place = place[key]
        place[keys[-1]] = value
        path.write_text(json.dumps(document | {"sha256": seal(document)}))
        try:
            passed = fastdvh.verify(tmp_path).passed
        except fastdvh.InputError:
            passed = False
        failed += not passed
        if passed and keys[0] not in ("options", "solver_bounds", "files"):
            assert_true(document)
    assert failed > 50


def test_no_change_to_a_certificate_proves_what_is_false(tmp_path):
    RUNS["plan"](tmp_path)
    path = result_in(tmp_path)
    document = json.loads(path.read_text())
    file = tmp_path / document["proofs"]["bound"][0]
    ((leaf,), _) = checker.read_certificates(file)[0]
    document |= {"bound": 1.001 * document["objective"]}
    path.write_text(json.dumps(document | {"sha256": seal(document)}))
    for name in ("terms", "prices", "multipliers"):
        for at in range(getattr(leaf, name).size):
            for value in (0, -1, 1e3, -1e300, np.inf, np.nan):
                changed = getattr(leaf, name).copy()
                changed[at] = value
                write_certificates(file, [checker.Certificate([leaf._replace(**{name: changed})])])
                assert "do not give the bound" in fastdvh.verify(tmp_path).summary(), (
                    name,
                    at,
                    value,
                )
