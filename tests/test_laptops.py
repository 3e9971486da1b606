"""Windows, macOS and small machines, as far as any system can imitate them."""

import _thread
import errno
import html
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
import psutil
import pytest
from packaging.requirements import Requirement

import fastdvh
import run
from fastdvh._cli.app import build_app
from fastdvh._core import files
from fastdvh._planning import planner
from fastdvh._planning.request import Outcome
from fastdvh._report.repeat import Call
from fastdvh._solvers.highs import HighsSolver

ROOT = Path(__file__).parent.parent
FOLDER = "Łódź 1"
ORGAN = "case.arrow --structure Płuco --reference dvh.csv"
QUICK = "--tau 20 --gap 0.5 --workers 1"
# For each command, the lines to run and a file that they must leave.
RUNS = {
    "info": (["info case.arrow", "info dvh.csv"], None),
    "convert": (["convert case.arrow case.arrow --structure Płuco"], "case.arrow"),
    "bound": (["bound --reference dvh.csv --check V20Gy≤35% --out żółć"], "żółć/bound.json"),
    "select": (["select --reference dvh.csv --budget 2 --out żółć"], "żółć/select.json"),
    "sweep": ([f"sweep {ORGAN} {QUICK} --out żółć"], "żółć/sweep.json"),
    "verify": ([f"sweep {ORGAN} {QUICK} --out żółć", "verify żółć"], None),
    "plan": (
        [f"plan {ORGAN} --target-structure Guz --target-dose 10:40 --out żółć"],
        "żółć/plan.json",
    ),
    "audit": (["audit case.arrow --protocol rules.toml --out żółć"], "żółć/audit.json"),
    "tighten": (["tighten case.arrow --protocol rules.toml --out żółć"], "żółć/protocol.toml"),
    "evaluate": (
        ["evaluate case.arrow --protocol rules.toml --weights plan.txt --out żółć"],
        "żółć/dvh.csv",
    ),
    "export": ([f"export {ORGAN} żółć/model.lp"], "żółć/model.lp"),
    "profile": ([f"profile {ORGAN} --formulation threshold --time-limit 0"], None),
    "scale": (["scale --voxels 100 --formulation threshold --time-limit 0"], None),
    "batch": (["batch study.toml --out żółć"], "żółć/batch.json"),
    "demo": (["demo --time-limit 1 --workers 1 --out żółć"], "żółć/sweep.json"),
    "paper": (["paper --time-limit 0.1"], None),
}
RULES = """
Guz.limits = ["Dmin>=10Gy", "Dmax<=40Gy"]
"Płuco".criteria = ["V15Gy≤50%"]
"""
STUDY = """
[patients."Łukasz"]
matrix = "case.arrow"
structure = "Płuco"
reference = "dvh.csv"
tau = [20]
gap = 0.5
"""


@pytest.fixture
def folder(tmp_path):
    """A tiny case, under names that Windows-1252 cannot spell."""
    folder = tmp_path / FOLDER
    organ = np.array([[1.0, 0], [0.5, 0.5], [0, 1], [0.25, 0]])
    fastdvh.convert({"Płuco": organ, "Guz": [[1.0, 1]]}, folder / "case.arrow")
    (folder / "dvh.csv").write_text("Dose (Gy),Płuco\n0,100\n20,40\n50,0\n", encoding="utf-8")
    (folder / "rules.toml").write_text(RULES, encoding="utf-8")
    (folder / "plan.txt").write_text("5\n10\n", encoding="utf-8")
    (folder / "study.toml").write_text(STUDY, encoding="utf-8")
    return folder


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(files, "WINDOWS", True)


def piped(arguments, folder, **keywords):
    """Run Python as Windows does in a pipe. The text must be Windows-1252."""
    settings = {"PYTHONIOENCODING": "cp1252", "PYTHONPATH": str(ROOT)}
    return subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | settings,
        capture_output=True,
        encoding="cp1252",
        **keywords,
    )


def test_every_command_is_in_the_table():
    assert {command.name for command in build_app().registered_commands} == set(RUNS)


IN_TURN = """
import os, shlex, sys
from fastdvh._cli.app import main
for folder, line in zip(sys.argv[1::2], sys.argv[2::2]):
    os.chdir(folder)
    print("$", flush=True)
    try:
        main(shlex.split(line))
    except SystemExit as ended:
        assert not ended.code, line
"""


@pytest.mark.parametrize("half", [0, 1])
def test_commands_run_in_a_windows_pipe(folder, half):
    """One interpreter runs many, since most of a small command's time goes on starting."""
    runs, arguments = list(RUNS.items())[half::2], []
    for command, (lines, _) in runs:
        own = shutil.copytree(folder, folder.with_name(f"{FOLDER} {command}"))
        arguments += [word for line in (f"{command} --help", *lines) for word in (own, line)]
    done = piped(["-c", IN_TURN, *arguments], folder)
    assert done.returncode == 0, done.stderr
    printed = done.stdout.split("$\n")[1:]
    assert len(printed) == len(arguments) // 2
    assert all(printed)
    for command, (_, saved) in runs:
        assert saved is None or (folder.with_name(f"{FOLDER} {command}") / saved).stat().st_size


def test_missing_characters_are_spelt_out(folder):
    done = piped(["-m", "fastdvh", "info", "dvh.csv", "--structure", "τ≤é"], folder)
    assert done.returncode == 2
    assert r"no structure 'tau<=é'. Known structures: 'P\u0142uco'" in done.stderr


def test_highs_is_given_a_path_that_fopen_can_find(folder, windows, monkeypatch):
    write, given, before = HighsSolver.write, [], Path.cwd()

    def watched(solver, path, *names):
        given.append(str(path))
        write(solver, path, *names)

    monkeypatch.setattr(HighsSolver, "write", watched)
    fastdvh.export(folder / "case.arrow", folder / "dvh.csv", folder / "ż.lp", structure="Płuco")
    assert [path.isascii() for path in given] == [True]
    assert "weight(0)" in (folder / "ż.lp").read_text("utf-8").partition("\nmax")[2]
    assert (Path.cwd(), list(folder.glob(".*"))) == (before, [])


@pytest.mark.parametrize(
    ("word", "written"),
    [
        (r"C:\dane\płuco.csv", r"C:\dane\płuco.csv"),
        ("V20Gy<=35%", '"V20Gy<=35%"'),
        ("10,20", '"10,20"'),
        ("it's", '"it\'s"'),
        ("Łódź 1\\", '"Łódź 1\\\\"'),
        ('a"b', '"a""b"'),
        ("", '""'),
    ],
)
def test_quotes_for_windows(windows, word, written):
    assert Call("bound", {}, shlex.join(["fastdvh", word])).text(Path()) == f"fastdvh {written}"


def test_a_report_repeats_its_command_in_windows_quotes(cli, folder, windows):
    cli("bound", "--reference", folder / "dvh.csv", "--check", "V20Gy<=35%", "--out", folder)
    assert '--check "V20Gy<=35%"' in html.unescape((folder / "bound.html").read_text("utf-8"))


@pytest.mark.skipif(sys.platform != "linux", reason="needs the list of a process's maps")
@pytest.mark.parametrize("on_windows", [False, True])
def test_a_store_is_not_left_mapped_on_windows(folder, monkeypatch, on_windows):
    monkeypatch.setattr(files, "WINDOWS", on_windows)
    target = fastdvh.read_matrix(folder / "case.arrow", structure="Płuco")
    mapped = {each.path for each in psutil.Process().memory_maps()}
    assert (str(folder / "case.arrow") in mapped) != on_windows
    assert target.csr.sum() == 3.25


def test_a_file_that_another_program_holds(folder, windows, monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.raises(fastdvh.InputError, match="open in another program"):
        fastdvh.convert([[1.0]], folder / "case.arrow")


def test_ctrl_c_stops_a_plan_though_it_wakes_no_wait(monkeypatch):
    stopped = []

    def solve(request, solver, deadline, gap):
        time.sleep(0.3)
        _thread.interrupt_main()  # As on Windows, it only sets a flag.
        stopped.append(deadline.stop.wait(10))
        return Outcome("time_limit")

    monkeypatch.setattr(planner, "solve_exactly", solve)
    with pytest.raises(KeyboardInterrupt):
        fastdvh.plan([[1.0]], target=[[1.0]], target_dose=(1, 2), limits="Dmax<=5Gy")
    assert stopped == [True]


def wrapped_memory_error():
    error = fastdvh.SolverError("it failed")
    error.__context__ = MemoryError()
    return error


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        OSError(errno.ENOMEM, "no room"),
        ImportError("libarrow.so: failed to map segment from shared object"),
        wrapped_memory_error(),
    ],
)
@pytest.mark.parametrize("command", ["info", "bound", "export"])
def test_running_out_of_memory_is_one_line(cli, folder, monkeypatch, command, error):
    def fail(*_, **__):
        raise error

    monkeypatch.chdir(folder)
    monkeypatch.setattr(fastdvh, command, fail)
    done = cli(*shlex.split(RUNS[command][0][0]))
    assert done.status == 2
    assert re.fullmatch(r"error: out of memory.*\n", done.err)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_a_huge_shape_is_refused_under_a_memory_limit(folder):
    import resource

    huge = ROOT / "tests/io/fixtures/huge_shape.mtx"
    done = piped(
        ["-m", "fastdvh", "sweep", huge, "--reference", "dvh.csv"],
        folder,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (4_000_000 * 1024,) * 2),
    )
    assert done.returncode == 2
    assert re.fullmatch(r"error: .*huge_shape.mtx: it is too large.*\n", done.stderr)


@pytest.mark.parametrize(("machine", "capped"), [("x86_64", True), ("arm64", False)])
def test_numba_is_capped_on_intel_macs(machine, capped):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    mac = {"sys_platform": "darwin", "platform_machine": machine}
    needs = [need for need in map(Requirement, project["dependencies"]) if need.name == "numba"]
    specifiers = [need.specifier for need in needs if not need.marker or need.marker.evaluate(mac)]
    assert all("0.62.1" in specifier for specifier in specifiers)
    assert any("0.63.0" not in specifier for specifier in specifiers) == capped


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """A folder for run.py to work in, and the commands that it would have run."""
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    calls = []
    monkeypatch.setattr(run, "ROOT", tmp_path)
    monkeypatch.setattr(run, "call", lambda command: calls.append([*map(str, command)]))
    monkeypatch.delenv("FASTDVH_VENV", raising=False)
    return tmp_path, calls


def test_too_old_a_python_is_told_before_anything_is_made(clone, monkeypatch):
    monkeypatch.setattr(run, "OLDEST", 98)
    with pytest.raises(SystemExit, match=r"needs Python 3\.98"):
        run.main(["demo"])
    assert clone[1] == []


def test_a_stale_environment_is_replaced_and_then_kept(clone, monkeypatch):
    root, calls = clone
    (root / ".venv").mkdir()
    (root / ".venv" / "pyvenv.cfg").write_text("version = 3.9.6")
    run.main(["demo"])
    assert calls[0] == [sys.executable, "-m", "venv", "--clear", str(root / ".venv")]
    assert [call[1:3] for call in calls[1:]] == [["-m", "pip"], ["demo", "--out"]]
    monkeypatch.setattr(run, "suits", lambda *_: True)
    run.main(["demo"])
    assert calls[3:] == calls[2:3]


def test_a_folder_that_is_no_environment_is_left_alone(clone):
    root, calls = clone
    (root / ".venv" / "notes").mkdir(parents=True)
    with pytest.raises(SystemExit, match="not a virtual environment"):
        run.main(["test"])
    assert calls == []
