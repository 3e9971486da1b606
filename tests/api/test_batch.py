import csv
import json
import shutil
from pathlib import Path

import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastdvh
from fastdvh._api import batch as batches
from fastdvh._api.batch import batch
from fastdvh._api.study import StudyCase, read_study
from fastdvh._report.batches.result import BatchInterrupted
from tests.sweep.support import TOY

STUDY = """
tau = [0.5, 0.75]
gap = 0
matrix = "{patient}.npz"

[patients.p1]
[patients.lost]
[patients."=../../P 2"]
matrix = "p1.npz"

[limit_sets.paper]
reference = "reference.csv"

[limit_sets.typed]
limits = ["Dmean<=0.25Gy", "Dmax<=1Gy"]
"""
SMALL = "matrix = 'p1.npz'\nreference = 'reference.csv'\ntau = [0.5]\npatients = ['a', 'b']\n"


@pytest.fixture
def study(tmp_path):
    shutil.copy(TOY[0], tmp_path / "p1.npz")
    shutil.copy(TOY[1], tmp_path / "reference.csv")
    (tmp_path / "study.toml").write_text(SMALL)
    return tmp_path / "study.toml"


@pytest.fixture
def sweeps(monkeypatch):
    """The folder of each sweep that a batch starts."""
    started, sweep = [], batches.sweep

    def counted(*arguments, **keywords):
        started.append(keywords["out"].parts[-3])
        return sweep(*arguments, **keywords)

    monkeypatch.setattr(batches, "sweep", counted)
    return started


def test_a_study_gives_one_table_and_goes_past_a_bad_case(cli, study):
    study.write_text(STUDY)
    run, out = cli("batch", study), study.parent / "study-out"
    assert run.status == 1
    assert "4 of 6 cases are done" in run.out
    assert "lost.npz" in run.out
    rows = pyarrow.parquet.read_table(out / "batch.parquet").to_pylist()
    alone = {
        "paper": fastdvh.sweep(*TOY, tau=[0.5, 0.75], gap=0),
        "typed": fastdvh.sweep(
            TOY[0], limits=["Dmean<=0.25Gy", "Dmax<=1Gy"], tau=[0.5, 0.75], gap=0
        ),
    }
    for label, result in alone.items():
        found = [row["proven"] for row in rows if row["limit_set"] == label]
        wanted = [point.proven for point in result.points]
        assert found == [*wanted, None, *wanted]
    assert [row["status"] for row in rows if row["error"]] == ["error"] * 2
    assert fastdvh.verify(out / rows[-1]["folder"]).passed
    with (out / "batch.csv").open() as file:
        lines = list(csv.DictReader(file))
    assert [float(line["proven"] or -1) for line in lines] == [r["proven"] or -1 for r in rows]
    assert lines[-1]["patient"] == "'=../../P 2"
    assert (out / "batch.png").read_bytes().startswith(b"\x89PNG")


def test_a_study_resumes_and_reruns_only_what_changed(study, sweeps, monkeypatch):
    sweep = batches.sweep

    def interrupted(*arguments, **keywords):
        if sweeps:
            raise KeyboardInterrupt
        return sweep(*arguments, **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(batches, "sweep", interrupted)
        with pytest.raises(BatchInterrupted) as caught:
            batch(study)
    assert [case.status for case in caught.value.result.cases] == ["done", "pending"]
    assert batch(study).cases[0] == caught.value.result.cases[0]
    assert sweeps == ["a", "b"]
    study.write_text(
        SMALL.replace("patients = ['a', 'b']", "[patients.a]\n[patients.b]\ntau=[0.6]")
    )
    first, second = batch(study).cases
    assert (first.status, sweeps[2:]) == ("done", ["b"])
    assert "another problem" in second.error


def test_another_studys_folder_is_refused(study):
    out = study.parent / "study-out"
    shutil.copytree(Path(__file__).parent / "study_v1", out)
    before = (out / "batch.json").read_text()
    study.write_text(SMALL.replace("'a', 'b'", "'c'"))
    with pytest.raises(fastdvh.InputError, match="another study"):
        batch(study)
    assert (out / "batch.json").read_text() == before


def test_a_finished_case_of_format_version_1_is_read(study, sweeps, monkeypatch):
    out = shutil.copytree(Path(__file__).parent / "study_v1", study.parent / "study-out")
    (out / "cases/a/organ/default/sweep.json").touch()
    monkeypatch.setattr(StudyCase, "fingerprint", lambda _: "sample")
    study.write_text(SMALL.replace("'a', 'b'", "'a'"))
    stored = json.loads((out / "batch.json").read_text())
    assert batch(study).to_dict() == stored
    assert not sweeps


def test_the_narrowest_table_gives_a_key(study):
    study.write_text(
        "seed = 1\ngap = 0.1\nbins = 1\nworkers = 1\nmatrix = '{patient}/{structure}.npz'\n"
        "[structures.Cord]\nbins = 3\nworkers = 3\n[structures.Lung]\n"
        "[patients.a]\ngap = 0.2\nbins = 2\n[patients.b]\nstructures = ['Cord']\n"
        "[limit_sets.x]\nworkers = 4\n",
        encoding="utf-8-sig",
    )
    cases = read_study(study)
    assert [(c.patient, c.structure) for c in cases] == [
        ("a", "Cord"),
        ("a", "Lung"),
        ("b", "Cord"),
    ]
    assert [cases[0].keys[key] for key in ("seed", "gap", "bins", "workers")] == [1, 0.2, 3, 4]
    assert Path(cases[1].keys["matrix"]) == study.parent / "a" / "Lung.npz"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "names no patient"),
        ("patients = [", "not valid TOML"),
        ("patients = 3", "list of labels"),
        ("format_version = 2", "format_version 1"),
        ("[patients.a]\ntime-limit = 3", "did you mean time_limit"),
        ("[patients.a]\nout = '..'", "unknown key 'out'"),
        ("[patients.a]\nmatrix = 3", "path in quotes"),
    ],
)
def test_a_bad_study_is_named_before_any_work(cli, study, text, cause):
    study.write_text(text)
    run = cli("batch", study)
    assert run.status == 2
    assert cause in run.err
    assert not (study.parent / "study-out").exists()


@given(st.sets(st.text(min_size=1) | st.sampled_from(["..", "/a", "A", "a", "nul", "a\n", "C:"])))
def test_each_label_gets_its_own_folder_inside(labels):
    folders = [StudyCase(label, "x", "y", {}).folder for label in labels]
    assert len({str(folder).lower() for folder in folders}) == len(labels)
    for folder in folders:
        assert len(folder.parts) == 4
        assert not set(folder.parts[1]) & set("./\\:\n")
        assert folder.parts[1] != "nul"
