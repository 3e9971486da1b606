import csv
import json
import math
import subprocess
import sys
import textwrap
from pathlib import Path

import pyarrow.parquet
import pytest

from fastdvh._api import comparison
from fastdvh._api.profile import profile
from fastdvh._core.bundled import PAPER_REFERENCE, PAPER_TOY
from fastdvh._formulations.loaded import LoadedModel, Solved
from fastdvh._formulations.options import ModelOptions
from fastdvh._profiling import isolated
from fastdvh._profiling.measure import ROOT_TOO_SLOW, Run, measure
from fastdvh._report.profiles.data import ProfileRow
from fastdvh._report.profiles.result import ProfileResult
from fastdvh.blocks import Formulation, Layout, add_dose
from tests.formulations.cases import problem_of
from tests.oracle import Case

HERE = Path(__file__).parent
EXAMPLE = HERE.parents[1] / "examples" / "own_formulation.py"
TOY = PAPER_TOY, "--reference", PAPER_REFERENCE


def test_formulations_side_by_side(cli, tmp_path):
    models = "--formulation", "threshold,geometry", "--formulation", EXAMPLE
    document = cli("profile", *TOY, *models, "--tau", 0.8, "--json", "--out", tmp_path).json
    exact, geometry, own = document["runs"]
    assert (exact["status"], exact["binaries"], exact["gap"]) == ("optimal", 13, 0)
    assert exact["incumbent"] == exact["bound"] == pytest.approx(0.13)
    assert 0.13 < exact["root_bound"] < 0.245
    assert all(exact[f"{phase}_seconds"] > 0 for phase in ("assemble", "load", "move", "solve"))
    assert 0 < exact["peak_memory_mb"] < 200
    assert (geometry["status"], geometry["reading"], geometry["binaries"]) == (
        ("infeasible", "relaxed", 2000)
    )
    assert (own["formulation"], own["reading"], own["status"]) == ("levels", "upper", "optimal")
    assert own["bound"] >= exact["bound"] == exact["best_bound"]
    assert (geometry["root_message"], exact["root_message"]) == (
        "the relaxation is infeasible",
        None,
    )
    assert json.loads((tmp_path / "profile.json").read_text()) == document
    assert (tmp_path / "profile.png").read_bytes().startswith(b"\x89PNG")
    with (tmp_path / "profile.csv").open() as table:
        assert [row["formulation"] for row in csv.DictReader(table)][-1] == "levels"


def test_an_own_formulation_runs_in_a_sweep(cli):
    flags = "--formulation", EXAMPLE, "--tau", "0.4,0.8", "--workers", 1, "--json"
    document = cli("sweep", *TOY, *flags).json
    assert (document["formulation"], document["reading"]) == ("levels", "upper")
    assert [point["status"] for point in document["points"]] == ["optimal"] * 2
    assert [point["proven"] for point in document["points"]] == pytest.approx([0.42, 0.2])


def test_a_model_too_large_for_the_licence_is_a_row_and_alone_an_error(cli):
    pytest.importorskip("gurobipy")
    run = cli("profile", *TOY, "--formulation", "frequency", "--solver", "gurobi")
    if run.status == 0:
        pytest.skip("this Gurobi licence has no size limit")
    assert run.status == 2
    assert "too large for this Gurobi licence" in run.err
    assert "refused" in run.out
    assert "2,145" in run.out


def test_only_binned_models_multiply_by_assignment():
    chosen = comparison.variants(
        None, ["big-m", "incremental"], "highs", ModelOptions(), "dominated"
    )
    assert [(options.formulation, options.assignment) for options in chosen] == [
        ("threshold", "big-m"),
        ("frequency", "big-m"),
        ("frequency", "incremental"),
        ("voxel", "big-m"),
        ("voxel", "incremental"),
    ]


def test_a_class_runs_and_its_memory_is_seen():
    class Hungry(Formulation):
        def build(self, model, problem, options):
            weights, dose = add_dose(model, problem)
            assert len(b"x" * 80_000_000 * options.bins)
            return Layout(weights, lambda model, tau: model.maximise(problem.shares @ dose / tau))

    (row,) = profile([[1.0]], ([0, 1], [1, 0]), formulations=[Hungry], bins=1, time_limit=0).rows
    assert (row.status, row.solve_seconds) == ("loaded", None)
    assert 75 < row.peak_memory_mb < 120


@pytest.mark.parametrize(
    ("trouble", "model", "status", "exit_status"),
    [
        ("time.sleep(600)", 2, "time_limit", 0),
        ("time.sleep(600)", 3, "time_limit", 0),
        ("os._exit(9)", 2, "failed", 1),
    ],
    ids=["the relaxation hangs", "the MIP hangs", "it dies"],
)
def test_a_run_that_hangs_or_dies_keeps_its_figures(
    cli, tmp_path, trouble, model, status, exit_status
):
    """A run's second model solves the relaxation, and its third the MIP."""
    (file := tmp_path / "trouble.py").write_text(
        textwrap.dedent(f"""
        import os, sys, time
        from fastdvh.blocks import *
        class Trouble(Formulation):
            def build(self, model, problem, options):
                weights, dose = add_dose(model, problem)
                is_measured = sys.argv[0].endswith("measure.py")
                sys.models, calls = getattr(sys, "models", 0) + is_measured, []
                def at_threshold(model, tau):
                    calls.append(tau)
                    if (sys.models, len(calls)) == {(model, {2: 4, 3: 2}[model])}:
                        {trouble}
                    model.maximise(dose.sum() / 1000)
                return Layout(weights, at_threshold)
        """)
    )
    run = cli("profile", *TOY, "--formulation", file, "--time-limit", 1, "--json")
    (row,) = json.loads(run.out)["runs"]
    assert (run.status, row["status"]) == (exit_status, status)
    assert row["load_seconds"] > 0
    assert row["message"]
    assert 0 < row["best_bound"] < 0.5
    if model == 3:
        assert row["bound"] == row["best_bound"] == pytest.approx(row["root_bound"], abs=0.01)
        assert row["root_message"] is None
    else:
        assert row["root_bound"] is row["bound"] is None
        assert ("time limit" if status == "time_limit" else "ended before") in row["root_message"]


@pytest.mark.parametrize("solver_bound", [None, 1.0, 0.13])
def test_a_mip_that_is_cut_short_keeps_the_best_bound_and_no_negative_gap(
    toy, paper_reference, monkeypatch, solver_bound
):
    def cut_short(*_, **__):
        return Solved("time_limit", solver_bound, [], {"solve": 1.0}, value=0.13 + 1e-12)

    monkeypatch.setattr(LoadedModel, "solve", cut_short)
    problem = problem_of(Case(toy.csr, (paper_reference.dose, paper_reference.volume)))
    *_, root, _, last = measure(Run(problem, ModelOptions(), 0.8, 60.0, 0.0))
    assert 0.14 < root["root_bound"] < 0.245
    wanted = 0.13 if solver_bound == 0.13 else math.floor(100 * root["root_bound"] + 0.05) / 100
    assert last["bound"] == pytest.approx(wanted)
    assert math.copysign(1, last["gap"]) == 1


def test_a_study_names_each_reading_and_why_a_root_bound_is_missing(cli, monkeypatch):
    def too_slow(run):
        return {"status": "time_limit", "root_seconds": 1.0, "root_message": ROOT_TOO_SLOW}

    monkeypatch.setattr(isolated, "measure_isolated", too_slow)
    monkeypatch.setenv("COLUMNS", "200")
    study = "scale", *TOY, "--voxels", 50, "--formulation", f"frequency,{EXAMPLE}"
    shown = cli(*study).out
    assert "frequency, big-m, highs (dominated), 50 voxels: no root bound, as the rel" in shown
    assert "levels, highs (upper)" in shown
    rows = cli(*study, "--reading", "upper", "--json").json["runs"]
    assert [row["reading"] for row in rows] == ["upper", "upper"]


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
@pytest.mark.parametrize(("formulation", "voxels"), [("threshold", 8), ("voxel", 3000)])
def test_nothing_is_imported_or_compiled_on_the_clock(formulation, voxels, solver):
    pytest.importorskip("gurobipy" if solver == "gurobi" else "highspy")
    script = f"""
        import contextlib, json, sys
        from numba.core import event
        from fastdvh._formulations import loaded
        from fastdvh._formulations.options import ModelOptions
        from fastdvh._profiling.measure import Run, measure
        from tests.formulations.cases import problem_of
        from tests.oracle import random_case

        @contextlib.contextmanager
        def watched(phase, totals):
            model = sys._getframe(2).f_locals["self"]
            before = set(sys.modules)
            with event.install_recorder("numba:compiler_lock") as compiler:
                yield
            new = sorted(set(sys.modules) - before) + ["a kernel"] * bool(compiler.buffer)
            uses.setdefault(model, []).extend(new)

        uses, loaded.timed = {{}}, watched
        problem = problem_of(random_case(1, {voxels}), merge=False)
        options = ModelOptions("{formulation}", solver="{solver}")
        for figures in measure(Run(problem, options, 0.6, {60 * (voxels < 10)}, 0.0)):
            if "solve_seconds" in figures:
                break
        print(json.dumps(list(uses.values())))
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    printed = subprocess.run(command, cwd=HERE.parents[1], check=True, stdout=subprocess.PIPE)
    warm_up, *_, reported = json.loads(printed.stdout)
    assert "a kernel" in warm_up
    assert reported == []


def test_ctrl_c_keeps_the_finished_rows(cli, monkeypatch, tmp_path):
    def interrupted(run):
        if run.options.formulation != "threshold":
            raise KeyboardInterrupt
        return {"status": "loaded"}

    monkeypatch.setattr(isolated, "measure_isolated", interrupted)
    run = cli("profile", *TOY, "--json", "--out", tmp_path)
    assert run.status == 130
    assert len(json.loads((tmp_path / "profile.json").read_text())["runs"]) == 1


def test_rows_are_written_as_format_version_1(tmp_path):
    row = ProfileRow("=own", None, "highs", "upper", 9, 0.5, 4, 3, 2, 7, "optimal", 0.25, nodes=1)
    ProfileResult((row,)).write_rows(tmp_path / "rows.csv")
    (written,), (released,) = (
        csv.DictReader(path.read_text().splitlines())
        for path in (tmp_path / "rows.csv", HERE / "rows_v1.csv")
    )
    assert written.items() >= released.items()
    assert list(written)[: len(released) - 1] == list(released)[:-1]
    ProfileResult((row,)).write_rows(tmp_path / "rows.parquet")
    table = pyarrow.parquet.read_table(tmp_path / "rows.parquet")
    assert table.to_pylist() == [vars(row) | {"format_version": 1}]
    assert table.schema.field("gap").type == pyarrow.float64()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--formulation", "fast"], "--formulation must be one of"),
        (["--formulation", "voxel", "--reading", "relaxed"], "takes --reading dominated or upper"),
        (["--reading", "equal"], "not equal"),
        (["--solver", "highs,cplex"], "--solver must be one of"),
        (["--time-limit", "-1"], "--time-limit"),
        (["--time-limit", "nan"], "--time-limit"),
        (["--gap", "2"], "--gap"),
        (["--tau", "3"], "out of range"),
        (["--rows", "rows.txt"], ".parquet or .csv"),
        (["--target-dose", "1:2"], "go together"),
    ],
)
def test_bad_input_is_named_before_any_run(cli, flags, message):
    run = cli("profile", *TOY, *flags)
    assert (run.status, run.out) == (2, "")
    assert message in run.err
