"""A protocol in a spreadsheet: a row for each limit or criterion."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from fastdvh._core.errors import InputError
from fastdvh._core.grammar import has_comparison, kind_of
from fastdvh._core.text import quoted
from fastdvh._core.words import Units, WordError
from fastdvh._io.dvh.rows import Row, is_comment
from fastdvh._io.guards import shown, warn
from fastdvh._io.names import folded
from fastdvh._io.privacy import hider, patient_fields
from fastdvh._io.protocol.columns import (
    DEMANDS,
    LINE_BREAK,
    ROLES,
    SETTINGS,
    Column,
    TitledRows,
    columns_of,
    meaning,
)
from fastdvh._io.protocol.goals import priority_in
from fastdvh._io.protocol.tables import FORMAT_VERSION
from fastdvh._io.protocol.written import UNREAD_PRIORITY, Entries, Recipe, Spelt, Written, hiding

_NOTHING = re.compile(r"(?i)[-–—:]*|n/?a|none|nan|null")
_EVERY_STRUCTURE = ("all", "*", "plan", "protocol", "global")
_SIGNS = {"<=": r"max(?:imum)?|upper|leq?", ">=": r"min(?:imum)?|lower|geq?", "<": "lt", ">": "gt"}
_STORED_NUMBER = re.compile(r"\d\.\d{17}e[-+]\d+")  # as a workbook's reader writes one
_FRACTIONS = re.compile(r"(?i)(?:\bin|/)\s*\d+\s*(?:f\w*|#)$")
_OF_A_DEMAND = ("role", "quantity", "operator", "unit")
_ONE_EACH = ("structure", *_OF_A_DEMAND, "prescription", "volume", "acceptable", "priority")
_YES, _NO = r"(?i)y(es)?|true|x|1|optional", r"(?i)no?|false|0|required"


def from_sheets(sheets: Mapping[str, TitledRows | None], path: Path) -> Written:
    """The one table among the sheets, or those of two sheets named Limits and Criteria."""
    found = [(at, *sheet) for at, sheet in enumerate(sheets.items(), 1)]
    tables = [(at, meaning(title, ROLES)[0], table) for at, title, table in found if table]
    if not tables:
        raise InputError(
            f"{shown(path)}: no row has a protocol's titles, such as Structure, Limit and Criterion"
        )
    if len(tables) > 1 and not all(role for _, role, _ in tables):
        raise InputError(
            f"{shown(path)}: sheets {tables[0][0]} and {tables[1][0]} each hold a protocol; keep "
            "one, or name them Limits and Criteria"
        )
    patient = [field for *_, table in tables for field in _patient(table)]
    reader = _Reader(hider(patient))
    with hiding(reader.hide):
        for number, role, table in tables:
            source = shown(path) + f", sheet {number}" * (len(sheets) > 1)
            reader.read(table, source, role if len(tables) > 1 else None)
    top = reader.settings
    return Written(
        reader.entries.all(),
        top.get("max_weight"),
        top.get("prescription"),
        (*patient,),
        top.get("max_spg"),
        int(top.get("fractions", 0)) or None,
    )


def _patient(table: TitledRows) -> list[str]:
    columns = columns_of(table.rows[table.header].cells) or []
    own = [at for at, column in enumerate(columns) if column.holds == "patient"]
    below = table.rows[table.header + 1 :]
    cells = [row.cells[at] for row in below for at in own if at < len(row.cells)]
    return cells + patient_fields(row.cells for row in table.rows if not columns_of(row.cells))


class _Reader:
    """The rows in their order, since a blank structure is the one above."""

    def __init__(self, hide: Callable[[str], str]) -> None:
        self.hide, self.entries = hide, Entries()
        self.settings: dict[str, float] = {}
        self._columns: list[Column] = []
        self._structure = ""
        self._carries_down = False
        self._unclear: str | None = None  # the place of a prescription that may be a structure's
        self._patients: dict[int, str] = {}
        self._left_out: set[int] = set()

    def read(self, table: TitledRows, source: str, role: str | None) -> None:
        self._columns = []
        for at, row in enumerate(table.rows):
            place = f"{source}, row {row.line}"
            if columns := columns_of(row.cells):
                self._columns = _by_content(columns, table.rows[at + 1 :], place)
                self._structure = ""
            elif not is_comment(row.cells) and not self._setting(row.cells, place):
                if self._columns:
                    self._check_cells(row.cells, table.delimiter, place)
                    self._row(row.cells, role, place)
                elif any(kind_of(re.split("[<>≤≥]", cell)[0]) for cell in _compared(row.cells)):
                    raise InputError(f"{place}: it is above the titles; move it below them")
        if self._unclear and self._carries_down:
            raise InputError(f"{self._unclear}: name the prescription's structure, or write all")

    def _cells(self, cells: list[str], *holds: str) -> list[tuple[Column, str]]:
        """The cells of these columns that say something."""
        return [
            (column, _tidy(cell))
            for column, cell in zip(self._columns, cells, strict=False)
            if column.holds in holds and not _NOTHING.fullmatch(cell)
        ]

    def _cell(self, cells: list[str], holds: str) -> str:
        return next((" ".join(cell.split()) for _, cell in self._cells(cells, holds)), "")

    def _setting(self, cells: list[str], place: str) -> bool:
        """Take a row such as "Prescription, 70 Gy", if this is one."""
        name = self._cell(cells, "structure")
        said = [cell for _, cell in self._cells(cells, *DEMANDS, *_OF_A_DEMAND)]
        said = said if self._columns else [_tidy(cell) for cell in cells if cell]
        if name and _named_setting(name):
            name, said = "", [name, *said]
            scoped = True
        else:
            scoped = bool(name) or not self._structure
        said = [cell for cell in said if not meaning(cell, ROLES)[0]]
        if not (found := next(filter(None, map(_named_setting, said)), None)):
            return False
        key, unit, text = found
        values = [text, *(cell for cell in said if not _named_setting(cell))]
        values += [cell for _, cell in self._cells(cells, key)]
        values.sort(key=lambda cell: not re.match(r"\.?\d", cell))  # The unit may come first.
        if not self._columns and not any(map(str.isdigit, "".join(values))):
            return True  # A form's field that was left empty.
        if key in ("max_weight", "max_spg", "fractions") or folded(name) in _EVERY_STRUCTURE:
            name = ""
        elif key == "volume":
            name = name or self._structure
        elif key == "prescription" and not scoped:
            self._unclear = place
        self._structure = name or self._structure
        self._set(name, key, " ".join(values).strip(), unit, place)
        return True

    def _set(self, name: str, key: str, text: str, unit: str, place: str) -> None:
        value = _amount(key, _with_unit(_FRACTIONS.sub("", text), unit), place)
        if key == "volume" and not name:
            raise InputError(f"{place}: a volume needs its structure")
        if key == "format_version" and value != FORMAT_VERSION:
            raise InputError(f"{place}: upgrade fastdvh to read this format")
        own = self.entries.settings(name, place) if name else self.settings
        if own.setdefault(key, value) != value:
            raise InputError(f"{place}: an earlier row gives another {key}")

    def _check_cells(self, cells: list[str], delimiter: str, place: str) -> None:
        """Refuse a row that may have slipped, and tell of any column that is not read."""
        if delimiter == " " and len(cells) < len(self._columns) and _compared(cells):
            raise InputError(f"{place}: spaces cannot show which cell is empty; use tabs or commas")
        for at, cell in enumerate(cells):
            column = self._columns[at] if at < len(self._columns) else Column(None, "", "")
            if column.holds == "patient" and cell and self._patients.setdefault(at, cell) != cell:
                raise InputError(f"{place}: it is another patient's; give each their own file")
            if column.holds or _NOTHING.fullmatch(cell) or (not at and cell.isdigit()):
                continue
            split = delimiter == "," and at and cells[at - 1][-1:].isdigit() and cell[0].isdigit()
            if not column.title and (split or has_comparison(cell)):
                raise InputError(
                    f"{place}: column {at + 1} has no title. Put a cell with a comma in quotes"
                )
            if at not in self._left_out:
                self._left_out.add(at)
                title = f", {quoted(column.title)}," * bool(column.title)
                warn(self.hide(f"{place}: column {at + 1}{title} is not read"))

    def _row(self, cells: list[str], sheet_role: str | None, place: str) -> None:
        name, quantity = self._cell(cells, "structure"), self._cell(cells, "quantity")
        demands, stated = self._cells(cells, *DEMANDS), self._cell(cells, "role")
        if not demands and has_comparison(quantity):  # The whole limit is in that one cell.
            demands, quantity = [(Column("text", "", ""), quantity)], ""
        if not _compared(cells) and not stated and patient_fields([cells]):
            return
        self._structure = name or self._structure
        settings = self._cells(cells, "prescription", "volume")
        if (demands or settings) and not self._structure:
            raise InputError(f"{place}: it names no structure")
        for column, cell in settings:
            self._set(self._structure, str(column.holds), cell, column.unit, place)
        shapes = self._shape(cells, place)
        milder, rank = self._cell(cells, "acceptable"), self._cell(cells, "priority")
        if not demands and milder:
            raise InputError(f"{place}: it has a variation, but no goal")
        if not demands and not shapes:
            waived = any(cell and _NOTHING.fullmatch(cell) for cell in cells)
            if _compared([name]) or ((quantity or stated) and not waived):
                raise InputError(f"{place}: it has no value in the column of limits or criteria")
            if quantity or stated:
                warn(self.hide(f"{place}: it has no value, so it is left out"))
            return
        self._carries_down |= not name and bool(demands)
        for column, cell in demands:
            role = self._role(stated, column, sheet_role, place)
            sign, unit = self._cell(cells, "operator"), self._cell(cells, "unit")
            text = _demand(quantity, sign, cell, unit, column.unit, place)
            spelt = Spelt(text, place)
            if role == "criteria":
                priority = _priority(rank, place) if rank else None
                spelt = Spelt(text, place, milder or None, priority)
            elif milder and len(demands) == 1:
                raise InputError(f"{place}: a limit has no acceptable variation; make it a goal")
            self.entries.add(self._structure, role, spelt)

    def _shape(self, cells: list[str], place: str) -> bool:
        """Take what a row says of its structure, and any quantity to minimise. Say if it did."""
        keys = "optional", "aliases", "of", "minus", "within", "margin", "minimise"
        said = {key: cell for key in keys if (cell := self._cell(cells, key))}
        if not said:
            return False
        if not self._structure:
            raise InputError(f"{place}: it names no structure")
        own, found = self.entries.settings(self._structure, place), dict[str, Any]()
        names = {
            key: tuple(filter(None, map(str.strip, re.split("[,;|]", said.get(key, "")))))
            for key in keys
        }
        if "optional" in said:
            if not re.fullmatch(f"{_YES}|{_NO[4:]}", said["optional"]):
                raise InputError(f"{place}: under Optional, write yes or no")
            found["optional"] = bool(re.fullmatch(_YES, said["optional"]))
        if said.keys() & {"of", "minus", "within", "margin"}:
            margin = re.fullmatch(r"([-+−]?\d*[.,]?\d+) ?(?:mm)?", said.get("margin", "0"))
            if not (names["of"] and margin):
                raise InputError(f"{place}: a derived structure needs Of, and any margin in mm")
            size = float(margin[1].replace(",", ".").replace("−", "-"))
            found["recipe"] = Recipe(names["of"], names["minus"], names["within"], size)
        for key, value in found.items():
            if own.setdefault(key, value) != value:
                raise InputError(f"{place}: an earlier row says otherwise of this structure")
        own["aliases"] = (*own.get("aliases", ()), *names["aliases"])
        weight = _amount("weight", self._cell(cells, "weight") or "1", place)
        for text in names["minimise"]:
            self.entries.add(self._structure, "minimise", Spelt(text, place, weight=weight))
        return True

    def _role(self, stated: str, column: Column, sheet_role: str | None, place: str) -> str:
        titled = column.holds if column.holds in ROLES else None
        held = [other.holds for other in self._columns]
        both = all(role in held for role in ROLES)
        if "role" in held and not both:
            titled = None  # Beside a column of roles, one titled Limit holds the numbers of both.
        role = meaning(stated, ROLES)[0] if stated else titled or sheet_role
        if role is None:
            said = f", not {quoted(stated)}" * bool(stated)
            raise InputError(f"{place}: say in a Type column if it is a limit or a criterion{said}")
        if (titled or sheet_role) not in (None, role):
            raise InputError(f"{place}: it is marked {quoted(stated)}, but is not among the {role}")
        return role


def _by_content(columns: list[Column], below: list[Row], place: str) -> list[Column]:
    """Settle the titles that have several meanings, as Type: a role, a quantity, or OAR."""
    settled = list(columns)
    for at, column in enumerate(columns):
        cells = [row.cells[at] for row in below if row.cells[at : at + 1] not in ([], [""])]
        roles = any(meaning(cell, ROLES)[0] for cell in cells)
        if column.holds == "role" and not roles:
            if any(kind_of(re.sub(r"\[.*", "", cell)) for cell in cells):
                settled[at] = column._replace(holds="quantity")
            elif any(other.holds in ROLES for other in columns):
                settled[at] = column._replace(holds="note")
        elif column.holds == "text" and any(map(kind_of, cells)):
            settled[at] = column._replace(holds="quantity")
        elif column.holds == "operator" and any(re.match(r"\w.*[<>≤≥]", cell) for cell in cells):
            settled[at] = column._replace(holds="text")
    held = [column.holds for column in settled]
    if "quantity" in held:  # Then a bare Volume may be a point's, and not the structure's.
        for at, column in enumerate(settled):
            if column.holds == "volume" and folded(column.title).startswith("vol"):
                settled[at] = column._replace(holds=None)
    for holds in _ONE_EACH:
        if held.count(holds) > 1:
            raise InputError(f"{place}: two columns give the {holds}; keep one")
    return settled


def _demand(quantity: str, sign: str, cell: str, unit: str, titled_unit: str, place: str) -> str:
    """One row's cells as the grammar reads them."""
    cell = cell.replace(LINE_BREAK, "\n")
    if unit and not cell[-1].isdigit() and _unit_of(cell) != _unit_of(unit):
        raise InputError(f"{place}: {quoted(cell)} is not in its row's unit, {quoted(unit)}")
    if not re.search(r"[\[(]\D+[\])]", quantity + cell) or unit:
        cell = _with_unit(cell, unit or titled_unit)
    if re.search(r"(?i)(?<![\d.])[1-9]\d?\.\d{3} ?cgy", cell):
        raise InputError(f"{place}: the point in {quoted(cell)} could mark thousands or decimals")
    sign = meaning(sign, _SIGNS)[0] or sign
    if quantity and not (sign or re.match(r"\D", cell)) and not has_comparison(quantity):
        raise InputError(f"{place}: {quoted(quantity)} needs <= or >= before its value")
    parts = [part for part in (quantity, sign, cell) if part]
    return ("" if re.fullmatch(r"\W+", sign or cell[0]) else " ").join(parts)


def _with_unit(text: str, unit: str) -> str:
    return text + unit if text[-1:].isdigit() and not re.search(r"cm\^?3$", text) else text


def _unit_of(text: str) -> str:
    return re.split(r"\d", re.sub(r"cm\^?3|ml", "cc", folded(text)))[-1].replace(" ", "")


def _named_setting(cell: str) -> tuple[str, str, str] | None:
    """The key, the unit and any value in a cell such as "Prescription (Gy): 70"."""
    label, *value = re.split(r"[:=]|\s(?=\.?\d)", cell, maxsplit=1)
    key, unit = meaning(label, SETTINGS)
    return None if key is None else (key, unit, "".join(value).strip())


def _amount(key: str, text: str, place: str) -> float:
    try:
        number, unit = Units().number(text)
        if key == "prescription" and "%" not in unit:
            value = Units().dose(text)
        elif unit in (("cc", "ml") if key == "volume" else ("",)):
            value = float(number)
        else:
            wanted = {"prescription": "the unit Gy or cGy", "volume": "the unit cc"}
            raise WordError(f"{quoted(text)} must have {wanted.get(key, 'no unit')}")
        if not value:
            raise WordError("it must be above 0")
    except WordError as fault:
        raise InputError(f"{place}: for the {key}, {fault}") from None
    return value


def _tidy(cell: str) -> str:
    """Without the apostrophe that keeps a sign from being a formula."""
    cell = re.sub(r"^'(?=[-<>=+\d])", "", cell)
    return _STORED_NUMBER.sub(lambda number: f"{float(number[0]):.15g}", cell)


def _compared(cells: list[str]) -> list[str]:
    return [cell for cell in cells if re.search("[<>≤≥]", cell)]


def _priority(cell: str, place: str) -> int:
    """A word such as High is only a remark, unless a command needs the order."""
    try:
        return priority_in(cell, place)
    except InputError as error:
        warn(f"{error}, so it is not read")
        return UNREAD_PRIORITY
