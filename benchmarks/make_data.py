# /// script
# requires-python = ">=3.11"
# dependencies = ["pyRadPlan==0.5.0", "pydantic<2.13"]
# ///
"""Make the benchmarks' dose matrices with pyRadPlan (DKFZ, BSD-3-Clause).

    pipx run benchmarks/make_data.py
    pipx run benchmarks/make_data.py --tg119 --openkbp open-kbp/provided-data/validation-pats/pt_201

`pipx run` and `uv run` install pyRadPlan apart from fastdvh. The TG-119 phantom comes with it.
OpenKBP's patients (Babier et al., Med Phys 48:5549, 2021) are yours to download. The planned DVHs
come from pyRadPlan's optimiser, whose last step can differ a little between machines.
"""

import argparse
import os
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.sparse


class Setup(NamedTuple):
    particle: str
    angles: tuple[float, ...]
    beamlet_mm: float
    voxel_mm: float | None = None  # None is the CT's own grid.
    structures: tuple[str, ...] = ()
    planned: tuple[str, ...] = ()  # These also get the DVH of pyRadPlan's own plan.


def evenly(beams):
    return tuple(360 * beam / beams for beam in range(beams))


TG119 = {
    "photon_5mm": Setup("photon", evenly(5), 10, 5, ("core", "target", "body"), ("core", "body")),
    "proton_5mm": Setup("proton", (90, 270), 5, 5, ("core", "target"), ("core",)),
    "photon_3mm": Setup("photon", evenly(7), 5, 3, ("core",)),
    "proton_2.5mm": Setup("proton", (90, 270), 5, 2.5, ("core",)),
}
TG119_NAMES = {"core": "Core", "target": "OuterTarget", "body": "BODY"}
PATIENT = Setup("photon", evenly(9), 10)
OPENKBP_NEEDS = ("ct", "possible_dose_mask", "voxel_dimensions")
AIR = -1024


def data_folder():
    """Where the benchmarks look for their data."""
    return Path(os.environ.get("FASTDVH_DATA") or Path(__file__).parent / "data")


def plan_for(setup, grid):
    from pyRadPlan import IonPlan, PhotonPlan

    if setup.particle == "photon":
        plan = PhotonPlan(machine="Generic")
    else:
        plan = IonPlan(radiation_mode="protons", machine="Generic")
    plan.prop_stf = {
        "gantry_angles": list(setup.angles),
        "couch_angles": [0] * len(setup.angles),
        "bixel_width": setup.beamlet_mm,
    }
    plan.prop_dose_calc = {"dose_grid": grid}
    return plan


def make_tg119(name, folder):
    """One SciPy file per structure. A voxel belongs to the structure of highest priority."""
    import pyRadPlan

    setup, (ct, structures) = TG119[name], pyRadPlan.load_tg119()
    grid = ct.grid.resample((setup.voxel_mm,) * 3)
    plan = plan_for(setup, grid)
    beams = pyRadPlan.generate_stf(ct, structures, plan)
    influence = pyRadPlan.calc_dose_influence(ct, structures, beams, plan)
    on_grid = structures.apply_overlap_priorities().resample_on_new_ct(ct.resample_to_grid(grid))
    voxels = {each.name: np.sort(each.indices_numpy) for each in on_grid.vois}
    if setup.planned:
        plan.prop_opt = {"solver": "scipy"}
        weights = pyRadPlan.fluence_optimization(ct, structures, beams, influence, plan)
        np.save(folder / f"{name}_weights.npy", weights)
    whole = influence.physical_dose.flat[0]
    for part in setup.structures:
        matrix = scipy.sparse.csr_array(whole[voxels[TG119_NAMES[part]]], dtype=np.float32)
        matrix.eliminate_zeros()
        matrix.indices, matrix.indptr = matrix.indices.astype("i4"), matrix.indptr.astype("i4")
        scipy.sparse.save_npz(path := folder / f"{name}_{part}.npz", matrix)
        report(path, matrix)
        if part in setup.planned:
            write_dvh(folder / f"{name}_{part}_dvh.csv", matrix @ weights)


def write_dvh(path, dose):
    levels = np.arange(int(10 * dose.max()) + 2) / 10
    percent = 100 * (1 - np.searchsorted(np.sort(dose), levels) / dose.size)
    header = {"header": "dose_gy,volume_percent", "comments": ""}
    np.savetxt(path, np.column_stack([levels, percent]), "%.1f,%.6f", **header)


def read_openkbp(patient):
    """The CT in HU and a mask per structure, with axes (z, y, x), and the voxel's (x, y, z)."""

    def read(name, with_values=False):
        columns = (0, 1) if with_values else (0,)
        table = np.loadtxt(
            patient / f"{name}.csv", delimiter=",", skiprows=1, usecols=columns, ndmin=2
        )
        y, x, z = np.unravel_index(table[:, 0].astype(int), (128, 128, 128))
        cube = np.zeros((128, 128, 128), dtype=np.float32 if with_values else bool)
        cube[127 - z, y, x] = table[:, 1] if with_values else True  # Its slices run head to foot.
        return cube

    names = sorted({file.stem for file in patient.glob("*.csv")} - {"dose", *OPENKBP_NEEDS})
    masks = {name: read(name) for name in names}
    body = masks["Body"] = np.logical_or.reduce([read("possible_dose_mask"), *masks.values()])
    units = np.where(body, read("ct", with_values=True) + AIR, AIR).astype(np.float32)
    inside = np.argwhere(body)
    box = tuple(map(slice, np.maximum(inside.min(0) - 2, 0), inside.max(0) + 3))
    y_mm, x_mm, z_mm = np.loadtxt(patient / "voxel_dimensions.csv").tolist()
    return units[box], {name: mask[box] for name, mask in masks.items()}, (x_mm, y_mm, z_mm)


def make_patient(patient, folder, body_step, bixel):
    """A matRad case of nine photon beams, with dose only in the voxels of its structures."""
    import pyRadPlan
    import SimpleITK
    from pyRadPlan.cst import create_voi
    from pyRadPlan.ct import create_ct

    units, masks, sides = read_openkbp(patient)

    def image(cube):
        made = SimpleITK.GetImageFromArray(cube)
        made.SetSpacing(sides)
        return made

    ct = create_ct(cube_hu=image(units))
    regions = [
        create_voi(name=name, voi_type=kind_of(name), mask=image(mask.astype("u1")), ct_image=ct)
        for name, mask in masks.items()
    ]
    structures = pyRadPlan.StructureSet(ct_image=ct, vois=regions)
    plan = plan_for(PATIENT._replace(beamlet_mm=bixel), ct.grid)
    masks["Body"] = masks["Body"] & ~(np.indices(units.shape) % body_step).any(0)
    kept = np.logical_or.reduce(list(masks.values()))
    # It takes pyRadPlan's rows to matRad's, and drops those of no structure.
    places = matrad_rows(kept), np.flatnonzero(kept)
    reorder = scipy.sparse.csc_array((np.ones(places[0].size), places), shape=(units.size,) * 2)
    by_beam = []
    for beam in pyRadPlan.generate_stf(ct, structures, plan).beams:  # All at once take gigabytes.
        alone = pyRadPlan.SteeringInformation(beams=[beam])
        influence = pyRadPlan.calc_dose_influence(ct, structures, alone, plan)
        by_beam.append(reorder @ influence.physical_dose.flat[0])
    write_matrad(folder / f"{patient.resolve().name}.mat", by_beam, masks, sides)


def kind_of(name):
    return "TARGET" if name.startswith("PTV") else "OAR"


def matrad_rows(mask):
    """matRad's number, less 1, for each voxel of a (z, y, x) mask. Its y varies fastest."""
    (z, y, x), (_, height, width) = np.nonzero(mask), mask.shape
    return (z * width + x) * height + y


def write_matrad(path, by_beam, masks, sides):
    def boxed(value):
        box = np.empty((1, 1), dtype=object)
        box[0, 0] = value
        return box

    matrix = scipy.sparse.csc_matrix(scipy.sparse.hstack(by_beam), dtype=np.float64)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    counts = masks["Body"].shape[::-1]
    grid = {axis: side * np.arange(n) for axis, side, n in zip("xyz", sides, counts, strict=True)}
    grid["resolution"] = dict(zip("xyz", sides, strict=True))
    numbers = [np.full(beam.shape[1], at + 1.0) for at, beam in enumerate(by_beam)]
    dij = {"physicalDose": boxed(matrix), "beamNum": np.concatenate(numbers)}
    cst = np.empty((len(masks), 6), dtype=object)
    for at, (name, mask) in enumerate(masks.items()):
        priority = 3 if name == "Body" else 1 if kind_of(name) == "TARGET" else 2
        cst[at, :3], cst[at, 4] = (at, name, kind_of(name)), {"Priority": priority}
        cst[at, 3], cst[at, 5] = boxed(np.sort(matrad_rows(mask))[:, None] + 1.0), np.empty((0, 0))
    case = {"dij": dij | {"doseGrid": grid, "ctGrid": grid}, "cst": cst}
    scipy.io.savemat(path, case, do_compression=True)
    report(path, matrix)


def report(path, matrix):
    print(f"{path}: {matrix.shape[0]:,} x {matrix.shape[1]:,}, {matrix.nnz:,} non-zeros")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--tg119", nargs="*", choices=TG119, default=list(TG119), help="these cases, not all four")
    add("--openkbp", nargs="+", type=Path, default=[], metavar="FOLDER", help="patients' folders")
    add("--body-step", type=int, default=2, metavar="N", help="keep 1 in N³ of a patient's body")
    add("--bixel", type=float, default=10, metavar="MM", help="the width of a patient's beamlets")
    add("--out", type=Path, default=data_folder(), help="default: FASTDVH_DATA or benchmarks/data")
    asked = parser.parse_args()
    if asked.body_step < 1 or not asked.bixel > 0:
        parser.error("--body-step must be at least 1, and --bixel above 0")
    for patient in asked.openkbp:
        for name in OPENKBP_NEEDS:
            if not (patient / f"{name}.csv").is_file():
                parser.error(f"{patient} is not an OpenKBP patient's folder: it has no {name}.csv")
        if not any(patient.glob("PTV*.csv")):
            parser.error(f"{patient} has no PTV to aim the beams at")
    if find_spec("pyRadPlan") is None:
        parser.error("pyRadPlan is not installed: start this file with `pipx run` or `uv run`")
    if not asked.out.exists():
        asked.out.mkdir(parents=True)
        (asked.out / ".gitignore").write_text("*\n")  # Patients must not reach a repository.
    for name in asked.tg119:
        (folder := asked.out / "tg119").mkdir(exist_ok=True)
        make_tg119(name, folder)
    for patient in asked.openkbp:
        (folder := asked.out / "patients").mkdir(exist_ok=True)
        make_patient(patient, folder, asked.body_step, asked.bixel)


if __name__ == "__main__":
    main()
