import re

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastdvh import FastDVHWarning, InputError, read_reference
from tests.io.builders import TABLE, write_xlsx
from tests.io.known import RECTUM, TEXT, curves, repairs_allowed, rounded, text_of

pytestmark = pytest.mark.filterwarnings("error::fastdvh.FastDVHWarning")

ANY_TEXT = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16_unmarked": lambda text: text.encode("utf-16-be"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old_mac": lambda text: text.replace("\n", "\r"),
    "blank_rows": lambda text: "\n" + text.replace("\n", " \n\n"),
    "no_last_newline": str.rstrip,
}


def by_rows(change):
    def apply(text):
        rows = [re.split("[,\t]", line) for line in text.splitlines()]
        header = rows[:1] if "ose" in text else []
        return "".join(",".join(row) + "\n" for row in change(header, rows[len(header) :]))

    return apply


ANY_TABLE = {
    "semicolons": lambda text: re.sub("[,\t]", ";", text),
    "tabs": lambda text: text.replace(",", "\t"),
    "declared": lambda text: "sep=;\n" + re.sub("[,\t]", ";", text),
    "decimal_commas": lambda text: re.sub(r"(\d)\.(\d)", r"\1,\2", re.sub("[,\t]", ";", text)),
    "title": lambda text: "Dose volume histogram, exported 2024\nFractions,30\n,,\n" + text,
    "footer": lambda text: text + "\nEnd of the export\n",
    "descending": by_rows(lambda header, rows: header + rows[::-1]),
    "reversed_columns": by_rows(lambda header, rows: [row[::-1] for row in header + rows]),
    "indented": by_rows(lambda header, rows: [["", *row] for row in header + rows]),
}
TABLES = [name for name in TEXT if name.endswith("sv")]


@pytest.mark.parametrize(
    ("name", "variant"),
    [(name, variant) for name in TEXT for variant in ANY_TEXT]
    + [(name, variant) for name in TABLES for variant in ANY_TABLE],
)
def test_a_saved_variant_gives_the_clean_result(saved, name, variant):
    with repairs_allowed():
        found = curves(saved((ANY_TEXT | ANY_TABLE)[variant](text_of(name))))
    assert sorted(found) == sorted(rounded(TEXT[name][1]))


@pytest.mark.parametrize("name", TEXT)
@pytest.mark.parametrize("case", [str.upper, str.lower])
def test_letter_case_changes_only_the_names(saved, name, case):
    expected = [(label and case(label), *rest) for label, *rest in rounded(TEXT[name][1])]
    assert curves(saved(case(text_of(name)))) == expected


@pytest.mark.parametrize(
    ("text", "keywords"),
    [
        ("dose,volume\n0,1\n20,.5\n40,0", {}),
        ("# dose,volume\n0,100\n# a comment\n2e1,50\n40,0", {}),
        ("Dose (Gy)  Volume (%)\n 0  100\n20   50\n40    0", {}),
        (",dose_cgy,volume_cc,notes\n0,0,8,ok\n1,2000,4,\n2,4000,0,", {}),
        ("Dose C Gy,RelVolume\n0,1\n2000,0.5\n4000,0", {}),
        ("Dose,Volume\ncGy,%\n0,100\n2000,50\n4000,0", {}),
        ("Dosis [cGy];Volumen [%]\n0;100,0\n2.000;50,0\n4.000;0,0", {}),
        ('dose (cGy),volume\n0,100.0\n"2,000",50.0\n"4,000",0.0', {}),
        ("dose (cGy);volume\n0;100\n2\xa0000;50\n4\xa0000;0", {}),
        ("dose,volume\n0 cGy,100%\n2000 cGy,50%\n4000 cGy,0%", {}),
        ("Dose [%],Dose [Gy],Volume [cc],Volume [%]\n0,0,8,100\n50,20,4,50\n100,40,0,0", {}),
        ("dose,volume\n0,100\n20,50\n40,0\nTotal,150", {}),
        ("Differential DVH\ndose (Gy),volume (cc)\n10,3\n30,3", {}),
        ("x,y\n0,100\n20,50\n40,0", {}),
        ("dose,volume\n0,100\n2000,50\n4000,0", {"dose_unit": "cgy"}),
        ("dose (%),volume\n0,100\n50,50\n100,0", {"prescription": 40}),
        ("dose,volume\n0,30\n20,15\n40,0", {"volume_unit": "cc"}),
        ("dose,volume\n10,3\n30,3", {"dvh_type": "differential"}),
        ("7,100,0\n8,50,20\n9,0,40", {"columns": (3, 2)}),
        ("dose cGy;volume\n0;100\n2.000;50\n4.000;0", {"decimal": "comma"}),
    ],
)
def test_spellings_of_one_straight_line(saved, recwarn, text, keywords):
    dvh = read_reference(saved(text), **keywords)
    assert (dvh.mean_dose, dvh.max_dose, dvh.unit, dvh.name) == (20, 40, "Gy", None)
    assert len(recwarn) == ("Total" in text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("dose,volume\n", "no rows with a dose and a volume"),
        ("dose,volume\n0,100\n\n30,50\n20,20\n40,0", "line 5: the doses are out of order"),
        ("dose,volume\n0,100\n20,50\n30,60\n40,0", "line 4: the volume rises.*--dvh-type"),
        ("dose,volume\n0,100\n20,nan\n40,0", "line 3: the volume is NaN"),
        ("dose,volume\n0,100\n20,\n40,0", "line 3: the volume is missing"),
        ("dose,volume\n#DIV/0!,100\n20,50\n40,0", "line 2: the dose is not a number"),
        ("n/a,100\n20,50\n40,0", "line 1: the dose is not a number"),
        ("dose,A,B\n0,x,100\n20,50,9\n40,0,0", "'A': line 2: the volume is not a number"),
        ("dose,volume\n-1,100\n40,0", "line 2: the dose is negative"),
        ("dose,volume\n0,100\n40,-5", "line 3: the volume is negative"),
        ("dose,volume %\n0,150\n40,0", "line 2: the volume 150 is above 100"),
        ("dose,volume\n0,100\n20,5,50,5\n40,0", "line 3: it has 4 cells"),
        ("dose;volume\n0;100\n20,5;50.5\n40;0", "line 3.*--decimal"),
        ("dose cGy;volume\n0;100\n2.000;50\n4.000;0", "line 3.*2.000.*--decimal"),
        ("dose,volume\n0,100\n4000,0", "--dose-unit"),
        ("dose (mGy),volume\n0,100\n40,0", "--dose-unit"),
        ("dose (%),volume\n0,100\n100,0", "--prescription"),
        ("dose,volume\n0,30\n40,0", "--volume-unit"),
        ("dose,volume (%)\n0,1\n40,0", "--volume-unit"),
        ("7,100,0\n8,50,20", "--columns"),
        ("1,0\n0.5,0.2\n0,1", "--columns"),
    ],
)
def test_faults_and_doubts_name_the_file_and_cause(cli, saved, text, cause):
    run = cli("info", saved(text), "--json")
    assert (run.status, run.out) == (2, "")
    assert re.search(f"file.dat: .*{cause}", run.err)


@pytest.mark.parametrize(
    ("rows", "how", "dose", "volume"),
    [
        ("0,100\n20,50\n40,10", "stops above zero.*drop", [0, 20, 40, 40], [1, 0.5, 0.1, 0]),
        ("0,100\n20,50\n30,50.01\n40,0", "rounding.*line 4", [0, 20, 30, 40], [1, 0.5, 0.5, 0]),
        ("0,100.01\n40,0", "capped", [0, 40], [1, 0]),
        ("0,60\n40,0", "starts at 60%", [0, 0, 40], [1, 0.6, 0]),
    ],
)
def test_repairs_say_how(saved, rows, how, dose, volume):
    with pytest.warns(FastDVHWarning, match=how):
        dvh = read_reference(saved(f"dose_gy,volume_percent\n{rows}"))
    assert (dvh.dose.tolist(), dvh.volume.tolist()) == (dose, volume)


@pytest.mark.parametrize(("title", "unit"), [("dose", None), ("dose_gy", "Gy")])
def test_only_a_low_dose_with_no_unit_is_normalised(saved, title, unit):
    assert read_reference(saved(f"{title},volume\n0,1\n0.9,0"), structure="Any").unit == unit


@pytest.mark.parametrize(
    "header",
    [
        "Total lung,,PTV 70\nDose,Volume,Dose,Volume",
        "Total lung Dose (Gy),Total lung Volume (%),PTV 70 Dose (Gy),PTV 70 Volume (%)",
        "dose_Total lung,vol_Total lung,dose_PTV 70,vol_PTV 70",
    ],
)
def test_names_of_paired_columns(saved, header):
    found = curves(saved(f"{header}\n0,100,0,100\n10,0,70,0"))
    assert found == [("Total lung", 5, 10), ("PTV 70", 35, 70)]


def test_a_structure_may_have_dose_in_its_name(saved):
    found = curves(saved("Dose (Gy),Parotide D,PTV high dose\n0,100,100\n10,0,100\n20,0,0"))
    assert found == [("Parotide D", 5, 10), ("PTV high dose", 15, 20)]


def test_a_code_page_is_announced_and_can_be_given(saved):
    path = saved("Dose,Почка\n0,100\n40,0".encode("cp1251"))
    with pytest.warns(FastDVHWarning, match="`encoding`"):
        read_reference(path)
    assert read_reference(path, encoding="cp1251").name == "Почка"


def test_workbook_sheets_are_structures_or_plans(tmp_path):
    wide = [["Dose (Gy)", "Rectum"], [0, 100], [1.234, 0]]
    path = write_xlsx(tmp_path / "a.bin", Notes=[["Nothing here"]], Rectum=TABLE, Other=wide)
    assert curves(path) == [("Rectum", *RECTUM), ("Rectum", 0.617, 1.234)]
    assert read_reference(path, plan="Other").max_dose == 1.234


def test_workbook_cells_formatted_as_percent(tmp_path):
    path = write_xlsx(tmp_path / "a.xlsx", Sheet=[TABLE[0], [0, 1], [20, 0.5], [40, 0]])
    book = openpyxl.load_workbook(path)
    for cell in book.active["B"]:
        cell.number_format = "0.0%"
    book.save(path)
    assert read_reference(path).volume.tolist() == [1, 0.5, 0]


@given(
    steps=st.lists(st.integers(1, 999), min_size=2, max_size=12),
    delimiter=st.sampled_from(";\t|"),
    mark=st.sampled_from(".,"),
    swapped=st.booleans(),
    descending=st.booleans(),
)
def test_any_curve_survives_any_layout(
    tmp_path_factory, steps, delimiter, mark, swapped, descending
):
    dose = np.r_[0, np.cumsum(steps)] / 100
    volume = np.round(100 - 100 * np.r_[0, np.cumsum(steps[::-1])] / sum(steps), 2)
    rows = [[f"{x:.2f}".replace(".", mark) for x in pair] for pair in np.c_[dose, volume]]
    rows = [["Dose [Gy]", "Volume [%]"], *(rows[::-1] if descending else rows)]
    path = tmp_path_factory.getbasetemp() / "layout.csv"
    path.write_text("\n".join(delimiter.join(row[::-1] if swapped else row) for row in rows))
    assert read_reference(path).mean_dose == pytest.approx(np.trapezoid(volume / 100, dose))


@pytest.mark.parametrize("keyword", ["dose_unit", "volume_unit", "dvh_type", "columns", "encoding"])
def test_a_bad_setting_names_its_argument(saved, keyword):
    with pytest.raises(InputError, match=f"`{keyword}`"):
        read_reference(saved(text_of("plain.csv")), **{keyword: "wrong"})
