"""Audits, plans and tightened limits, against brute force."""

import copy
import json
import tomllib
from itertools import combinations

import numpy as np
import pytest

import fastdvh
from fastdvh._planning import planner
from fastdvh._store.saved import seal
from tests.api import oracle


@pytest.fixture(params=["solver", "splitting"])
def method(request, monkeypatch):
    """Small cases go to a solver. With the splitting, they go the way of a whole patient."""
    if request.param == "splitting":
        monkeypatch.setattr(planner, "LARGEST_QUICK_MODEL", 0)
    return request.param


def with_criteria(seed):
    """Criteria that the generating plan meets, with more or less room."""
    case, protocol, weights = oracle.random_patient(seed)
    random = np.random.default_rng(seed)
    treated, organ = (np.sort(case[name] @ weights) for name in ("PTV", "Organ"))

    def above(dose):
        return f"{dose * random.choice([1.03, 1.2, 2.0]) + 0.1:.2f}Gy"

    def below(dose):
        return f"{dose / random.uniform(1.03, 1.4):.2f}Gy"

    protocol["PTV"]["criteria"] = [f"D80%>={below(treated[1])}", f"Dmean>={below(treated.mean())}"]
    protocol["Organ"]["criteria"] = [
        f"V{above(organ[2])}<=50%",
        f"D30%<={above(organ[4])}",
        f"Dmean<={above(organ.mean())}",
    ]
    return case, protocol


def can_be_violated(programme, rows, text):
    kind, at, side, budget = oracle.read(text)
    if kind == "Dmean":
        return programme.maximum(side * rows.mean(0) @ programme.weights) > side * budget
    if kind == "V":
        return programme.worst_dvh(rows, at, side) > budget / 100
    return (programme.worst_dvh(rows, budget, side) >= at / 100) == (side > 0)


def test_every_answer_is_brute_forces(tmp_path):
    seen = set()
    for seed in range(12):
        case, protocol = with_criteria(seed)
        programme, out = oracle.Programme(case, protocol), tmp_path if seed == 3 else None
        for check in fastdvh.audit(case, protocol, out=out).criteria:
            rows = case[check.structure]
            broken = can_be_violated(programme, rows, check.criterion)
            assert check.answer == ("can_be_violated" if broken else "guaranteed"), (seed, check)
            if broken:
                oracle.check_plan(case, protocol, check.weights)
                assert oracle.excess(check.criterion, rows @ check.weights) > 0
            seen.add((check.answer, check.side, check.volume is None))
    assert len(seen) == 8
    assert fastdvh.verify(tmp_path).passed


EDGES = [
    ("MOC50%>=60Gy", "D50%>=60Gy", "guaranteed"),
    ("Dmin>=60Gy", "D95%>=60Gy", "guaranteed"),
    ("Dmin>=60Gy", "D95%>60Gy", "can_be_violated"),
    ("Dmin>=60Gy", "V60Gy>=100%", "guaranteed"),
    ("Dmin>=60Gy", "V60.1Gy>=100%", "can_be_violated"),
    ("Dmin>=60Gy", "Dmax<=70Gy", "guaranteed"),
    ("Dmin>=60Gy", "V70Gy<=10%", "can_be_violated"),
    ("Dmean<=20Gy", "D50%<=20Gy", "can_be_violated"),
    ("Dmean<=20Gy", "V40Gy<=50%", "guaranteed"),
    ("Dmean<=20Gy", "CV40Gy>=50%", "guaranteed"),
    ("Dmean<=20Gy", "Dmean<=20Gy", "guaranteed"),
    ("Dmean<20Gy", "Dmean<20Gy", "guaranteed"),
    ("Dmean<=20Gy", "Dmean<19Gy", "can_be_violated"),
    ("gEUD(2)<=20Gy", "Dmean<=20Gy", "guaranteed"),
    ("Dmean<=20Gy", "gEUD(8)<=25Gy", "can_be_violated"),
    ("Dmean<=20Gy", "MOH25%<=60Gy", "can_be_violated"),
    ("Dmean>=60Gy", "cold_tail(50Gy)<=3Gy", "can_be_violated"),
    ("MOH50%<=20Gy", "tail(60Gy)<=2Gy", "guaranteed"),
    ("Dmean<=20Gy", "D95%>=75Gy", "can_be_violated"),
]


@pytest.mark.parametrize(("limit", "criterion", "answer"), EDGES)
def test_a_criterion_on_the_edge_of_a_limit(limit, criterion, answer):
    limits = [limit, "Dmax<=70Gy"]
    audited = fastdvh.audit({"A": np.eye(4)}, {"A": {"limits": limits, "criteria": [criterion]}})
    swept = fastdvh.sweep(np.eye(4), limits=limits, checks=criterion, tau=[30], gap=0)
    free = fastdvh.bound(limits=limits, checks=criterion, tau=[30])
    assert [one.answer for one in (*audited.criteria, *swept.checks, *free.checks)] == [answer] * 3


def test_a_mean_has_no_bound_where_nothing_limits_a_beamlet():
    case = {"PTV": [[1.0, 0]], "Skin": np.eye(20, 2)}
    protocol = {"PTV": {"limits": ["Dmax<=60Gy"]}, "Skin": {"criteria": ["Dmean<=30Gy"]}}
    (check,) = fastdvh.audit(case, protocol).criteria
    assert (check.answer, check.proven) == ("can_be_violated", None)
    assert (case["Skin"] @ check.weights).mean() > 30
    protocol["Skin"]["criteria"] = ["Dmean>=30Gy"]
    assert fastdvh.tighten(case, protocol).status == "found"


@pytest.mark.parametrize(
    ("number", "change", "fault"),
    [
        (1, {"answer": "guaranteed"}, "no proof guarantees it"),
        (1, {"weights": [50, 50]}, "no plan is shown to break it"),
        (1, {"weights": [90, 50]}, "breaks a limit"),
        (0, {"proven": 0.1}, "the proofs do not give"),
        (2, {"proven": 17.0}, "the proofs do not give"),
    ],
)
def test_verify_catches_a_false_answer(tmp_path, number, change, fault):
    case = {"PTV": np.eye(2), "Cord": np.diag([0.5, 0.1])}
    protocol = {"PTV": {"limits": ["Dmin>=50Gy", "Dmax<=60Gy"]}}
    protocol["Cord"] = {"criteria": ["V10Gy<=50%", "Dmax<=28Gy", "Dmean<=19Gy"]}
    fastdvh.audit(case, protocol, out=tmp_path)
    assert fastdvh.verify(tmp_path).passed
    document = json.loads((tmp_path / "audit.json").read_text())
    document["criteria"][number].update(change)
    (tmp_path / "audit.json").write_text(json.dumps(document | {"sha256": seal(document)}))
    assert fault in fastdvh.verify(tmp_path).summary()


@pytest.mark.parametrize("seed", range(10))
def test_a_plan_is_within_its_gap_of_the_optimum(seed, method):
    case, protocol = with_criteria(seed)
    programme, organ = oracle.Programme(case, protocol), case["Organ"]
    least = -programme.maximum(-organ.mean(0) @ programme.weights)
    found = fastdvh.plan(case, protocol=protocol, structure="organ", gap=0.05)
    oracle.check_plan(case, protocol, found.weights)
    assert found.objective == pytest.approx((organ @ found.weights).mean())
    assert found.bound - 1e-4 <= least <= found.objective + 1e-4
    assert found.objective - found.bound <= 0.05
    met = fastdvh.plan(case, protocol=protocol, structure="PTV", meet_criteria=True)
    oracle.check_plan(case, protocol, met.weights)
    for _, rows, table in oracle.tables(case, protocol):
        assert all(
            oracle.excess(text, rows @ met.weights) <= 0 for text in table.get("criteria", [])
        )


def test_a_conflict_has_no_limit_to_spare(method):
    for seed in range(4):
        case, protocol, weights = oracle.random_patient(seed)
        protocol["Organ"]["limits"].append(
            f"MOH50%<={0.1 * (case['Organ'] @ weights).mean():.2f}Gy"
        )
        found = fastdvh.plan(case, protocol=protocol, structure="Organ")
        assert (found.status, found.weights) == ("infeasible", None)
        listed = [text.split() for text in found.conflict if "max_weight" not in text]
        for size in (len(listed), len(listed) - 1):
            for some in combinations(listed, size):
                fewer = {name: {"limits": [t for n, t in some if n == name]} for name in case}
                fewer["max_weight"] = protocol.get("max_weight", 1e4)
                programme = oracle.Programme(case, fewer)
                assert (programme.maximum(programme.level) is None) == (size == len(listed))


def test_tightened_limits_guarantee_every_criterion(tmp_path, method):
    kinds = set()
    for seed in range(8):
        case, protocol = with_criteria(seed)
        result = fastdvh.tighten(case, protocol)
        assert result.status == "found"
        result.save(tmp_path)
        tighter = tomllib.loads((tmp_path / "protocol.toml").read_text("utf-8"))
        for table in tighter.values():
            if isinstance(table, dict) and "voxels" in table:
                table["voxels"] = np.loadtxt(tmp_path / table["voxels"], dtype=int, ndmin=1)
        oracle.check_plan(case, tighter, result.weights)
        before = oracle.Programme(case, protocol)
        for added in result.added:
            kinds.add(added.of is None)
            rows = case[added.of or added.structure]
            assert can_be_violated(before, rows, added.criterion), "it was not needed"
        audited = fastdvh.audit(case, tmp_path / "protocol.toml").criteria
        assert [check.answer for check in audited] == ["guaranteed"] * 5
        eased = oracle.Programme(case, a_hair_tighter(tighter))
        assert not any(can_be_violated(eased, case[c.structure], c.criterion) for c in audited)
    assert kinds == {True, False}


def a_hair_tighter(protocol):
    """An added limit may sit exactly on its criterion, where the oracle's rounding would decide."""
    protocol = copy.deepcopy(protocol)
    for table in (table for table in protocol.values() if isinstance(table, dict)):
        for at, text in enumerate(table["limits"]):
            *_, side, budget = oracle.read(text)
            table["limits"][at] = f"{text.partition('=')[0]}={budget - side * 1e-4:.5f}Gy"
    return protocol


def test_a_limit_on_the_whole_structure_is_preferred(method):
    case = {"PTV": np.eye(2), "Cord": np.diag([0.5, 0.1]), "Gland": np.diag([0.9, 0.55])}
    protocol = {"PTV": {"limits": ["Dmin>=50Gy", "Dmax<=60Gy"]}}
    protocol |= {"Cord": {"criteria": ["D50%<=28Gy"]}, "Gland": {"criteria": ["V30Gy<=50%"]}}
    added = fastdvh.tighten(case, protocol).added
    assert [(one.of, one.voxels, one.limit) for one in added] == [
        (None, None, "MOH50%<=28Gy"),
        ("Gland", 1, "Dmax<=29.99Gy"),
    ]


def test_criteria_in_conflict_are_named(tmp_path, method):
    case = {"PTV": np.eye(2), "Cord": np.eye(2) / 2, "Skin": np.eye(2)}
    protocol = {"PTV": {"limits": ["Dmin>=30Gy", "Dmax<=70Gy"], "criteria": ["D95%>=60Gy"]}}
    protocol |= {"Cord": {"criteria": ["V25Gy<=50%"]}, "Skin": {"criteria": ["V65Gy<=50%"]}}
    result = fastdvh.tighten(case, protocol, out=tmp_path)
    assert (result.status, result.conflict) == ("conflict", ("PTV D95%>=60Gy", "Cord V25Gy<=50%"))
    assert result.conflict_is_proven == (method == "solver")
    assert not (tmp_path / "protocol.toml").exists()


@pytest.mark.parametrize(("low", "leaves"), [(10, True), (50, False)])
def test_advice_says_whether_it_leaves_a_plan(low, leaves):
    keywords = {"limits": "Dmean<=30Gy, Dmax<=50Gy", "checks": "V20Gy<=50%", "tau": [20]}
    treated = fastdvh.sweep(np.eye(2) / 2, target=np.eye(2), target_dose=(low, 60), **keywords)
    assert treated.checks[0].tightening.leaves_a_plan is leaves
    assert ("leave no plan" in treated._repr_html_()) != leaves
    assert "may leave no plan" in fastdvh.sweep(np.eye(2), **keywords)._repr_html_()
