"""MATLAB v7.3 files, which are HDF5. Arrays are transposed, and cells hold references."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fastdvh._io.guards import MAX_STRUCTURES, check_count, check_memory
from fastdvh._io.matrix.hdf5 import attribute, checked, child, open_file
from fastdvh._io.matrix.mat_values import (
    EMPTY,
    Cell,
    Compressed,
    Dense,
    Struct,
    Text,
    Value,
    refuse_complex,
)

_NUMERIC = ("double", "single", "int", "uint", "logical")


@contextmanager
def variables(path: Path) -> Iterator[dict[str, Value]]:
    """A file's variables by name."""
    with open_file(path) as file:
        check_count(len(file), MAX_STRUCTURES, "variables")
        yield {name: _value(child(file, name)) for name in file if not name.startswith("#")}


def _class_of(item: Any) -> str:
    label = attribute(item, "MATLAB_class")
    return label.decode("latin-1") if isinstance(label, bytes) else ""


def _holds_references(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and item.dtype.kind == "O"


def _value(item: Any) -> Value:
    if item is None or np.any(attribute(item, "MATLAB_empty")):
        return EMPTY
    if isinstance(item, h5py.Group):
        return _sparse(item) if "MATLAB_sparse" in item.attrs else _struct(item)
    shape = (*item.shape[::-1], 1, 1)[: max(item.ndim, 2)]
    if _holds_references(item):
        check_memory(100 * item.size)
        references = cache(lambda: np.ravel(item[()]))
        return Cell(shape, lambda at: _value(checked(item.file[references()[at]])))
    if (kind := _class_of(item)) == "char":
        return Text(shape, lambda: _text(item))
    if kind and not kind.startswith(_NUMERIC):
        return Value((1, 1))
    if item.dtype.kind in "cV":
        return Dense(shape, refuse_complex)
    return Dense(shape, lambda: item if item.ndim > 1 else np.reshape(item[()], (1, -1)))


def _text(item: Any) -> str:
    check_count(item.size, 2**16, "characters in a name")
    return bytes(np.asarray(item[()], dtype="<u2").tobytes()).decode("utf-16-le", errors="replace")


def _sparse(group: Any) -> Value:
    starts, rows, doses = (child(group, name) for name in ("jc", "ir", "data"))
    shape = (int(np.ravel(attribute(group, "MATLAB_sparse"))[0]), len(starts) - 1)
    if rows is None or doses is None:  # All zero, or else the pointers will not fit.
        rows, doses = np.empty(0, dtype=np.int64), np.empty(0)
    if doses.dtype.kind == "V":
        return Dense(shape, refuse_complex)
    return Compressed(shape, lambda: (starts, rows, doses))


def _struct(group: Any) -> Value:
    """In a struct array each field is an array of references that, unlike a cell, has no class."""
    sample: Any = next((child(group, name) for name in group), None)
    if not _holds_references(sample) or "MATLAB_class" in sample.attrs:
        return Struct((1, 1), lambda name, _: _value(child(group, name)))
    column = cache(lambda name: _value(child(group, name)))

    def read(name: str, at: int) -> Value:
        cell = column(name)
        return cell.element(at) if isinstance(cell, Cell) else EMPTY

    return Struct(sample.shape[::-1], read)
