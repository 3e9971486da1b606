"""Which of a workbook's sheets make the protocol."""

import re
from collections.abc import Sequence
from pathlib import Path

from fastdvh._core.errors import InputError
from fastdvh._core.text import quoted
from fastdvh._io.guards import shown
from fastdvh._io.names import choose
from fastdvh._io.privacy import hider, patient_fields
from fastdvh._io.protocol.account import Account
from fastdvh._io.protocol.columns import ROLES, Sheet, columns_of, meaning
from fastdvh._io.protocol.sheet import TableReader
from fastdvh._io.protocol.written import Written, hiding

# Titles of the halves of one protocol. Any other may be a site's, or a schedule's.
_HALVES = ROLES | {"structures": r"targets?(?:volumes)?|ptvs?|organs?(?:atrisk)?|oars?"}


def from_sheets(sheets: list[Sheet], path: Path, label: str, wanted: Sequence[str] = ()) -> Written:
    """The `wanted` sheets, or else the one with a table, or else the halves of one protocol."""
    patient = tuple(field for sheet in sheets for field in _patient(sheet))
    account = Account(by_program=False)
    reader = TableReader(account)
    with hiding(hider(patient)):
        tables = [at for at, sheet in enumerate(sheets) if sheet.header is not None]
        chosen = _chosen(sheets, tables, wanted, shown(path))
        for at, sheet in enumerate(sheets):
            source = shown(path) + f", sheet {at + 1}" * (len(sheets) > 1)
            text = "\n".join([sheet.title, *(" ".join(row.cells) for row in sheet.rows)])
            if at in chosen:
                account.remark(source, sheet.title)
                reader.read(sheet, source, meaning(sheet.title, ROLES)[0] if tables[1:] else None)
            elif at in tables and not wanted:
                account.leave_out(source, f"{quoted(sheet.title)} is hidden, so it is left out")
            elif at not in tables:
                account.loose_text(source, text, f"{quoted(sheet.title)} has no protocol's titles")
        return account.written(label, patient=patient, **reader.settings.keywords())


def _chosen(sheets: list[Sheet], tables: list[int], wanted: Sequence[str], file: str) -> list[int]:
    try:
        chosen = [choose([sheet.title for sheet in sheets], name, "sheet") for name in wanted]
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    for at in [at for at in chosen if at not in tables] if tables else [None]:
        where = file if at is None else f"{file}, sheet {at + 1}"
        raise InputError(
            f"{where}: no row has a protocol's titles, such as Structure, Limit and Criterion"
        )
    if chosen:
        return chosen
    chosen = [at for at in tables if not sheets[at].hidden] or tables
    if chosen[1:] and not all(meaning(sheets[at].title, _HALVES)[0] for at in chosen):
        numbers = re.sub(r", (\d+)$", r" and \1", ", ".join(str(at + 1) for at in chosen))
        titles = ", ".join(quoted(sheets[at].title) for at in chosen)
        raise InputError(
            f"{file}: sheets {numbers} each hold a protocol. Choose one or more with `sheet`: "
            f"{titles}"
        )
    return chosen


def _patient(sheet: Sheet) -> list[str]:
    fields = patient_fields(row.cells for row in sheet.rows if not columns_of(row.cells))
    if (header := sheet.header) is None:
        return fields
    columns = columns_of(sheet.rows[header].cells) or []
    own = [at for at, column in enumerate(columns) if column.holds == "patient"]
    below = sheet.rows[header + 1 :]
    return fields + [row.cells[at] for row in below for at in own if at < len(row.cells)]
