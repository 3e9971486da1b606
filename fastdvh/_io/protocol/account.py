"""The one rule for reading a protocol: each part of it is used, is a remark, or is named.

A reader hands over each row, object or element as a `Record`, takes from it the fields that it
understands, and says what it asks. What was not taken is judged here, whatever the format, so a
reader cannot drop anything in silence, nor make a limit of a row that it only partly understood.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from fastdvh._core.errors import InputError
from fastdvh._core.text import quoted
from fastdvh._io.dvh.titles import is_biological
from fastdvh._io.names import folded
from fastdvh._io.protocol.goals import limits_before_case
from fastdvh._io.protocol.sifting import sifted
from fastdvh._io.protocol.written import Entry, Note, Spelt, Written, check_size, count_of

YES = r"y|yes|ja?|oui|s[iíì]|true|wahr|vrai|x|1|on|[✓✔☑☒]"
NO = r"no?|nein|non|nee|false|falsch|faux|0|off|[✗✘☐]"
_OUT_OF_USE = (
    r"(?:not|no longer|do not|don't) (?:in )?(?:used?|appl(?:y|ied|icable)|active|enforced?|valid)|"
    r"unused|inactive|disabled|deleted|obsolete|retired|superseded|withdrawn|deprecated|outdated"
)
WITHDRAWN = rf"{_OUT_OF_USE}|ignored?|skip(?:ped)?|omit(?:ted)?|excluded?|removed?|old|draft|waived"
_WITHDRAWS = re.compile(rf"(?i)\W*(?:(?:{_OUT_OF_USE})\b|(?:{WITHDRAWN})\W*$)")
# What an unread field may say that would change whether, or when, its row's limit holds.
_PROVISO = r"\b(?:if|only|unless|when|except|optional|optimal|ideal|soft)\b"
_CONDITION = re.compile(rf"(?i)^(?:{YES}|{NO})$|{_PROVISO}")
# Fields that tell one protocol from another, on the letters of their titles.
_SELECTOR = re.compile(
    r"(?:treatment|tumou?r|disease)?(?:site|arm|phase|schedule|scheme|fractionation|regimen|"
    r"option|scenario|protocol|template|plan|technique|diagnosis|indication)(?:name|id)?"
)
_SCHEDULE = re.compile(r"(?i)(?<![\d.,])(\d+|single|one|three|five)[ -]?(?:fx|fra[ck]t|frs?\b|#)")
_FIGURE = re.compile(r"(?i)\d ?(?:c?gy|cc|%)|[<>≤≥]=? ?\d|prescri|\brx\b")
_PER_FRACTION = re.compile(
    r"(?i)(?:doses|values|limits|constraints|goals)[^.\d]*(?:per |/ ?)(?:fraction|fx)"
)


class Field(NamedTuple):
    """A cell or a key's value. Messages show the `label`, and never the value."""

    label: str
    value: Any
    title: str = ""


class Record:
    """One row, object or element, and what has been made of it."""

    def __init__(self, place: str, fields: Mapping[Any, Field]) -> None:
        self.place, self.unread = place, dict(fields)
        self.remarks: list[str] = []
        self.asked: list[tuple[str, str, Spelt, object]] = []
        self.why_not: str | None = None

    def take(self, key: object, default: Any = None) -> Any:
        """A field's value, which now counts as used."""
        return self.unread.pop(key).value if key in self.unread else default

    def remark(self, *keys: object) -> None:
        """These fields ask nothing."""
        self.remarks += [str(self.take(key)) for key in keys if key in self.unread]

    def ask(self, name: str, role: str, spelt: Spelt, source: object = None) -> None:
        """Propose one of a structure's limits or criteria. A `source` tells its fields apart."""
        self.asked.append((name, role, spelt, source))

    def leave_out(self, why: str) -> None:
        """Nothing in it counts."""
        self.why_not = self.why_not or why


def keyed(table: Mapping[Any, Any], word: str = "key") -> dict[str, Field]:
    """An object's keys as fields."""
    return {key: Field(f"the {word} {quoted(str(key))}", value) for key, value in table.items()}


class Account:
    """What has been read of one protocol, and what has not.

    In a file that is written `by_program`, every field means something, so one that is unknown
    leaves its record out. People also write remarks, which are judged by what they say.
    """

    def __init__(self, *, by_program: bool, optional: bool = False) -> None:
        self._by_program, self._optional, self._count = by_program, optional, 0
        self._fields: dict[str, dict[str, Any]] = {}
        self._notes: dict[object, Note] = {}
        self._heading, self._schedule = "", ""  # the last heading's place, and the last fractions
        self._tables: list[str] = []  # the heading above each row of titles
        self._section = ""  # the last heading within a table
        self._withdrawn = False
        self._selected: dict[str, tuple[str, str]] = {}
        self._limits: dict[object, tuple[object, object, str]] = {}

    def structure(self, name: str, place: str) -> dict[str, Any]:
        """The fields of a structure's `Entry` so far, to add to."""
        return self._fields.setdefault(folded(name), {"name": name, "place": place})

    def leave_out(self, place: str, text: str, once: object = None) -> None:
        """Name a part that does not count. Of those with one `once`, the first is named."""
        self._notes.setdefault(once or (place, text), Note(place, text, left_out=True))
        check_size(0, len(self._notes), place)

    def note(self, place: str, text: str, once: object = None) -> None:
        """Say how a part was read."""
        self._notes.setdefault(once or (place, text), Note(place, text))

    def remark(self, place: str, text: str) -> None:
        """Text that asks nothing, but may say what the doses are."""
        if is_biological(text):
            said = "its doses are EQD2 or BED, and were not converted to physical dose"
            self.note(place, said, once=said)
        if _PER_FRACTION.search(text[:1000]):
            said = "it says that doses are per fraction, and they were read as the whole course's"
            self.note(place, said, once=said)

    def loose_text(self, place: str, text: str, what: str = "it is in no table") -> None:
        """Text that is in no table. It is a remark, unless it has a figure."""
        self.remark(place, text)
        if _FIGURE.search(text):
            self.leave_out(place, f"{what}, so what it says of doses or volumes is not read")

    def heading(self, place: str, text: str) -> None:
        """Text that the records below it may come under."""
        self._heading = place
        if found := _SCHEDULE.search(text):
            self._schedule = found[1].lower()

    def new_table(self, heading: str) -> None:
        """The titles come, perhaps again, right below this heading."""
        self._tables.append(self._heading)
        self._withdrawn = bool(re.match(rf"(?i)\W*(?:{_OUT_OF_USE})\b", heading))

    def new_section(self, heading: str) -> None:
        """The last heading was no structure's name, so it heads the records below it."""
        self._section = self._heading
        self._withdrawn = bool(_WITHDRAWS.match(heading))

    @contextmanager
    def record(self, place: str, fields: Mapping[Any, Field]) -> Iterator[Record]:
        """A record to read. What it asks counts only once the rest of it is accounted for."""
        yield (record := Record(place, fields))
        unread = list(record.unread.values())
        texts = [*record.remarks, *(str(field.value) for field in unread)]
        if record.asked and (self._withdrawn or any(map(_WITHDRAWS.match, texts))):
            record.leave_out("it is marked as not in use")
        if record.asked and unread and self._by_program:
            record.leave_out(f"{unread[0].label} is not known, and may change its meaning")
        if record.why_not is not None:
            self.leave_out(place, f"{record.why_not}, so it is left out")
            return
        for text in (*texts, *(field.title for field in unread)):
            self.remark(place, text)
        for field in unread:
            self.leave_out(place, f"{field.label} is not read", once=field.label)
        for name, role, spelt, source in record.asked:
            self._count += count_of(spelt)
            check_size(len(self._fields), self._count, place)
            kept, notes = sifted(spelt, role) if role != "minimise" else (spelt, [])
            for text in notes:
                self.leave_out(place, text)
            self.remark(place, spelt.text)
            if kept is not None:
                self._check_one_protocol(unread, record.remarks, place)
                if role == "limits" and not self._by_program:
                    self._check_limit(name, kept, unread, (source, texts))
                    if re.search(f"(?i){_PROVISO}", " ".join(record.remarks)):
                        self.note(
                            place, "its remark has a proviso, and its limit is always applied"
                        )
                self._add(name, role, kept)

    def written(self, label: str, **settings: Any) -> Written:
        """The protocol, with its structures in the order in which they were first named."""
        entries = [
            Entry(**dict[str, Any](optional=self._optional) | own) for own in self._fields.values()
        ]
        if not any(entry.recipe for entry in entries):  # Then nothing needs one that asks nothing.
            entries = [entry if entry.asks else replace(entry, optional=True) for entry in entries]
        return Written(tuple(entries), format=label, notes=self.notes, **settings)

    @property
    def notes(self) -> tuple[Note, ...]:
        """All that the user must be told."""
        return tuple(self._notes.values())

    def _add(self, name: str, role: str, spelt: Spelt) -> None:
        own = self.structure(name, spelt.place)
        own[role] = (*own.get(role, ()), spelt)

    def _check_one_protocol(self, unread: list[Field], remarks: list[str], place: str) -> None:
        """Refuse rows that belong to different schedules, sites or arms."""
        said = {"the heading above it": self._schedule}
        said["its remark"] = "".join(x[1] for x in map(_SCHEDULE.match, remarks) if x)
        for field in unread:
            if found := _SCHEDULE.search(str(field.value)):
                said[field.label] = found[1]
            elif _SELECTOR.fullmatch(re.sub(r"[\W_]", "", field.title.lower())):
                said[field.label] = folded(str(field.value))
        for label, value in said.items():
            if value and (first := self._selected.setdefault(label, (value, place)))[0] != value:
                raise InputError(
                    f"{place}: {label} gives another schedule or protocol than at {first[1]}. "
                    "Keep one, or give each a sheet of its own"
                )

    def _check_limit(self, name: str, spelt: Spelt, unread: list[Field], said: object) -> None:
        """Refuse a limit that may hold only in some cases, or only instead of another."""
        for field in unread:
            if _CONDITION.search(str(field.value)):
                raise InputError(
                    f"{spelt.place}: {field.label} is not known, and may say whether this limit "
                    "holds. Title it Use if it does, and Notes if it does not"
                )
        limits = limits_before_case(spelt)
        # Any two limits under different headings are rivals, and so are two on one quantity.
        parts = ("table", self._tables[-1]), ("section", self._section)
        rivals: list[tuple[object, object, object]] = [(x, at, at) for x, at in parts if at]
        setting = len(self._tables), self._heading, said
        rivals += [((x.quantity, x.at_most), x.budget, setting) for x in limits]
        for kind, budget, own in rivals:
            first = self._limits.setdefault((folded(name), kind), (budget, own, spelt.place))
            if first[0] != budget and first[1] != own:
                raise InputError(
                    f"{spelt.place}: this limit on {quoted(name)} may be meant instead of the one "
                    f"at {first[2]}, under another heading or remark. Keep the one that applies"
                )
