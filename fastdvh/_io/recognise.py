"""Telling a file's format from its content. Each reader is imported only when it is needed."""

import importlib
import os
import stat
import zipfile
from pathlib import Path
from types import ModuleType
from typing import Literal, NamedTuple

from fastdvh._core.errors import InputError
from fastdvh._io.guards import reading


class Format(NamedTuple):
    """A family of files, and the module of this package that reads it."""

    kind: Literal["dvh", "matrix"]
    label: str
    module: str

    def reader(self) -> ModuleType:
        """The module: it has `open_case` for a matrix and `read_export` for a DVH."""
        return importlib.import_module(f"fastdvh._io.{self.module}")


ARROW = Format("matrix", "Arrow store", "arrow")
NUMPY = Format("matrix", "NumPy file", "matrix.numpy_files")
MARKET = Format("matrix", "Matrix Market file", "matrix.market")
MATLAB = Format("matrix", "MATLAB file", "matrix.matlab")
CORT = Format("matrix", "CORT case", "matrix.cort")
PORTPY = Format("matrix", "PortPy case", "matrix.portpy")
OPENKBP = Format("matrix", "OpenKBP-Opt case", "matrix.openkbp")
DICOM = Format("dvh", "DICOM file", "dvh.dicom")
XLSX = Format("dvh", "Excel workbook", "dvh.xlsx")
TEXT = Format("dvh", "text file", "dvh.text")

_MAGIC = {b"ARROW1": ARROW, b"\x93NUMPY": NUMPY}
_REFUSED = {
    b"\x89HDF": "it is plain HDF5, not a MATLAB v7.3 file. For a PortPy case, give its folder",
    b"\xd0\xcf\x11\xe0": "it is an old or encrypted Excel workbook; save it as .xlsx or CSV",
    b"\x1f\x8b": "it is compressed with gzip; unpack it first",
    b"%PDF": "it is a PDF; export the DVH as text",
    b"# Created by Octave": "it is in Octave's text format; save it with 'save -v7'",
    **{
        bytes([0x80, protocol]): "it is a Python pickle, which could run code and is never "
        "loaded; save the matrix with scipy.sparse.save_npz"
        for protocol in range(2, 6)
    },
}


def as_path(path: str | os.PathLike[str]) -> Path:
    """`path` as a Path, or an InputError."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected a file's path, not {type(path).__name__}")
    if os.fspath(path) == "" or "\0" in str(path):
        raise InputError(f"{os.fspath(path)!r} is not a file's path")
    return Path(path)


def check_regular(path: Path) -> None:
    """Refuse what cannot be read twice or has no end."""
    if not stat.S_ISREG(path.stat().st_mode):
        raise InputError("it is a folder, pipe or device, not a regular file")


def recognise(path: Path) -> Format:
    """The format of a file, or of a folder that holds a case."""
    with reading(path):
        if path.is_dir():
            return _recognise_folder(path)
        check_regular(path)
        with path.open("rb") as file:
            head = file.read(132)
        return _recognise_file(path, head)


def enclosing_case(path: Path) -> Format | None:
    """The kind of case that this file is only a part of, if any."""
    if path.name == "dij.npz" and any(path.parent.glob("*.csv")):
        return OPENKBP
    return CORT if path.match("Gantry*_D.mat") and any(path.parent.glob("*_VOILIST.mat")) else None


def _recognise_file(path: Path, head: bytes) -> Format:
    if not head:
        raise InputError("the file is empty")
    for magic, found in _MAGIC.items():
        if head.startswith(magic):
            return found
    if head[128:132] == b"DICM" or head[:2] in (b"\x02\x00", b"\x08\x00"):
        return DICOM
    if head.startswith(b"MATLAB ") and (b"MAT-file" in head or head[126:128] in (b"IM", b"MI")):
        return MATLAB
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI", b"\x00\x02IM"):
        return MATLAB
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _recognise_archive(path)
    if b"%%matrixmarket" in head.replace(b"\0", b"").lower()[:32]:
        return MARKET
    for magic, cause in _REFUSED.items():
        if head.startswith(magic):
            raise InputError(cause)
    return TEXT


def _recognise_archive(path: Path) -> Format:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if any(member.startswith("xl/") for member in members):
        return XLSX
    if members and all(member.endswith(".npy") for member in members):
        return NUMPY
    raise InputError("it is a zip archive, but neither .npz nor .xlsx; unpack it first")


def _recognise_folder(path: Path) -> Format:
    if (path / "StructureSet_MetaData.json").exists() or (path / "Beams").is_dir():
        return PORTPY
    if (path / "dij.npz").exists():
        return OPENKBP
    if any(path.glob("Gantry*_D.mat")) or any(path.glob("*_VOILIST.mat")):
        return CORT
    raise InputError("it is a folder, but holds no CORT, PortPy or OpenKBP-Opt case")
