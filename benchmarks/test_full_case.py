"""A patient at a clinic's resolution, from its Arrow store: 5 mm beamlets and the whole body."""

import numpy as np
import pytest

from benchmarks.test_patients import OVER, verified

FULL, PAROTID = "pt_187 5mm", ("--structure", "RightParotid")


def test_the_store(patients, figure):
    size = (patients / "pt_187_5mm.arrow").stat().st_size
    figure("full case: the store (GB)", size / 1e9, at_most=1.2)


@pytest.mark.parametrize("case", [FULL, "pt_187 3mm", "pt_187 2.5mm"])
def test_plan(run, figure, case):
    document, seconds, peak = run("plan", case, *PAROTID, "--gap", 0.25, "--time-limit", 900)
    assert document["objective"] - document["bound"] <= 0.25
    name = f"{case}, {len(document['weights']):,} beamlets"
    figure(f"{name}: plan to 0.25 Gy (s)", seconds, at_most=120 if case == FULL else None)
    figure(f"{name}: its mean (Gy)", document["objective"])
    figure(f"{name}: peak memory (GB)", peak, at_most=5 if case == FULL else None)


def test_sweep(run, figure, tmp_path):
    flags = *PAROTID, "--tau", OVER, "--time-limit", 300, "--out", tmp_path / "out"
    document, seconds, peak = run("sweep", FULL, *flags)
    attained, proven = np.array([(p["attained"], p["proven"]) for p in document["points"]]).T
    print(f"\nattained {attained.round(3)}\nproven {proven.round(3)}")
    # Until there is a plan, the mean gap is at least the mean of the bounds.
    first = next(now["seconds"] for now in document["history"] if now["mean_gap"] < proven.mean())
    figure("full case, sweep: mean gap", (proven - attained).mean(), at_most=0.2)
    figure("full case, sweep: seconds to the first plan", first, at_most=45)
    figure("full case, sweep: wall seconds", seconds, at_most=330)
    figure("full case, sweep: peak memory (GB)", peak, at_most=5)
    assert verified(tmp_path / "out")


def test_audit(run, figure, tmp_path):
    document, seconds, peak = run("audit", FULL, "--time-limit", 300, "--out", tmp_path / "out")
    decided = sum(criterion["answer"] != "undecided" for criterion in document["criteria"])
    history = document["history"]
    last = next(now["seconds"] for now in history if now["closed"] == history[-1]["closed"])
    figure("full case, audit: criteria decided, of 13", decided, at_least=10)
    figure("full case, audit: seconds to the last answer", last)
    figure("full case, audit: wall seconds", seconds, at_most=330)
    figure("full case, audit: peak memory (GB)", peak, at_most=5)
    assert verified(tmp_path / "out")


def test_a_conflict(run, figure, patients, tmp_path):
    """Most of the larynx is target, so its mean cannot be 45 Gy."""
    text = (patients / "pt_187.toml").read_text("utf-8")
    (tmp_path / "larynx.toml").write_text(text.replace("Dmean<=70Gy", "Dmean<=45Gy"), "utf-8")
    document, seconds, peak = run("plan", FULL, *PAROTID, protocol=tmp_path / "larynx.toml")
    assert "Larynx Dmean<=45Gy" in document["conflict"]
    figure("full case, conflict: limits named", len(document["conflict"]), at_most=5)
    figure("full case, conflict: seconds", seconds, at_most=90)
    figure("full case, conflict: peak memory (GB)", peak, at_most=5)
