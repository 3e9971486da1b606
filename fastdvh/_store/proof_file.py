"""Certificates as an Arrow file: one row for each node of each threshold's tree.

Floors, which thresholds share, come first. Each has a `row` and multipliers, and no `threshold`.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from fastdvh._core.errors import InputError
from fastdvh._core.files import atomic_path
from fastdvh._proofs.certificate import Certificate, Floor, Node, QuantileSplit, VoxelSplit
from fastdvh._proofs.lagrangian import Multipliers

FORMAT_VERSION = 2  # It added `cuts` and `floors`. A file with neither is written as version 1.
_VERSION_KEY = b"fastdvh.certificates.format_version"
# The fields of Multipliers, in their order.
_VECTORS = {
    "levels": np.float64,
    "limits": np.float64,
    "organ": np.float32,
    "target": np.float32,
    "cuts": np.float64,
}
_SCHEMA = pa.schema(
    [
        ("threshold", pa.int64()),
        ("cap_rounds", pa.int64()),
        ("row", pa.int64()),  # set for a voxel split
        ("limit", pa.int64()),  # set, with `at`, for a quantile split
        ("at", pa.float64()),
        ("floors", pa.large_list(pa.int64())),  # in a tree's first row, by their order in the file
        *((name, pa.large_list(pa.from_numpy_dtype(kind))) for name, kind in _VECTORS.items()),
    ],
)


def write_certificates(path: Path, certificates: dict[int, Certificate]) -> None:
    """Write these certificates, each under the index of its threshold."""
    options = pa.ipc.IpcWriteOptions(compression="zstd")
    nodes = (node for certificate in certificates.values() for node in certificate.nodes)
    floors = {id(floor): floor for one in certificates.values() for floor in one.floors}
    places = {key: place for place, key in enumerate(floors)}
    version = 1 + bool(floors or any(isinstance(x, Multipliers) and x.cuts.size for x in nodes))
    kept = (field for field in _SCHEMA if version > 1 or field.name not in ("cuts", "floors"))
    schema = pa.schema(kept, {_VERSION_KEY: str(version)})
    with atomic_path(path) as scratch, pa.ipc.new_file(scratch, schema, options=options) as writer:
        for row, leaf in floors.values():
            writer.write_batch(_batch([{"row": row} | _fields(leaf)], schema))
        for index, certificate in certificates.items():
            shared = {"threshold": index, "cap_rounds": certificate.cap_rounds}
            rows = [shared | _fields(node) for node in certificate.nodes]
            rows[0]["floors"] = [places[id(floor)] for floor in certificate.floors]
            writer.write_batch(_batch(rows, schema))


def _batch(rows: list[dict[str, Any]], schema: Any) -> Any:
    return pa.RecordBatch.from_pylist(rows, schema=schema)


def read_certificates(path: Path) -> dict[int, Certificate]:
    """The inverse of `write_certificates`."""
    certificates: dict[int, Certificate] = {}
    floors: list[Floor] = []
    try:
        with pa.ipc.open_file(pa.BufferReader(path.read_bytes())) as reader:
            version = int((reader.schema.metadata or {})[_VERSION_KEY])
            if version > FORMAT_VERSION:
                raise InputError(f"{path} has format version {version}; upgrade fastdvh to read it")
            for number in range(reader.num_record_batches):
                batch = reader.get_batch(number)
                batch.validate(full=True)
                if not batch["threshold"][0].is_valid:
                    floors.append(Floor(int(batch["row"][0].as_py()), _leaf(batch, 0)))
                    continue
                used = tuple(floors[at] for at in batch["floors"][0].as_py()) if version > 1 else ()
                nodes = tuple(_node(batch, row) for row in range(batch.num_rows))
                rounds = int(batch["cap_rounds"][0].as_py())
                certificates[batch["threshold"][0].as_py()] = Certificate(nodes, rounds, used)
    except InputError:
        raise
    except (
        OSError,
        pa.ArrowException,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
    ) as error:
        cause = "is missing" if isinstance(error, FileNotFoundError) else "is damaged"
        raise InputError(f"{path} {cause}") from None
    return certificates


def _fields(node: Node) -> dict[str, Any]:
    return (
        dict(zip(_VECTORS, node, strict=True)) if isinstance(node, Multipliers) else node._asdict()
    )


def _node(batch: Any, row: int) -> Node:
    if batch["row"][row].is_valid:
        return VoxelSplit(int(batch["row"][row].as_py()))
    if batch["limit"][row].is_valid:
        return QuantileSplit(int(batch["limit"][row].as_py()), float(batch["at"][row].as_py()))
    return _leaf(batch, row)


def _leaf(batch: Any, row: int) -> Multipliers:
    stored = (name for name in _VECTORS if name in batch.schema.names)
    return Multipliers(
        *(batch[name][row].values.to_numpy().astype(_VECTORS[name]) for name in stored)
    )
