"""Small files with the habits of clinics, each of which was once misread or refused."""

import csv
import warnings
from pathlib import Path

import numpy as np
import pytest

import fastdvh
from fastdvh import DoseMatrix, FastDVHWarning
from tests.io.builders import write_xlsx
from tests.io.protocol.support import told

FILES = Path(__file__).with_name("files")
PHANTOM = Path(__file__).parents[3] / "data" / "tg119_matrad.mat"
CASE = {  # Its core has the phantom's 30 cc.
    "Core": DoseMatrix(np.eye(5)[:3], volumes=[10, 10, 10], volume_unit="cc"),
    "OuterTarget": DoseMatrix(np.eye(5)[3:]),
}
# What each means, and what the user is told.
READ = {
    "portpy_coldest.json": ({"Core": ("Dmax<=40Gy Dmean<=14Gy", "V20Gy<=20%")}, []),
    "portpy_cvar.json": ({"Core": ("Dmax<=45Gy MOH40%<=22Gy", "Dmean<=25Gy")}, []),
    "portpy_constraint_type.json": ({"Core": ("Dmax<=30Gy", "V33Gy<=12%")}, []),
    "tolerance_column.csv": ({"Core": ("Dmax<=44Gy", "D10%<=30Gy")}, ["'Tolerance', is not read"]),
    "volume_column.csv": ({"Core": ("Dmax<=44Gy", "V30Gy<=13.3333%")}, ["the case's is used"]),
    "second_sheet.xlsx": (
        {
            "OuterTarget": ("Dmin>=40Gy Dmax<=56Gy", "D95%>=38Gy"),
            "Core": ("Dmax<=48Gy", "V20Gy<=15%"),
        },
        [],
    ),
    "merged_goal.xlsx": (
        {"Core": ("Dmax<=40Gy", "D2%<=45Gy"), "OuterTarget": ("Dmax<=56Gy", "D2%<=45Gy")},
        [],
    ),
    "commented_structure.csv": ({"OuterTarget": ("Dmax<=55Gy", "D2%<=45Gy")}, ["row 3", "row 4"]),
    "use_column.csv": ({"Core": ("Dmax<=46Gy", "V30Gy<=10%")}, ["row 2: 'Use' turns it off"]),
    "struck_out.xlsx": ({"Core": ("Dmax<=46Gy", "V30Gy<=10%")}, ["'Limit', is struck out"]),
    "eqd2_title.csv": ({"Core": ("Dmax<=40Gy", "D5%<=42Gy")}, ["EQD2 or BED, and were not"]),
    "mayo_template.csv": (
        {"OuterTarget": ("", "D98%>=41Gy"), "Core": ("", "Dmax<=43Gy V27Gy<=55%")},
        [],
    ),
    "goals.xml": ({"Core": ("", "D5%<=37Gy")}, []),
    "numbered_goals.csv": ({"Core": ("Dmax<=40Gy", "D5%<=42Gy V20Gy<=30%")}, []),
    "rx_word.csv": ({"OuterTarget": ("Dmin>=41Gy Dmax<=56Gy", "D95%>=40Gy V40Gy>=96%")}, []),
    "index_row.csv": ({"OuterTarget": ("Dmin>=41Gy Dmax<=56Gy", "D95%>=40Gy")}, ["row 3: 'CI95%"]),
}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    fastdvh.convert(CASE, path := tmp_path_factory.mktemp("case") / "case.arrow")
    return path


@pytest.mark.parametrize("file", READ)
def test_it_is_read_as_its_author_meant(file):
    found, said = told(FILES / file, CASE)
    assert found == READ[file][0]
    assert len(said) == len(READ[file][1])
    assert all(part in text for part, text in zip(READ[file][1], said, strict=True))


@pytest.mark.parametrize(
    ("file", "causes"),
    [
        ("dose_per_fraction.csv", ["row 2: the prescription may be one", "needs --prescription"]),
        ("two_schedules.csv", ["row 7", "another schedule", "row 3"]),
        ("sheet_per_site.xlsx", ["--sheet: 'Spine', 'Pelvis'"]),
        ("absent_organ.csv", ["'Cochlea'", "--skip-missing"]),
    ],
)
def test_it_is_refused_with_the_way_out(cli, store, file, causes):
    run = cli("audit", store, "--protocol", FILES / file)
    assert run.status == 2
    assert [cause for cause in causes if cause not in run.err] == []


@pytest.mark.parametrize(
    ("file", "flags", "answers"),
    [
        ("sheet_per_site.xlsx", ["--sheet", "spine"], {"D5%<42Gy": "guaranteed"}),
        ("absent_organ.csv", ["--skip-missing"], {"D5%<=42Gy": "guaranteed"}),
        ("rx_word.csv", [], {"D95%>=100%": "guaranteed", "V100%>=96%": "guaranteed"}),
        # One voxel of 10 cc may have 40 Gy under a mean of 14 Gy.
        ("portpy_coldest.json", [], {"V20Gy<=6cc": "can_be_violated"}),
        ("dose_per_fraction.csv", ["--prescription", 50], {"D95%>=95%": "can_be_violated"}),
    ],
)
def test_its_audit_is_right_and_verifies(cli, store, tmp_path, file, flags, answers):
    given = "--protocol", FILES / file, *flags
    audit = cli("audit", store, *given, "--workers=1", "--out", tmp_path, "--json").json
    assert {x["criterion"]: x["answer"] for x in audit["criteria"]} == answers
    assert cli("verify", tmp_path, *given, "--json").json["passed"]


def test_a_mayo_template_keeps_its_variations_and_priorities():
    plan = fastdvh.evaluate(CASE, FILES / "mayo_template.csv", [44, 0, 0, 40, 41])
    assert [(x.priority, x.verdict) for x in plan.goals] == [
        (1, "acceptable"),
        (1, "acceptable"),
        (2, "met"),
    ]


def test_info_shows_each_row_and_what_is_left_out(cli):
    found = cli("info", FILES / "index_row.csv", "--json").json
    (target,) = found["structures"]
    assert (found["kind"], found["missing"]) == ("protocol", None)
    assert [(x["place"][-5:], x["role"], x["read_as"]) for x in target["rows"]] == [
        ("row 2", "limit", "Dmin>=41Gy"),
        ("row 3", "limit", "Dmax<=56Gy"),
        ("row 2", "criterion", "D95%>=40Gy"),
    ]
    assert ["CI95%" in x["text"] for x in found["left_out"]] == [True]
    shown = " ".join(cli("info", FILES / "mayo_template.csv").out.split())
    assert "row 3 Core criterion Max[cGy]<=4300 Dmax<=43Gy Dmax<=44.5Gy 1" in shown
    assert "Nothing was left out" in shown


def test_info_matches_names_and_lists_every_missing_one(cli, store, tmp_path):
    rows = ["Spine,CORE,V9Gy<=3cc", *(f"Organ {at},,Dmax<=9Gy" for at in range(70))]
    (path := tmp_path / "p.csv").write_text("\n".join(["Structure,Aliases,Goal", *rows]))
    found = cli("info", path, "--case", store, "--json").json
    assert found["missing"] == [f"Organ {at}" for at in range(70)]
    spine = found["structures"][0]
    assert (spine["in_case"], spine["rows"][0]["read_as"]) == ("Core", "V9Gy<=10%")
    assert "needs the structure's volume" in cli("info", path).out
    refusal = cli("audit", store, "--protocol", path).err
    assert [at for at in range(70) if f"'Organ {at}'" not in refusal] == []


def test_info_hides_the_patient(cli, store, tmp_path):
    text = "Case: Quillfeather\nStructure,Goal,Quillfeather's\nLens_Quillfeather,Dmax<=5Gy,ok"
    (path := tmp_path / "p.csv").write_text(text)
    for flags in ([], ["--case", store], ["--case", store, "--json"]):
        run = cli("info", path, *flags)
        assert "Lens_[patient]" in run.out
        assert "Quill" not in run.out + run.err


def test_a_study_chooses_a_sheet_and_skips_what_a_case_lacks(store, tmp_path):
    patients = {"a": ("sheet_per_site.xlsx", "sheet = 'Spine'")}
    patients["b"] = "absent_organ.csv", "skip_missing = true"
    tables = (
        f"[patients.{x}]\nprotocol = '{FILES / f}'\n{key}" for x, (f, key) in patients.items()
    )
    (tmp_path / "study.toml").write_text("\n".join([f"case = '{store}'", *tables]))
    with warnings.catch_warnings(action="ignore"):
        cases = fastdvh.batch(tmp_path / "study.toml", out=tmp_path / "out", workers=1).cases
    assert [len(case.criteria) for case in cases] == [1, 1]


@pytest.mark.parametrize(
    ("goal", "answer"),
    [
        ("D1cc<=5Gy", "guaranteed"),
        ("D1cc[cGy]<500", "guaranteed"),
        ("D1cc>=5Gy", "can_be_violated"),
        ("DC1cc<=50Gy", "can_be_violated"),
    ],
)
def test_a_dose_to_more_than_the_organ_is_zero(tmp_path, goal, answer):
    case = {"Lens": DoseMatrix(np.eye(2), volumes=[0.4, 0.4], volume_unit="cc")}
    protocol = {"Lens": {"limits": ["Dmin>=10Gy", "Dmax<=20Gy"], "criteria": [goal]}}
    with pytest.warns(FastDVHWarning, match=r"only 0.8 cc, so (D1cc is 0 Gy|1cc cannot)"):
        assert fastdvh.audit(case, protocol, workers=1, out=tmp_path).criteria[0].answer == answer
    assert fastdvh.verify(tmp_path).passed


def test_the_phantoms_objectives_are_not_limits(cli, tmp_path):
    run = cli("info", PHANTOM, "--starter", tmp_path / "p.toml")
    assert run.err.count("is an objective, not a limit") == 3
    assert "'SquaredOverdosing' on 'Core'" in (tmp_path / "p.toml").read_text()
    assert not any(one.rows for one in fastdvh.info(tmp_path / "p.toml").protocol.structures)


@pytest.mark.parametrize("saved", ["semicolons", "utf-16", "xlsx"])
def test_a_mayo_template_is_the_same_however_it_is_saved(tmp_path, saved):
    rows = list(csv.reader((FILES / "mayo_template.csv").read_text().splitlines()))
    rows = [["Spine goals"], [], *([" ", *row] for row in rows), [], ["Approved in May"]]
    if saved == "xlsx":
        numbers = [[int(cell) if cell.isdigit() else cell for cell in row] for row in rows]
        path = write_xlsx(tmp_path / "p.xlsx", Constraints=numbers)
    else:
        mark, encoding = (";", "utf-8-sig") if saved == "semicolons" else ("\t", saved)
        text = "\r\n".join(map(mark.join, rows)).replace(">=41", "≥ 41,0")
        (path := tmp_path / "p.txt").write_bytes(text.encode(encoding))
    assert told(path, CASE) == READ["mayo_template.csv"]
