"""Two real head-and-neck patients under their whole protocols, from the matRad file."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import product

import numpy as np
import pytest

import fastdvh

PAROTIDS = {"pt_66": "RightParotid", "pt_201": "LeftParotid"}
OVER, UNDER = "20,26,30,35,40,50,60,70", "58,62,65.1,66.5"
# For pt_66's PTV70: the best plans known beforehand, and the bounds with no geometry.
COLDEST, GEOMETRY_FREE = [0.994, 0.988, 0.983, 0.979], [0.969, 0.962, 0.955, 0.950]
# The number of criteria that are guaranteed, and that can be violated.
ANSWERS = {"pt_66": (6, 6), "pt_201": (5, 8)}
PEER_SECONDS = float(os.environ.get("FASTDVH_PEER_SECONDS", 900))


def verified(folder):
    result = fastdvh.verify(folder)
    return result.passed and not result.solver_only


def test_under_dose(run, figure, tmp_path):
    """test_cuts.py sweeps the parotids."""
    name, flags = "pt_66 PTV70 under", ("--structure", "PTV70", "--side", "under", "--tau", UNDER)
    flags += ("--time-limit", 120, "--workers", 2, "--out", tmp_path / "out")
    document, _, peak = run("sweep", "pt_66", *flags)
    attained, proven = np.array([(p["attained"], p["proven"]) for p in document["points"]]).T
    print(f"\nattained {attained.round(3)}\nproven {proven.round(3)}")
    figure(f"{name}: mean gap", (attained - proven).mean(), at_most=0.019)
    figure(f"{name}: least gain on a known plan", (COLDEST - attained).min(), at_least=0)
    figure(f"{name}: most below no geometry", (GEOMETRY_FREE - proven).max(), at_most=0.01)
    figure(f"{name}: peak memory (GB)", peak, at_most=2)
    assert verified(tmp_path / "out")


@pytest.mark.parametrize("patient", PAROTIDS)
def test_audit(run, figure, tmp_path, patient):
    document, *_ = run("audit", patient, "--time-limit", 120, "--out", tmp_path / "out")
    answers = [criterion["answer"] for criterion in document["criteria"]]
    counts = answers.count("guaranteed"), answers.count("can_be_violated")
    assert np.greater_equal(counts, ANSWERS[patient]).all()
    history = document["history"]
    last = next(now["seconds"] for now in history if now["closed"] == history[-1]["closed"])
    figure(f"{patient}: answers of {len(answers)}", sum(counts))
    figure(f"{patient}: seconds to the last answer", last, at_most=60)
    assert verified(tmp_path / "out")


@pytest.mark.parametrize("patient", PAROTIDS)
def test_plan(run, figure, patient):
    flags = "--structure", PAROTIDS[patient]
    document, seconds, peak = run("plan", patient, *flags, "--gap", 0.25)
    assert document["objective"] - document["bound"] <= 0.25
    figure(f"{patient}: plan to 0.25 Gy (s)", seconds, at_most=18)
    figure(f"{patient}: its peak memory (GB)", peak)
    figure(f"{patient}: its mean (Gy)", document["objective"])
    document, seconds, _ = run("plan", patient, *flags, "--meet-criteria")
    assert [c["met"] for organ in document["organs"] for c in organ["criteria"]] == [True] * 13
    figure(f"{patient}: plan that meets the criteria (s)", seconds, at_most=60)


@pytest.mark.parametrize("patient", PAROTIDS)
def test_tighten(run, figure, tmp_path, patient):
    document, seconds, _ = run("tighten", patient, "--out", tmp_path / "out")
    assert document["status"] == "found"
    figure(f"{patient}: tighten (s)", seconds, at_most=180)
    figure(f"{patient}: limits added", len(document["added"]))
    figure(f"{patient}: of them on a part", sum(bool(one["of"]) for one in document["added"]))
    audited, *_ = run("audit", patient, protocol=tmp_path / "out" / "protocol.toml")
    assert [criterion["answer"] for criterion in audited["criteria"]] == ["guaranteed"] * 13


def test_plan_against_peers(run, patients, figure):
    """Each peer has a core. One that is stopped counts as having ended then."""

    def seconds_of(peer, patient):
        inputs = patients / f"{patient}.mat", patients / f"{patient}.toml", PAROTIDS[patient]
        command = sys.executable, "-m", "benchmarks.peers.whole", peer, *inputs
        began = time.monotonic()
        with suppress(subprocess.TimeoutExpired):
            subprocess.run(command, check=True, timeout=PEER_SECONDS)
        return time.monotonic() - began

    ours = {}
    for patient, structure in PAROTIDS.items():
        ours[patient] = run("plan", patient, "--structure", structure, "--gap", 0.25)[1]
        figure(f"{patient}: fastdvh (s)", ours[patient])
    with ThreadPoolExecutor(2) as pool:
        jobs = product(("pdlp", "clarabel", "ipm"), PAROTIDS)
        for (peer, patient), job in [(job, pool.submit(seconds_of, *job)) for job in jobs]:
            seconds = job.result()
            ended = "stopped" if seconds >= PEER_SECONDS else "ended"
            figure(f"{patient}: {peer}, {ended} (s)", seconds)
            figure(f"{patient}: {peer} / fastdvh", seconds / ours[patient], at_least=10)
