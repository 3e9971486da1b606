"""Reading a protocol in any known format."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from fastdvh._core.errors import InputError
from fastdvh._core.grammar import ANY_UNITS, require_convex, require_possible
from fastdvh._core.words import Units
from fastdvh._io.dvh.rows import LOOKAHEAD
from fastdvh._io.encoding import marked_encoding, read_lines
from fastdvh._io.guards import (
    MAX_LINE_LETTERS,
    MAX_PROTOCOL_BYTES,
    check_count,
    reading,
    shown,
    warn,
)
from fastdvh._io.names import listed
from fastdvh._io.privacy import hider
from fastdvh._io.protocol.columns import ROLES, columns_of, text_sheet
from fastdvh._io.protocol.eclipse import from_xml
from fastdvh._io.protocol.goals import goals_in, limits_before_case, quantity_in
from fastdvh._io.protocol.portpy import from_portpy, is_portpy
from fastdvh._io.protocol.sheet_choice import from_sheets
from fastdvh._io.protocol.tables import from_mapping, from_toml, has_own_layout
from fastdvh._io.protocol.written import Written, check_size, count_of, hiding, merged
from fastdvh._io.recognise import MATLAB, TEXT, XLSX, as_path, recognise

_One: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]
_TOML_KEY = re.compile(r"(?i)\s*(?:limits|criteria|max_weight|max_spg)\s*=")
_COMPARES = re.compile(r"[<>≤≥]=? ?\d")
_DECLARED = re.compile(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']((?!utf)[\w-]+)", re.IGNORECASE)


@dataclass(frozen=True)
class Chosen:
    """A protocol, with the choices among what its files hold."""

    protocol: _One | Sequence[_One]
    sheets: tuple[str, ...] = ()
    skip_missing: bool = False


ProtocolLike: TypeAlias = _One | Sequence[_One] | Chosen
Sheets: TypeAlias = str | Sequence[str] | None


class _PortPy(NamedTuple):
    document: Mapping[str, Any]
    source: str


def chosen(protocol: ProtocolLike, sheet: Sheets = None, skip_missing: bool = False) -> Chosen:
    """A protocol with the public functions' keywords, checked."""
    if isinstance(protocol, Chosen):
        return protocol
    sheets = () if sheet is None else sheet if isinstance(sheet, list | tuple) else (sheet,)
    if not all(isinstance(name, str) for name in sheets):
        raise InputError("`sheet` must be a sheet's name, or a list of names")
    return Chosen(protocol, tuple(map(str, sheets)), bool(skip_missing))


def read_protocol(protocol: ProtocolLike, prescription: float | None = None) -> Written:
    """A protocol from its file, or from a dictionary that is shaped like the TOML or JSON file.

    `prescription` replaces its own, but not a structure's. A list of them is read as one. Each
    part that is left out gets a warning.
    """
    written = as_written(protocol, prescription)
    warn_of_notes(written)
    if not written.entries:
        first = _several(chosen(protocol))[0]
        place = shown(Path(first)) if isinstance(first, str | Path) else "`protocol`"
        if written.format in ("TOML", "JSON"):
            raise InputError(f"{place} names no structure; add a table such as [PTV]")
        raise InputError(f"{place} has no limit or criterion that can be read")
    return written


def warn_of_notes(written: Written) -> None:
    """Tell the user of each part that was left out, or read in a way that needs a word."""
    for note in written.notes:
        warn(f"{note.place}: {note.text}")


def as_written(protocol: ProtocolLike, prescription: float | None = None) -> Written:
    """`read_protocol`, with the warnings only in its `notes`. It may be empty."""
    Units(prescription)
    choices = chosen(protocol)
    parts = [_read_one(one, prescription, choices.sheets) for one in _several(choices)]
    portpy = [part for part in parts if isinstance(part, _PortPy)]
    read = [
        from_portpy(portpy) if isinstance(part, _PortPy) else part
        for part in parts
        if isinstance(part, Written) or part is portpy[0]
    ]
    if choices.sheets and not any(one.format in (XLSX.label, "Eclipse") for one in read):
        raise InputError("`sheet` chooses among a workbook's sheets, and the protocol has none")
    written = reduce(merged, read)
    with hiding(hide := hider(written.patient)):  # Now, since a case can take a minute to read.
        texts = [one for entry in written.entries for one in entry.limits + entry.criteria]
        check_size(len(written.entries), sum(map(count_of, texts)), texts[0].place if texts else "")
        for entry in written.entries:
            for limit in entry.limits:
                require_convex(limits_before_case(limit), limit.place, "List it among the criteria")
            for goal in entry.criteria:
                require_possible(goals_in(goal, ANY_UNITS), goal.place)
            for term in entry.minimise:
                quantity_in(term, ANY_UNITS)
    notes = tuple(note._replace(text=hide(note.text)) for note in written.notes)
    return replace(written, prescription=prescription or written.prescription, notes=notes)


def is_protocol(path: Path) -> bool:
    """Whether a workbook or a text file is a protocol, and not a DVH."""
    with reading(path, (found := recognise(path)).label):
        if found is XLSX:
            return any(map(_has_demands, found.reader().read_sheets(path, LOOKAHEAD).values()))
        if found is not TEXT:
            return False
        with path.open("rb") as file:
            head = file.read(2**16)
        text = head.decode(marked_encoding(head) or "utf-8", "replace").lstrip("\ufeff \r\n\t")
        lines = text.splitlines()[:LOOKAHEAD]
        return (
            path.suffix.lower() in (".toml", ".json", ".xml")
            or text.startswith(("{", "<"))
            or any(map(_TOML_KEY.match, lines))
            or _has_demands(lines)
        )


def _has_demands(lines: list[str]) -> bool:
    """A DVH's table may have the same titles, as Structure and Dose, but compares nothing."""
    try:
        sheet = text_sheet(lines)
    except InputError:  # The DVH's reader says what is wrong.
        return False
    if (header := sheet.header) is None:
        return False
    held = {column.holds for column in columns_of(sheet.rows[header].cells) or ()}
    cells = (cell for row in sheet.rows[header + 1 :] for cell in row.cells)
    return bool(held & {*ROLES, "text", "minimise", "operator"}) or any(
        map(_COMPARES.search, cells)
    )


def _several(choices: Chosen) -> Sequence[object]:
    given = choices.protocol
    return given if isinstance(given, list | tuple) and given else [given]


def _read_one(one: object, prescription: float | None, sheets: Sequence[str]) -> Written | _PortPy:
    if isinstance(one, Mapping):
        if is_portpy(one):
            return _PortPy(one, "`protocol`")
        return from_mapping(one, "`protocol`", Path(), prescription)
    if not isinstance(one, str | os.PathLike):
        raise InputError("`protocol` must be a file's path, or a dictionary by structure")
    found = recognise(path := as_path(one))
    if found is MATLAB:
        from fastdvh._io.protocol.matrad import from_matrad

        return from_matrad(path)
    if found is XLSX:
        from fastdvh._io.protocol.workbook import read_workbook

        with reading(path, found.label):
            book = read_workbook(path)
        return from_sheets(book, path, found.label, sheets)
    with reading(path, found.label):
        if found is not TEXT:
            raise InputError(f"it is no protocol, but a case or a DVH ({found.label})")
        check_count(path.stat().st_size, MAX_PROTOCOL_BYTES, "bytes")
        declared = _DECLARED.match(path.read_bytes()[:200])
        lines = read_lines(path, declared and declared[1].decode())[0]
    return _from_text(lines, path, prescription, sheets)


def _from_text(
    lines: list[str], path: Path, prescription: float | None, sheets: Sequence[str]
) -> Written | _PortPy:
    text, suffix = "\n".join(lines).lstrip(), path.suffix.lower()
    if re.match(r"<[?!A-Za-z]", text) or suffix == ".xml":
        return from_xml(text, path, sheets)
    with reading(path):
        check_count(max(map(len, lines)), MAX_LINE_LETTERS, "characters on one line")
    if re.match(r"\{|\[\s*\{", text) or suffix == ".json":
        if is_portpy(document := _json(lines, path)):
            return _PortPy(document, shown(path))
        if not has_own_layout(document):
            raise InputError(
                f"{shown(path)}: it is JSON, but neither PortPy's nor laid out as a TOML protocol "
                f"is. Its keys: {listed(list(document)[:8])}"
            )
        return from_mapping(document, shown(path), path.parent, prescription)
    if suffix != ".toml":
        with reading(path):
            sheet = text_sheet(lines)
        if sheet.rows or not any(line.lstrip().startswith("[") for line in lines):
            return from_sheets([sheet], path, "table")
    return from_toml(lines, path, prescription)


def _json(lines: list[str], path: Path) -> dict[str, Any]:
    def once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(table := dict(pairs)) < len(pairs):
            raise ValueError("an object has a key twice")
        return table

    try:
        document = json.loads("\n".join(lines), object_pairs_hook=once_each)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{shown(path)} is not valid JSON: {error}") from None
    if not isinstance(document, dict):
        raise InputError(
            f"{shown(path)} is JSON, but must hold one object, as PortPy's clinical criteria do"
        )
    return document
