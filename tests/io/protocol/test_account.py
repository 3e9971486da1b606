"""Each part of a spreadsheet is used, is a remark, or is named. Nothing doubtful is a limit."""

import csv
import zipfile

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from openpyxl.comments import Comment
from openpyxl.styles import Font

from fastdvh import InputError
from fastdvh._io.protocol.reading import as_written, chosen
from tests.io.builders import write_xlsx
from tests.io.protocol.support import meant, told

KEPT = {"PTV": ("Dmax<=60Gy", "")}


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "p.csv").write_text(text.replace(" / ", "\n"), "utf-8")
        return tmp_path / "p.csv"

    return write


@pytest.mark.parametrize(
    "text",
    [
        "Structure,Limit,Active / PTV,Dmean<=9Gy,0 / ,Dmax<=60Gy,1",
        "Structure,Limit,Include? / PTV,Dmean<=9Gy, / PTV,Dmax<=60Gy,x",
        "Structure,Limit,Enabled / PTV,Dmean<=9Gy,FALSE / PTV,Dmax<=60Gy,",
        "Structure,Limit,Skip / PTV,Dmean<=9Gy,x / PTV,Dmax<=60Gy,",
        "Structure,Limit,Status / PTV,Dmean<=9Gy,retired / PTV,Dmax<=60Gy,",
        "Structure,Limit,Notes / PTV,Dmean<=9Gy,not used any more / PTV,Dmax<=60Gy,fine",
        "Structure,Limit / PTV,Dmax<=60Gy / No longer used: / Spinal Cord,Dmean<=9Gy",
        "Structure,Limit / PTV,Dmax<=60Gy / # Spinal Cord / ,Dmean<=9Gy",
        "No,Structure,Limit / 1,PTV,Dmax<=60Gy / #2 old,Spinal Cord,Dmin>=1Gy / 3,,Dmean<=9Gy",
        "Structure,Limit / PTV,#Dmean<=9Gy / ,Dmax<=60Gy",
        "Structure,Limit / PTV,Dmean<=9Gy (optimal) / ,Dmax<=60Gy (mandatory)",
        "Structure,Limit / PTV,Dmean<=2Gy (per fraction) / ,Dmax<=60Gy",
        "Structure,Limit / PTV,Dmean<=9Gy if possible / ,Dmax<=60Gy",
        "Structure,Limit / PTV,Dmean<=9Gy* / ,Dmax<=60Gy",
        "Structure,Limit / PTV,Dmean<=9Gy EQD2 / ,Dmax<=60Gy",
        "Structure,Limit,Goal / PTV,Dmax<=60Gy,R50%<=4; D2cm<=50%; ALARA; D95%=50Gy",
        "Structure,Limit,Old limit / PTV,Dmax<=60Gy,Dmax<=9Gy",
        "Structure,Type,Metric,Op,Limit,Tolerance,Unit / PTV,limit,Dmax,<=,60,2,Gy",
        "Structure,Type,Metric,Op,Threshold,Tolerance,Unit / PTV,limit,Dmax,<=,60,2,Gy",
        "Structure,Metric,Op,Limit,Value,Unit / PTV,Dmax,<=,60,52,Gy",
        "Structure,Type,Constraint,Tolerance / PTV,limit,Dmax<=60Gy,2",
        "Structure,Limit / PTV,Dmax<=60Gy / * Dmax <= 50 Gy if it is treated again",
        "Biologically effective doses / Structure,Limit / PTV,Dmax<=60Gy",
        "Structure,Limit,Notes / PTV,Dmax<=60Gy,in EQD₂",
        "All limits are per fraction / Structure,Limit / PTV,Dmax<=60Gy",
    ],
)
def test_what_does_not_count_is_named(file, text):
    found, said = told(file(text))
    assert found == KEPT
    assert said
    assert all(", row " in one for one in said)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Structure,Limit,Gültig / PTV,Dmax<=9Gy,nein", "'Gültig', is not known, and may say"),
        ("Structure,Limit,Type / PTV,Dmax<=9Gy,soft", "'Type', is not known"),
        ("Structure,Limit,Use / PTV,Dmax<=9Gy,maybe", "write yes or no"),
        ("Structure,Limit,Fx / PTV,Dmax<=9Gy,3 / PTV,Dmean<=8Gy,5", "another fractions"),
        ("Structure,Goal,Notes / PTV,Dmax<=9Gy,3 fx / PTV,Dmean<=8Gy,5 fx", "another schedule"),
        ("Site,Structure,Goal / Lung,PTV,Dmax<=9Gy / Liver,PTV,Dmean<=8Gy", "another schedule"),
        ("Structure,Limit,Notes / PTV,Dmax<=9Gy,2019 / PTV,Dmax<=8Gy,2024", "instead of"),
        ("Structure,Limit / SBRT / PTV,Dmax<=9Gy / Usual / PTV,Dmean<=8Gy", "instead of"),
        ("Structure,Limit / PTV,Dmax<=9Gy / Structure,Limit / PTV,Dmax<=8Gy", "instead of"),
        ("Structure,Limit,Rx (Gy),Fractions / PTV,Dmax<=99%,2,25", "one fraction's dose"),
        ("Rx: 50 Gy in 25 fx of 3 Gy / Structure,Limit / PTV,Dmax<=9Gy", "not the sum"),
        ("ROI,DVH Objective,Evaluator,Variation / PTV,Min[cGy],>=4000,3.900", "thousands"),
    ],
)
def test_a_doubt_that_could_make_a_false_limit_is_refused(file, text, cause):
    with pytest.raises(InputError, match=cause):
        meant(file(text))


@pytest.mark.parametrize(
    ("rows", "dose", "fractions"),
    [
        ("Prescription,25 x 2 Gy", 50, 25),
        ("Prescription,180 cGy × 28 fractions", 50.4, 28),
        ("Prescription,2 Gy/fx,25 fx", 50, 25),
        ("Rx: 50 Gy/25 fx", 50, 25),
        ("Rx: 8 Gy in 5 fractions", 8, 5),
        ("Rx: 50 Gy in 25 fractions (2 Gy/fx)", 50, 25),
        ("Dose per fraction,2 Gy,Fractions,25", 50, 25),
        ("Prescription,2 Gy per fraction / Fractions,25", 50, 25),
        ("Rx: 8 Gy/5 fx", None, None),
        ("Prescription,200 cGy / Fractions,25", None, 25),
    ],
)
def test_a_prescription_is_the_whole_courses_or_is_left_out(file, rows, dose, fractions):
    written = as_written(file(f"{rows} / Structure,Limit / PTV,Dmax<=60Gy"))
    assert (written.prescription, written.fractions) == (dose, fractions)
    assert len(written.notes) == (dose is None)


@pytest.mark.parametrize(
    ("text", "goals"),
    [
        ("Structure IDs,IDAliases,DVHObjective,Evaluation Point / CTV|ptv,,Mean[Gy],<=9", 1),
        ("StructureName,Objective,Comparator,Goal,Variation / PTV,Mean[Gy],<=,9,10", 1),
        ("Structure,Constraint,Priority / PTV,Dmean<=9Gy,1", 1),
        ("Structure,Goal,Sign,Value,Unit / PTV,Dmean,<=,9,Gy", 1),
        ("Organ,Metric,Optimal (Gy),Mandatory (Gy) / PTV,Dmean,<=9,<=9", 2),
        ("Rx,10 Gy / ROI,Goal #1,2nd goal / PTV,Dmean<=0.9*Rx,Mean at most 0.9 x prescription", 2),
    ],
)
def test_other_titles_of_goals_are_read(file, text, goals):
    assert told(file(text)) == ({"PTV": ("", " ".join(["Dmean<=9Gy"] * goals))}, [])


def test_a_variation_that_is_stricter_is_left_out_and_its_goal_kept(file):
    written = as_written(file("ROI,DVH Objective,Evaluator,Variation / Liver,CV15Gy[cc],>=700,735"))
    assert [goal.acceptable for goal in written.entries[0].criteria] == [None]
    assert "'735' is stricter" in written.notes[0].text


def test_an_alias_takes_no_structure_that_has_its_own_rows(file):
    path = file("Structure,Aliases,Limit / Boost,PTV,Dmax<=9Gy / PTV,,Dmax<=60Gy")
    found, (said,) = told(chosen(path, skip_missing=True))
    assert (found, said[-7:]) == (KEPT, "'Boost'")


def test_a_structure_is_not_derived_without_one_that_is_skipped():
    protocol = {"PTV": {"limits": "Dmax<=60Gy"}}
    protocol["Rest"] = {"of": "PTV", "minus": "Boost", "limits": "Dmax<=9Gy"}
    found, (said,) = told(chosen(protocol, skip_missing=True))
    assert (found, said[-15:]) == (KEPT, "'Rest', 'Boost'")


_WORDS = st.text("abcdefghijklmnopqrstuvwxyz 0123456789.", min_size=1, max_size=12).map(str.strip)


@given(st.integers(0, 3), _WORDS, st.one_of(_WORDS, st.sampled_from(["2", "Dmax<=2Gy", "2 Gy"])))
def test_an_unknown_column_is_named_and_makes_no_limit(tmp_path_factory, at, title, cell):
    rows = [["Structure", "Metric", "Limit (Gy)"], ["PTV", "Dmax", "<=60"]]
    rows[0].insert(at, f"Zq {title}")
    rows[1].insert(at, f"{cell}0")
    with (path := tmp_path_factory.getbasetemp() / "unknown.csv").open("w", newline="") as text:
        csv.writer(text).writerows(rows)
    try:
        found, said = told(path)
    except InputError as error:
        found, said = KEPT, [str(error)]
    assert found == KEPT
    assert f"column {at + 1}, 'Zq" in said[0]


def _strike_a_run(sheet):
    sheet["B3"] = CellRichText(TextBlock(InlineFont(strike=True), "Dmean<=9Gy"))


def _strike_a_name(sheet):
    sheet["A3"].font = Font(strike=True)
    sheet.append([None, "Dmax<=9Gy"])


def _hide_a_column(sheet):
    sheet["B3"], sheet["C1"], sheet["C3"] = None, "Limit 2", "Dmean<=9Gy"
    sheet.column_dimensions["C"].hidden = True


def _comment(sheet):
    sheet.delete_rows(3)
    sheet["B2"].comment = Comment("or 62 Gy", "")


def _hide_a_sheet(sheet):
    sheet.parent.copy_worksheet(sheet).sheet_state = "hidden"
    sheet.delete_rows(3)


def _add_a_sheet_with_no_titles(sheet):
    sheet.parent.create_sheet("More").append(["Cord", "Dmax<=9Gy"])
    sheet.delete_rows(3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (_strike_a_run, "struck out"),
        (_strike_a_name, "row 4: the name above it"),
        (_hide_a_column, "hidden column"),
        (lambda sheet: setattr(sheet.row_dimensions[3], "hidden", True), "row 3: it is hidden"),
        (lambda sheet: sheet.cell(3, 2, '="Dmax<="&Z1'), "formula with no stored result"),
        (_comment, "row 2: it has a comment"),
        (_hide_a_sheet, "'Plan Copy' is hidden"),
        (_add_a_sheet_with_no_titles, "sheet 2: 'More' has no protocol's titles"),
    ],
)
def test_a_workbook_is_read_as_it_looks(tmp_path, change, cause):
    rows = [["Structure", "Limit"], ["PTV", "Dmax<=60Gy"], ["Spinal Cord", "Dmean<=9Gy"]]
    book = openpyxl.load_workbook(path := write_xlsx(tmp_path / "p.xlsx", Plan=rows))
    change(book["Plan"])
    book.save(path)
    found, said = told(path)
    assert found == KEPT
    assert cause in said[-1]


def test_only_the_struck_part_of_a_cell_goes(tmp_path):
    book = openpyxl.load_workbook(write_xlsx(tmp_path / "p.xlsx", Plan=[["Structure", "Limit"]]))
    old = TextBlock(InlineFont(strike=True), "24")
    book["Plan"].append(["PTV", CellRichText("Dmax<=", old, "60Gy")])
    book.save(tmp_path / "p.xlsx")
    assert meant(tmp_path / "p.xlsx") == KEPT


@pytest.mark.parametrize(
    ("extra", "cause"),
    [('<mergeCell ref="A1:XFD1048576"/>', "merged cells"), ('<!ENTITY a "b">', "never expanded")],
)
def test_a_workbook_that_would_swell_is_refused(tmp_path, extra, cause):
    path = write_xlsx(tmp_path / "p.xlsx", Plan=[["Structure", "Limit"], ["PTV", "Dmax<=60Gy"]])
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("xl/worksheets/sheet2.xml", extra)
    with pytest.raises(InputError, match=cause):
        meant(path)
