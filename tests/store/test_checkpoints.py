import errno
import json
import os
import shutil
import signal
import sys
import time

import numpy as np
import pytest

import fastdvh
from fastdvh import FastDVHWarning, InputError, SweepInterrupted
from fastdvh._api import running
from fastdvh._store import proof_file
from fastdvh._store.saved import seal
from tests.sweep.support import (
    TOY,
    assert_no_worse,
    brackets,
    contents,
    eventually,
    gone,
    saved,
    start,
    workers_of,
)

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
REFERENCE = TOY[1]

# Kills itself at a chosen step of a chosen write: with half a file, or just after the rename.
DIES_WRITING = """
import os, signal, sys
from fastdvh._cli.app import main
from fastdvh._core import files
suffix, skipped, renamed = sys.argv[1], int(sys.argv[2]), sys.argv[3] == "True"
replace = files._replace
def deadly(scratch, path):
    global skipped
    skipped -= path.suffix == suffix
    if skipped >= 0:
        return replace(scratch, path)
    replace(scratch, path) if renamed else os.truncate(scratch, scratch.stat().st_size // 2)
    os.kill(os.getpid(), signal.SIGKILL)
files._replace = deadly
main(sys.argv[4:])
"""


def command(organ, out):
    return "sweep", organ, "--reference", REFERENCE, "--out", out, "--time-limit", 90, "--gap", 0


def filed(folder):
    """The certificates in use. A threshold that loses its own may borrow a neighbour's."""
    return {(folder / name, at) for name, at in saved(folder)["proofs"].values()}


@pytest.fixture(scope="module")
def begun(organ, tmp_path_factory):
    """A folder with plans and several files of certificates, and how each file was written."""
    folder, writes = tmp_path_factory.mktemp("begun"), []
    write = proof_file.write_certificates

    def watch(_):
        if len(writes) >= 3:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(proof_file, "write_certificates", lambda *a: (writes.append(a[1]), write(*a)))
        with pytest.raises(SweepInterrupted):
            fastdvh.sweep(organ, REFERENCE, out=folder, workers=1, time_limit=90, progress=watch)
    return folder, writes


@pytest.fixture
def folder(begun, tmp_path):
    return shutil.copytree(begun[0], tmp_path / "out")


def resume_only(organ, folder, **keywords):
    return fastdvh.sweep(organ, REFERENCE, out=folder, time_limit=1e-3, **keywords)


@posix
def test_kills_at_seeded_moments_and_during_writes_lose_nothing(organ, tmp_path):
    random, out, before = np.random.default_rng(7), tmp_path / "out", None
    moments = [
        (".json", 0, False),  # before the first checkpoint
        (".arrow", 0, False),
        (".arrow", random.integers(2), True),  # a certificate that no checkpoint names yet
        random.uniform(0, 0.5),
        (".json", random.integers(1, 3), False),
    ]
    for moment in moments:
        if isinstance(moment, tuple):
            process, workers = start(*moment, *command(organ, out), code=DIES_WRITING), []
        else:
            process = start(*command(organ, out))
            eventually(lambda: brackets(saved(out)) != brackets(before))  # noqa: B023
            time.sleep(moment)
            workers = workers_of(process.pid)
            assert workers
            process.kill()
        _, errors = process.communicate(timeout=200)
        assert process.returncode == -signal.SIGKILL, errors
        eventually(lambda: gone(workers))  # noqa: B023
        assert ("Resuming" in errors) == (before is not None)
        if moment is moments[0]:
            assert not (out / "sweep.json").exists()
            continue
        assert fastdvh.verify(out).passed
        assert "time_limit" not in {point["status"] for point in saved(out)["points"]}
        assert_no_worse(before or saved(out), saved(out))
        before = saved(out)
    assert list(out.rglob(".partial-*"))
    resume_only(organ, out)
    assert_no_worse(before, saved(out))
    assert fastdvh.verify(out).passed
    assert not list(out.rglob(".partial-*"))
    assert set(out.glob("certificates/*")) == {
        out / name for name, _ in saved(out)["proofs"].values()
    }


def test_each_certificate_is_written_once(begun):
    written = [id(certificate) for batch in begun[1] for certificate in batch]
    assert len(written) == len(set(written)) >= 3


def test_a_resume_keeps_every_bound_and_draws_other_numbers(organ, folder, monkeypatch):
    before, seeds, job = saved(folder), [], running.Job
    monkeypatch.setattr(running, "Job", lambda *a: seeds.append(a[6]) or job(*a))
    for _ in range(2):
        assert brackets(resume_only(organ, folder).to_dict()) == brackets(before)
    assert len({0, *seeds}) == 3
    assert saved(folder)["proofs"] == before["proofs"]


def test_a_resume_with_more_time_narrows(organ, folder, stop_after):
    before = saved(folder)
    gap = np.mean([high - low for low, high in brackets(before)])
    watch = stop_after(lambda now: now.mean_gap < gap - 1e-6)
    with pytest.raises(SweepInterrupted):
        fastdvh.sweep(organ, REFERENCE, out=folder, time_limit=90, workers=1, progress=watch)
    assert_no_worse(before, saved(folder))
    assert brackets(saved(folder)) != brackets(before)


def test_a_resume_believes_no_edited_value(organ, folder):
    honest, edited = saved(folder), saved(folder)
    for point in edited["points"]:
        point.update(proven=0.0, attained=1.0, weights=[3 * w for w in point["weights"]])
    edited["solver_bounds"] = [0.0] * len(edited["points"])
    (folder / "sweep.json").write_text(json.dumps(edited))
    with pytest.warns(FastDVHWarning, match="changed after it was saved"):
        result = resume_only(organ, folder)
    assert [point.proven for point in result.points] == [high for _, high in brackets(honest)]
    assert fastdvh.verify(folder).passed


def test_a_resume_survives_a_damaged_certificate(organ, folder):
    before = filed(folder)
    (lost := min(before)[0]).write_bytes(b"lost")
    with pytest.raises(InputError, match="damaged"):
        fastdvh.verify(folder)
    with pytest.warns(FastDVHWarning, match="damaged"):
        resume_only(organ, folder)
    assert filed(folder) == {place for place in before if place[0] != lost} != set()
    assert fastdvh.verify(folder).passed


@pytest.mark.parametrize("model", [{}, {"formulation": "frequency", "bins": 4, "tau": [0.5]}])
def test_a_finished_sweep_needs_no_worker_again(tmp_path, monkeypatch, model):
    first = fastdvh.sweep(*TOY, gap=0, out=tmp_path, workers=1, **model)
    monkeypatch.setattr(running, "_open_pool", None)
    again = fastdvh.sweep(*TOY, gap=0.01, seed=3, time_limit=9, out=tmp_path, **model)
    assert brackets(again.to_dict()) == brackets(first.to_dict())
    assert {point.status for point in again.points} == {"optimal"}
    assert saved(tmp_path)["sha256"] == seal(saved(tmp_path))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"tau": [0.5]}, "thresholds"),
        ({"moments": [1, 3]}, "limits"),
        ({"reading": "upper"}, "reading"),
        ({"formulation": "frequency"}, "formulation"),
        ({"bins": 7}, "bins"),
        ({"matrix": np.eye(3)}, "matrix"),
    ],
)
def test_another_problem_is_refused(organ, folder, change, named):
    before, keywords = contents(folder), {"matrix": organ, "reference": REFERENCE} | change
    with pytest.raises(InputError, match=f"another problem.*{named}"):
        fastdvh.sweep(**keywords, out=folder)
    with pytest.raises(InputError, match=f"another problem.*{named}"):
        fastdvh.sweep(**keywords, time_limit=1e-3).save(folder)
    assert contents(folder) == before


@pytest.mark.parametrize("name", ["sweep.json", "sweep.csv"])
def test_a_strange_file_is_not_overwritten(cli, tmp_path, name):
    (tmp_path / name).write_text("[1]")
    run = cli("sweep", TOY[0], "--reference", REFERENCE, "--out", tmp_path)
    assert (run.status, (tmp_path / name).read_text()) == (2, "[1]")
    assert name in run.err


@posix
def test_two_runs_on_one_folder_and_then_ctrl_c(organ, tmp_path, cli):
    first = start(*command(organ, tmp_path), "--json", start_new_session=True)
    try:
        eventually(lambda: (tmp_path / "sweep.json").exists() and filed(tmp_path))
        workers, before = workers_of(first.pid), saved(tmp_path)
        second = cli(*command(organ, tmp_path))
        assert fastdvh.verify(tmp_path).passed
        os.killpg(first.pid, signal.SIGINT)  # as a terminal does
        printed, errors = first.communicate(timeout=60)
    finally:
        first.kill()
    assert second.status == 2
    assert "another run is using" in second.err
    assert (first.returncode, "Traceback" in errors) == (130, False)
    assert workers
    assert gone(workers)
    assert brackets(json.loads(printed)) == brackets(saved(tmp_path))
    assert "interrupted" in {point["status"] for point in saved(tmp_path)["points"]}
    assert_no_worse(before, saved(tmp_path))
    assert (tmp_path / "sweep.png").exists()


def test_ctrl_c_in_python_keeps_the_result(organ):
    def watch(_):
        if workers_of():
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(SweepInterrupted) as caught:
        fastdvh.sweep(organ, REFERENCE, time_limit=90, progress=watch)
    assert all(point.attained <= point.proven for point in caught.value.result.points)
    assert not workers_of()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.fixture
def disk(monkeypatch):
    """Set `room` to the number of writes that still fit."""
    state, fsync = {"room": 0}, os.fsync

    def flush(descriptor):
        state["room"] -= 1
        if state["room"] < 0:
            raise OSError(errno.ENOSPC, "full")
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", flush)
    return state


def test_a_full_disk_is_reported_before_any_work(cli, tmp_path, disk, monkeypatch):
    monkeypatch.setattr(running, "_open_pool", None)
    run = cli("sweep", TOY[0], "--reference", REFERENCE, "--out", tmp_path)
    assert run.status == 2
    assert os.strerror(errno.ENOSPC) in run.err


def test_a_disk_that_fills_up_costs_neither_checkpoint_nor_result(cli, tmp_path, disk, toy_optima):
    disk["room"] = 1
    run = cli("sweep", TOY[0], "--reference", REFERENCE, "--out", tmp_path, "--gap", 0, "--json")
    assert run.status == 2
    assert "last checkpoint is whole" in run.err.splitlines()[-1]
    assert [point["proven"] for point in json.loads(run.out)["points"]] == toy_optima
    assert fastdvh.verify(tmp_path).passed
    assert not list(tmp_path.glob(".partial*"))


@pytest.mark.parametrize("place", ["file", "file/below"])
def test_a_folder_that_cannot_be_made_is_reported_first(tmp_path, monkeypatch, place):
    (tmp_path / "file").touch()
    monkeypatch.setattr(running, "normalise", None)
    with pytest.raises(InputError, match="cannot write"):
        fastdvh.sweep(*TOY, out=tmp_path / place)
