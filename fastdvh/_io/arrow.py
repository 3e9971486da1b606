"""The Arrow store: named dose matrices in one file that is mapped, not copied.

It is an uncompressed Arrow IPC file with one record batch per structure and one row per voxel.
The list offsets and the two struct fields of the `dose` column are the three CSR arrays.
"""

import json
import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from fastdvh._core import files
from fastdvh._core.errors import InputError
from fastdvh._core.matrix import DoseMatrix
from fastdvh._io.guards import MAX_STRUCTURES, check_count, check_shape, shown, warn
from fastdvh._io.matrix_file import MatrixChoices, MatrixFile
from fastdvh._io.names import listed

FORMAT_VERSION = 1
_KEY = b"fastdvh"
_CHECK_STEP = 2**18


def write_arrow(
    path: str | os.PathLike[str],
    matrices: Sequence[DoseMatrix],
    *,
    cut_off: Collection[str | None] = (),
) -> None:
    """Write a store atomically. It is float32 if every matrix is, and float64 otherwise.

    Reading a structure that is named in `cut_off` warns that it understates dose.
    """
    _check_names([matrix.name for matrix in matrices])
    for matrix in matrices:
        check_shape(matrix.voxels, matrix.beamlets, matrix.csr.nnz)
    precision = np.result_type(*(matrix.csr.dtype for matrix in matrices))
    structures = [_describe(matrix) | {"cut_off": matrix.name in cut_off} for matrix in matrices]
    header = {"format_version": FORMAT_VERSION, "structures": structures}
    schema = _schema(pa.from_numpy_dtype(precision)).with_metadata({_KEY: json.dumps(header)})
    with (
        files.atomic_path(Path(path)) as scratch,
        scratch.open("wb") as sink,
        pa.ipc.new_file(sink, schema) as writer,
    ):
        for matrix in matrices:
            writer.write_batch(_batch(matrix, schema, precision))


@contextmanager
def open_case(path: Path, choices: MatrixChoices) -> Iterator[MatrixFile]:
    """Map a store. Its matrices keep the map alive after the block ends."""
    # Windows cannot replace a file while it is mapped, so there each structure is read.
    with (pa.OSFile if files.WINDOWS else pa.memory_map)(str(path)) as source:
        reader = pa.ipc.open_file(source, options=pa.ipc.IpcReadOptions(use_threads=False))
        structures = _structures(reader)
        names = [structure["name"] for structure in structures]
        cut_off = [structure["name"] for structure in structures if structure.get("cut_off")]

        def load(at: int) -> DoseMatrix:
            if names[at] in cut_off:
                warn(
                    f"{shown(path)}: its source was cut off at a threshold, so it understates dose"
                )
            return _matrix(reader.get_batch(at), structures[at])

        unit = "cm3" if all(structure.get("volume_unit") for structure in structures) else None
        yield MatrixFile("Arrow store", names, load, volume_unit=unit, cut_off=cut_off)


def _schema(precision: Any) -> Any:
    entry = pa.struct([("beamlet", pa.int32()), ("dose", precision)])
    return pa.schema([("dose", pa.large_list(entry)), ("volume", pa.float64())])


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
    unit = {"volume_unit": matrix.volume_unit} if matrix.volume_unit else {}
    return {"name": matrix.name, "beamlets": matrix.beamlets, "beams": runs or None} | unit


def _batch(matrix: DoseMatrix, schema: Any, precision: Any) -> Any:
    csr = matrix.csr
    entries = pa.StructArray.from_arrays(
        [
            _column(csr.indices[: csr.nnz], np.int32),
            _column(csr.data[: csr.nnz], precision),
        ],
        fields=list(schema.field("dose").type.value_type),
    )
    rows = pa.LargeListArray.from_arrays(_column(csr.indptr, np.int64), entries)
    if matrix.volumes is None:
        return pa.record_batch([rows, pa.nulls(matrix.voxels, pa.float64())], schema=schema)
    return pa.record_batch([rows, _column(matrix.volumes, np.float64)], schema=schema)


def _column(values: Any, dtype: Any) -> Any:
    """pyarrow's own conversions, either way, import pandas where that is installed."""
    buffer = pa.py_buffer(np.ascontiguousarray(values, dtype=dtype))
    return pa.Array.from_buffers(pa.from_numpy_dtype(dtype), len(values), [None, buffer])


def _structures(reader: Any) -> list[dict[str, Any]]:
    metadata = reader.schema.metadata or {}
    if _KEY not in metadata:
        raise InputError("it is an Arrow file, but not a store written by 'fastdvh convert'")
    header = json.loads(metadata[_KEY])
    if (version := int(header["format_version"])) != FORMAT_VERSION:
        raise InputError(
            f"the store has format version {version}, and this fastdvh reads version "
            f"{FORMAT_VERSION}; upgrade fastdvh"
        )
    structures: list[dict[str, Any]] = header["structures"]
    _check_names([structure["name"] for structure in structures])
    known = any(reader.schema.equals(_schema(kind)) for kind in (pa.float32(), pa.float64()))
    if not known or len(structures) != reader.num_record_batches:
        raise InputError("the store is damaged: its columns do not match its header")
    return structures


def _matrix(batch: Any, structure: dict[str, Any]) -> DoseMatrix:
    batch.validate()  # Sizes of buffers only. DoseMatrix checks what is in them.
    rows, volumes = batch.columns
    shape = (batch.num_rows, int(structure["beamlets"]))
    check_shape(*shape, len(rows.values))
    columns, doses = rows.values.field(0), rows.values.field(1)
    if any(array.null_count for array in (rows, rows.values, columns, doses)):
        raise InputError("the store is damaged: it has missing entries")
    starts = _view(rows.buffers()[1], np.int64, len(rows) + 1)
    if starts[0] != 0 or starts[-1] != len(doses) or (starts[1:] < starts[:-1]).any():
        raise InputError("the store is damaged: its index pointers are out of order")
    # With 64-bit pointers, SciPy would widen the column indices, and so copy them.
    pointers = starts.astype(np.int32) if len(doses) < 2**31 else starts
    precision = np.float32 if doses.type == pa.float32() else np.float64
    arrays = (
        _view(doses.buffers()[1], precision, len(doses)),
        _view(columns.buffers()[1], np.int32, len(doses)),
        pointers,
    )
    equal = volumes.null_count == len(volumes)
    if volumes.null_count and not equal:
        raise InputError("the store is damaged: some voxel volumes are missing")
    csr = scipy.sparse.csr_array(arrays, shape=shape)
    sound = _is_sound(csr)
    # A sound matrix is put in place afterwards, which saves DoseMatrix two passes over it.
    matrix = DoseMatrix(
        scipy.sparse.csr_array(shape) if sound else csr,
        volumes=None if equal else _view(volumes.buffers()[1], np.float64, len(volumes)),
        volume_unit=structure.get("volume_unit"),
        name=structure["name"],
        beams=_beam_labels(structure["beams"], shape[1]),
    )
    if sound:
        csr.has_canonical_format = True
        matrix.csr = csr
    return matrix


def _is_sound(csr: Any) -> bool:
    """Whether DoseMatrix would accept this matrix unchanged. If not, it says why, or sorts it.

    Where columns fall only between rows, each row's two ends bound all its columns.
    """
    columns, starts = csr.indices, csr.indptr
    if not columns.size:
        return False
    ends = starts[1:][starts[1:] > starts[:-1]]
    firsts, lasts = columns[np.r_[0, ends[:-1]]], columns[ends - 1]
    falls = 0
    for low in range(0, columns.size, _CHECK_STEP):
        part = columns[low : low + _CHECK_STEP + 1]
        falls += int(np.count_nonzero(part[1:] <= part[:-1]))
    # Seen as unsigned, every negative, infinite and NaN value is at or above infinity.
    bits = f"u{csr.data.itemsize}"
    return bool(
        falls == np.count_nonzero(firsts[1:] <= lasts[:-1])
        and firsts.min() >= 0
        and lasts.max() < csr.shape[1]
        and csr.data.view(bits).max() < np.array(np.inf, csr.dtype).view(bits)
    )


def _view(buffer: Any, dtype: Any, count: int) -> Any:
    return np.frombuffer(buffer, dtype, count) if count else np.empty(0, dtype)


def _beam_labels(runs: list[tuple[str, int]] | None, beamlets: int) -> list[str] | None:
    if runs is None:
        return None
    if min(count for _, count in runs) < 1 or sum(count for _, count in runs) != beamlets:
        raise InputError("the store is damaged: its beam labels do not match its beamlets")
    return [str(label) for label, count in runs for _ in range(count)]
