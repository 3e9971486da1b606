import csv
import json
import subprocess
import sys
import textwrap
from pathlib import Path

import pyarrow.parquet
import pytest

from fastdvh._api import comparison
from fastdvh._api.profile import profile
from fastdvh._core.bundled import PAPER_REFERENCE, PAPER_TOY
from fastdvh._formulations.options import ModelOptions
from fastdvh._profiling import isolated
from fastdvh._report.profiles.data import ProfileRow
from fastdvh._report.profiles.result import ProfileResult
from fastdvh.blocks import Formulation, Layout, add_dose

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
    assert own["bound"] >= exact["bound"]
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
    ("trouble", "status", "exit_status"),
    [("time.sleep(600)", "time_limit", 0), ("os._exit(9)", "failed", 1)],
)
def test_a_run_that_hangs_or_dies_keeps_its_figures(
    cli, tmp_path, monkeypatch, trouble, status, exit_status
):
    (file := tmp_path / "trouble.py").write_text(
        textwrap.dedent(f"""
        import os, time
        from fastdvh.blocks import *
        class Trouble(Formulation):
            def build(self, model, problem, options):
                weights, dose = add_dose(model, problem)
                calls = []
                def at_threshold(model, tau):
                    calls.append(tau)
                    if len(calls) > 2:
                        {trouble}
                    model.maximise(dose[0])
                return Layout(weights, at_threshold)
        """)
    )
    monkeypatch.setattr(isolated, "_GRACE_SECONDS", 0.2)
    run = cli("profile", *TOY, "--formulation", file, "--time-limit", 0.1, "--json")
    (row,) = json.loads(run.out)["runs"]
    assert (run.status, row["status"], row["solve_seconds"]) == (exit_status, status, None)
    assert row["load_seconds"] > 0
    assert row["message"]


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
    def measure(run):
        if run.options.formulation != "threshold":
            raise KeyboardInterrupt
        return {"status": "loaded"}

    monkeypatch.setattr(isolated, "measure_isolated", measure)
    run = cli("profile", *TOY, "--json", "--out", tmp_path)
    assert run.status == 130
    assert len(json.loads((tmp_path / "profile.json").read_text())["runs"]) == 1


def test_rows_are_written_as_format_version_1(tmp_path):
    row = ProfileRow("=own", None, "highs", "upper", 9, 0.5, 4, 3, 2, 7, "optimal", 0.25, nodes=1)
    ProfileResult((row,)).write_rows(tmp_path / "rows.csv")
    assert (tmp_path / "rows.csv").read_text() == (HERE / "rows_v1.csv").read_text()
    ProfileResult((row,)).write_rows(tmp_path / "rows.parquet")
    table = pyarrow.parquet.read_table(tmp_path / "rows.parquet")
    assert table.to_pylist() == [vars(row) | {"format_version": 1}]
    assert table.schema.field("gap").type == pyarrow.float64()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--formulation", "fast"], "--formulation must be one of"),
        (["--formulation", "voxel", "--reading", "upper"], "voxel takes --reading dominated"),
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
