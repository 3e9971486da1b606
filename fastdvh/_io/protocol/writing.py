"""Writing a protocol as TOML."""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from fastdvh._core.errors import InputError
from fastdvh._core.files import write_text
from fastdvh._core.text import printable
from fastdvh._io.guards import shown
from fastdvh._io.protocol.tables import FORMAT_VERSION
from fastdvh._io.protocol.written import Entry, Spelt, Written

_STARTER = f"""\
# Limits are what the optimiser enforces. Criteria are what a plan is judged by.
# Remove the # before a line to use it. Its numbers are examples, not clinical advice.
# A structure with neither limits nor criteria is free.

format_version = {FORMAT_VERSION}
# prescription = 60  # in Gy, for doses in percent
# max_weight = 80  # a cap on every beamlet, in the matrix's unit
# If fastdvh info shows an open SPG for this case, max_spg can cap the beam-on time too."""
_TARGET = """\
# limits = ["MOC5%>=57Gy", "Dmax<=66Gy"]
# criteria = ["D95%>=57Gy", "V63Gy<=10%"]"""
_ORGAN = """\
# limits = ["Dmean<=26Gy", "Dmax<=66Gy"]
# criteria = ["V30Gy<=50%"]"""


def write_protocol(path: Path, protocol: Written, remark: str) -> None:
    """Write it under a remark. The rows of each part go in a file beside it."""
    lines = [
        *(f"# {line}" for line in remark.splitlines()),
        "",
        f"format_version = {FORMAT_VERSION}",
    ]
    lines += _numbers(protocol, "max_weight", "max_spg", "prescription", "fractions")
    for entry in protocol.entries:
        lines += ["", _title(entry.name)]
        lines += _numbers(entry, "prescription", "volume")
        if entry.parent is not None and entry.voxels is not None:
            rows = "".join(f"{row}\n" for row in entry.voxels.tolist())
            # Named by its rows, so that no earlier protocol comes to point at other voxels.
            file = f"{path.stem}-part-{hashlib.sha256(rows.encode()).hexdigest()[:12]}.txt"
            write_text(path.with_name(file), rows)
            lines += [f"of = {_text(entry.parent)}", f"voxels = {_text(file)}"]
        else:
            lines += _shape(entry)
        lines += _asked(entry)
    write_text(path, "\n".join(lines) + "\n")


def write_starter(path: Path, volumes: Mapping[str, float | None], own: Written) -> None:
    """Write a new protocol for structures with these volumes in cc, from the case's `own`."""
    lines, entries = [_STARTER], {entry.name: entry for entry in own.entries}
    lines += _numbers(own, "fractions")
    if own.notes or own.entries:
        lines += ["", "# Whatever is not commented out below is a constraint of the case's own."]
    lines += [f"# {note.place.rpartition(', ')[2]}: {printable(note.text)}." for note in own.notes]
    for name, volume in volumes.items():
        examples = _TARGET if re.search("(?i)[pcgi]tv|target|tumou?r", name) else _ORGAN
        unknown = "# volume = 100  # in cc; the case has none, and a limit in cc needs it"
        size = f"  # {round(volume, 2):,g} cc" if volume else ""
        lines += [
            "",
            _title(name) + size,
            *(_asked(entries[name]) if name in entries else [examples]),
        ]
        lines += [] if volume else [unknown]
    for entry in own.entries:
        if entry.name not in volumes:
            lines += ["", _title(entry.name), "optional = true", *_shape(entry), *_asked(entry)]
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8", newline="") as file:
            file.write("\n".join(lines) + "\n")
    except OSError as error:
        raise InputError(f"cannot write {shown(path)}: {error.strerror}") from None


def check_starter(path: Path) -> None:
    """Refuse a starter's path before a large case is read for it."""
    if os.path.lexists(path):
        raise InputError(f"{shown(path)} exists, and `starter` overwrites nothing")
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".xls", ".json", ".xml"):
        raise InputError(f"`starter` writes TOML, so name it {shown(path.with_suffix('.toml'))}")


def _shape(entry: Entry) -> list[str]:
    if entry.structure_def is not None:
        return [f"structure_def = {_text(entry.structure_def)}"]
    shape = entry.recipe._asdict().items() if entry.recipe else ()
    return [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in shape if value]


def _asked(entry: Entry) -> list[str]:
    keys = ("limits", "criteria", "minimise")[: 2 + bool(entry.minimise)]
    return [f"{key} = [{', '.join(map(_item, getattr(entry, key)))}]" for key in keys]


def _title(name: str) -> str:
    return f"[{name if re.fullmatch(r'[A-Za-z0-9_-]+', name) else _text(name)}]"


def _numbers(owner: Written | Entry, *keys: str) -> Iterator[str]:
    return (f"{key} = {value!r}" for key in keys if (value := getattr(owner, key)) is not None)


def _item(spelt: Spelt) -> str:
    if spelt.weight != 1:
        return f"{{ quantity = {_text(spelt.text)}, weight = {spelt.weight!r} }}"
    rest = [f"acceptable = {_text(spelt.acceptable)}"] if spelt.acceptable else []
    rest += [f"priority = {spelt.priority}"] * bool(spelt.priority)
    return f"{{ goal = {_text(spelt.text)}, {', '.join(rest)} }}" if rest else _text(spelt.text)


def _text(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
