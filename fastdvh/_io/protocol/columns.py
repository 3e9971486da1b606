"""Finding a protocol's table in a spreadsheet, and what each of its columns holds."""

import re
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

from fastdvh._io.dvh.rows import LOOKAHEAD, Row, split_rows
from fastdvh._io.names import unaccented
from fastdvh._io.privacy import is_patient_key

LINE_BREAK = "\v"  # inside a cell
DEMANDS = ("limits", "criteria", "text", "value")  # the columns that hold what is asked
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
    "fractions": r"(?:numberof|no)?fractions",
    "prescription": r"(?:prescription|prescribed|rx)(?:dose)?",
    "volume": r"(?:structure|organ|roi|total)?volume",
    "format_version": r"formatversion",
}
_TITLES = ROLES | {
    "structure": r"(?:nameof|critical)?(?:structure|organ(?:s?atrisk)?|oar|[rv]oi|contour|region|"
    r"target|tissue|struktur){1,2}s?(?:name|id)?",
    "role": r"(?:constraint|row|entry)?(?:type|kind|role|category|class|use|usage)|"
    r"limit(?:or)?criterion",
    "text": r"(?:dose|dvh|dosevolume)?(?:constraint|objective|requirement)s?|"
    r"text|expression|rule|spec(?:ification)?|definition|formula",
    "quantity": r"(?:dose|dvh|dosimetric)?(?:quantity|metric|parameter|endpoint|measure|"
    r"statistic|index)",
    "operator": r"op(?:erator)?|sign|compar(?:ison|ator)|relation|direction|condition|inequality|"
    r"sense",
    "value": r"(?:limit|threshold|dose)?value|threshold|bound|amount|tolerance|dose",
    "unit": r"units?",
    "prescription": SETTINGS["prescription"],
    "volume": SETTINGS["volume"],
    "acceptable": r"(?:variation|deviation|goal|value)?acceptable(?:variation|deviation|value)?|"
    r"variations?",
    "priority": r"prio(?:rity)?|rank",
    "optional": r"optional",
    "aliases": r"(?:structure)?alias(?:es)?",
    "of": r"of|unionof|derivedfrom",
    "minus": r"minus",
    "within": r"within",
    "margin": r"margin(?:mm|inmm)?",
    "minimise": r"minimi[sz]e",
    "weight": r"weight",
    "note": r"notes?|comments?|remarks?|source|references?|description|rationale|"
    r"toxicity|no|nr|row|id|date",
}
_UNIT = re.compile(r"(?i)(.*?)(?:[\s_(\[/,]|\bin )+(c?gy(?: ?\(rbe\))?|%|cc|cm3|cm³|ml)[)\]]?")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|])"(?:[^"]|"")*+$')


class Column(NamedTuple):
    """What a column holds, if that is known, and the unit in its title."""

    holds: str | None
    unit: str
    title: str


class TitledRows(NamedTuple):
    """Every row of a sheet. The row at `header` is the first that has titles."""

    rows: list[Row]
    header: int
    delimiter: str


def find_table(lines: list[str], delimiters: str = "\t;,| ") -> TitledRows | None:
    """The rows, as split by the first delimiter that gives a row of titles."""
    lines = _with_whole_cells(lines)
    for delimiter in delimiters:
        # Columns that are lined up with spaces have cells with single spaces in them.
        own = [re.sub(" {2,}", "\t", line.strip()) for line in lines] if delimiter == " " else lines
        mark = "\t" if delimiter == " " else delimiter
        for at, row in enumerate(islice(split_rows(own, mark), LOOKAHEAD)):
            if columns_of(row.cells):
                return TitledRows(list(split_rows(own, mark)), at, delimiter)
    return None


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
