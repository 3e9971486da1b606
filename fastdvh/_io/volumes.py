"""A file of voxel volumes: a ``.npy``, or text with one number a line."""

from pathlib import Path
from typing import Any

from fastdvh._io.dvh.numbers import BLANKS, CurveCells, decimal_mark, is_number
from fastdvh._io.dvh.rows import is_sheet_error
from fastdvh._io.encoding import read_lines
from fastdvh._io.guards import reading
from fastdvh._io.matrix.numpy_files import is_npy, read_npy
from fastdvh._io.recognise import check_regular


def read_volumes(path: Path) -> Any:
    """The numbers in the file, in order. Lines of words above them are a header."""
    with reading(path):
        check_regular(path)
        if is_npy(path):
            return read_npy(path).squeeze()
        cells = CurveCells()
        for number, line in enumerate(read_lines(path)[0], 1):
            cell = line.strip(' \t";,')
            # A damaged first value must not pass for a header.
            is_value = cell.lower() in {*BLANKS, "inf"} or is_number(cell) or is_sheet_error(cell)
            if cell and (cells.lines or is_value):
                cells.add("0", cell, number)
        return cells.numbers(decimal_mark([cells], "."))[1]
