import csv
import json

import pyarrow.parquet
import pytest

import fastdvh
from fastdvh._api import batch as batches
from tests.io.protocol.support import write_case

PROTOCOL = """
[PTV]
limits = ["Dmin>=50Gy", "Dmax<=60Gy"]
[Cord]
criteria = ["V10Gy<=50%", "Dmax<=28Gy"]
"""
STUDY = "case = '{patient}.mat'\nprotocol = 'p.toml'\nworkers = 1\npatients = ['near', 'far']\n"


@pytest.fixture
def study(tmp_path):
    """The cord's hottest voxel can reach 30 Gy in one patient, and 24 Gy in the other."""
    write_case(tmp_path / "near.mat", cord=0.5)
    write_case(tmp_path / "far.mat", cord=0.4, label="CORD")
    (tmp_path / "p.toml").write_text(PROTOCOL)
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def test_a_cohort_is_one_table_of_patients_by_criteria(cli, study):
    study.write_text(STUDY.replace("'far'", "'far', 'lost'"))
    run, out = cli("batch", study), study.parent / "study-out"
    assert run.status == 1
    lines = [line.split() for line in run.out.splitlines()]
    assert lines[1:4] == [["near", "G", "V"], ["far", "G", "G"], ["lost", ".", "."]]
    assert "Cord Dmax<=28Gy: guaranteed for 1 of 2" in run.out
    with (out / "answers.csv").open() as file:
        column = [(row["status"], row["Cord Dmax<=28Gy"]) for row in csv.DictReader(file)]
    assert column == [("done", "can_be_violated"), ("done", "guaranteed"), ("error", "")]
    rows = pyarrow.parquet.read_table(out / "batch.parquet").to_pylist()
    assert [row["patient"] for row in rows] == ["near", "near", "far", "far", "lost"]
    assert rows[1]["attained"] == 0.5
    assert fastdvh.verify(out / rows[1]["folder"]).passed
    document = json.loads((out / "batch.json").read_text())
    assert document["cases"][0]["criteria"][1]["answer"] == "can_be_violated"
    assert (out / "batch.png").read_bytes().startswith(b"\x89PNG")


def test_a_cohort_resumes_until_the_protocol_or_a_file_of_it_changes(study, monkeypatch):
    part = "[Tip]\nof = 'Cord'\nvoxels = 'tip.txt'\ncriteria = ['Dmax<=9Gy']"
    (study.parent / "p.toml").write_text(PROTOCOL + part)
    (study.parent / "tip.txt").write_text("1")
    first = fastdvh.batch(study)
    with monkeypatch.context() as patch:
        patch.setattr(batches, "audit", None)
        assert fastdvh.batch(study).cases == first.cases
    assert [case.status for case in first.cases] == ["done", "done"]
    for name, text in (("tip.txt", "0\n"), ("p.toml", PROTOCOL)):
        (study.parent / name).write_text(text)
        assert all("another problem" in case.error for case in fastdvh.batch(study).cases)


def test_limits_that_leave_no_plan_are_no_answer(study):
    (study.parent / "p.toml").write_text(PROTOCOL + 'limits = ["Dmax<=22Gy"]')
    near, far = fastdvh.batch(study).cases
    assert [check["answer"] for check in near.criteria] == ["no_plan"] * 2
    assert [check["answer"] for check in far.criteria] == ["guaranteed"] * 2


def test_a_protocol_with_a_structure_sweeps(study):
    study.write_text(STUDY + "structures = ['cord']\ntau = [5, 27]\ngap = 0")
    proven = [[point["proven"] for point in case.points] for case in fastdvh.batch(study).cases]
    assert proven == [[1, 0.5], [1, 0]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('reading = "UPPER"', "reading must be one of"),
        ('max_dose = "50.5"', "max_dose must be a number"),
        ("time_limit = 0", "time_limit must be a positive"),
        ("seed = 1.5", "seed must be a whole number"),
        ("gap = 5", "gap must be a volume fraction"),
        ('tau = "1:5"', "tau must be real numbers"),
        ("cvars = [90]", "cvars must be from 0 to 1"),
        ('limits = ["Dmax=5Gy"]', "limits: in 'Dmax=5Gy'"),
        ('full_matrix = "no"', "full_matrix must be true or false"),
        ('dose_unit = "rad"', "dose_unit must be one of"),
        ('encoding = "latin"\nsolver = "cplex"', "solver must be one of"),
        ('encoding = "ansi?"', "encoding 'ansi?'"),
        ('formulation = "exact"', "formulation"),
        ("target_dose = [60, 50]", "target_dose must be"),
        ("structure = 3", "structure must be text"),
        ('side = "both"', "side must be over or under"),
        ('matrix = "a.mat"', "case and matrix"),
        ("tau = [5]", "an audit takes no tau"),
        ('limits = ["Dmax<=5Gy"]', "leave out limits"),
        ('dose_unit = "Gy"', "leave out dose_unit"),
        ("[limit_sets.a]\n[limit_sets.b]\nstructure = 'Cord'", "two studies"),
        ("[limit_sets.a]\nprotocol = 'lost.toml'", "lost.toml"),
    ],
)
def test_a_bad_value_gets_one_answer_that_names_its_key(cli, study, text, cause):
    study.write_text(STUDY + text)
    run = cli("batch", study)
    assert (run.status, run.err.count("\n")) == (2, 1)
    assert cause in run.err
    assert " --" not in run.err
    assert not (study.parent / "study-out").exists()
