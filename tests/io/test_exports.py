import csv
import io
import re
import sys

import pytest

from fastdvh import FastDVHWarning, InputError, info, read_reference
from tests.io.builders import dvh_item, write_dicom
from tests.io.known import BOTH, FIXTURES, RECTUM, TEXT, curves, rounded, text_of

pytestmark = pytest.mark.filterwarnings("error::fastdvh.FastDVHWarning")


@pytest.mark.parametrize("name", TEXT)
def test_each_fixture_is_recognised_by_content(saved, name):
    path = saved(text_of(name))
    assert (info(path).format, curves(path)) == (TEXT[name][0], rounded(TEXT[name][1]))


@pytest.mark.parametrize("name", ["eclipse.txt", "raystation.dvh", "monaco.txt"])
def test_decimal_commas(saved, name):
    assert curves(saved(re.sub(r"(\d)\.(\d)", r"\1,\2", text_of(name)))) == rounded(TEXT[name][1])


def test_a_plan_is_needed_only_where_the_structure_is_in_several():
    path = FIXTURES / "eclipse.txt"
    with pytest.raises(InputError, match=r"`plan`: 'Pelvis', 'Sum'"):
        read_reference(path, structure="Rectum")
    with pytest.raises(InputError, match=r"2 structures.*`structure`"):
        read_reference(path)
    assert read_reference(path, structure="Rectum", plan="Sum").mean_dose == 30
    assert read_reference(path, structure="fémur  GAUCHE").name == "Fémur gauche"


def test_a_wrong_name_gets_the_nearest():
    with pytest.raises(InputError, match=r"Nearest: 'Rectum'\. Known structures: 'Rectum', 'Fém"):
        read_reference(FIXTURES / "monaco.txt", structure="Rektum")


def test_a_fault_in_one_structure_leaves_the_others_readable(saved):
    path = saved(text_of("raystation.dvh").replace("2500.000", "25.000"))
    assert read_reference(path, structure="Fémur gauche").max_dose == 20
    with pytest.raises(InputError, match="'Rectum': line 9: the doses are out of order"):
        info(path)


def test_eclipse_percent_doses_follow_the_prescribed_level(saved):
    path = saved(text_of("eclipse.txt").replace("(%): 100.0", "(%): 80.0"))
    assert read_reference(path, structure="Rectum", plan="Pelvis").max_dose == 50
    with pytest.warns(FastDVHWarning, match="80%"):
        assert read_reference(path, structure="Fémur gauche").max_dose == 25 / 0.8


def test_eclipse_uncertainty_plans_and_empty_tables(saved):
    titles = "Dose [Gy] Structure Volume [cm³]\n"
    extra = "\nUncertainty plan: U1 (variation of plan: Pelvis)\n"
    text = f"{text_of('eclipse.txt')}{extra}\nStructure: Rectum{extra}{titles}0 2\n8 0\n"
    with pytest.warns(FastDVHWarning, match="'Clip': its table is empty"):
        found = info(saved(f"{text}\nStructure: Clip\nPlan: Pelvis\n{titles}")).structures
    assert (found[-1].plan, found[-1].mean_dose) == ("U1 (variation of plan: Pelvis)", 4)


def test_eclipse_cut_within_a_row(saved):
    with pytest.raises(InputError, match=r"line 55.*truncated"):
        info(saved(text_of("eclipse.txt").rstrip()[:-2]))


def test_raystation_keeps_vertical_drops_and_later_doses(saved):
    later = "#Dosename:Boost\n#RoiName:Rectum\n#Roi volume fraction outside grid: 4%\n#Unit: Gy\n"
    path = saved(f"{text_of('raystation.dvh')}{later}0\t100\n6\t0\n")
    assert read_reference(path, structure="Fémur gauche").dose.tolist() == [0, 10, 10, 20, 20]
    with pytest.warns(FastDVHWarning, match="4% of it lies outside"):
        assert read_reference(path, plan="Boost").mean_dose == 3


def test_monaco_differential_values_are_per_bin(saved):
    head = "".join(text_of("monaco.txt").splitlines(True)[:3]).replace("cm³", "%")
    rows = "".join(f"PTV 2  {6.25 + 12.5 * k}  {v}\n" for k, v in enumerate([20, 42.5, 27.5, 10]))
    with pytest.warns(FastDVHWarning, match="read as differential"):
        assert curves(saved(f"{head}{rows}\n2024-03-05 09:41")) == [("PTV 2", *RECTUM)]


def test_monaco_percent_doses_need_the_prescription(saved):
    path = saved(text_of("monaco.txt").replace("Units: Gy", "Units: %"))
    with pytest.raises(InputError, match="`prescription`"):
        info(path)
    assert read_reference(path, structure="Rectum", prescription=80).max_dose == 40


def test_dicom_finds_its_structure_set_or_is_given_it(tmp_path):
    dose = write_dicom(tmp_path / "case")
    assert curves(dose) == BOTH
    moved = (dose.parent / "RS").rename(tmp_path / "elsewhere")
    assert curves(dose, rtstruct=moved) == BOTH
    with pytest.warns(FastDVHWarning, match="`rtstruct`"):
        assert [name for name, *_ in curves(dose)] == ["ROI 7", "ROI 3"]
    with pytest.raises(InputError, match="Give the RT Dose"):
        info(moved)
    moved.write_bytes(moved.read_bytes().replace(b"2.25.3", b"2.25.4"))
    with pytest.raises(InputError, match="not the RT Structure Set that the dose refers to"):
        info(dose, rtstruct=moved)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"DVHType": "NATURAL"}, "NATURAL"),
        ({"contribution": "EXCLUDED"}, "excludes"),
        ({"DVHNumberOfBins": 3}, "number of bins"),
        ({"DoseUnits": "RELATIVE"}, "`prescription`"),
    ],
)
def test_dicom_refusals(tmp_path, fields, cause):
    with pytest.raises(InputError, match=cause):
        read_reference(write_dicom(tmp_path, [dvh_item(7, [50, 9, 50, 3], **fields)]))


def test_dicom_without_its_extra(tmp_path, monkeypatch):
    dose = write_dicom(tmp_path)
    monkeypatch.setitem(sys.modules, "pydicom", None)
    with pytest.raises(InputError, match=r"fastdvh\[dicom\]"):
        info(dose)


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("name", ["eclipse.txt", "raystation.dvh", "monaco.txt"])
def test_an_export_that_a_spreadsheet_saved_again(saved, name, delimiter):
    rows, text = [line.split("\t") for line in text_of(name).splitlines()], io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([*row, "", ""][:3] for row in rows)
    assert curves(saved(text.getvalue())) == curves(FIXTURES / name)


def test_a_raystation_dose_with_a_decimal_comma_and_no_volume(saved):
    with pytest.raises(InputError, match="line 4: the volume is missing"):
        curves(saved("#RoiName:A\n#Dose unit: Gy\n0,000\t100,000\n12,000"))
