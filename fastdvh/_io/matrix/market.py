"""Matrix Market text. scipy.io.mmread would read a value such as 0,5 as 0 without a word."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse

from fastdvh._core.errors import InputError
from fastdvh._core.matrix import DoseMatrix
from fastdvh._io.encoding import marked_encoding
from fastdvh._io.guards import MAX_LINE_LETTERS, check_memory, check_whole
from fastdvh._io.matrix.blocks import indices
from fastdvh._io.matrix_file import MatrixChoices, MatrixFile


@contextmanager
def open_case(path: Path, choices: MatrixChoices) -> Iterator[MatrixFile]:
    """Coordinate or array layout, of real, integer or pattern values."""
    with path.open("rb") as file:
        encoding = marked_encoding(file.read(200)) or "utf-8"
    with path.open(
        encoding="utf-8-sig" if encoding == "utf-8" else encoding, errors="replace"
    ) as text:
        yield MatrixFile("Matrix Market", [None], lambda _: _read(text, path.stat().st_size))


def _read(text: IO[str], size: int) -> DoseMatrix:
    _check_line_lengths(text)
    lines = filter(None, map(str.strip, iter(text.readline, "")))
    _, _, layout, field, symmetry, *_ = next(lines).lower().split()
    if field == "complex" or symmetry not in ("general", "symmetric"):
        raise InputError("a dose matrix is real and not negative, so neither complex nor skew")
    sizes = [int(word) for word in next(line for line in lines if line[0] != "%").split()]
    if (layout, len(sizes)) not in (("coordinate", 3), ("array", 2)):
        raise InputError("its line of sizes does not fit its banner")
    height, width = sizes[:2]
    dense_count = height * width if symmetry == "general" else height * (height + 1) // 2
    count = sizes[2] if layout == "coordinate" else dense_count
    check_whole(height, width, count)
    if 0 in (height, width):
        raise InputError(f"the dose matrix is empty: {height} × {width}")
    check_memory(64 * min(count, size // 2))
    table = _numbers(text, count, 1 if layout == "array" else 2 if field == "pattern" else 3)
    if layout == "array" and symmetry == "general":
        return DoseMatrix(table.reshape(width, height).T)
    rows: Any
    columns: Any
    if layout == "array":
        columns, rows = np.triu_indices(height)
    else:
        rows = indices(table[:, 0], height, "the dose matrix", first=1)
        columns = indices(table[:, 1], width, "the dose matrix", first=1)
    doses = np.ones(count) if field == "pattern" else table[:, -1]
    if symmetry == "symmetric":
        off = rows != columns
        rows, columns = np.r_[rows, columns[off]], np.r_[columns, rows[off]]
        doses = np.r_[doses, doses[off]]
    entries = (np.ascontiguousarray(doses), (rows.astype(np.int32), columns.astype(np.int32)))
    return DoseMatrix(scipy.sparse.coo_array(entries, shape=(height, width)))


def _check_line_lengths(text: IO[str]) -> None:
    """Splitting a huge line is slow. One of twice the limit is sure to fill a block."""
    text.seek(0)
    for block in iter(partial(text.read, MAX_LINE_LETTERS), ""):
        if len(block) == MAX_LINE_LETTERS and "\n" not in block:
            raise InputError(f"it has a line of over {MAX_LINE_LETTERS:,} characters")
    text.seek(0)


def _numbers(text: IO[str], count: int, per_line: int) -> Any:
    fault = f"each entry must be a line of {per_line} numbers, with a decimal point"
    try:
        with warnings.catch_warnings(action="ignore"):  # An all-zero matrix has no lines.
            table = np.loadtxt(text, comments="%", ndmin=2)
    except ValueError:
        raise InputError(f"{fault}; the file is truncated or damaged") from None
    if len(table) != count:
        raise InputError(
            f"it claims {count:,} entries and holds {len(table):,}: it is truncated or damaged"
        )
    if count and table.shape[1] != per_line:
        raise InputError(fault)
    return table.reshape(count, per_line)
