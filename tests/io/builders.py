"""Writers of small files in the binary formats, from their published layouts."""

import json

import h5py
import numpy as np
import openpyxl
import scipy.io
import scipy.sparse

# A dose grid of 2 × 3 × 2 voxels and four beamlets. Row r gets r + 1 + c / 4 from beamlet c, or 0.
GRID = np.array([[(r + 1 + c / 4) * ((r + c) % 3 > 0) for c in range(4)] for r in range(12)])
GRID[11] = 0


def cell(*items, shape=None):
    array = np.empty(len(items), dtype=object)
    for at, item in enumerate(items):
        array[at] = item
    return array.reshape(shape or (1, len(items)))


def write_v5(path, variables, compress=False):
    scipy.io.savemat(path, variables, do_compression=compress)
    return path


def write_v73(path, variables, compress=False):
    """A dict is a struct, a list of dicts a struct array, and an object array a cell."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _put(file, name, value, "gzip" if compress else None)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def _references(group, values, compression):
    store = group.file.require_group("#refs#")
    references = np.empty(values.shape, dtype=h5py.ref_dtype)
    for at in np.ndindex(values.shape):
        name = str(len(store))
        references[at] = _put(store, name, values[at], compression).ref
    return references.T


def _put(group, name, value, compression):
    kind = "double"
    if isinstance(value, dict):
        item, kind = group.create_group(name), "struct"
        for key, member in value.items():
            _put(item, key, member, compression)
    elif isinstance(value, list):
        item, kind = group.create_group(name), "struct"
        for key in value[0]:
            item[key] = _references(group, cell(*(each[key] for each in value)), compression)
    elif scipy.sparse.issparse(value):
        item, columns = group.create_group(name), value.tocsc()
        item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        item["jc"] = columns.indptr.astype(np.uint64)
        if columns.nnz:
            item.create_dataset("ir", data=columns.indices, dtype="u8", compression=compression)
            item.create_dataset("data", data=columns.data, compression=compression)
    elif isinstance(value, str):
        item, kind = group.create_dataset(name, data=[[ord(c)] for c in value], dtype="u2"), "char"
    elif np.size(value) == 0:
        item = group.create_dataset(name, data=[0, 0], dtype="u8")
        item.attrs["MATLAB_empty"] = np.uint8(1)
    elif np.asarray(value).dtype == object:
        item, kind = group.create_dataset(name, value.shape[::-1], h5py.ref_dtype), "cell"
        item[...] = _references(group, value, compression)
    else:
        item = group.create_dataset(name, data=np.atleast_2d(value).T, compression=compression)
    item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item


def _ct_indices(*voxels):
    """1-based indices of (iy, ix, iz) on a CT grid of 3 × 4 × 2, in MATLAB's smallest type."""
    return np.array([[1 + iy + 3 * (ix + 4 * iz)] for iy, ix, iz in voxels], dtype=np.uint16)


def matrad(**dij_fields):
    """Dose planes x = 0, 3, 6 fall on CT planes 0, 2 (a tie) and 3; y = 0, 4 on planes 0 and 2."""
    goal = cell({"penalty": 1.0})
    structures = [
        ("Target", _ct_indices((0, 2, 0), (2, 2, 0), (1, 1, 0)), 1, goal),  # rows 2, 3
        ("Cord", _ct_indices((0, 0, 0), (2, 2, 0), (0, 3, 1), (2, 3, 1)), 2, goal),  # 0, 3, 10, 11
        ("Lens", _ct_indices((0, 1, 0)), 3, goal),  # between the dose planes
        ("Marker", _ct_indices((0, 0, 0)), 0, np.empty((0, 0))),  # row 0, with no objective
    ]
    cst = [
        item
        for at, (name, voxels, priority, goals) in enumerate(structures)
        for item in (float(at), name, "OAR", cell(voxels), {"Priority": float(priority)}, goals)
    ]
    axes = {"x": np.array([0.0, 3, 6]), "y": np.array([0.0, 4]), "z": np.array([0.0, 5])}
    dij = {
        "physicalDose": cell(scipy.sparse.csc_array(GRID)),
        "doseGrid": axes | {"resolution": {"x": 3.0, "y": 4.0, "z": 5.0}},
        "ctGrid": {"x": np.array([0.0, 2, 4, 6]), "y": np.array([0.0, 2, 4]), "z": axes["z"]},
        "beamNum": np.array([[1], [2], [2], [1]], dtype=np.uint8),
    }
    ct = {"cubeDim": np.array([3, 4, 2], dtype=np.uint8), "dicomMeta": {"PatientID": "90817263"}}
    return {"dij": dij | dij_fields, "cst": cell(*cst, shape=(4, 6)), "ct": ct}


BEAMLETS = [[5, -10, 5, 5], [-10, 20, 10, 10], [0, 20, 10, 10], [0, -10, 5, 5]]  # x, y and size


def matrad_with_rays(first=1, mode="photons"):
    """With the `stf` of BEAMLETS, and beams and rays counted from `first`."""

    def beam(width, *centres):
        rays = cell(*({"rayPos_bev": np.array([x, 0.0, z])} for x, z in centres))
        return {"bixelWidth": width, "radiationMode": mode, "ray": rays}

    stf = cell(beam(5.0, (0, -10), (5, -10)), beam(10.0, (-10, 20), (0, 20)))
    numbers = {"beamNum": np.array([0.0, 1, 1, 0]), "rayNum": np.array([1.0, 0, 1, 0])}
    return matrad(**{key: own + first for key, own in numbers.items()}) | {"stf": stf}


def trots():
    def matrix(name, a, b=0.0, kind=0.0):
        return {"Name": name, "A": a, "b": b, "c": np.empty(0), "Type": kind}

    robust = scipy.sparse.csc_array(np.vstack([GRID[:2] * (1 + k) for k in range(9)]))
    table = [
        matrix("Parotid", GRID[:3].mean(axis=0, keepdims=True)),
        matrix("Parotid", GRID[:3].astype(np.float32)),
        matrix("CTV", robust),
        matrix("CTV", GRID[:9]),  # a robust mean
        matrix("Smoothing", -np.eye(4), kind=2.0),
        matrix("Boosted", GRID[3:6], b=np.ones((3, 1))),
        matrix("Far", scipy.sparse.csc_array((3, 4))),
    ]
    patient = {
        "Identifier": "Quillfeather",
        "StructureNames": cell("Parotid", "CTV"),
        "SampledVoxels": cell(np.ones((3, 3)), np.ones((3, 2))),
    }
    return {"data": {"matrix": table}, "patient": patient, "solutionX": np.ones((4, 1))}


def write_cort(folder):
    folder.mkdir()
    for beam, columns in (("144_Couch0", [3]), ("72_Couch0", [1, 2]), ("-30_Couch-10", [0])):
        write_v5(folder / f"Gantry{beam}_D.mat", {"D": scipy.sparse.csc_array(GRID[:, columns])})
    write_v5(folder / "PTV_68_VOILIST.mat", {"v": np.array([[3.0], [4.0]])})
    write_v5(folder / "Core_VOILIST.mat", {"v": np.array([[12], [1], [4]], dtype=np.uint8)})
    return folder


def write_portpy(folder):
    (folder / "Beams").mkdir(parents=True)
    voxel_map = np.array([[[0, 0, 0, 1], [2, 2, -1, 11]]], dtype=np.int32)
    masks = {"CORD": [[[1, 1, 1, 0], [1, 0, 1, 1]]], "PTV": [[[0, 0, 0, 1], [1, 1, 0, 0]]]}
    documents = {
        "CT_MetaData.json": {"resolution_xyz_mm": [10, 10, 5]},
        "PlannerBeams.json": {"IDs": [2, 10]},
        "OptimizationVoxels_MetaData.json": {
            "ct_to_dose_voxel_map_File": "OptimizationVoxels_Data.h5/ct_to_dose_voxel_map"
        },
        "StructureSet_MetaData.json": [
            {"name": name, "structure_mask_3d_File": f"StructureSet_Data.h5/{name}"}
            for name in masks
        ],
    }
    with h5py.File(folder / "OptimizationVoxels_Data.h5", "w") as file:
        file["ct_to_dose_voxel_map"] = voxel_map
    with h5py.File(folder / "StructureSet_Data.h5", "w") as file:
        file.update({name: np.array(mask, dtype=np.uint8) for name, mask in masks.items()})
    for beam, columns in ((2, [0, 1]), (10, [2]), (11, [3])):
        full, name = GRID[:, columns], f"Beam_{beam}_Data.h5"
        rows, within = np.nonzero(full > 1.3)
        with h5py.File(folder / "Beams" / name, "w") as file:
            file["inf_matrix_sparse"] = np.c_[rows, within, full[rows, within]]
            file["inf_matrix_full"] = full.astype(np.float32)
            file["beamlets/id"] = np.arange(len(columns))[None]
            keys = ("position_x_mm", "position_y_mm", "width_mm", "height_mm")
            for key, values in zip(keys, np.array(BEAMLETS, float)[columns].T, strict=True):
                file[f"beamlets/{key}"] = values[None]
        documents[f"Beams/Beam_{beam}_MetaData.json"] = {
            "beamlets": {"id_File": f"{name}/beamlets/id"},
            "influenceMatrixSparse_File": f"{name}/inf_matrix_sparse",
            "influenceMatrixSparse_tol": 1.3,
            "influenceMatrixFull_File": f"{name}/inf_matrix_full",
        }
    for name, document in documents.items():
        (folder / name).write_text(json.dumps(document))
    return folder


def write_openkbp(folder):
    folder.mkdir()
    scipy.sparse.save_npz(folder / "dij.npz", scipy.sparse.coo_matrix(GRID))
    files = {
        "SpinalCord": ",data\n0,\n3,\n11,\n",
        "PTV70": ",data\n2,\n3,\n",
        "dose": ",data\n2,70.1\n",
        "ct": ",data\n2,1000\n",
        "possible_dose_mask": ",data\n0,\n1,\n",
        "voxel_dimensions": "4.0e+00\n4.0e+00\n2.5e+00\n",
        "beamlet_indices": ",row,column,angle\n0,1,1,0\n1,1,2,0\n2,1,1,40\n3,2,1,40\n",
    }
    for name, text in files.items():
        (folder / f"{name}.csv").write_text(text)
    return folder


def write_xlsx(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def _dataset(**fields):
    from pydicom import Dataset

    dataset = Dataset()
    dataset.update(fields)
    return dataset


def dvh_item(roi, data, contribution="INCLUDED", **fields):
    usual = {"DVHType": "CUMULATIVE", "DoseUnits": "GY", "DVHVolumeUnits": "CM3"}
    rois = [_dataset(ReferencedROINumber=roi, DVHROIContributionType=contribution)]
    own = {"DVHData": data, "DVHNumberOfBins": len(data) // 2, "DVHDoseScaling": 1}
    return _dataset(DVHReferencedROISequence=rois, **(usual | own | fields))


def write_dicom(folder, items=None):
    """An RT Dose, whose path is returned, and its RT Structure Set."""
    folder.mkdir(exist_ok=True)
    items = items or [
        dvh_item(7, [12.5, 64, 12.5, 51.2, 12.5, 24, 12.5, 6.4]),
        dvh_item(3, [1250, 50, 1250, 50], DVHType="DIFFERENTIAL", DVHDoseScaling=0.01),
    ]
    names = [_dataset(ROINumber=3, ROIName="Fémur gauche"), _dataset(ROINumber=7, ROIName="Rectum")]
    link = [_dataset(ReferencedSOPInstanceUID="2.25.3")]
    files = {
        "RD": ("RTDOSE", 2, {"DVHSequence": items, "ReferencedStructureSetSequence": link}),
        "RS": ("RTSTRUCT", 3, {"StructureSetROISequence": names}),
    }
    for name, (modality, number, fields) in files.items():
        _dataset(
            SpecificCharacterSet="ISO_IR 100",
            SOPClassUID=f"1.2.840.10008.5.1.4.1.1.481.{number}",
            SOPInstanceUID=f"2.25.{number}",
            Modality=modality,
            PatientName="Quillfeather^Zelda",
            PatientID="90817263",
            **fields,
        ).save_as(folder / name, implicit_vr=True, enforce_file_format=True)
    return folder / "RD"


def _with_loose_classes(path):
    """As h5py writes text by default: of variable length, in a heap."""

    def loosen(_, item):
        if "MATLAB_class" in item.attrs:
            item.attrs["MATLAB_class"] = item.attrs["MATLAB_class"].decode()

    with h5py.File(path, "r+") as file:
        file.visititems(loosen)
    return path


def _npy(path):
    np.save(path, GRID)
    return path


def _npz(path):
    scipy.sparse.save_npz(path, scipy.sparse.csr_array(GRID), compressed=False)
    return path


TABLE = [["Dose (Gy)", "Volume (%)"], [0, 100], [12.5, 80], [25, 37.5], [37.5, 10], [50, 0]]
# Each takes an empty folder, and returns what a user would give to fastdvh.
BINARY = {
    "npy": lambda folder: _npy(folder / "a.npy"),
    "npz": lambda folder: _npz(folder / "a.npz"),
    "matrad_rays": lambda folder: write_v5(folder / "a.mat", matrad_with_rays()),
    "matrad_v5": lambda folder: write_v5(folder / "a.mat", matrad()),
    "matrad_v7": lambda folder: write_v5(folder / "a.mat", matrad(), compress=True),
    "matrad_v73": lambda folder: write_v73(folder / "a.mat", matrad(), compress=True),
    "matrad_h5py": lambda folder: _with_loose_classes(write_v73(folder / "a.mat", matrad())),
    "trots": lambda folder: write_v73(folder / "a.mat", trots()),
    "lone_v5": lambda folder: write_v5(folder / "a.mat", {"A": GRID}),
    "lone_v73": lambda folder: write_v73(folder / "a.mat", {"A": scipy.sparse.csc_array(GRID)}),
    "cort": lambda folder: write_cort(folder / "case"),
    "portpy": lambda folder: write_portpy(folder / "case"),
    "openkbp": lambda folder: write_openkbp(folder / "case"),
    "xlsx": lambda folder: write_xlsx(folder / "a.xlsx", Sheet=TABLE),
    "dicom": lambda folder: write_dicom(folder / "case"),
}
