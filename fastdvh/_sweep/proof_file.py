"""Certificates as an Arrow file: one row for each node of each threshold's tree."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from fastdvh._core.errors import InputError
from fastdvh._core.files import atomic_path
from fastdvh._proofs.certificate import Certificate, Node, QuantileSplit, VoxelSplit
from fastdvh._proofs.lagrangian import Multipliers

FORMAT_VERSION = 2  # It added `cuts`. A file with none is written as version 1.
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
        *((name, pa.large_list(pa.from_numpy_dtype(kind))) for name, kind in _VECTORS.items()),
    ],
)


def write_certificates(path: Path, certificates: dict[int, Certificate]) -> None:
    """Write these certificates, each under the index of its threshold."""
    options = pa.ipc.IpcWriteOptions(compression="zstd")
    nodes = (node for certificate in certificates.values() for node in certificate.nodes)
    version = 1 + any(isinstance(node, Multipliers) and node.cuts.size for node in nodes)
    schema = _SCHEMA if version > 1 else _SCHEMA.remove(_SCHEMA.get_field_index("cuts"))
    schema = schema.with_metadata({_VERSION_KEY: str(version)})
    with atomic_path(path) as scratch, pa.ipc.new_file(scratch, schema, options=options) as writer:
        for index, certificate in certificates.items():
            shared = {"threshold": index, "cap_rounds": certificate.cap_rounds}
            rows = [shared | _fields(node) for node in certificate.nodes]
            writer.write_batch(pa.RecordBatch.from_pylist(rows, schema=schema))


def read_certificates(path: Path) -> dict[int, Certificate]:
    """The inverse of `write_certificates`."""
    certificates: dict[int, Certificate] = {}
    try:
        with pa.ipc.open_file(pa.BufferReader(path.read_bytes())) as reader:
            version = int((reader.schema.metadata or {})[_VERSION_KEY])
            if version > FORMAT_VERSION:
                raise InputError(f"{path} has format version {version}; upgrade fastdvh to read it")
            for number in range(reader.num_record_batches):
                batch = reader.get_batch(number)
                batch.validate(full=True)
                nodes = tuple(_node(batch, row) for row in range(batch.num_rows))
                rounds = int(batch["cap_rounds"][0].as_py())
                certificates[batch["threshold"][0].as_py()] = Certificate(nodes, rounds)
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
    stored = (name for name in _VECTORS if name in batch.schema.names)
    return Multipliers(
        *(batch[name][row].values.to_numpy().astype(_VECTORS[name]) for name in stored)
    )
