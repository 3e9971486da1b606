"""A failed save, Ctrl-C or a huge protocol loses nothing, and ends in a clear message."""

import _thread
import errno
import json
import sys

import numpy as np
import pytest

import fastdvh
from fastdvh._core import files
from fastdvh._planning import planner, trials
from fastdvh._planning.request import Outcome
from tests.sweep.support import start

CASE = {"PTV": np.eye(2), "Gland": np.diag([0.9, 0.55])}
PROTOCOL = {"PTV": {"limits": "Dmin>=50Gy, Dmax<=60Gy"}, "Gland": {"criteria": "V30Gy<=50%"}}
RUNS = {
    "plan": lambda out, case=CASE: fastdvh.plan(
        case, protocol=PROTOCOL, structure="Gland", out=out
    ),
    "tighten": lambda out, case=CASE: fastdvh.tighten(case, PROTOCOL, out=out),
}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("suffix", [".json", ".html", ".toml"])
def test_a_failed_save_leaves_the_old_result_whole(name, suffix, tmp_path, monkeypatch):
    RUNS[name](tmp_path)
    before, replace = contents(tmp_path), files._replace

    def full(scratch, path):
        if path.suffix == suffix or (suffix, name, path.suffix) == (".toml", "plan", ".csv"):
            raise OSError(errno.ENOSPC, "full")
        replace(scratch, path)

    monkeypatch.setattr(files, "_replace", full)
    with pytest.raises(fastdvh.InputError, match="No space") as failed:
        RUNS[name](tmp_path, CASE | {"Gland": np.diag([0.55, 0.9])})
    assert failed.value.result.weights is not None
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", RUNS)
def test_a_folder_that_is_in_use_or_is_a_file_is_refused_before_the_run(
    name, tmp_path, monkeypatch
):
    monkeypatch.setattr(planner, "solve_exactly", None)
    with files.locked(tmp_path), pytest.raises(fastdvh.InputError, match="another run"):
        RUNS[name](tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(fastdvh.InputError, match="cannot write"):
        RUNS[name](tmp_path / "file" / "out")


@pytest.mark.parametrize("name", RUNS)
def test_ctrl_c_saves_the_plan_so_far(name, tmp_path, monkeypatch):
    solve = planner.solve_exactly

    def then_stop(request, solver, deadline, gap):
        found = solve(request, solver, deadline, gap)
        _thread.interrupt_main()
        assert deadline.stop.wait(10)
        return found._replace(status="time_limit")

    monkeypatch.setattr(planner, "solve_exactly", then_stop)
    with pytest.raises(fastdvh.SweepInterrupted) as cut:
        RUNS[name](tmp_path)
    saved = json.loads((tmp_path / f"{name}.json").read_text())
    assert saved["weights"] == cut.value.result.weights.tolist()
    assert fastdvh.verify(tmp_path).faults == ()


def test_tighten_gives_its_first_plan_all_the_time_that_is_left(monkeypatch):
    left = []
    monkeypatch.setattr(
        trials, "any_plan", lambda *a: left.append(a[2].seconds) or Outcome("time_limit")
    )
    assert fastdvh.tighten(CASE, PROTOCOL, time_limit=1000).status == "time_limit"
    assert left[0] > 900


def test_a_changed_study_leaves_its_answers(tmp_path):
    fastdvh.convert(
        {name: fastdvh.DoseMatrix(rows) for name, rows in CASE.items()}, tmp_path / "p.arrow"
    )
    (tmp_path / "study.toml").write_text(
        "case = '{patient}.arrow'\nprotocol = 'p.toml'\npatients = ['p']"
    )
    (tmp_path / "p.toml").write_text('[PTV]\nlimits = "Dmax<=60Gy"\ncriteria = "V70Gy<=5%"')
    fastdvh.batch(tmp_path / "study.toml")
    before = (tmp_path / "study-out" / "answers.csv").read_text()
    (tmp_path / "p.toml").write_text('[PTV]\nlimits = "Dmax<=80Gy"\ncriteria = "V70Gy<=5%"')
    with pytest.warns(fastdvh.FastDVHWarning, match="left as they are"):
        assert fastdvh.batch(tmp_path / "study.toml").cases[0].status == "error"
    assert (tmp_path / "study-out" / "answers.csv").read_text() == before
    assert "guaranteed" in before


@pytest.mark.parametrize(
    ("name", "text", "limit"),
    [
        ("p.toml", "[PTV]\ncriteria = [\n" + '"V30Gy<=50%",\n' * 6000 + "]", "5,000 limits"),
        ("p.toml", '[PTV]\ncriteria = "' + "V30Gy<=50%, " * 6000 + '"', "5,000 limits"),
        ("p.csv", "Structure,Criterion\n" + "PTV,V30Gy<=50%\n" * 6000, "5,000 limits"),
        (
            "p.toml",
            "".join(f'[P{n}]\nof = "P{n + 1}"\nvoxels = [0]\n' for n in range(1500)),
            "500 structures",
        ),
    ],
    ids=["list", "text", "rows", "parts"],
)
def test_a_huge_protocol_is_refused(name, text, limit, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(fastdvh.InputError, match=f"at most {limit}"):
        fastdvh.audit(CASE, tmp_path / name)


def test_thousands_of_criteria_get_no_work_past_the_limit(monkeypatch):
    from fastdvh._planning import answers, settling

    calls = []
    monkeypatch.setattr(settling, "branch", lambda *_: calls.append("branch"))
    monkeypatch.setattr(answers, "tightening", lambda *_: calls.append("advice"))
    criteria = [f"V{1 + at / 100}Gy<=10%" for at in range(2000)]
    result = fastdvh.audit(CASE, PROTOCOL | {"Gland": {"criteria": criteria}}, time_limit=1e-3)
    assert (len(result.criteria), set(calls)) == (2000, {"advice"})
    assert len(calls) <= 50


@pytest.mark.skipif(sys.platform != "linux", reason="it needs ulimit -v")
@pytest.mark.parametrize(("command", "megabytes"), [("audit", 500), ("batch", 700)])
def test_too_little_address_space_is_one_line(command, megabytes, tmp_path):
    code = (
        "import resource, sys; from fastdvh._cli.app import main; "
        f"resource.setrlimit(resource.RLIMIT_AS, ({megabytes}_000_000,) * 2); main(sys.argv[1:])"
    )
    flags = ["--protocol", tmp_path / "p.toml"] * (command == "audit")
    process = start(command, tmp_path / "file", *flags, code=code)
    errors = process.communicate(timeout=60)[1]
    assert (process.returncode, errors.count("\n"), "ulimit -v" in errors) == (2, 1, True), errors
