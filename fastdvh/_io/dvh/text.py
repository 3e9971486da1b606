"""Text exports: decoding them, and telling the planning systems apart."""

import re
from itertools import islice
from pathlib import Path

from fastdvh._io.dvh import eclipse, monaco, raystation, table
from fastdvh._io.dvh.export import DVHChoices, Export
from fastdvh._io.encoding import read_lines
from fastdvh._io.guards import MAX_LINE_LETTERS, check_count


def read_export(path: Path, choices: DVHChoices) -> Export:
    """The curves in a text file."""
    lines, guessed = read_lines(path, choices.encoding)
    export = parse_lines(lines, choices)
    labels = (f"{entry.name}{entry.plan}" for entry in export.entries)
    if guessed and not all(label.isascii() for label in labels):
        export.notes.append(
            "it is not Unicode, and was read as Windows-1252. If names look wrong, give its code "
            "page, as `encoding` cp1250"
        )
    return export


def parse_lines(lines: list[str], choices: DVHChoices) -> Export:
    """The curves in decoded text."""
    check_count(max(map(len, lines), default=0), MAX_LINE_LETTERS, "characters on one line")
    head = [line[:1000] for line in islice(filter(str.strip, lines), 100)]
    for system in (raystation, monaco, eclipse):
        if system.matches(list(map(_unwrapped, head))):
            export: Export = system.read(list(map(_unwrapped, lines)), choices)
            return export
    return table.read(lines, choices)


def _unwrapped(line: str) -> str:
    """A line without the padding and quotes that a spreadsheet adds when it saves an export."""
    line = line.rstrip(",;\t")
    if line.startswith('"') and re.fullmatch(r'"(?:[^"]|"")*+"', line):
        return line[1:-1].replace('""', '"')
    return line
