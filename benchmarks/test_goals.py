"""From a trial's goals to a plan and its guarantee. NumPy rechecks every verdict and the SPG."""

import re

import numpy as np
import pytest

import fastdvh


@pytest.fixture
def fluence(tmp_path):
    def limit(most):
        (path := tmp_path / f"spg{most}.toml").write_text(f"max_spg = {most}\n")
        return "--protocol", path

    return limit


def meets(text, dose, cc):
    kind, at, unit, sign, budget = re.match(
        r"(Dmean|D|V)([\d.]*)(\w*%?)([<>])=([\d.]+)", text
    ).groups()
    value = dose.mean()
    if kind == "V":
        value = 100 * (dose >= float(at)).mean()
    elif kind == "D":
        count = float(at) / cc if unit == "cc" else float(at) * dose.size / 100
        value = np.sort(dose)[-int(np.ceil(count - 1e-9))]
    return value <= float(budget) if sign == "<" else value >= float(budget)


def spg(matrix, weights):
    x, y, width, _ = matrix._view.places.beamlets.T
    beams, total = np.array(matrix.beams), 0.0
    for own in (beams == beam for beam in set(matrix.beams)):
        across, down = (
            np.rint((at[own] - at[own].min()) / width[own]).astype(int) for at in (x, y)
        )
        fluence = np.zeros((down.max() + 1, across.max() + 1))
        fluence[down, across] = weights[own]
        total += np.diff(fluence, prepend=0).clip(0).sum(axis=1).max()
    return total


def recheck(document, case, most):
    weights = np.array(document["weights"])
    for goal in document["goals"]:
        matrix = fastdvh.read_matrix(case, structure=goal["structure"])
        dose, levels = matrix.csr @ weights, {"met": "criterion", "acceptable": "acceptable"}
        kept = (
            x
            for x, key in levels.items()
            if goal[key] and meets(goal[key], dose, matrix.volumes[0])
        )
        assert goal["verdict"] == next(kept, "missed"), goal
    assert spg(matrix, weights) == pytest.approx(document["spg"])
    assert document["spg"] <= most * (1 + 1e-6)


@pytest.mark.parametrize(("patient", "seconds"), [("pt_66", 90), ("pt_201", 90), ("pt_187", 600)])
def test_plan_by_priority(patient, seconds, run, patients, fluence, figure):
    found, took, _ = run("plan", patient, *fluence(500), protocol=patients / "goals.csv")
    recheck(found, patients / f"{patient}.mat", 500)
    figure(f"{patient}, plan by priority (s)", took, at_most=seconds)
    figure(f"{patient}, goals met", sum(goal["verdict"] == "met" for goal in found["goals"]))
    missed = [x for x in found["goals"] if x["verdict"] == "missed" and x["priority"] <= 2]
    figure(f"{patient}, goals of priority 1 and 2 missed", len(missed), at_most=0)
    for goal in (x for x in found["goals"] if x["best_possible"] is not None):
        name = f"{patient}, {goal['structure']} {goal['criterion']}"
        least = 26 if name == "pt_66, LeftParotid Dmean<=26Gy" else None
        figure(f"{name}, achieved", goal["achieved"])
        figure(f"{name}, best possible", goal["best_possible"], at_least=least)


def test_tighten_by_priority(run, patients, fluence, figure, tmp_path):
    flags = *fluence(500), "--out", tmp_path / "out"
    found, took, _ = run("tighten", "pt_66", *flags, protocol=patients / "goals.csv")
    audited, more, _ = run("audit", "pt_66", protocol=tmp_path / "out" / "protocol.toml")
    recheck(found, patients / "pt_66.mat", 500)
    levels = [goal["guaranteed"] for goal in found["goals"] if goal["guaranteed"]]
    assert [x["criterion"] for x in audited["criteria"] if x["answer"] == "guaranteed"] == levels
    figure("pt_66, tighten by priority and audit (s)", took + more, at_most=240)


def test_under_max_spg(run, fluence, figure):
    flags = "--structure", "RightParotid"
    found = run("plan", "pt_66", *flags, *fluence(400), "--gap", 0.25)[0]
    figure("pt_66, max_spg 400, least mean (Gy)", found["objective"], at_most=23.8)
    figure("pt_66, max_spg 400, its gap (Gy)", found["objective"] - found["bound"], at_most=0.25)
    flags += "--tau", "30,60", "--time-limit", 120
    limited, free = (run("sweep", "pt_66", *flags, *x)[0]["points"] for x in (fluence(400), ()))
    for point, other, least in zip(limited, free, (0.44, 0.24), strict=True):
        name = f"pt_66, max_spg 400, at {point['tau']:g} Gy"
        figure(f"{name}, attained", point["attained"], at_least=least)
        figure(f"{name}, proven", point["proven"], at_most=other["proven"])
