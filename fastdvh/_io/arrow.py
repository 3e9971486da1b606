"""The Arrow store: a case in one file that is mapped, not copied. docs/formats.md has its layout.

Version 2 has one record batch for a matrix and all its structures. Version 1 had one for each
structure.
"""

import json
import math
import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from fastdvh._core import files
from fastdvh._core.arrays import Sparse
from fastdvh._core.errors import InputError
from fastdvh._core.matrix import DoseMatrix, Places, View, are_plain_doses
from fastdvh._core.threads import run_jobs, threads_for
from fastdvh._io.guards import MAX_STRUCTURES, check_count, check_memory, check_shape, shown, warn
from fastdvh._io.matrix_file import MatrixChoices, MatrixFile
from fastdvh._io.names import listed
from fastdvh._io.views import csr_of, grid_of, in_one_matrix, placed_beamlets, union

FORMAT_VERSION = 2
_KEY = b"fastdvh"
_CHECK_STEP = 2**18
_PRECISIONS = ("float32", "float64")


def write_arrow(
    path: str | os.PathLike[str],
    matrices: Sequence[DoseMatrix],
    *,
    cut_off: Collection[str | None] = (),
) -> None:
    """Write a store atomically, in float32 if that is exact, with each shared row once.

    Reading a structure that is named in `cut_off` warns that it understates dose.
    """
    _check_names([matrix.name for matrix in matrices])
    matrices = in_one_matrix(matrices, compact=True)
    views = {matrix.beamlets: matrix._view for matrix in matrices}
    for view in views.values():
        check_shape(*view.whole.shape, view.whole.nnz)
    header = {
        "format_version": FORMAT_VERSION,
        "structures": [_describe(one) | {"cut_off": one.name in cut_off} for one in matrices],
        "matrices": [
            {"beamlets": width, "grid": view.places.grid and view.places.grid._asdict()}
            | ({"fractions": view.places.fractions} if view.places.fractions else {})
            | ({"side_volumes": True} if view.places.side_volumes else {})
            for width, view in views.items()
        ],
    }
    precision = np.result_type(*(view.whole.dtype for view in views.values())).name
    schema = _schema(FORMAT_VERSION, precision).with_metadata({_KEY: json.dumps(header)})
    with (
        files.atomic_path(Path(path)) as scratch,
        scratch.open("wb") as sink,
        pa.ipc.new_file(sink, schema, options=pa.ipc.IpcWriteOptions(allow_64bit=True)) as writer,
    ):
        for width in views:
            own = [matrix for matrix in matrices if matrix.beamlets == width]
            writer.write_batch(_batch(own, schema, precision))


def check_replaceable(out: Path) -> None:
    """``convert a.npz b.npz``, with the store forgotten, must not destroy b.npz."""
    with suppress(OSError):
        if not out.exists():
            return
        if out.is_file():
            with out.open("rb") as file:
                if file.read(6) in (b"ARROW1", b"") or out.suffix == ".arrow":
                    return
    raise InputError(
        f"cannot write {shown(out)}: it is not an Arrow store, or cannot be opened, and was left "
        "as it is. The last argument is the store to write, as case.arrow"
    )


@contextmanager
def open_case(path: Path, choices: MatrixChoices) -> Iterator[MatrixFile]:
    """Map a store. Its matrices keep the map alive after the block ends."""
    # Windows cannot replace a file while it is mapped, so there it is read.
    with (pa.OSFile if files.WINDOWS else pa.memory_map)(str(path)) as source:
        reader = pa.ipc.open_file(source, options=pa.ipc.IpcReadOptions(use_threads=False))
        header, precision = _header(reader)
        structures = header["structures"]
        names = [structure["name"] for structure in structures]
        cut_off = [structure["name"] for structure in structures if structure.get("cut_off")]
        found: dict[int, tuple[View, Any]] = {}  # each structure's rows and volumes

        def prepare(positions: Sequence[int]) -> None:
            found.clear()
            if files.WINDOWS:
                check_memory(source.size() // reader.num_record_batches)
            for number, about in enumerate(header["matrices"]):
                if own := [x for x in positions if structures[x]["beamlets"] == about["beamlets"]]:
                    arrays = _arrays(reader.get_batch(number), precision)
                    found.update(_views(arrays, about, structures, own))

        def load(at: int) -> DoseMatrix:
            structure = structures[at]
            if names[at] in cut_off:
                warn(
                    f"{shown(path)}: its source was cut off at a threshold, so it understates dose"
                )
            if old:
                matrix, volumes = _version_1(reader.get_batch(at), structure, precision)
            else:
                if at not in found:
                    prepare([at])
                matrix, volumes = found[at]
            return DoseMatrix(
                matrix,
                volumes=volumes,
                volume_unit=structure.get("volume_unit"),
                name=structure["name"],
                beams=_beam_labels(structure["beams"], int(structure["beamlets"])),
            )

        old = int(header["format_version"]) == 1
        unit = "cm3" if all(structure.get("volume_unit") for structure in structures) else None
        yield MatrixFile(
            "Arrow store", names, load, None, unit, (), None if old else prepare, cut_off
        )


def _kinds(precision: str) -> dict[str, str]:
    """The arrays of a record batch, with their types."""
    matrix = {"starts": "int64", "columns": "int32", "doses": precision}
    return matrix | {"rows": "int32", "volumes": "float64", "cells": "int64", "places": "float64"}


def _schema(version: int, precision: str) -> Any:
    if version == 1:
        entry = pa.struct([("beamlet", pa.int32()), ("dose", pa.type_for_alias(precision))])
        return pa.schema([("dose", pa.large_list(entry)), ("volume", pa.float64())])
    kinds = _kinds(precision).items()
    return pa.schema([(name, pa.large_list(pa.type_for_alias(kind))) for name, kind in kinds])


def _damaged(how: str) -> InputError:
    return InputError(f"the store is damaged: {how}")


def _check_names(names: Sequence[str | None]) -> None:
    check_count(len(names), MAX_STRUCTURES, "structures")
    if not names:
        raise InputError("a store needs at least one structure")
    if not all(isinstance(name, str) and name for name in names) and list(names) != [None]:
        raise InputError("each structure in a store of several needs a name, as text")
    if len(set(names)) < len(names):
        repeated = listed(name for name in names if names.count(name) > 1)
        raise InputError(f"structures in one store need different names; repeated: {repeated}")


def _describe(matrix: DoseMatrix) -> dict[str, Any]:
    runs = [[str(label), sum(1 for _ in run)] for label, run in groupby(matrix.beams or ())]
    return {
        "name": matrix.name,
        "voxels": matrix.voxels,
        "beamlets": matrix.beamlets,
        "precision": matrix._view.dtype.name,
        "beams": runs or None,
        "volumes": matrix.volumes is not None,
        "volume_unit": matrix.volume_unit,
    }


def _batch(matrices: Sequence[DoseMatrix], schema: Any, precision: str) -> Any:
    """One row, in which each cell is a whole array. The `matrices` are views of one."""
    whole, _, _, places = matrices[0]._view
    arrays = {
        "starts": whole.indptr,
        "columns": whole.indices[: whole.nnz],
        "doses": whole.data[: whole.nnz],
        "rows": np.concatenate([matrix._view.numbers for matrix in matrices]),
        "volumes": np.concatenate([[], *(x.volumes for x in matrices if x.volumes is not None)]),
        "cells": () if places.cells is None else places.cells,
        "places": () if places.beamlets is None else places.beamlets.ravel(),
    }
    lists = [
        pa.LargeListArray.from_arrays(
            _column([0, len(arrays[name])], "int64"), _column(arrays[name], kind)
        )
        for name, kind in _kinds(precision).items()
    ]
    return pa.record_batch(lists, schema=schema)


def _column(values: Any, kind: str) -> Any:
    """pyarrow's own conversions, either way, import pandas where that is installed."""
    buffer = pa.py_buffer(np.ascontiguousarray(values, dtype=kind))
    return pa.Array.from_buffers(pa.type_for_alias(kind), len(values), [None, buffer])


def _header(reader: Any) -> tuple[dict[str, Any], str]:
    """The header, and the type of the stored doses."""
    metadata = reader.schema.metadata or {}
    if _KEY not in metadata:
        raise InputError("it is an Arrow file, but not a store written by 'fastdvh convert'")
    header = json.loads(metadata[_KEY])
    if not 1 <= (version := int(header["format_version"])) <= FORMAT_VERSION:
        raise InputError(
            f"the store has format version {version}, and this fastdvh reads up to version "
            f"{FORMAT_VERSION}; upgrade fastdvh"
        )
    _check_names([structure["name"] for structure in header["structures"]])
    known = [kind for kind in _PRECISIONS if reader.schema.equals(_schema(version, kind))]
    batches = header["structures" if version == 1 else "matrices"]
    if not known or len(batches) != reader.num_record_batches:
        raise _damaged("its columns do not match its header")
    return header, known[0]


def _arrays(batch: Any, precision: str) -> dict[str, Any]:
    batch.validate()  # Sizes of buffers only. What is in them is checked later.
    if batch.num_rows != 1 or any(x.null_count or x.values.null_count for x in batch.columns):
        raise _damaged("it has missing entries")
    return {name: _mapped(batch[name].values, kind) for name, kind in _kinds(precision).items()}


def _views(
    arrays: dict[str, Any],
    about: dict[str, Any],
    structures: list[dict[str, Any]],
    wanted: Sequence[int],
) -> dict[int, tuple[View, Any]]:
    """The rows and volumes of the `wanted` structures, which are all of one matrix."""
    whole = _unchecked(arrays["doses"], arrays["columns"], arrays["starts"], about["beamlets"])
    places, sets = _places(arrays, about, *whole.shape), _sets(arrays, about, structures)
    if arrays["rows"].view(np.uint32).max() >= whole.shape[0]:
        raise _damaged("a structure has a row that its matrix lacks")
    used = union((sets[at][0] for at in wanted), whole.shape[0])
    # A small part is copied, so that the rest is neither read from the disk nor checked.
    if 2 * int(np.diff(whole.indptr)[used].sum()) < whole.nnz:
        whole = whole[used]
        places = places if places.cells is None else places._replace(cells=places.cells[used])
    else:
        used = np.arange(whole.shape[0])
    whole, views = _checked(whole).whole, {}
    renumbered = np.empty(arrays["starts"].size - 1, np.int64)
    renumbered[used] = np.arange(used.size)
    for at in wanted:
        (rows, volumes), precision = sets[at], structures[at]["precision"]
        if precision not in _PRECISIONS:
            raise _damaged("a structure's precision is unknown")
        views[at] = View(whole, renumbered[rows], np.dtype(precision), places), volumes
    return views


def _sets(
    arrays: dict[str, Any], about: dict[str, Any], structures: list[dict[str, Any]]
) -> dict[int, tuple[Any, Any]]:
    """The rows and volumes of each structure of a matrix, which are stored end to end."""
    sets, rows, volumes = {}, arrays["rows"], arrays["volumes"]
    for at, structure in enumerate(structures):
        if structure["beamlets"] == about["beamlets"]:
            count, has_volumes = int(structure["voxels"]), bool(structure["volumes"])
            if not 0 < count <= rows.size:
                raise _damaged("its structures do not match its header")
            sets[at] = rows[:count], volumes[:count] if has_volumes else None
            rows, volumes = rows[count:], volumes[count * has_volumes :]
    if rows.size or volumes.size:
        raise _damaged("its structures do not match its header")
    return sets


def _places(arrays: dict[str, Any], about: Any, height: int, width: int) -> Places:
    fractions = about.get("fractions") and max(int(about["fractions"]), 1)
    places = Places(fractions=fractions, side_volumes=bool(about.get("side_volumes")))
    cells, table = arrays["cells"], arrays["places"]
    if about["grid"] is not None:
        grid = grid_of(**about["grid"])
        if grid is None or cells.size != height:
            raise _damaged("its grid does not fit its voxels")
        if cells.min() < -1 or cells.max() >= math.prod(grid.shape):
            raise _damaged("a voxel is outside its grid")
        places = places._replace(grid=grid, cells=cells.copy())  # A view would hold the file.
    if not table.size:
        return places
    if table.size != 4 * width or (beamlets := placed_beamlets(*table.reshape(-1, 4).T)) is None:
        raise _damaged("the places of its beamlets do not fit them")
    return places._replace(beamlets=beamlets)


def _version_1(batch: Any, structure: dict[str, Any], precision: str) -> tuple[View, Any]:
    """A batch has one row per voxel. The offsets and fields of its `dose` are the CSR arrays."""
    batch.validate()
    rows, volumes = batch.columns
    columns, doses = rows.values.field(0), rows.values.field(1)
    if any(array.null_count for array in (rows, rows.values, columns, doses)):
        raise _damaged("it has missing entries")
    if 0 < volumes.null_count < len(volumes):
        raise _damaged("some voxel volumes are missing")
    starts = np.frombuffer(rows.buffers()[1], np.int64, len(rows) + 1)
    arrays = _mapped(doses, precision), _mapped(columns, "int32"), starts
    view = _checked(_unchecked(*arrays, structure["beamlets"]))
    return view, None if volumes.null_count else _mapped(volumes, "float64")


def _unchecked(doses: Any, columns: Any, starts: Any, width: int) -> Sparse:
    """A matrix whose rows can be copied. Its columns and values may still be anything."""
    check_shape(starts.size - 1, width, doses.size)
    ends = (starts[0], starts[-1], columns.size)
    if ends != (0, doses.size, doses.size) or (starts[1:] < starts[:-1]).any():
        raise _damaged("its index pointers are out of order")
    return csr_of(doses, columns, starts, int(width))


def _checked(csr: Sparse) -> View:
    if not _is_sound(csr):
        return DoseMatrix(csr)._view
    csr.has_canonical_format = True
    return View(csr, np.arange(csr.shape[0]), csr.dtype)


def _is_sound(csr: Any) -> bool:
    """Whether DoseMatrix would accept this matrix unchanged. If not, it says why, or sorts it.

    Where columns fall only between rows, each row's two ends bound all its columns.
    """
    columns, starts = csr.indices, csr.indptr
    if not columns.size:
        return False
    lows = range(0, columns.size, _CHECK_STEP)
    falls, plain = np.empty(len(lows), np.int64), np.empty(len(lows), bool)

    def survey(at: int, low: int) -> None:
        part = columns[low : low + _CHECK_STEP + 1]
        falls[at] = np.count_nonzero(part[1:] <= part[:-1])
        plain[at] = are_plain_doses(csr.data[low : low + _CHECK_STEP])

    run_jobs([partial(survey, *step) for step in enumerate(lows)], threads_for(columns.size))
    ends = starts[1:][starts[1:] > starts[:-1]]
    firsts, lasts = columns[np.r_[0, ends[:-1]]], columns[ends - 1]
    return bool(
        falls.sum() == np.count_nonzero(firsts[1:] <= lasts[:-1])
        and firsts.min() >= 0
        and lasts.max() < csr.shape[1]
        and plain.all()
    )


def _mapped(array: Any, kind: str) -> Any:
    return np.frombuffer(array.buffers()[1], kind, len(array)) if len(array) else np.empty(0, kind)


def _beam_labels(runs: list[tuple[str, int]] | None, beamlets: int) -> list[str] | None:
    if runs is None:
        return None
    if min(count for _, count in runs) < 1 or sum(count for _, count in runs) != beamlets:
        raise _damaged("its beam labels do not match its beamlets")
    return [str(label) for label, count in runs for _ in range(count)]
