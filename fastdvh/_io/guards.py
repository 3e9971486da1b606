"""Limits on what a file may claim, and the edge at which any failure becomes an InputError."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fastdvh._core.cpus import usable_memory
from fastdvh._core.errors import FastDVHWarning, InputError
from fastdvh._core.text import printable

MAX_VOXELS = 100_000_000
MAX_CT_VOXELS = 1_000_000_000
MAX_BEAMLETS = 10_000_000
MAX_ENTRIES = 4_000_000_000
MAX_STRUCTURES = 10_000
MAX_COLUMNS = 3 * MAX_STRUCTURES
MAX_LINE_LETTERS = 2_000_000
MAX_TEXT_BYTES = 256 * 2**20
MAX_PROTOCOL_BYTES = 32 * 2**20
MAX_NESTING = 100
MAX_TABLE_CELLS = 50_000_000
MAX_LINES = MAX_TABLE_CELLS // 2
MAX_SHEET_CELLS = 10_000_000
# Deflate cannot shrink data more than 1,032 times, so a larger claim is false.
MAX_INFLATION = 1_100
_ALWAYS_AFFORDABLE = 64 * 2**20
_BYTES_PER_VOXEL = 64  # Its pointer, volume and dose, and its slots in the table of equal rows.


class EmptyStructureError(InputError):
    """A structure that the file names but holds nothing for. Listings skip it with a warning."""


def warn(message: str) -> None:
    """Tell the user of a repair or a doubt."""
    warnings.warn(message, FastDVHWarning, stacklevel=2)


def shown(path: Path) -> str:
    """A path as messages show it."""
    return printable(str(path))


def check_count(count: float, limit: int, what: str) -> None:
    """Refuse more than `limit` of something."""
    if not 0 <= count <= limit:
        raise InputError(f"it claims {count:,.0f} {what}; the limit is {limit:,}")


def check_shape(voxels: float, beamlets: float, entries: float = 0) -> None:
    """Refuse a matrix past the size limits."""
    check_count(voxels, MAX_VOXELS, "voxels")
    check_count(beamlets, MAX_BEAMLETS, "beamlets")
    check_count(entries, MAX_ENTRIES, "matrix entries")


def check_whole(voxels: int, beamlets: int, entries: float = 0) -> None:
    """Refuse a matrix whose rows are all kept, if even empty rows would be too many to work on."""
    check_shape(voxels, beamlets, entries)
    check_memory(_BYTES_PER_VOXEL * voxels)


def check_memory(size: int, held: int = 0) -> None:
    """Refuse work that needs `size` bytes more than are free. It has `held` bytes already."""
    if not affordable(size):
        raise InputError(
            f"it is too large: it needs at least {(size + held) / 1e9:,.1f} GB of memory, and "
            f"{(usable_memory() + held) / 1e9:,.1f} GB is free"
        )


def affordable(size: int) -> bool:
    """Whether so many more bytes can be allocated."""
    return size <= _ALWAYS_AFFORDABLE or size <= usable_memory()


def check_stored(claimed: int, room: int) -> None:
    """Refuse an array that claims more bytes than the file has `room` for."""
    if claimed > room:
        raise InputError(
            f"it claims an array of {claimed:,} bytes, more than it can hold: it is truncated or "
            "damaged"
        )
    check_memory(claimed)


@contextmanager
def reading(path: Path, what: str = "file") -> Iterator[None]:
    """Name the file in every error raised inside.

    Parsers of other libraries fail on damaged input with any exception at all. Their messages
    can quote the file's patient fields, so only the exception's type is passed on.
    """
    try:
        yield
    except InputError as error:
        raise type(error)(f"{shown(path)}: {error}") from None
    except (Warning, ImportError):
        raise
    except MemoryError:
        raise InputError(f"{shown(path)}: it is too large for the free memory") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"cannot read {shown(path)}: {os.strerror(error.errno)}") from None
        raise InputError(
            f"{shown(path)}: the {what} is truncated or damaged ({type(error).__name__})"
        ) from None
