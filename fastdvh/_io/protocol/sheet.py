"""A protocol in a spreadsheet: a row for each limit or criterion."""

import re
from collections.abc import Mapping
from contextlib import suppress
from itertools import takewhile
from typing import Any

from fastdvh._core.errors import InputError
from fastdvh._core.grammar import has_comparison, kind_of
from fastdvh._core.text import quoted
from fastdvh._io.dvh.rows import Row, is_comment
from fastdvh._io.names import folded
from fastdvh._io.privacy import patient_fields
from fastdvh._io.protocol.account import NO, WITHDRAWN, YES, Account, Field, Record
from fastdvh._io.protocol.columns import (
    DEMANDS,
    HIDDEN_COLUMN,
    LINE_BREAK,
    OF_A_DEMAND,
    ROLES,
    Column,
    Sheet,
    by_content,
    columns_of,
    meaning,
)
from fastdvh._io.protocol.goals import priority_in
from fastdvh._io.protocol.settings import (
    Settings,
    amount,
    by_setting,
    named_setting,
    with_unit,
)
from fastdvh._io.protocol.written import UNREAD_PRIORITY, Recipe, Spelt

_NOTHING = re.compile(r"(?i)[-–—:]*|n/?a|none|nan|null")
_EVERY_STRUCTURE = ("all", "*", "plan", "protocol", "global")
_OF_THE_PLAN = ("max_weight", "max_spg", "fractions", "dose_per_fraction")
_SIGNS = {"<=": r"max(?:imum)?|upper|leq?", ">=": r"min(?:imum)?|lower|geq?", "<": "lt", ">": "gt"}
_SHAPES = "optional", "aliases", "of", "minus", "within", "margin", "minimise"
_FOOTNOTE = re.compile(r"(?i)[*†‡]|(?:note|nb|remark|comment)s?\b")
_UNTITLED = Column(None, "", "")


class TableReader:
    """The rows in their order, since a blank structure is the one above."""

    def __init__(self, account: Account) -> None:
        self._account = account
        self.settings = Settings(account)
        self._columns: list[Column] = []
        self._structure: str | None = ""  # None below a name that does not count
        self._carries_down = False
        self._heading = ""  # the row above, if it asks nothing
        self._below_comment = False
        self._unclear: str | None = None  # the place of a prescription that may be a structure's
        self._patients: dict[int, str] = {}
        self._ticked: set[int] = set()  # the columns of switches that have a yes
        self._void_titles: Mapping[int, str] = {}

    def read(self, sheet: Sheet, source: str, role: str | None) -> None:
        """Enter a sheet's rows in the account. `role` is the one that its title gives."""
        self._columns = []
        for line, text in sheet.comments:
            self._account.loose_text(f"{source}, row {line}", text, "it has a comment on a cell")
        for at, row in enumerate(sheet.rows):
            place, void = f"{source}, row {row.line}", sheet.void.get(row.line, {})
            if columns := columns_of(row.cells):
                self._start_table(columns, sheet.rows[at + 1 :], place)
                self._void_titles = void
            elif is_comment(row.cells) and not re.fullmatch(r"#\d+", row.cells[0]):
                self._comment(row.cells, place)
            else:
                self._check_cells(row.cells, sheet.delimiter, place)
                with self._account.record(place, self._fields(row.cells)) as record:
                    self._read_row(record, row.cells, void, role)
        if self._unclear and self._carries_down:
            raise InputError(f"{self._unclear}: name the prescription's structure, or write all")

    def _start_table(self, columns: list[Column], rest: list[Row], place: str) -> None:
        below = list(takewhile(lambda row: not columns_of(row.cells), rest))
        below = [row for row in below if not is_comment(row.cells) and row.cells[1:]]
        self._columns, self._structure = by_content(columns, below, place), ""
        self._ticked = {
            at
            for row in below
            for at, cell in enumerate(row.cells)
            if self._column(at).holds == "use" and re.fullmatch(f"(?i){YES}", cell)
        }
        self._account.new_table(self._heading)
        self._heading = ""

    def _column(self, at: int) -> Column:
        return self._columns[at] if at < len(self._columns) else _UNTITLED

    def _fields(self, cells: list[str]) -> dict[int, Field]:
        """The cells that say something."""
        fields = {}
        for at, cell in enumerate(cells):
            title = self._column(at).title
            is_row_number = self._columns and not (at or title) and cell.isdigit()
            if not (_NOTHING.fullmatch(cell) or is_row_number):
                label = f"column {at + 1}" + f", {quoted(title)}," * bool(title)
                # An apostrophe keeps a sign from being taken for a formula.
                fields[at] = Field(label, re.sub(r"^'(?=[-<>=+\d])", "", cell), title)
        return fields

    def _held(self, record: Record, *holds: str) -> list[int]:
        return [at for at in record.unread if self._column(at).holds in holds]

    def _look(self, record: Record, holds: str) -> str:
        """A cell, which does not yet count as used."""
        cells = (record.unread[at].value for at in self._held(record, holds))
        return " ".join(next(cells, "").split())

    def _take(self, record: Record, holds: str) -> str:
        cell = self._look(record, holds)
        record.take(next(iter(self._held(record, holds)), None))
        return cell

    def _check_cells(self, cells: list[str], delimiter: str, place: str) -> None:
        """Refuse a row that may have slipped."""
        if delimiter == " " and len(cells) < len(self._columns) and _compared(cells):
            raise InputError(f"{place}: spaces cannot show which cell is empty; use tabs or commas")
        for at, cell in enumerate(cells if self._columns else ()):
            column = self._column(at)
            if column.holds == "patient" and cell and self._patients.setdefault(at, cell) != cell:
                raise InputError(f"{place}: it is another patient's; give each their own file")
            split = delimiter == "," and at and cells[at - 1][-1:].isdigit() and cell[:1].isdigit()
            if not column.title and (split or has_comparison(cell)):
                raise InputError(
                    f"{place}: column {at + 1} has no title. Put a cell with a comma in quotes"
                )

    def _comment(self, cells: list[str], place: str) -> None:
        """Rows that name no structure below a name that is commented out are not the last one's."""
        text = " ".join(cells)
        self._account.remark(place, text)
        if _compared(cells):
            self._account.leave_out(place, "it is commented out, so it is left out")
        else:
            self._account.heading(place, text)
        names = (x for at, x in enumerate(cells) if self._column(at).holds == "structure")
        words = next(names, "").lstrip("# ").split()
        if words and (cells[1:] or len(words) <= 3):
            self._structure = None
        self._below_comment = bool(words)

    def _read_row(
        self, record: Record, cells: list[str], void: Mapping[int, str], role: str | None
    ) -> None:
        name_counts, name = self._strike(record, void), self._look(record, "structure")
        self._switch(record, cells)
        if record.why_not is not None:
            if name and not named_setting(name):
                self._structure = name if name_counts else None
        elif not self._setting(record):
            is_asking = self._held(record, *DEMANDS, *OF_A_DEMAND, *_SHAPES)
            is_asking += self._held(record, "prescription", "volume", "acceptable")
            if is_asking and (_compared(cells) or not patient_fields([cells])):
                self._row(record, cells, role)
            else:
                self._words(record, cells)
        record.remark(*self._held(record, "note", "patient"))

    def _strike(self, record: Record, void: Mapping[int, str]) -> bool:
        """Drop the cells that do not count, or the row that needs them. Say if its name counts."""
        name_counts = True
        struck = {at: why for at, why in self._void_titles.items() if at in record.unread}
        for at, why in (struck | dict(void)).items():
            holds = self._column(at).holds
            if at not in record.unread or (why == HIDDEN_COLUMN and holds not in DEMANDS):
                continue  # People hide the columns that they seldom need, and still mean them.
            label = record.unread[at].label
            if why == "is hidden" or not self._columns:
                record.leave_out(f"it {why}")
            elif holds in ("structure", *OF_A_DEMAND, "use", "skip"):
                record.leave_out(f"{label} {why}")
                name_counts &= holds != "structure"
            else:
                record.take(at)
                self._account.leave_out(record.place, f"{label} {why}, so it is left out")
                if holds in DEMANDS and not self._held(record, *DEMANDS):
                    record.remark(*self._held(record, *OF_A_DEMAND, "acceptable", "priority"))
        return name_counts

    def _switch(self, record: Record, cells: list[str]) -> None:
        """Leave out a row that a column such as Use or Skip turns off."""
        asks = self._held(record, *DEMANDS, "quantity", "minimise")
        for at, column in enumerate(self._columns):
            if column.holds not in ("use", "skip"):
                continue
            cell = record.take(at, "")
            if cell and not re.fullmatch(f"(?i){YES}|{NO}|{WITHDRAWN}", cell):
                raise InputError(f"{record.place}: under {quoted(column.title)}, write yes or no")
            if column.holds == "skip":
                is_off = bool(cell) and not re.fullmatch(f"(?i){NO}", cell)
            elif cell:
                is_off = not re.fullmatch(f"(?i){YES}", cell)
            else:  # A blank among ticks, or a dash.
                is_off = bool(asks) and (at in self._ticked or any(cells[at : at + 1]))
            if is_off:
                record.leave_out(f"{quoted(column.title)} turns it off")

    def _words(self, record: Record, cells: list[str]) -> None:
        """A row that asks nothing: a structure's name alone, a heading or a remark."""
        name, text = self._take(record, "structure"), " ".join(cells)
        if not self._columns:
            if any(kind_of(re.split("[<>≤≥]", cell)[0]) for cell in _compared(cells)):
                raise InputError(f"{record.place}: it is above the titles; move it below them")
        elif _compared([name]) and not _FOOTNOTE.match(name):
            raise InputError(f"{record.place}: it has no value in the column of limits or criteria")
        if patient_fields([cells]):
            record.remark(*record.unread)
            return
        self._structure = name or self._structure
        untitled = [record.take(at) for at in [*record.unread] if not self._column(at).title]
        self._account.loose_text(record.place, " ".join([name, *untitled]))
        self._account.heading(record.place, text)
        self._heading = text

    def _setting(self, record: Record) -> bool:
        """Take a row such as "Prescription, 70 Gy", if this is one."""
        name = self._look(record, "structure")
        used = self._held(record, *DEMANDS, *OF_A_DEMAND) if self._columns else [*record.unread]
        said = [record.unread[at].value for at in used]
        if name and named_setting(name):
            name, said = "", [name, *said]
            scoped = True
        else:
            scoped = bool(name) or self._structure == ""
        said = [cell for cell in said if not meaning(cell, ROLES)[0]]
        if not any(map(named_setting, said)) or _compared(said):
            return False
        for at in (*used, *self._held(record, "structure")):
            record.take(at)
        for key, unit, values in by_setting(said):
            values += [record.take(at) for at in self._held(record, key)]
            values.sort(key=lambda cell: not re.match(r"\.?\d", cell))  # The unit may come first.
            if not self._columns and not any(map(str.isdigit, "".join(values))):
                continue  # A form's field that was left empty.
            own = "" if key in _OF_THE_PLAN or folded(name) in _EVERY_STRUCTURE else name
            if self._structure is None and not name and (key == "volume" or not scoped):
                record.leave_out("the name above it does not count")
                continue
            if key == "volume":
                own = own or self._structure or ""
            elif key == "prescription" and not scoped and not own:
                self._unclear = record.place
            self._structure = own or self._structure
            self.settings.enter(own, key, " ".join(values).strip(), unit, record.place)
        return True

    def _row(self, record: Record, cells: list[str], sheet_role: str | None) -> None:
        place, name = record.place, self._take(record, "structure")
        self._structure = structure = name or self._structure
        if structure is None:
            record.leave_out("the name above it does not count")
            return
        if not structure:
            raise InputError(f"{place}: it names no structure")
        if self._heading and name and folded(name) != folded(self._heading):
            self._account.new_section(self._heading)
        if self._below_comment and not name:
            self._account.note(
                place, f"it is below a comment, and is taken for {quoted(structure)}"
            )
        self._heading, self._below_comment = "", False
        if "|" in structure:  # As Mayo-style templates list the names that a case may use.
            structure, *aliases = filter(None, [*map(str.strip, structure.split("|")), structure])
            own = self._account.structure(structure, place)
            own["aliases"] = tuple(dict.fromkeys((*own.get("aliases", ()), *aliases)))
        self._row_settings(record, structure)
        quantity, stated = self._take(record, "quantity"), self._take(record, "role")
        sign, unit = self._take(record, "operator"), self._take(record, "unit")
        demands = {at: record.take(at) for at in self._held(record, *DEMANDS)}
        if has_comparison(quantity) and (not demands or re.search(r"[<>≤≥].*\d", quantity)):
            record.unread |= {at: x for at, x in self._fields(cells).items() if at in demands}
            demands, quantity = {len(cells) + len(self._columns): quantity}, ""  # It is whole.
        shapes, milder = self._shape(record, structure), self._take(record, "acceptable")
        if not demands and milder:
            raise InputError(f"{place}: it has a variation, but no goal")
        if not demands and (quantity or (stated and not shapes)):
            waived = any(cell and _NOTHING.fullmatch(cell) for cell in cells)
            if not waived and self._role(stated, _UNTITLED, sheet_role, None) != "criteria":
                raise InputError(f"{place}: it has no value in the column of limits or criteria")
            self._account.leave_out(place, "it has no value, so it is left out")
            record.remark(*self._held(record, "priority"))
        self._carries_down |= not name and bool(demands)
        roles = {at: self._role(stated, self._column(at), sheet_role, place) for at in demands}
        goals = [at for at, role in roles.items() if role == "criteria"]
        if milder and demands and not goals:
            raise InputError(f"{place}: a limit has no acceptable variation; make it a goal")
        if milder and goals[1:]:
            raise InputError(f"{place}: it has one variation for two goals; give each its own row")
        rank = self._priority(self._take(record, "priority"), place) if goals else None
        for at, cell in demands.items():
            spelt = Spelt(_demand(quantity, sign, cell, unit, self._column(at).unit, place), place)
            if at in goals:
                _check_thousands(spelt.text, milder, place)
                spelt = spelt._replace(acceptable=milder or None, priority=rank)
            record.ask(structure, str(roles[at]), spelt, at)

    def _row_settings(self, record: Record, structure: str) -> None:
        """Take what a row's columns say of its structure's dose and size, or of the course."""
        for at in self._held(record, "prescription", "volume", "fractions", "dose_per_fraction"):
            key, unit = str(self._column(at).holds), self._column(at).unit
            if key not in _OF_THE_PLAN or re.fullmatch(
                r"(?i)[\d.,]+ ?(?:c?gy)?", self._look(record, key)
            ):
                own = structure * (key not in _OF_THE_PLAN)
                self.settings.enter(own, key, record.take(at), unit, record.place)
        for at in self._held(record, "doubtful_volume"):
            with suppress(InputError):
                text = with_unit(record.unread[at].value, self._column(at).unit)
                size = amount("volume", text, record.place)
                own_fields = self._account.structure(structure, record.place)
                if own_fields.setdefault("doubtful_volume", size) == size:
                    record.take(at)
                else:  # A structure has one volume, so these are its points'.
                    own_fields["doubtful_volume"] = None

    def _shape(self, record: Record, structure: str) -> bool:
        """Take what a row says of its structure, and any quantity to minimise. Say if it did."""
        place = record.place
        if not (said := {key: cell for key in _SHAPES if (cell := self._take(record, key))}):
            return False
        own, found = self._account.structure(structure, place), dict[str, Any]()
        names = {
            key: tuple(filter(None, map(str.strip, re.split("[,;|]", said.get(key, "")))))
            for key in _SHAPES
        }
        if "optional" in said:
            if not re.fullmatch(f"(?i){YES}|optional|{NO}|required", said["optional"]):
                raise InputError(f"{place}: under Optional, write yes or no")
            found["optional"] = bool(re.fullmatch(f"(?i){YES}|optional", said["optional"]))
        if said.keys() & {"of", "minus", "within", "margin"}:
            margin = re.fullmatch(r"([-+−]?\d*[.,]?\d+) ?(?:mm)?", said.get("margin", "0"))
            if not (names["of"] and margin):
                raise InputError(f"{place}: a derived structure needs Of, and any margin in mm")
            size = float(margin[1].replace(",", ".").replace("−", "-"))
            found["recipe"] = Recipe(names["of"], names["minus"], names["within"], size)
        for key, value in found.items():
            if own.setdefault(key, value) != value:
                raise InputError(f"{place}: an earlier row says otherwise of this structure")
        own["aliases"] = tuple(dict.fromkeys((*own.get("aliases", ()), *names["aliases"])))
        if names["minimise"]:
            weight = amount("weight", self._take(record, "weight") or "1", place)
            for text in names["minimise"]:
                record.ask(structure, "minimise", Spelt(text, place, weight=weight))
        return True

    def _role(
        self, stated: str, column: Column, sheet_role: str | None, place: str | None
    ) -> str | None:
        """Whether a cell is among the limits or the criteria. With no `place`, None if unclear."""
        titled = column.holds if column.holds in ROLES else None
        held = [other.holds for other in self._columns]
        if "role" in held and not all(role in held for role in ROLES):
            titled = None  # Beside a column of roles, one titled Limit holds the numbers of both.
        role = meaning(stated, ROLES)[0] if stated else titled or sheet_role
        # Only goals have variations and priorities, and a DVH objective is Mayo's word for one.
        of_goals = {"acceptable", "priority", "criteria"}.intersection(held) or any(
            re.fullmatch(r"(?i)dvh[\W_]*objectives?", other.title) for other in self._columns
        )
        if role is None and of_goals and not {"role", "limits"}.intersection(held):
            role = "criteria" if column.holds != "text" or "criteria" not in held else None
        if role is None and place:
            said = f", not {quoted(stated)}" * bool(stated)
            raise InputError(f"{place}: say in a Type column if it is a limit or a criterion{said}")
        if place and (titled or sheet_role) not in (None, role):
            raise InputError(f"{place}: it is marked {quoted(stated)}, but is not among the {role}")
        return role

    def _priority(self, cell: str, place: str) -> int | None:
        """A word such as High is only a remark, unless a command needs the order."""
        try:
            return priority_in(cell, place) if cell else None
        except InputError as error:
            text = f"{str(error).removeprefix(f'{place}: ')}, so it is not read"
            self._account.leave_out(place, text, once=text)
            return UNREAD_PRIORITY


def _demand(quantity: str, sign: str, cell: str, unit: str, titled_unit: str, place: str) -> str:
    """One row's cells as the grammar reads them."""
    cell = cell.replace(LINE_BREAK, "\n")
    if unit and re.search(r"\d\D+$", cell) and _unit_of(cell) != _unit_of(unit):
        raise InputError(f"{place}: {quoted(cell)} is not in its row's unit, {quoted(unit)}")
    if not re.search(r"[\[(]\D+[\])]", quantity + cell) or unit:
        cell = with_unit(cell, unit or titled_unit)
    _check_thousands(quantity + cell, cell, place)
    sign = meaning(sign, _SIGNS)[0] or sign
    if quantity and not (sign or re.match(r"\D", cell)) and not has_comparison(quantity):
        raise InputError(f"{place}: {quoted(quantity)} needs <= or >= before its value")
    parts = [part for part in (quantity, sign, cell) if part]
    return ("" if re.fullmatch(r"\W+", sign or cell[0]) else " ").join(parts)


def _check_thousands(text: str, cell: str, place: str) -> None:
    if "cgy" in text.lower() and re.search(r"(?i)(?<![\d.])[1-9]\d?\.\d{3}(?: ?cgy|$)", cell):
        raise InputError(f"{place}: the point in {quoted(cell)} could mark thousands or decimals")


def _unit_of(text: str) -> str:
    return re.split(r"\d", re.sub(r"cm\^?3|ml", "cc", folded(text)))[-1].replace(" ", "")


def _compared(cells: list[str]) -> list[str]:
    return [cell for cell in cells if re.search("[<>≤≥]", cell)]
