"""Writing certificates as an Arrow file, laid out as docs/certificates.md says."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

import pyarrow as pa

from fastdvh import _checker as checker
from fastdvh._core.errors import InputError
from fastdvh._core.files import atomic_path

Held = TypeVar("Held")
_FLOATS, _INTS = pa.large_list(pa.float64()), pa.large_list(pa.int64())
_SCHEMA = pa.schema(
    {"kind": pa.string(), "variable": pa.int64(), "at": pa.float64(), "terms": _FLOATS}
    | {"voxels": _INTS, "prices": _FLOATS, "slacks": _INTS, "multipliers": _FLOATS, "starts": _INTS}
    | {"nodes": _INTS, "keeps": pa.large_list(_INTS)},
    {checker.VERSION_KEY: str(checker.VERSION)},
)
_NODES_AT_ONCE = 64


def write_certificates(path: Path, certificates: Sequence[checker.Certificate]) -> None:
    """A node that several of them share is written once."""
    nodes = {id(node): node for certificate in certificates for node in certificate.nodes}
    places = {key: place for place, key in enumerate(nodes)}
    rows = [node._asdict() for node in nodes.values()]
    for own, keeps in certificates:
        listed = {"nodes": [places[id(node)] for node in own], "keeps": keeps}
        rows.append(checker.Node("certificate")._asdict() | listed)
    options = pa.ipc.IpcWriteOptions(compression="zstd")
    with atomic_path(path) as scratch, pa.ipc.new_file(scratch, _SCHEMA, options=options) as writer:
        for first in range(0, len(rows), _NODES_AT_ONCE):
            writer.write_batch(
                pa.RecordBatch.from_pylist(rows[first : first + _NODES_AT_ONCE], _SCHEMA)
            )


def read_with(reader: Callable[[Path], Held], path: Path) -> Held:
    """What a file of certificates holds, or an InputError that names it."""
    try:
        with pa.OSFile(str(path)) as file:
            version = int((pa.ipc.open_file(file).schema.metadata or {})[checker.VERSION_KEY])
        if version > checker.VERSION:
            raise InputError(f"{path} has format version {version}; upgrade fastdvh to read it")
        return reader(path)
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
