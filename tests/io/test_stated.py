"""Whatever a DVH file states about itself is used or checked."""

import re

import pytest

from fastdvh import FastDVHWarning, InputError, info, read_reference
from tests.io.builders import dvh_item, write_dicom, write_xlsx
from tests.io.known import FIXTURES, curves, text_of

pytestmark = pytest.mark.filterwarnings("error::fastdvh.FastDVHWarning")

LINE = "Dose,Volume\n0,100\n40,50\n80,0\n"  # Its mean is 40.
IN_GY = LINE.replace("Dose", "Dose (Gy)")
PERCENT = text_of("eclipse_percent_mean_unchecked.txt")


@pytest.mark.parametrize(
    ("name", "keywords", "expected"),
    [
        ("unit_above_header_cgy.csv", {}, [(None, 0.4, 0.8)]),
        ("unit_above_header_percent.txt", {"prescription": 40}, [("Rectum", 20, 40)]),
        ("doserel_title.csv", {"prescription": 40}, [(None, 20, 40)]),
        ("name_above_header.csv", {}, [("Rectum", 20, 40)]),
        ("stacked_blocks.txt", {}, [("Rectum", 20, 40), ("Bladder", 5, 10)]),
        ("row_per_structure.csv", {}, [("Organ", 20, 40), ("Other", 20, 40)]),
        ("eclipse_german.txt", {}, [("Rektum", 20, 40)]),
    ],
)
def test_files_that_state_their_units_and_names(name, keywords, expected):
    assert curves(FIXTURES / name, **keywords) == expected


@pytest.mark.parametrize(
    "line",
    [
        *("Dose unit = cGy", "# dose_unit: cGy", "Dose units,cGy", "Units:,cGy,%", "DoseUnit: CGY"),
        *("All doses in cGy", "Absolute dose - [cGy]", "DVH (cGy)", "Dosiseinheit: cGy", "cGy"),
        *("Plan: P | Dose: cGy | Volume: %", "Dose unit,cGy,Volume unit,%", "Units: centigray"),
        *("Dose / cGy", "% dose in cGy", "Dose unit: cGyRBE"),
        *("Patient: Gray\nUnit: cGy", "Prescription: 60 Gy\nBin width (Gy): 1\nDose in cGy"),
    ],
)
@pytest.mark.parametrize("form", ["{line}\n{table}", "{table}\n{line}", "{line}\n0,100\n80,0"])
def test_a_dose_unit_around_the_table(saved, line, form):
    assert read_reference(saved(form.format(line=line, table=LINE))).mean_dose == 0.4


@pytest.mark.parametrize(
    "line",
    [
        "Prescription: 6000 cGy",
        "Plan: boost cGy",
        "95% dose coverage",
        "Rad. Onc.",
        "Relative volume",
    ],
)
def test_lines_that_state_no_dose_unit(saved, line):
    assert read_reference(saved(f"{line}\n{LINE}")).mean_dose == 40


@pytest.mark.parametrize(
    "head",
    [
        *("doseRel,volumeRel", "RelativeDose,RelativeVolume", "Rel. dose,Volume", "D (%),V (%)"),
        *("D_rel,V_rel", "Normalized dose,Volume", "dosePercent,volumePercent", "x [%],y"),
        *("Dose relativa,Volume", "Dose,Volume\nrelative,relative", "Units: %, %\nDose,Volume"),
        *(f"{line}\nDose,Volume" for line in ("Dose: relative", "Relative dose", "% dose")),
        "Dose in % of the prescription\nDose,Volume",
    ],
)
def test_relative_doses_need_the_prescription(saved, head):
    text = f"{head}\n0,100\n40,50\n80,0"
    with pytest.raises(InputError, match="`prescription`"):
        info(saved(text))
    assert read_reference(saved(text), prescription=50).mean_dose == 20
    for line in ("Prescribed dose [cGy]: 5000", "Rx,50 Gy", "Prescription 50 Gy in 25 fractions"):
        assert read_reference(saved(f"{line}\n{text}")).mean_dose == 20


@pytest.mark.parametrize("line", ["Prescription: 2 Gy x 25", "Rx: 5.000 cGy", "Prescription: 50"])
def test_a_doubtful_prescription_is_not_used(saved, line):
    with pytest.raises(InputError, match="`prescription`"):
        info(saved(f"{line}\n{LINE.replace('Dose', 'Dose %')}"))


@pytest.mark.parametrize(
    "header",
    [
        "Dose value (cGy),Volume",
        "doseInCGy,vol",
        "Доза (cGy),Объём",
        "Dcgy,Vpct",
        "Dose/cGy,Volume/%",
        "D / cGy,V / %",
        "Dose (cGyRBE),Volume",
        "Bin width: 80 cGy\nDose,Volume",
    ],
)
def test_a_unit_in_any_title(saved, header):
    assert read_reference(saved(f"{header}\n0,100\n80,0")).mean_dose == 0.4


@pytest.mark.parametrize(
    "lines",
    [
        "Dose unit: mGy",
        "Dose in Gy\nDose in cGy",
        "Units: Gy or cGy",
        "Dose unit: rad",
        "Dose unit: 0.01 Gy",
        "Dose units: Gy x 100",
        "Dose scaling: 0.01",
    ],
)
def test_an_unclear_unit_is_asked_for(saved, lines):
    with pytest.raises(InputError, match="`dose_unit`"):
        info(saved(f"{lines}\n{LINE}"))


@pytest.mark.parametrize("unit", ["0.01 Gy", "Gy/100", "10^-2 Gy", "x100 Gy"])
def test_a_title_with_a_factor_is_asked_about(saved, unit):
    path = saved(LINE.replace("Dose", f"Dose ({unit})"))
    with pytest.raises(InputError, match="`dose_unit`"):
        info(path)
    assert read_reference(path, dose_unit="cGy").mean_dose == 0.4


@pytest.mark.parametrize("head", ["Dose (Gy; 0.1 Gy bins),Volume", "Bin width: 4000 cGy\nDose,V"])
def test_a_bins_width_is_no_factor(saved, head):
    assert read_reference(saved(f"{head}\n0,100\n40,50\n80,0")).mean_dose == 40


def test_a_title_that_contradicts_a_line(saved):
    with pytest.warns(FastDVHWarning, match="in Gy and another line says cGy.*`dose_unit`"):
        assert read_reference(saved(f"Dose unit: cGy\n{IN_GY}")).mean_dose == 40


def test_a_workbook_states_the_same_things(tmp_path):
    rows = [["ROI", "Rectum"], ["Dose unit", "cGy"], ["Volume (cc)", 42.5], ["Dose", "Volume"]]
    dvh = read_reference(write_xlsx(tmp_path / "a.xlsx", Sheet=[*rows, [0, 100], [80, 0]]))
    assert (dvh.name, dvh.mean_dose, dvh.total_volume) == ("Rectum", 0.4, 42.5)


@pytest.mark.parametrize(
    "text",
    [
        "#RoiName:A\n#Dose unit: Gy\n#Volume unit: cc\n0\t42\n40\t0",
        "#Volume unit: cm³\n#Dose unit: Gy\n#Dosename:P\n#RoiName:A\n0\t42\n40\t0",
        "#Dosename:P\n#Unit: Gy\n#RoiName:A\n#Roi volume: 42 cm3\n0\t100\n40\t0",
        "#RoiName:A\n#DoseUnit:Gy\n#VolumeUnit:cm^3\n0\t42\n40\t0",
        "Volume unit: cc\nDose,Volume\n0,42\n40,0",
        "Dose/Gy,Volume/cc\n0,42\n40,0",
        "Units: Gy, ml\nDose,Volume\n0,42\n40,0",
        "Dose,Volume (mm³)\n0,42000\n40,0",
        "Dose,Volume\n0,42 cc\n40,0 cc",
        "Dose,Volume (%),Volume (cc)\n0,100,42\n40,0,0",
        "A Dose (Gy),A Value (% of 42.0 cc)\n0,100\n40,0",
        "A Dose (Gy),A Value \uff08% of 42.0 cc\uff09\n0,100\n40,0",
        "Structure: A\nVolume [cc]: 42\nDose [Gy],Volume [%]\n0,100\n40,0",
        "Differential\nDose,Volume (cc)\n10,21\n30,21",
    ],
)
def test_volumes_in_cc(saved, text):
    dvh = read_reference(saved(text))
    assert (dvh.mean_dose, dvh.total_volume) == (20, 42)


@pytest.mark.parametrize("name", ["eclipse.txt", "eclipse_differential.txt", "monaco.txt"])
def test_the_organs_volume_in_an_export(name):
    assert info(FIXTURES / name).structures[0].total_volume == 64


@pytest.mark.parametrize("title", ["Volume (%)", "Volume (voxels)"])
def test_no_volume_is_made_up(saved, title):
    assert read_reference(saved(f"Dose,{title}\n0,100\n40,0")).total_volume is None


@pytest.mark.parametrize(
    "line",
    [
        "Structure: Rectum",
        "# ROI name = Rectum",
        "Organ,Rectum",
        "ROI - Rectum",
        "Region of interest: Rectum",
        "Organ at risk: Rectum",
        "Organe : Rectum",
    ],
)
@pytest.mark.parametrize("table", [LINE, "0,100\n80,0", "Dose Volume\n0 100\n80 0"])
def test_a_name_above_the_table_is_checked(saved, line, table):
    path = saved(f"{line.replace(',', ',' if ',' in table else ': ')}\n{table}")
    assert read_reference(path, structure="rectum").name == "Rectum"
    with pytest.raises(InputError, match="no structure 'Bladder'"):
        read_reference(path, structure="Bladder")


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (PERCENT, "mean 20 Gy, but the file states 32 Gy"),
        (text_of("eclipse_german.txt").replace("80.0", "80\nMittlere Dosis [%]: 80,0"), "32 Gy"),
        (text_of("row_per_structure.csv").replace("50,20", "50,30"), "'Other'.*states 30 Gy"),
        (f"Mean dose (cGy),40\n{IN_GY}", "states 0.4 Gy"),
        (f"{IN_GY}# Dmean = 10 Gy", "states 10 Gy"),
        (f"Dmean [Gy] 10\n{IN_GY}", "states 10 Gy"),
        (f"Min dose: 60 Gy\n{IN_GY}", "minimum of about 40 Gy, but the file states 60 Gy"),
        (PERCENT.replace("Mean", "Median"), "median of about 25 Gy, but the file states 32 Gy"),
        (PERCENT.replace(" [%]: 80.0", ": 32 Gy"), "states 32 Gy"),
        (f"Dose type: EQD2\n{IN_GY}", "EQD2 or BED"),
        (LINE.replace("Dose", "Dose (Gy BED)"), "EQD2 or BED"),
        (f"Max dose: 20 Gy\n{IN_GY}", "maximum 80 Gy, but the file states 20 Gy"),
        ("Volume: 50 cc\nDose,Volume (cc)\n0,42\n40,0", "holds 42 cc, but the file states 50 cc"),
    ],
)
def test_a_stated_figure_is_checked(saved, text, warning):
    with pytest.warns(FastDVHWarning, match=warning):
        info(saved(text))


def test_a_stated_figure_that_fits_gets_no_warning(saved):
    figures = "[%]: 50.0\nMin Dose [%]: 0.1\nMedian Dose [%]: 50.0"
    path = saved(PERCENT.replace("[%]: 80.0", figures))
    assert read_reference(path).mean_dose == 20


@pytest.mark.parametrize(
    "text",
    [
        text_of("monaco_falling_differential.txt"),
        re.sub(r" \d+\.000", " 2.000", text_of("monaco_falling_differential.txt"), count=1),
        "Dose (Gy),Volume (cc)\n0,66\n5,2\n10,2\n15,0",
        "Dose (Gy),Volume (%)\n0,60\n5,30\n10,10\n15,0",
    ],
)
def test_a_curve_that_fits_both_types_names_the_flag(saved, text):
    with pytest.warns(FastDVHWarning) as caught:
        info(saved(text))
    assert any("`dvh_type`" in str(warning.message) for warning in caught)


def test_the_flag_settles_a_falling_monaco_curve():
    path = FIXTURES / "monaco_falling_differential.txt"
    assert read_reference(path, dvh_type="cumulative").mean_dose == pytest.approx(3.56, abs=0.01)
    with pytest.warns(FastDVHWarning, match="lower edges"):
        assert read_reference(path, dvh_type="differential").mean_dose == pytest.approx(6)


@pytest.mark.parametrize("line", ["Differential mode", "Typ: differenziell", "Cumulative: no"])
def test_a_stated_type(saved, line):
    assert read_reference(saved(f"{line}\nDose,Volume (cc)\n10,3\n30,1")).mean_dose == 15


@pytest.mark.parametrize(
    "text",
    [
        "ROI: A\nDose,Volume\n0,100\n40,0\nROI: B\n0,100\n10,0",
        "# structure: A\n0 100\n40 0\n# structure: B\n0 100\n10 0",
        "A\nDose;Volume\n0;100\n40;0\n\nB\nDose;Volume\n0;100\n10;0",
        "ROI,A\nDose (Gy),Volume\n0,100\n40,0\nROI,B\nVolume,Dose (cGy)\n100,0\n0,1000",
        "Unit: cGy\nROI: A\nDose,Volume\n0,100\n4000,0\nROI: B\nDose,Volume\n0,100\n1000,0",
        "ROI: A\nBin,Dose,Volume\n0,0,100\n1,40,0\nMean:,20\nROI: B\nMean:,5\n0,0,100\n1,10,0",
        "ROI: A\nDose,Volume\n0,100\nDose,Volume\n40,0\nROI: B\nDose,Volume\n0,100\n10,0",
        "ROI,Dose,Volume,Dose unit\nA,0,100,Gy\nA,40,0,Gy\nB,0,100,cGy\nB,1000,0,cGy",
        "ROI,V10,D95,0,10,40\nA,75,2,100,75,0\nB,0,0.5,100,0,0",
        "Dose (cGy),0,1000,2000,4000\nA,100,75,50,0\nB,100,0,,",
        "Patient ID;ROI;0 Gy;10 Gy;40 Gy\n7;A;1;0,75;0\n7;B;1;0;0",
        "Dose unit: cGy\n,0,1000,4000\nA,8 cc,6 cc,0 cc\nB,3 cc,0 cc,0 cc",
        "Structure\tV0Gy\tV10Gy\tV40Gy\nA\t100\t75\t0\nB\t100\t0\t0",
    ],
)
def test_tables_below_one_another_and_sideways(saved, text):
    assert curves(saved(text)) == [("A", 20, 40), ("B", 5, 10)]


def test_stacked_plans(saved):
    block = "ROI: A\nDose,Volume\n0,100\n{},0\n"
    path = saved(f"Plan: P\n{block.format(40)}Plan: Q\n{block.format(10)}")
    assert read_reference(path, structure="A", plan="Q").mean_dose == 5
    with pytest.raises(InputError, match="`plan`: 'P', 'Q'"):
        read_reference(path, structure="A")


def test_one_curve_sideways(saved):
    assert curves(saved("Dose (cGy),0,2000,4000\nVolume (cc),8,4,0")) == [(None, 20, 40)]


def test_a_fault_in_a_row_names_its_column(saved):
    with pytest.raises(InputError, match="'Other': column 5: the volume is not a number"):
        info(saved(text_of("row_per_structure.csv").replace("50,20,1.0,0.875", "50,20,1.0,x")))


@pytest.mark.parametrize(("dose", "column"), [("0.0", 4), ("20.0", 8), ("40.0", 12)])
@pytest.mark.parametrize("damage", ["n/a", "#REF!", "5x", "~5"])
def test_a_fault_in_the_row_of_doses(saved, dose, column, damage):
    with pytest.raises(InputError, match=f"column {column}: the dose is not a number"):
        info(saved(text_of("row_per_structure.csv").replace(f",{dose}", f",{damage}", 1)))


def test_a_row_of_totals_is_no_structure(saved):
    with pytest.warns(FastDVHWarning, match="line 3 holds totals"):
        assert curves(saved("ROI,0,20,40\nA,100,50,0\nTotal,100,50,0")) == [("A", 20, 40)]


@pytest.mark.parametrize("table", [LINE, "0,100\n80,0"])
def test_rows_of_numbers_above_an_ordinary_table(saved, table):
    assert curves(saved(f"Gantry,0,72,144\nMU,100,90,80\n\n{table}")) == [(None, 40, 80)]


def test_rows_of_statistics_are_no_curves(saved):
    with pytest.raises(InputError, match="no rows with a dose and a volume"):
        info(saved("Rectum,22,50,64\nBladder,100,40,10"))


def test_german_eclipse_differential(saved):
    head = text_of("eclipse_german.txt").partition("Dosis [Gy] ")[0]
    head = head.replace("Kumulatives", "Differentielles")
    table = "Dosis [Gy]  dVolumen / dDosis [cm³ / Gy]\n10,0 3,0\n30,0 1,0"
    assert curves(saved(head + table)) == [("Rektum", 15, 40)]


def test_eclipse_in_another_language_says_so(saved):
    text = text_of("eclipse_german.txt").replace("Struktur:", "Estructura:").replace("Typ ", "Tipo")
    with pytest.raises(InputError, match="language other than English or German"):
        info(saved(text))


@pytest.mark.parametrize(
    ("kind", "volumes"),
    [("CUMULATIVE", [8, 8.000000000001, 0, -1e-12]), ("DIFFERENTIAL", [-1e-12, 8, 0, 0])],
)
def test_dicom_noise_gets_no_warning(tmp_path, kind, volumes):
    data = [number for volume in volumes for number in (10, volume)]
    dvh = read_reference(write_dicom(tmp_path, [dvh_item(7, data, DVHType=kind)]))
    assert (dvh.mean_dose, dvh.total_volume) == (15, 8)


def test_dicom_statistics_are_checked_unless_they_are_in_percent(tmp_path):
    def read(mean, highest):
        item = dvh_item(7, [10, 8, 10, 8], DVHMeanDose=mean, DVHMaximumDose=highest)
        return read_reference(write_dicom(tmp_path, [item]))

    assert read(15, 20).mean_dose == read(75, 100).mean_dose == 15
    with pytest.warns(FastDVHWarning, match="states 5 Gy"):
        read(5, 20)


@pytest.mark.parametrize("line", ["DVH for Rectum", "# Rectum", "Name: Rectum", "ROI Rectum"])
def test_a_title_that_may_be_a_name_is_checked_and_not_shown(saved, line):
    path = saved(f"{line}\n{LINE}")
    assert read_reference(path, structure="rectum").name is None
    with pytest.warns(FastDVHWarning, match="does not mention 'Bladder'") as caught:
        read_reference(path, structure="Bladder")
    assert "Rectum" not in str(caught[0].message).replace(str(path), "")


def test_a_structure_called_patient(saved):
    assert curves(saved("Dose,Patient,A\n0,100,100\n10,0,75\n40,0,0"))[0] == ("Patient", 5, 10)
    assert curves(saved("Patient,Dose,Volume\n100,0,100\n100,10,0")) == [(None, 5, 10)]


def test_raystation_volumes_that_are_only_called_absolute(saved):
    dvh = read_reference(saved("#RoiName:A\n#Unit: Gy\n#Volume: absolute\n0\t42\n40\t0"))
    assert (dvh.mean_dose, dvh.total_volume) == (20, None)


def test_monaco_uses_its_other_fields_and_lines(saved):
    text = text_of("monaco.txt")
    path = saved(text.replace("Units: Gy", "Units: % | Prescription: 40 Gy"))
    assert read_reference(path, structure="Rectum").max_dose == 20
    with pytest.warns(FastDVHWarning, match="lower edges"):
        found = info(saved(text.replace("Structure Name", "Differential DVH\nStructure Name")))
    assert found.structures[0].file_dvh_type == "differential"
    with pytest.warns(FastDVHWarning, match="in cGy and another line says Gy"):
        info(saved(text.replace("  Dose |", "  Dose (cGy) |")))


def test_digits_at_full_width(saved):
    assert read_reference(saved(LINE.replace("40", "\uff14\uff10"))).mean_dose == 40
