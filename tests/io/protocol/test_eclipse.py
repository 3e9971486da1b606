import pytest

from fastdvh import InputError
from fastdvh._io.protocol.reading import as_written, chosen
from tests.io.protocol.support import meant, told

XSI = 'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"'


def measure(kind, modifier, value, at=0, absolute=True, more="", name="Spinal Cord"):
    return (
        f'<MeasureItem ID="{name}"><Type>{kind}</Type><Modifier>{modifier}</Modifier>'
        f"<Value>{value}</Value><TypeSpecifier>{at}</TypeSpecifier>{more}"
        f"<ReportDQPValueInAbsoluteUnits>{str(absolute).lower()}</ReportDQPValueInAbsoluteUnits>"
        "</MeasureItem>"
    )


def template(*items):
    return f"<DoseObjectives {XSI}><Prescription>{''.join(items)}</Prescription></DoseObjectives>"


@pytest.fixture
def file(tmp_path):
    def write(text, encoding="utf-8", name="goals.xml"):
        (tmp_path / name).write_text(text, encoding)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("item", "goal"),
    [
        (measure(2, 4, 95, 90, False), "V45Gy>=95%"),
        (measure(3, 1, 2500, 20), "V20Gy<25%"),  # 2,500 mm³ of 10 cc
        (measure(4, 0, 96, 95, False), "D95%>48Gy"),
        (measure(5, 3, 45.000000000000007, 0.1), "D1%<=45Gy"),
        (measure(6, 3, 45, more='<VariationAcceptable xsi:nil="true"/>'), "Dmax<=45Gy"),
        (measure(7, 4, 90, 100, False), "Dmin>=45Gy"),
        (measure(8, 3, 26, more='<StructureCode Code="7647"/>'), "Dmean<=26Gy"),
    ],
)
def test_each_kind_of_goal(file, item, goal):
    assert told(file(template(item)), prescription=50) == ({"Spinal Cord": ("", goal)}, [])


@pytest.mark.parametrize("encoding", ["utf-16", "windows-1251"])
def test_a_goal_keeps_its_name_variation_and_priority(file, encoding):
    more = "<Priority>2</Priority><VariationAcceptable>3000</VariationAcceptable>"
    text = template(measure(3, 3, 2000, 60, more=more, name="Мозг"))
    (entry,) = as_written(
        file(f'<?xml version="1.0" encoding="{encoding}"?>{text}', encoding)
    ).entries
    assert (entry.name, entry.criteria[0][2:4]) == ("Мозг", ("V60Gy<=3cc", 2))


@pytest.mark.parametrize(
    ("item", "cause"),
    [
        (measure(0, 1, 1.2), "a conformity index"),
        (measure(12, 1, 1.2), "unknown Type 12"),
        (measure(4, 2, 50, 95), "which way"),
        (measure(4, 3, "", 95), "no value"),
        (
            measure(4, 3, 9, 95, more="<PerFraction>true</PerFraction>"),
            "'PerFraction' is not known",
        ),
    ],
)
def test_a_goal_that_is_not_understood_is_named(file, item, cause):
    found, (said,) = told(file(template(measure(6, 3, 45), item)))
    assert found == {"Spinal Cord": ("", "Dmax<=45Gy")}
    assert "goal 2" in said
    assert cause in said


def test_a_clinical_protocols_phase_is_chosen(file):
    def phase(name, dose):
        item = f"<Modifier>0</Modifier><Parameter>95</Parameter><TotalDose>{dose}</TotalDose>"
        goals = f'<Prescription><Item ID="PTV">{item}<Dose>2</Dose></Item></Prescription>'
        return f'<Phase ID="{name}">{goals}<ObjectiveTemplate/></Phase>'

    path = file(f"<Protocol><Phases>{phase('Main', 50)}{phase('Boost', 10)}</Phases></Protocol>")
    with pytest.raises(InputError, match="2 phases; choose one with `sheet`: 'Main', 'Boost'"):
        meant(path)
    found, (said,) = told(chosen(path, "boost"))
    assert found == {"PTV": ("", "V10Gy>=95%")}
    assert "'ObjectiveTemplate' is not read" in said


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("p.xml", '<!DOCTYPE a [<!ENTITY e "45">]>' + template(measure(6, 3, "&e;")), "entities"),
        ("p.xml", "<Protocol>" + "<Phase>" * 200, "101 levels of nesting"),
        ("p.xml", template(measure(6, 3, 45))[:-9], "not valid XML"),
        ("p.xml", template(measure(6, 3, "4,5")), "goal 1: its Value must be a number"),
        ("p.txt", "<ObjectiveTemplate/>", "XML, but not Eclipse's clinical goals"),
        ("p.xls", "<Workbook/>", "Excel 2003"),
        ("p.json", '{"ScoreTemplates": []}', "JSON, but neither PortPy's.*'ScoreTemplates'"),
    ],
)
def test_another_format_is_named(file, name, text, cause):
    with pytest.raises(InputError, match=cause):
        meant(file(text, name=name))


def test_too_large_a_file_is_refused_unread(file):
    with (path := file(template())).open("r+b") as opened:
        opened.truncate(2**25 + 1)
    with pytest.raises(InputError, match="33,554,433 bytes"):
        meant(path)
