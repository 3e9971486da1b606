import re
import tomllib

import numpy as np
import pytest

import fastdvh
from fastdvh import DoseMatrix, InputError
from fastdvh._api.cases import read_patient
from fastdvh._io.protocol.writing import write_protocol
from tests.io.protocol.support import CASE, MEANT, meant, write_case

TOML = """\
prescription = "6000 cGy"
max_weight = 80

[ptv]  # any letter case
Limits = ["Dmin>=50.5Gy", "Dmax<=110%"]
criteria = "D95%>=95%"

["spinal  cord"]
limits = ["Dmean<=2600cGy"]
criteria = ["V10Gy<=3.5cc", "D0.1cc<45Gy"]
"""
RAMP = "Dose (Gy),Volume (cm3)\n0,20\n40,0\n"


@pytest.fixture
def file(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "p.toml").write_text(text, encoding)
        return tmp_path / "p.toml"

    return write


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_units_and_names_are_resolved(file, encoding):
    assert meant(file(TOML, encoding)) == MEANT == meant(tomllib.loads(TOML))
    assert read_patient(CASE, file(TOML)).protocol.max_weight == 80
    assert meant(file(TOML), prescription=70)["PTV"][1] == "D95%>=66.5Gy"


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ('[Crod]\nlimits = ["Dmax<=5Gy"]', 3, "Nearest: 'Cord'"),
        ('["Cord #2"]\n# limits = []\nlimits = ["Dmax=5Gy"]', 5, "which way"),
        ('[Cord]\nlimit = ["Dmax<=5Gy"]', 4, "did you mean limits"),
        ('[Cord]\nLIMITS = [\n"Dmax<=5Gy",\n"V5Gy<=5%",\n]', 6, "not convex"),
        ('[Cord]\ncriteria = ["Dmax<=50"]', 4, "needs the unit"),
        ('[Cord]\ncriteria = ["Dmax<=50%"]', 4, "needs --prescription"),
        ('[Cord]\nlimits = ["MOH3cc<=5Gy"]', 4, "structure's 2 cc"),
        ("[Cord]\ncriteria = [5]", 4, "list of texts"),
        ("max_weight = 5", 3, "above the first table"),
        ("[Cord]\nvolume = true", 4, "volume must be a positive number"),
        ("[Cord]\nmoments = [1]", 4, "moments needs a reference"),
        ('[Cord]\nreference = "lost.csv"', 4, "lost.csv"),
        ('[ptv]\nlimits = ["Dmax<=5Gy"]', 3, "named twice"),
        ('[PTV_59.4]\nlimits = ["Dmax<=5Gy"]', 3, "dot in quotes"),
        ('[Tip]\nof = "Cord"', 3, "both of and voxels"),
        ('[Tip]\nof = "Cord"\nvoxels = [2]\nlimits = ["Dmax<=5Gy"]', 3, "end at 1"),
        ('[Tip]\nof = "Cord"\nvoxels = [0, 0]', 5, "listed twice"),
        ('[Tip]\nof = "Cord"\nvoxels = [true, false]', 5, "whole numbers"),
        ('[Tip]\nof = "Cord"\nvoxels = [0.5]', 5, "whole numbers"),
        ('[Tip]\nof = "Cord"\nvoxels = "lost.txt"', 5, "cannot read"),
        ("[Cord", 3, "not valid TOML"),
    ],
)
def test_a_fault_exits_2_and_names_its_line(cli, tmp_path, file, text, line, cause):
    protocol = file(f'[PTV]\nlimits = ["Dmax<=60Gy"]\n{text}\n')
    run = cli("audit", write_case(tmp_path / "case.mat"), "--protocol", protocol)
    assert (run.status, run.err.count("\n")) == (2, 1)
    assert cause in run.err
    assert re.search(rf"p\.toml.*line {line}\b", run.err)


@pytest.mark.parametrize(
    "rows", ["2\n0\n", "0, 2", "[0 2]", "# rows\nvoxel\n0.0\r\n2e0\r\n", "npy"]
)
def test_a_part_has_its_own_rows_and_volume(tmp_path, file, rows):
    (tmp_path / "rows.txt").write_text(rows)
    np.save(tmp_path / "rows.npy", [2, 0])
    voxels = "rows.npy" if rows == "npy" else "rows.txt"
    protocol = file(f'[Tip]\nof = "spinal cord"\nvoxels = "{voxels}"\ncriteria = ["V5Gy<=3.5cc"]')
    tip = read_patient(CASE, protocol).protocol.structures[0]
    assert tip.matrix.csr.toarray().tolist() == [[0.5, 0], [0, 0]]
    assert (tip.parent, tip.criteria[0].budget) == ("Spinal Cord", 3.5 / 7)


@pytest.mark.parametrize("rows", [",row\n0,2\n1,3", '0\n"1,234"', "row\nNaN\n1", "0\n#REF!\n1"])
def test_a_list_of_rows_is_read_whole_or_not_at_all(tmp_path, file, rows):
    (tmp_path / "rows.csv").write_text(rows)
    with pytest.raises(InputError, match="one list of rows"):
        meant(file('[Tip]\nof = "PTV"\nvoxels = "rows.csv"'))


def test_volumes_with_no_unit_need_the_structures_volume():
    case = {"Cord": DoseMatrix(np.eye(2), volumes=[1, 3])}
    tip = {"of": "Cord", "voxels": [0], "criteria": ["V5Gy<=1cc", "Dmax<=50%"]}
    with pytest.raises(InputError, match="give the structure a volume in cc"):
        meant({"Tip": tip}, case)
    protocol = {"Cord": {"volume": 40, "prescription": 20}, "Tip": tip}
    assert meant(protocol, case)["Tip"][1] == "V5Gy<=10% Dmax<=10Gy"


def test_a_reference_gives_the_budgets(tmp_path, file):
    (tmp_path / "ramp.csv").write_text(RAMP)
    protocol = file(
        '[PTV]\nreference = "ramp.csv"\nmoments = [1, 2]\nshifts = [20]\nmean_tails = [30]\n'
        'cvars = [0.9]\nmax_dose = 50\ncriteria = ["V5Gy<=5cc"]'
    )
    organ = read_patient(CASE, protocol).protocol.structures[0]
    found = {limit.quantity.spelling("Gy"): limit.budget for limit in organ.limits}
    even = {"Dmean": 20, "gEUD(2)": 40 / 3**0.5, "tail(20Gy)": 20**2 / 80, "tail(30Gy)": 10**2 / 80}
    assert found == pytest.approx(even | {"CVaR(0.9)": 38, "Dmax": 50})
    assert organ.criteria[0].budget == 5 / 20


def test_a_written_protocol_reads_back(tmp_path):
    (tmp_path / "ramp.csv").write_text(RAMP)
    tip = {"of": "PTV", "voxels": [1], "limits": ["Dmax ≤ 90%"], "criteria": ["V5Gy<=1cc"]}
    protocol = tomllib.loads(TOML) | {'Tip "é".1': tip}
    protocol["ptv"] = {"reference": tmp_path / "ramp.csv", "criteria": ["D2cc<=50Gy"]}
    before = read_patient(CASE, protocol)
    write_protocol(tmp_path / "out" / "again.toml", before.written, "Two\nlines")
    after = read_patient(CASE, tmp_path / "out" / "again.toml").protocol
    assert after.max_weight == 80
    for one, other in zip(before.protocol.structures, after.structures, strict=True):
        assert (one.name, one.limits, one.criteria) == (other.name, other.limits, other.criteria)
        assert (one.matrix.csr != other.matrix.csr).nnz == 0


@pytest.mark.parametrize(
    ("text", "status"),
    [
        ('[Cord_Muller]\ncriteria = ["Dmax<=40Gy"]', 0),
        ('[cord_mueller]\ncriteria = ["Dmax<=40Gy"]', 0),
        ('[Muller_tip]\nof = "Cord_Muller"\nvoxels = [0]\ncriteria = ["Dmax<=40Gy"]', 0),
        ('[Cord_Muller]\ncriteria = ["D9cc<=40Gy"]', 0),
        ('[Cord_Muller]\ncriteria = ["MOH9cc<=40Gy"]', 2),
        ("[Cord_Muller]\nlimit = 3", 2),
        ("[Cord_Muller]\n[Cord_Muller]", 2),
        ('[Lens_Muller]\ncriteria = ["Dmax<=40Gy"]', 2),
        ('# Patient: Smith\n[Lens_Smith]\ncriteria = ["Dmax<=40Gy"]', 2),
    ],
)
def test_a_patients_name_does_not_get_out(cli, tmp_path, file, text, status):
    case = write_case(tmp_path / "case.mat", label="Cord_Muller", patient="Muller^Anna")
    protocol = file(f'[PTV]\nlimits = ["Dmax<=60Gy"]\n{text}\n')
    run = cli("audit", case, "--protocol", protocol, "--workers=1", "--out", tmp_path / "out")
    assert run.status == status
    saved = b"".join(path.read_bytes() for path in tmp_path.glob("out/*.*"))
    assert not re.search(b"(?i)mue?ller|smith", saved + (run.out + run.err).encode())


def test_a_starter_has_the_cases_structures_and_examples_that_run(cli, tmp_path):
    case = write_case(tmp_path / "case.mat", label="Cord 1.5_Muller", patient="Muller")
    starter = tmp_path / "new" / "starter.toml"
    assert cli("info", case, "--starter", starter).status == 0
    text = starter.read_text("utf-8")
    assert tomllib.loads(text) == {"format_version": 1, "PTV": {}, "Cord 1.5_[patient]": {}}
    starter.write_text(filled := re.sub(r"(?m)^# (?=\w+ = )", "", text), "utf-8")
    answers = [check.answer for check in fastdvh.audit(case, starter, workers=1).criteria]
    assert answers == ["guaranteed", "can_be_violated", "guaranteed"]
    again = cli("info", case, "--starter", starter)
    assert (again.status, starter.read_text("utf-8")) == (2, filled)
    assert "--starter overwrites nothing" in again.err


def test_a_starter_needs_a_case_and_a_toml_name(tmp_path):
    with pytest.raises(InputError, match="structures have names"):
        fastdvh.info(np.eye(2), starter=tmp_path / "a.toml")
    with pytest.raises(InputError, match="writes TOML"):
        fastdvh.info(CASE["PTV"], starter=tmp_path / "a.csv")
    assert not list(tmp_path.iterdir())
