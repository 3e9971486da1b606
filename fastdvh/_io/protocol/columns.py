"""Finding a protocol's table in a spreadsheet, and what each of its columns holds."""

import re
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import NamedTuple

from fastdvh._core.errors import InputError
from fastdvh._core.grammar import has_comparison, names_quantity
from fastdvh._io.dvh.rows import LOOKAHEAD, Row, split_rows
from fastdvh._io.names import unaccented
from fastdvh._io.privacy import is_patient_key
from fastdvh._io.protocol.account import NO, WITHDRAWN, YES

LINE_BREAK = "\v"  # inside a cell
HIDDEN_COLUMN = "is in a hidden column"
DEMANDS = ("limits", "criteria", "text", "value")  # the columns that hold what is asked
OF_A_DEMAND = ("role", "quantity", "operator", "unit")
# Each on a title's letters alone. "Constraint", "hard" and "objective" can mean either role.
ROLES = {
    "limits": r"(?:hard|dose|convex|planning|optimi[sz](?:er|ation))?limits?|enforced|"
    r"optimi[sz](?:er|ation)(?:constraints?)?",
    "criteria": r"(?:clinical|dose|dosevolume|dvh|evaluation|acceptance)?"
    r"(?:criteri(?:on|a|ons|um)|goals?|checks?)|evaluation|perprotocol",
}
SETTINGS = {
    "max_weight": r"max(?:imum)?(?:beamlet)?weight",
    "max_spg": r"max(?:imum)?spg",
    "fractions": r"(?:numberof|num|noof|no|nr|n|total)?(?:fractions|fxs?)|fraction(?:count|number)",
    "dose_per_fraction": r"(?:dose|rx|prescription|gy)(?:dose)?(?:per)?(?:fraction|fx)|"
    r"fraction(?:dose|size)",
    "prescription": r"(?:total)?(?:prescription|prescribed|rx)(?:dose)?",
    "volume": r"(?:structure|organ|roi|total)?volume",
    "format_version": r"formatversion",
}
_NUMBERED = r"(?:1st|2nd|3rd|first|second|third)?(?:{})(?:\d|i{{1,3}}|[abc])?"
_TITLES = {
    "limits": _NUMBERED.format(ROLES["limits"]),
    "criteria": _NUMBERED.format(f"(?:primary|secondary|planning)?(?:{ROLES['criteria']})")
    + r"|evaluator|evaluationpoint|optimal|ideal|mandatory",
    "structure": r"(?:nameof|critical|serial|parallel|normal|template)?(?:structure|"
    r"organ(?:s?atrisk)?|oar|[rv]oi|contour|region|target|tissue|struktur){1,2}s?(?:names?|ids?)?",
    "role": r"(?:constraint|row|entry)?(?:type|kind|role|category|class|use|usage)|"
    r"limit(?:or)?criterion",
    "text": r"(?:dose|dvh|dosevolume)?(?:constraint|objective|requirement)s?\d?|"
    r"text|expression|rule|spec(?:ification)?|definition|formula",
    "quantity": r"(?:dose|dvh|dosimetric)?(?:quantity|metric|parameter|endpoint|measure|"
    r"statistic|index)",
    "operator": r"op(?:erator)?|sign|compar(?:ison|ator)|relation|direction|condition|inequality|"
    r"sense",
    "value": r"(?:limit|threshold|dose)?value|threshold|bound|amount|tolerance|dose",
    "unit": r"units?",
    "prescription": SETTINGS["prescription"],
    "volume": r"(?:structure|organ|roi|total)vol(?:ume)?",
    "doubtful_volume": r"vol(?:ume)?",  # It may as well be that of the row's point.
    "fractions": SETTINGS["fractions"],
    "dose_per_fraction": SETTINGS["dose_per_fraction"],
    "use": r"(?:is|in)?(?:used?|active|enabled?|included?|appl(?:y|ies|ied|icable)|selected|valid)",
    "skip": r"skip|ignored?|excluded?|disabled?|inactive|omit|deleted|obsolete|retired",
    "acceptable": r"(?:variation|deviation|goal|value)?acceptable(?:variation|deviation|value)?|"
    r"variations?",
    "priority": r"prio(?:rity)?|rank",
    "optional": r"optional",
    "aliases": r"(?:structure|id|name)?(?:alias(?:es)?|synonyms?)",
    "of": r"of|unionof|derivedfrom",
    "minus": r"minus",
    "within": r"within",
    "margin": r"margin(?:mm|inmm)?",
    "minimise": r"minimi[sz]e",
    "weight": r"weight",
    "note": r"notes?|comments?|remarks?|source|references?|description|rationale|"
    r"toxicity|no|nr|row|id|date|(?:structure)?codes?|codealiases|met|achieved|result",
}
_ONE_EACH = ("structure", *OF_A_DEMAND, "value", "prescription", "volume", "acceptable", "priority")
_STRUCTURE_KINDS = r"(?i)oars?|organ.*|targets?|[pcgi]tv|prv|serial|parallel|body|external"
_UNIT = re.compile(r"(?i)(.*?)(?:[\s_(\[/,]|\bin )+(c?gy(?: ?\(rbe\))?|%|cc|cm3|cm³|ml)[)\]]?")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|])"(?:[^"]|"")*+$')


class Column(NamedTuple):
    """What a column holds, if that is known, and the unit in its title."""

    holds: str | None
    unit: str
    title: str


class Sheet(NamedTuple):
    """The rows of a text file, or of one sheet of a workbook."""

    rows: list[Row]
    delimiter: str
    title: str = ""
    hidden: bool = False
    void: Mapping[int, Mapping[int, str]] = {}  # by line and column, why a cell does not count
    comments: tuple[tuple[int, str], ...] = ()  # on cells, with their lines

    @property
    def header(self) -> int | None:
        """Where its first row of titles is."""
        return _header(self.rows)


def text_sheet(lines: list[str]) -> Sheet:
    """The rows, as split by the first delimiter that gives a row of titles, if any does."""
    lines = _with_whole_cells(lines)
    for delimiter in "\t;,| ":
        # Columns that are lined up with spaces have cells with single spaces in them.
        own = [re.sub(" {2,}", "\t", line.strip()) for line in lines] if delimiter == " " else lines
        mark = "\t" if delimiter == " " else delimiter
        if _header(split_rows(own, mark)) is not None:
            return Sheet(list(split_rows(own, mark)), delimiter)
    return Sheet([], "")


def _header(rows: Iterable[Row]) -> int | None:
    return next((at for at, x in enumerate(islice(rows, LOOKAHEAD)) if columns_of(x.cells)), None)


def columns_of(cells: list[str]) -> list[Column] | None:
    """The columns, if these cells are the titles of a structure and of what is asked of it."""
    columns = [_column(cell) for cell in cells]
    if not any(column.holds == "structure" for column in columns):
        columns = [
            column._replace(holds="structure") if column.title.lower() == "name" else column
            for column in columns
        ]
    held = {column.holds for column in columns}
    return columns if "structure" in held and held.intersection((*DEMANDS, "minimise")) else None


def by_content(columns: list[Column], below: list[Row], place: str) -> list[Column]:
    """Settle the titles that have several meanings, as Type: a role, a quantity, or OAR."""
    cells = [
        [row.cells[at] for row in below if row.cells[at : at + 1] not in ([], [""])]
        for at in range(len(columns))
    ]
    held = [column.holds for column in columns]
    held = [_holds(column, own, held) for column, own in zip(columns, cells, strict=True)]
    for at, holds in enumerate(held):  # A Goal such as D95% has its amount under Value.
        if holds in ROLES and cells[at] and all(map(names_quantity, cells[at])) and "value" in held:
            held[at], held[held.index("value")] = "quantity", holds
    # Beside the column of amounts, a Tolerance, a Dose or a Value is some other number.
    amounts = [at for at, holds in enumerate(held) if holds in DEMANDS and cells[at]]
    weak = [at for at in amounts if held[at] == "value"]
    if weak == amounts:
        titles = {at: columns[at].title.lower() for at in weak}
        best = [at for at in weak if "value" in titles[at]]
        best = best or [at for at in weak if "tolerance" not in titles[at]] or weak
        weak = [at for at in weak if at not in best]
    for at, holds in enumerate(held):
        is_idle = holds == "value" and amounts and not cells[at]
        if at in weak or is_idle or (holds == "doubtful_volume" and "quantity" in held):
            held[at] = None
    for holds in _ONE_EACH:
        if held.count(holds) > 1:
            raise InputError(f"{place}: two columns give the {holds}; keep one")
    return [column._replace(holds=holds) for column, holds in zip(columns, held, strict=True)]


def _holds(column: Column, cells: list[str], held: list[str | None]) -> str | None:
    def all_are(pattern: str) -> bool:
        return bool(cells) and all(re.fullmatch(pattern, cell) for cell in cells)

    has_quantities = any(names_quantity(re.sub(r"[<>≤≥=]+$", "", cell)) for cell in cells)
    if column.holds == "role" and not any(meaning(cell, ROLES)[0] for cell in cells):
        if column.title.lower().startswith("us"):
            return "use"
        if has_quantities:
            return "quantity"
        if any(holds in ROLES for holds in held):
            return "note" if all_are(_STRUCTURE_KINDS) else None
    elif column.holds == "text" and has_quantities:
        return "quantity"
    elif column.holds == "quantity" and cells and not has_quantities:
        return "quantity" if any(map(has_comparison, cells)) or _are_indices(cells) else None
    elif column.holds == "operator" and any(re.match(r"\w.*[<>≤≥]", cell) for cell in cells):
        return "text"
    elif column.holds == "criteria" and all_are(r"'?[<>≤≥=]+"):
        return "operator"
    elif column.holds in ROLES and all_are(f"(?i){YES}|{NO}|{WITHDRAWN}") and not all_are("[01]"):
        return None  # as under Mandatory
    return column.holds


def _are_indices(cells: list[str]) -> bool:
    """Unlike the words under Endpoint, as Myelitis."""
    return all(re.search(r"[\d\[]|^[A-Z]+$", cell) and " " not in cell for cell in cells)


def meaning(text: str, patterns: dict[str, str]) -> tuple[str | None, str]:
    """The pattern that a title or a word fits, and the unit after it."""
    found = _UNIT.fullmatch(text := " ".join(text[:100].split()))
    words, unit = found.groups() if found else (text, "")
    letters = re.sub(r"[\W_]", "", unaccented(words).lower())
    return next((key for key, own in patterns.items() if re.fullmatch(own, letters)), None), unit


def _column(title: str) -> Column:
    holds, unit = meaning(title, _TITLES)
    return Column("patient" if is_patient_key(title) else holds, unit, title)


def _with_whole_cells(lines: Iterable[str]) -> list[str]:
    """A quoted cell of several lines goes on its first. The rest stay, empty, for their numbers."""
    whole = list(lines)
    for at, line in enumerate(whole):
        if line.count('"') % 2 and _OPEN_QUOTE.search(line):
            for end in range(at + 2, min(at + 50, len(whole) + 1)):
                if not (joined := LINE_BREAK.join(whole[at:end])).count('"') % 2:
                    whole[at:end] = [joined, *[""] * (end - at - 1)]
                    break
    return whole
