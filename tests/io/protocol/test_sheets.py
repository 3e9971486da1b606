import csv
import io

import openpyxl
import pytest

from fastdvh import FastDVHWarning, InputError
from fastdvh._api.cases import read_patient
from tests.io.builders import write_xlsx
from tests.io.protocol.support import CASE, MEANT, meant

pytestmark = pytest.mark.filterwarnings("error::fastdvh.FastDVHWarning")

LAYOUTS = {
    "role and text": """\
structure,type,text
,max_weight,80
,prescription,60 Gy
PTV,limit,Dmin>=50.5Gy
ptv,Limit,Dmax<=110%
Spinal Cord,limit,Dmean<=26Gy
PTV,criterion,D95%>=95%
Spinal Cord,goal,"V10Gy<=35%, D0.1cc<45Gy"
""",
    "a column for each role": """\
Head and neck protocol
Prescription: 60 Gy in 30 fractions
Max weight,80

Notes,Criteria,ROI name,Type,Limits
coverage,D95%>=95%,PTV,Target,"Dmin>=50.5Gy
Dmax<=66Gy"
,,Spinal Cord,OAR,
,V10Gy<=3.5cc,,,Dmean<=26Gy
,D0.1cc<45Gy,,,-
Approved in May
""",
    "quantity and value": """\
Organ,Metric,Operator,Value,Unit,Role
PTV,prescription,,6000,cGy,
,Min dose,≥,50.5,Gy,limit
,Max,<=,110,%,limit
,D95%,at least,95,%,criterion
Spinal Cord,Mean,max,2600,cGy,limit
,V10Gy,<=,3.5,cc,criterion
,D0.1cc,<,45 Gy,Gy,criterion
max_weight,,,80
""",
    "quantity and roles": """\
Structure,Rx (Gy),Type,Limit (Gy),Per protocol
PTV,60,Dmin,>=50.5,
PTV,60,Max[%],<=110,
PTV,60,D95%[%],n/a,>=95
Spinal Cord,,Dmean,<=26,
Spinal Cord,,V10Gy[%],,<=35
Spinal Cord,,D0.1cc[Gy],,<45
max_weight,,,80
""",
}


def rows_of(layout):
    return list(csv.reader(io.StringIO(LAYOUTS[layout])))


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "p.csv").write_text(text, "utf-8")
        return tmp_path / "p.csv"

    return write


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("delimiter", "decimal", "encoding"),
    [(",", ".", "utf-8"), (";", ",", "utf-8-sig"), ("\t", ",", "utf-16"), (",", ",", "utf-8")],
)
def test_each_layout_is_the_same_protocol(tmp_path, layout, delimiter, decimal, encoding):
    with (tmp_path / "p.txt").open("w", encoding=encoding, newline="") as text:
        rows = ([cell.replace(".", decimal) for cell in row] for row in rows_of(layout))
        csv.writer(text, delimiter=delimiter).writerows(rows)
    assert meant(tmp_path / "p.txt") == MEANT
    assert read_patient(CASE, tmp_path / "p.txt").protocol.max_weight == 80


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_workbook_is_read_with_its_numbers(tmp_path, layout):
    rows = [
        [None, *(float(cell) if cell.replace(".", "").isdigit() else cell for cell in row)]
        for row in rows_of(layout)
    ]
    assert meant(write_xlsx(tmp_path / "p.xlsx", About=[["Version", 3]], Plan=rows)) == MEANT


def test_a_cell_formatted_as_a_percent_is_one(tmp_path):
    rows = [["Structure", "Metric", "Sign", "Goal"], ["PTV", "V20Gy", "<=", 0.355]]
    book = openpyxl.load_workbook(path := write_xlsx(tmp_path / "p.xlsx", Sheet=rows))
    book["Sheet"]["D2"].number_format = "0.0%"
    book.save(path)
    assert read_patient(CASE, path).protocol.criteria[0][1].text == "V20Gy<=35.5%"


def test_two_sheets_are_one_protocol_only_if_named_for_their_roles(tmp_path):
    one, other = ([["Structure", "Constraint"], ["PTV", f"Dmax<={gy}Gy"]] for gy in (60, 55))
    path = write_xlsx(tmp_path / "p.xlsx", Limits=one, Criteria=other)
    assert meant(path) == {"PTV": ("Dmax<=60Gy", "Dmax<=55Gy")}
    with pytest.raises(InputError, match="sheets 1 and 2"):
        meant(write_xlsx(path, Lung=one, Liver=other))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Structure,Constraint\nPTV,Dmax<=50Gy", "row 2: say in a Type column"),
        ("Structure,Type,Limit\nPTV,limit,Dmax<=50Gy\nPTV,,Dmax<=9Gy", "row 3: say in a Type"),
        ("Structure,Type,Text\nPTV,hard,Dmax<=50Gy", "row 2: .*not 'hard'"),
        ("Structure,Type,Limit,Goal\nPTV,goal,Dmax<=50Gy", "row 2: it is marked 'goal'"),
        ("Structure,Limit\n\nPTV,V20Gy<=35%", "row 3: .*not convex"),
        ("Structure,Metric,Op,Limit\nPTV,Dmax,<=,50", "row 2: .*needs the unit"),
        ("Structure,Metric,Limit\nPTV,Dmax,50Gy", "row 2: .*<= or >="),
        ("Structure,Metric,Op,Limit\nPTV,Dmax,=,50Gy", "row 2: .*which way"),
        ("Structure,Metric,Op,Limit\nPTV,Dmax,<=,", "row 2: it has no value"),
        ("Structure,Limit,Unit\nPTV,Dmax<=50Gy,cGy", "row 2: .*row's unit"),
        ("Structure,Limit (Gy)\nPTV,Dmax<=50,5", "row 2: column 3 has no title"),
        ("Structure,Limit\nPTV,Dmax<=50Gy,Dmean<=9Gy", "row 2: column 3 has no title"),
        ("Structure;Limit\nPTV;Dmax<=6.000 cGy", "row 2: .*thousands"),
        ("Structure,Limit\nPTV,#REF!", "row 2: .*not a known"),
        ("Structure,Limit\n,Dmax<=50Gy", "row 2: it names no structure"),
        ("Structure,Limit\nPTV Dmax<=50Gy", "row 2: it has no value"),
        ("Structure,Limit\nPVT,Dmax<=50Gy", "Nearest: 'PTV'.*row 2"),
        ("PTV,Dmax<=9Gy\nStructure,Limit\nPTV,Dmax<=50Gy", "row 1: it is above the titles"),
        ("Structure,Limit\nprescription,60", "row 2: .*needs the unit"),
        ("Structure,Limit\nRx,60Gy\nRx,70Gy", "row 3: an earlier row"),
        ("Structure,Limit\nPTV,Dmin>=9Gy\n,Dmax<=90%\n,Rx: 60Gy", "row 4: name the prescription's"),
        ("Structure  Limit  Goal\nPTV     Dmax<=50Gy", "row 2: spaces cannot show"),
        ("MRN,ROI,Limit\n1,PTV,Dmax<=9Gy\n2,PTV,Dmax<=8Gy", "row 3: it is another patient's"),
        ("PTV,Dmax<=50Gy", "no row has a protocol's titles"),
    ],
)
def test_nothing_is_guessed(file, text, cause):
    with pytest.raises(InputError, match=cause):
        meant(file(text))


def test_a_row_that_is_waived_is_named(file):
    with pytest.warns(FastDVHWarning, match="row 2: it has no value"):
        found = meant(file("Structure,Metric,Limit\nPTV,Dmin,n/a\n,Dmax,<=50Gy"))
    assert found == {"PTV": ("Dmax<=50Gy", "")}


def test_a_column_that_is_not_read_is_named(file):
    with pytest.warns(FastDVHWarning, match="column 3, 'Tolerated', is not read"):
        found = meant(file("Structure,Goal,Tolerated\nPTV,Dmax<=50Gy,Dmax<=52Gy"))
    assert found == {"PTV": ("", "Dmax<=50Gy")}


@pytest.mark.parametrize(
    "text",
    [
        "Patient name:,Müller\nStructure,Limit\nLens_Mueller,Dmax<=5Gy",
        "Structure,Limit\nLens_Mueller,Dmax<=5Gy\nPatient,Müller",
        "Patient,Structure,Type,Text\nMüller,PTV,Mueller,Dmax<=5Gy",
    ],
)
def test_the_sheets_patient_is_hidden_in_errors(file, text):
    with pytest.raises(InputError, match=r"\[patient\]") as caught:
        meant(file(text))
    assert "ller" not in str(caught.value).replace(str(file(text)), "")
