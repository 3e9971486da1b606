"""Reading a protocol in any known format."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any, TypeAlias

from fastdvh._core.errors import InputError
from fastdvh._core.grammar import ANY_UNITS, check_spelling, require_convex, require_possible
from fastdvh._core.words import Units
from fastdvh._io.encoding import read_lines
from fastdvh._io.guards import MAX_LINE_LETTERS, check_count, reading, shown
from fastdvh._io.privacy import hider
from fastdvh._io.protocol.columns import LINE_BREAK, find_table
from fastdvh._io.protocol.goals import goals_in, quantity_in
from fastdvh._io.protocol.portpy import from_portpy, is_portpy
from fastdvh._io.protocol.sheet import from_sheets
from fastdvh._io.protocol.tables import from_mapping, from_toml
from fastdvh._io.protocol.written import Written, check_size, hiding, merged
from fastdvh._io.recognise import TEXT, XLSX, as_path, recognise

_One: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]
ProtocolLike: TypeAlias = _One | Sequence[_One]


def read_protocol(protocol: ProtocolLike, prescription: float | None = None) -> Written:
    """A protocol from its file, or from a dictionary that is shaped like the TOML or JSON file.

    `prescription` replaces its own, but not a structure's. A list of them is read as one.
    """
    Units(prescription)
    several = protocol if isinstance(protocol, list | tuple) and protocol else [protocol]
    written = reduce(merged, (_read_one(one, prescription) for one in several))
    if not written.entries:
        place = shown(Path(several[0])) if isinstance(several[0], str | Path) else "`protocol`"
        raise InputError(f"{place} names no structure; add a table such as [PTV]")
    with hiding(hider(written.patient)):  # Now, since a case can take a minute to read.
        texts = [one for entry in written.entries for one in entry.limits + entry.criteria]
        signs = sum(max(len(re.findall("[<>≤≥]|at |than", one.text)), 1) for one in texts)
        check_size(len(written.entries), signs, texts[0].place if texts else "")
        for entry in written.entries:
            for text, place, *_ in entry.limits:
                require_convex(check_spelling(text, place), place, "List it among the criteria")
            for goal in entry.criteria:
                require_possible(goals_in(goal, ANY_UNITS), goal.place)
            for term in entry.minimise:
                quantity_in(term, ANY_UNITS)
    return replace(written, prescription=prescription or written.prescription)


def _read_one(protocol: object, prescription: float | None) -> Written:
    if isinstance(protocol, Mapping):
        return _from_document(protocol, "`protocol`", Path(), prescription)
    if isinstance(protocol, str | os.PathLike):
        return _from_file(as_path(protocol), prescription)
    raise InputError("`protocol` must be a file's path, or a dictionary by structure")


def _from_file(path: Path, prescription: float | None) -> Written:
    found = recognise(path)
    with reading(path, found.label):
        if found is XLSX:
            sheets = found.reader().read_sheets(path, LINE_BREAK)
            tables = {title: find_table(rows, "\t") for title, rows in sheets.items()}
        elif found is TEXT:
            lines = read_lines(path)[0]
            check_count(max(map(len, lines)), MAX_LINE_LETTERS, "characters on one line")
        else:
            raise InputError(f"it is no protocol, but a case or a DVH ({found.label})")
    if found is XLSX:
        return from_sheets(tables, path)
    text = "\n".join(lines).lstrip()
    if text.startswith("{") or path.suffix.lower() == ".json":
        return _from_document(_json(lines, path), shown(path), path.parent, prescription)
    has_tables = any(line.lstrip().startswith("[") for line in lines)
    if path.suffix.lower() != ".toml":
        with reading(path):
            table = find_table(lines)
        if table is not None or not has_tables:
            return from_sheets({"": table}, path)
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
        raise InputError(f"{shown(path)} must hold one object, as PortPy's clinical criteria do")
    return document


def _from_document(
    document: Mapping[str, Any], source: str, folder: Path, prescription: float | None
) -> Written:
    if is_portpy(document):
        return from_portpy(document, source)
    return from_mapping(document, source, folder, prescription)
