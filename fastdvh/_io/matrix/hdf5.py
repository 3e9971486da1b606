"""Opening HDF5 objects so that a file can neither point outside itself nor claim a false size."""

import math
from pathlib import Path
from typing import Any

import h5py

from fastdvh._core.errors import InputError
from fastdvh._io.guards import MAX_INFLATION, check_memory

_CHUNK_CACHE_BYTES = 2**24
_NUMBERS = (h5py.h5t.INTEGER, h5py.h5t.FLOAT, h5py.h5t.ENUM)


def open_file(path: Path) -> Any:
    """The file, read-only and unlocked, since network drives often cannot lock."""
    return h5py.File(path, "r", locking=False, rdcc_nbytes=_CHUNK_CACHE_BYTES)


def child(group: Any, path: str) -> Any:
    """The object at `path` below `group`, or None."""
    for name in path.strip("/").split("/"):
        link = group.get(name, getlink=True) if isinstance(group, h5py.Group) else None
        if link is None:
            return None
        if not isinstance(link, h5py.HardLink):
            raise InputError("it links to data elsewhere, and links are not followed")
        group = group[name]
    return checked(group)


def attribute(item: Any, name: str) -> Any:
    """An attribute of fixed size, or None. libhdf5 can hang or crash on other kinds, if damaged."""
    if name not in item.attrs:
        return None
    kind = item.attrs.get_id(name).get_type()
    if kind.get_class() == h5py.h5t.STRING:
        return None if kind.is_variable_str() else item.attrs[name]
    return item.attrs[name] if kind.get_class() in _NUMBERS else None


def checked(item: Any) -> Any:
    """`item`, unless it is a dataset that is not really in the file."""
    if not isinstance(item, h5py.Dataset):
        return item
    if item.is_virtual or item.external:
        raise InputError("it links to data elsewhere, and links are not followed")
    fixed = item.dtype.kind in "fiubcV" and not item.dtype.hasobject
    if not fixed and h5py.check_ref_dtype(item.dtype) is not h5py.Reference:
        return None
    claimed = math.prod(item.shape or ()) * item.dtype.itemsize
    if claimed > item.file.id.get_filesize() * MAX_INFLATION:
        raise InputError(
            f"it claims an array of {claimed:,} bytes, more than it can hold: it is damaged, or "
            "too large"
        )
    check_memory(math.prod(item.chunks or ()) * item.dtype.itemsize)
    return item
