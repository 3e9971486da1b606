"""Damaged files, false sizes, pickles, and what must not get from a file to an output."""

import io
import json
import os
import pickle
import random
import re
import struct
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.sparse
from matplotlib.figure import Figure

from fastdvh import FastDVHError, InputError, convert, info, read_matrix, read_reference
from fastdvh._core.text import for_csv, for_plot
from fastdvh._io.dvh import table
from tests.io.builders import BINARY, GRID, write_v5, write_v73
from tests.io.known import FIXTURES, TEXT, repairs_allowed, text_of

EVERY_FORMAT = [*BINARY, *TEXT, "matrix.mtx", "store_v1.arrow", "store_v2.arrow"]
EVERY_FORMAT += ["stacked_blocks.txt", "row_per_structure.csv", "eclipse_german.txt"]
ROUNDS = int(os.environ.get("FASTDVH_FUZZ_ROUNDS", "80"))
PATIENT = re.compile("quillfeather|zelda|90817263", re.IGNORECASE)


def damaged(content, chance):
    data = bytearray(content)
    at, way = chance.randrange(len(data)), chance.randrange(5)
    if way == 0:
        return data[:at]
    if way == 1:
        return data[:at] + data[chance.randrange(len(data)) :]
    # Most of a small binary file is padding, so aim at what is not.
    filled = [at for at in chance.choices(range(len(data)), k=200) if data[at]]
    for at in filled[: chance.choice([1, 2, 8])]:
        data[at] = chance.choice([0, 255, chance.randrange(256), *chance.choices(content, k=2)])
    return data


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", EVERY_FORMAT)
def test_damage_gives_a_result_or_a_fastdvh_error(tmp_path, saved, name):
    path = BINARY[name](tmp_path) if name in BINARY else saved((FIXTURES / name).read_bytes())
    files = sorted(file for file in tmp_path.rglob("*") if file.is_file())
    chance, refused = random.Random(name), []
    for _ in range(ROUNDS):
        file = chance.choice(files)
        content = file.read_bytes()
        file.write_bytes(damaged(content, chance))
        try:
            with repairs_allowed():
                json.dumps(info(path).to_dict(), allow_nan=False)
        except FastDVHError as error:
            refused.append(str(error))
        file.write_bytes(content)
    assert refused
    assert all(path.name in message and message.isprintable() for message in refused)


@pytest.mark.parametrize(
    "name", [name for name in BINARY if name not in ("cort", "portpy", "openkbp")]
)
def test_a_truncated_binary_file_is_refused(tmp_path, name):
    path = BINARY[name](tmp_path)
    path.write_bytes(path.read_bytes()[:-21])
    with pytest.raises(InputError, match="truncated"):
        info(path)


def huge_npy(path):
    with path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (30_000, 30_000)}
        np.lib.format.write_array_header_1_0(file, header)


def huge_npz(path):
    with path.open("wb") as file:
        scipy.sparse.save_npz(file, scipy.sparse.coo_array((10**10, 3)))


def huge_market(path):
    path.write_text("%%MatrixMarket matrix coordinate real general\n9000000000 2 1\n1 1 1\n")


def huge_v5(path):
    content = write_v5(path, {"A": scipy.sparse.csc_array(GRID)}).read_bytes()
    path.write_bytes(content.replace(struct.pack("<ii", 12, 4), struct.pack("<ii", 2 * 10**9, 4)))


def huge_v73(path):
    with h5py.File(write_v73(path, {}), "r+") as file:
        file.create_dataset("A", (50_000, 50_000), "f8", chunks=True)


def huge_text(path):
    with path.open("wb") as file:
        file.write(b"dose,volume\n" * 20)
        file.truncate(2**28 + 1)


@pytest.mark.parametrize("write", [huge_npy, huge_npz, huge_market, huge_v5, huge_v73, huge_text])
def test_a_huge_claim_is_refused_before_allocating(tmp_path, write):
    write(tmp_path / "a.mat")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="it claims"):
            info(tmp_path / "a.mat")
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def test_pickles_are_never_loaded(tmp_path, saved):
    np.save(tmp_path / "a.npy", scipy.sparse.csr_array(GRID))
    np.savez(tmp_path / "a.npz", matrix=np.array([[None]]))
    for path in (tmp_path / "a.npy", tmp_path / "a.npz", saved(pickle.dumps(GRID))):
        with pytest.raises(InputError, match="pickle"):
            read_matrix(path)


def test_hdf5_links_are_not_followed(tmp_path):
    other = write_v73(tmp_path / "other.mat", {"A": GRID})
    with h5py.File(write_v73(tmp_path / "a.mat", {}), "r+") as file:
        file["A"] = h5py.ExternalLink(str(other), "A")
    with pytest.raises(InputError, match="links are not followed"):
        read_matrix(tmp_path / "a.mat")


def test_the_wrong_kind_of_path(tmp_path):
    for read, path, cause in (
        (read_matrix, FIXTURES / "plain.csv", "not a dose matrix"),
        (read_reference, FIXTURES / "matrix.mtx", "not a DVH"),
        (read_matrix, tmp_path, "folder"),
        (read_reference, tmp_path / "missing", "No such file"),
    ):
        with pytest.raises(InputError, match=cause):
            read(path)


@pytest.mark.parametrize("name", ["eclipse.txt", "raystation.dvh", "monaco.txt", "long.csv"])
def test_patient_fields_reach_no_output(cli, saved, name):
    text = text_of(name).replace("Pelvis", "P90817263").replace("Rectum", "Rectum_90817263")
    if name == "long.csv":
        text = f"Patient ID,90817263\nPatient name: Quillfeather, Zelda\n{text}"
    lines = text.splitlines()
    strays = ["Quillfeather, Zelda", "Patient ID : 90817263"]
    texts = ["\n".join([*lines[:at], stray, *lines[at:]]) for at in (4, -2) for stray in strays]
    for each in (text, *texts):
        for flags in ([], ["--structure", "Wrong"], ["--reference-plan", "Wrong", "--json"]):
            run = cli("info", saved(each), *flags)
            assert run.out + run.err
            assert not PATIENT.search(run.out + run.err)


@pytest.mark.parametrize("name", ["dicom", "trots", "matrad_v5"])
def test_patient_fields_of_binary_files_reach_no_output(cli, tmp_path, caplog, name):
    path, store = BINARY[name](tmp_path), tmp_path / "out.arrow"
    runs = [cli("info", path, "--json"), cli("info", path, "--structure", "x")]
    runs.append(cli("convert", path, store))
    assert [run.status for run in runs[:2]] == [0, 2]
    stored = "" if name == "dicom" else store.read_bytes().decode("latin-1")
    assert not PATIENT.search(f"{runs}{caplog.text}{stored}")


@pytest.mark.parametrize(
    ("field", "label"),
    [
        *(("Patient Name: Müller", label) for label in ("Muller", "MUELLER", "Mu\u0308ller")),
        *(("Patientenname: Mueller", label) for label in ("Müller", "Muller")),
        ("Nom du patient : Lefevre", "Lefèvre"),
        ("Patient's name,Wałęsa", "Walesa"),
        ("Last name: Strauß", "Strauss"),
        ("PatientName=Søren^Åberg", "Soeren"),
        ("Name: Åberg", "Aaberg"),
        ("Plan: P | Patient: Ngô", "Ngo"),
        ("Patient: 山田", "山田"),
        ("Patient ID: 0012345678", "12345678"),
        ("MRN,12345678", "0012345678"),
        ("Patienten-ID: 123-45-678", "12345678"),
        ("Patient ID: AB0012345", "12345"),
        ("Patient ID: 123", "000123"),
        ("ID: 12345678", "12345678"),
        ("Patient: O'Brien", "OBrien"),
        ("Patient: Li Wu", "Wu_Li"),
        *((line, "Muller") for line in ("Patient - Müller", "DVH for patient Müller")),
        *((f"{key}: Müller", "Muller") for key in ("Patient name (last)", "Patient Name/ID")),
        ("Patient,Patient ID\nMüller,12345678", "Muller"),
    ],
)
def test_a_patients_name_is_hidden_however_it_is_spelt(saved, field, label):
    path = saved(f"{field}\nDose,Rectum_{label},PTV_70\n0,100,100\n9,0,0")
    assert [each.name for each in info(path).structures] == ["Rectum_[patient]", "PTV_70"]


@pytest.mark.parametrize(
    "text",
    [
        text_of("name_in_label.txt"),
        text_of("name_in_label.txt").replace("Patient Name", "Patientenname"),
        "Patient,Structure,Dose,Volume\nMüller,Rectum_Muller,0,100\nMüller,Rectum_Muller,60,0",
        "Patient,ROI,0,30,60\nMüller,Rectum_Muller,100,50,0",
        "#PatientName=Müller\n#RoiName:A_Muller\n#Dose unit: Gy\n0\t100\n60\t0",
        "Patient: Müller\nPlan Name: Muller | Dose Units: Gy\nA_Muller 0 100\nA_Muller 60 0",
        "Patient,0,30,60\nMüller,100,50,0",
    ],
)
def test_a_hidden_name_reaches_no_saved_file(cli, saved, tmp_path, text):
    runs = [
        cli("info", saved(text)),
        cli("bound", "--reference", saved(text), "--tau", "30", "--out", tmp_path / "b"),
    ]
    assert [run.status for run in runs] == [0, 0]
    texts = [file for file in (tmp_path / "b").iterdir() if file.suffix != ".png"]
    written = "".join(file.read_text("utf-8") for file in texts)
    assert not re.search("M(u|ue|ü)ller|12345678", f"{runs}{written}")


def test_a_long_line_is_refused_before_it_is_split(saved, monkeypatch):
    monkeypatch.delattr(table, "read")
    with pytest.raises(InputError, match="2,000,004 characters on one line"):
        info(saved("1,2," * 500_001))


def test_a_long_line_of_a_matrix_is_refused_before_it_is_split(saved):
    with pytest.raises(InputError, match="a line of over 2,000,000 characters"):
        info(saved("%%MatrixMarket matrix coordinate real general\n3 2 1\n" + "1 " * 2_000_000))


def test_too_many_lines_are_refused_before_they_are_split(saved):
    with pytest.raises(InputError, match="25,000,001 lines"):
        info(saved("\n" * 25_000_001))


@pytest.mark.parametrize("damage", ["n/a", "#REF!"])
def test_a_damaged_first_voxel_volume_is_no_header(saved, tmp_path, damage):
    with pytest.raises(InputError, match="line 1: the volume is not a number"):
        convert({"A": [[1.0], [2.0]]}, tmp_path / "a", volumes={"A": saved(f"{damage}\n1\n2")})


def test_too_many_columns_are_refused_at_the_first_line(saved):
    with pytest.raises(InputError, match="columns on line 1;"):
        info(saved(("1,2," * 20_000 + "\n") * 3))


def test_names_stay_text(cli, saved):
    name = "=[bold]$\\bad{$\x1b[2J"
    shown = name.replace("\x1b", "\ufffd")
    assert shown in cli("info", saved(f"Dose,{name}\n0,100\n9,0")).out
    assert (for_csv(name), for_csv("PTV-2")) == (f"'{shown}", "PTV-2")
    figure = Figure(figsize=(1, 1))
    figure.suptitle(for_plot(name))
    figure.savefig(io.BytesIO(), format="png")  # As mathtext, \bad would raise.
