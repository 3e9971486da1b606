"""PortPy: a patient's folder of JSON files that point into HDF5 files."""

import json
import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from fastdvh._core.arrays import Bools, Floats
from fastdvh._core.errors import InputError
from fastdvh._core.matrix import Places, View
from fastdvh._core.text import quoted
from fastdvh._io.definitions import evaluated, has_margin, operands_of
from fastdvh._io.encoding import read_lines
from fastdvh._io.guards import (
    MAX_CT_VOXELS,
    MAX_VOXELS,
    check_count,
    check_memory,
    check_shape,
    reading,
    shown,
    warn,
)
from fastdvh._io.matrix.blocks import (
    BLOCK_ENTRIES,
    Chunk,
    GridCase,
    RowFilter,
    Voxels,
    assemble,
    indices,
)
from fastdvh._io.matrix.hdf5 import child, open_file
from fastdvh._io.matrix.portpy_grid import dose_grid, grown_on_ct
from fastdvh._io.matrix_file import MatrixChoices, MatrixFile
from fastdvh._io.names import chosen_beams, distinct, folded, listed
from fastdvh._io.recognise import check_regular
from fastdvh._io.views import placed_beamlets

_BEAM = re.compile(r"Beam_(.+)_MetaData\.json")
_VOXEL_MAP = "OptimizationVoxels_Data.h5/ct_to_dose_voxel_map"
_WHOLE = 0.999  # A row with no dose would break a target's lower limits, so rounding adds none.


@contextmanager
def open_case(path: Path, choices: MatrixChoices) -> Iterator[MatrixFile]:
    """A row's volume is that of the structure's CT voxels that map to it."""
    structures = _records(_json(path, "StructureSet_MetaData.json"))
    names = distinct([str(structure["name"]) for structure in structures])
    about_voxels = _json(path, "OptimizationVoxels_MetaData.json")
    beams, sides = _beams(path, choices), _ct_sides(path, about_voxels)
    ct_volume = None if sides is None else float(np.prod(sides)) / 1000
    about = [_json(path, f"Beams/Beam_{beam}_MetaData.json") for beam in beams]
    levels = [record.get("influenceMatrixSparse_tol") for record in about]
    cut = not choices.full_matrix and any(level != 0 for level in levels)

    @cache
    def voxel_map() -> Any:
        with _dataset(path, about_voxels.get("ct_to_dose_voxel_map_File", _VOXEL_MAP)) as dataset:
            rows = _cube(dataset)
            check_count(max(rows.max(), 0), MAX_VOXELS - 1, "voxels")
            return rows

    definitions: dict[str, str] = {}

    def define(name: str, text: str) -> None:
        """As in PortPy, not if the case has that name, or lacks one that it needs."""
        is_new = folded(name) not in map(folded, names)
        if is_new and {*operands_of(text)} <= {*names} and (sides or not has_margin(text)):
            names.append(name)
            definitions[name] = text

    def mask(name: str) -> Bools:
        if name in definitions:
            inside = evaluated(definitions[name], mask, partial(grown_on_ct, sides=sides))
            return inside & mask("BODY") if "BODY" in names[: names.index(name)] else inside
        structure = structures[names.index(name)]
        default = f"StructureSet_Data.h5/{structure['name']}"
        with _dataset(path, structure.get("structure_mask_3d_File", default)) as dataset:
            if dataset.shape != voxel_map().shape:
                raise InputError(f"the mask of {quoted(name)} does not fit the voxel map")
            return np.asarray(_cube(dataset) > 0)

    def voxels(at: int) -> Voxels:
        under, name = voxel_map()[mask(names[at])], quoted(names[at])
        counts = np.bincount(indices(under[under >= 0], MAX_VOXELS, "the voxel map"))
        is_defined = names[at] in definitions
        share = counts.sum() / max(under.size, 1) if is_defined else _share_in_box(structures[at])
        own = np.flatnonzero(counts if share else ())
        volumes = counts[own].astype(np.float64) * (ct_volume or 1.0)
        outside = 0.0
        if own.size and share < _WHOLE:
            outside = float(volumes.sum()) * (1 - share) / share
            warn(
                f"{shown(path)}: {100 * (1 - share):.3g}% of {name} is outside the calculation "
                "box. As in PortPy it counts with no dose, here as one last row"
            )
        elif own.size and (inside := counts.sum()) < _WHOLE * under.size:
            warn(
                f"{shown(path)}: only {100 * inside / under.size:.3g}% of {name} is in the dose "
                "grid; volumes are fractions of that part"
            )
        return Voxels(own, volumes, "cc" if ct_volume else None, outside)

    def read(keep: RowFilter) -> tuple[View, list[str]]:
        if cut:
            _warn_of_cut(path, levels)
        height, labels = int(voxel_map().max()) + 1, list[str]()

        def blocks() -> Iterator[Chunk]:
            for beam, record in zip(beams, about, strict=True):
                block = _beam_block(path / "Beams", beam, record, height, keep, choices.full_matrix)
                labels.extend([beam] * block.counts.size)
                yield block

        view = assemble(blocks(), keep.rows.size)
        places = Places(beamlets=_beamlet_places(path / "Beams", beams, about, labels))
        with suppress(TypeError, ValueError):  # The doses can be used without a grid.
            if sides and (found := dose_grid(voxel_map(), sides[::-1], _ct_origin(path))):
                places = places._replace(grid=found[0], cells=found[1][keep.rows])
        return view._replace(places=places), labels

    grid = GridCase(names, voxels, read)
    units = ("Gy per fraction and unit weight", "cm3" if ct_volume else "CT voxels")
    honours = ("beams", "full_matrix")
    cut_off = names if cut else ()
    yield MatrixFile(
        "PortPy", names, grid.load, *units, honours, grid.prepare, cut_off, define=define
    )


def _share_in_box(structure: dict[str, Any]) -> float:
    """The masks are cut to the calculation box, so only this figure tells of the rest."""
    share = structure.get("fraction_of_vol_in_calc_box")
    if share is None:
        return 1.0
    if not (isinstance(share, int | float) and 0 <= share < 1.1):
        name = quoted(str(structure["name"]))
        raise InputError(f"the fraction_of_vol_in_calc_box of {name} is not a number from 0 to 1")
    return float(share)


def _json(folder: Path, name: str) -> Any:
    with reading(Path(name), "JSON file"):
        check_regular(folder / name)
        return json.loads("\n".join(read_lines(folder / name)[0]))


def _records(document: Any) -> list[dict[str, Any]]:
    """A list of records, from itself, a lone record or a record of lists."""
    if isinstance(document, list):
        return document
    document = document.get("structures", document)
    if isinstance(document, dict) and isinstance(document["name"], list):
        lists = {key: value for key, value in document.items() if isinstance(value, list)}
        return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    return document if isinstance(document, list) else [document]


@contextmanager
def _dataset(folder: Path, pointer: str) -> Iterator[Any]:
    """The dataset at ``<file>.h5/<name>``. The file must be in `folder` itself."""
    found = re.fullmatch(r"(?:\./|Beams/)?([^/\\:]+\.h5)/(.+)", pointer)
    if found is None:
        raise InputError("a pointer in its JSON files does not name an .h5 file beside them")
    with reading(Path(found[1]), "HDF5 file"):
        check_regular(folder / found[1])
        with open_file(folder / found[1]) as file:
            if not hasattr(dataset := child(file, found[2]), "shape"):
                raise InputError(f"it has no dataset {quoted(found[2])}")
            yield dataset


def _cube(dataset: Any) -> Any:
    check_count(math.prod(dataset.shape), MAX_CT_VOXELS, "CT voxels")
    check_memory(2 * dataset.nbytes)
    return dataset[()]


def _ct_sides(path: Path, about_voxels: dict[str, Any]) -> Any:
    sides = about_voxels.get("ct_voxel_resolution_xyz_mm")
    if sides is None and (path / "CT_MetaData.json").exists():
        sides = _json(path, "CT_MetaData.json").get("resolution_xyz_mm")
    return sides


def _ct_origin(path: Path) -> Any:
    """By z, y and x, if the CT's axes are the patient's."""
    with suppress(InputError, AttributeError, LookupError, TypeError, ValueError):
        about = _json(path, "CT_MetaData.json")
        if np.array_equal(np.ravel(about.get("direction", np.eye(3))), np.eye(3).ravel()):
            return np.array(about["origin_xyz_mm"], dtype=np.float64).reshape(3)[::-1]
    return None


def _beamlet_places(
    folder: Path, beams: list[str], about: list[dict[str, Any]], labels: list[str]
) -> Floats | None:
    """None unless every beam has them. The doses can be used without them."""

    def numbers(beam: str, record: dict[str, Any], key: str) -> Floats:
        kind = "beamlets" if record.get("beamlets") else "spots"
        if kind == "spots" and not key.startswith("position"):
            return np.zeros(widths[beam])
        if (found := record[kind].get(key)) is None:
            pointer = record[kind].get(f"{key}_File", f"Beam_{beam}_Data.h5/{kind}/{key}")
            with _dataset(folder, pointer) as dataset:
                found = dataset[()] if dataset.size <= widths[beam] else ()
        return np.broadcast_to(np.asarray(found, np.float64).ravel(), widths[beam])

    widths = Counter(labels)
    with suppress(InputError, AttributeError, LookupError, TypeError, ValueError):
        keys = ("position_x_mm", "position_y_mm", "width_mm", "height_mm")
        pairs = list(zip(beams, about, strict=True))
        return placed_beamlets(
            *(np.concatenate([numbers(*pair, key) for pair in pairs]) for key in keys)
        )
    return None


def _beams(path: Path, choices: MatrixChoices) -> list[str]:
    """By default, the planner's."""
    files = (_BEAM.fullmatch(file.name) for file in path.glob("Beams/*.json"))
    known = sorted((file[1] for file in files if file), key=lambda label: (len(label), label))
    if not known:
        raise InputError("it has no Beams/Beam_<id>_MetaData.json")
    if choices.beams is not None or not (path / "PlannerBeams.json").exists():
        return chosen_beams(known, choices.beams)
    planned = [str(beam) for beam in np.ravel(_json(path, "PlannerBeams.json")["IDs"])]
    if missing := [beam for beam in planned if beam not in known]:
        raise InputError(
            f"it lacks the planner's beams {listed(missing)}; choose with `beams` from "
            f"{listed(known)}"
        )
    if len(beams := chosen_beams(known, planned or None)) < len(known):
        warn(
            f"{shown(path)}: only the planner's {len(beams)} of its {len(known)} beams were read; "
            "`beams` all reads every one"
        )
    return beams


def _warn_of_cut(path: Path, levels: list[Any]) -> None:
    highest = max((level for level in levels if isinstance(level, int | float)), default=0)
    threshold = f"a threshold of up to {highest:g}" if highest else "a threshold"
    warn(
        f"{shown(path)}: PortPy's sparse matrix is truncated, cut off at {threshold}, so it "
        "understates dose; `full_matrix` reads the full one"
    )


def _beam_block(
    folder: Path, beam: str, about: dict[str, Any], height: int, keep: RowFilter, full: bool
) -> Chunk:
    file = f"Beam_{beam}_Data.h5"
    beamlets = about.get("beamlets") or about.get("spots") or {}
    if "id" in beamlets:
        width = np.size(beamlets["id"])
    else:
        with _dataset(folder, beamlets.get("id_File", f"{file}/beamlets/id")) as ids:
            width = int(ids.size)
    check_shape(height, width)
    key, name = ("Full", "full") if full else ("Sparse", "sparse")
    pointer = about.get(f"influenceMatrix{key}_File", f"{file}/inf_matrix_{name}")
    with _dataset(folder, pointer) as dataset:
        parts = list((_dense_entries if full else _triplets)(dataset, height, width, keep))
    if not parts:
        return Chunk(np.zeros(width, dtype=np.int64), np.empty(0, dtype=np.int32), np.empty(0))
    rows, columns, doses = map(np.concatenate, zip(*parts, strict=True))
    by_column = scipy.sparse.csc_array((doses, (rows, columns)), shape=(keep.rows.size, width))
    return Chunk(np.diff(by_column.indptr), by_column.indices, by_column.data)


def _triplets(dataset: Any, height: int, width: int, keep: RowFilter) -> Iterator[Any]:
    if dataset.size and (dataset.ndim != 2 or dataset.shape[1] != 3):
        raise InputError("its sparse matrix is not a table of row, column and value")
    check_shape(height, width, len(dataset))
    for start in range(0, len(dataset), BLOCK_ENTRIES):
        rows, columns, doses = dataset[start : start + BLOCK_ENTRIES].T
        rows = keep.numbers(indices(rows, height, "the dose matrix"))
        kept = rows >= 0
        yield rows[kept], indices(columns, width, "the dose matrix")[kept], doses[kept]


def _dense_entries(dataset: Any, height: int, width: int, keep: RowFilter) -> Iterator[Any]:
    if dataset.ndim != 2 or dataset.shape[0] < height or dataset.shape[1] != width:
        raise InputError(f"its full matrix is not {height:,} voxels × {width:,} beamlets")
    step = max(8 * BLOCK_ENTRIES // max(width, 1), 1)
    for start in range(int(keep.rows[0]), int(keep.rows[-1]) + 1, step):
        low, high = np.searchsorted(keep.rows, [start, start + step])
        if high > low:
            part = dataset[start : start + step][keep.rows[low:high] - start]
            rows, columns = np.nonzero(part)
            yield (rows + low).astype(np.int32), columns.astype(np.int32), part[rows, columns]
