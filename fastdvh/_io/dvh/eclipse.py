"""Eclipse's text export: a header, plan blocks, then one block and table per structure."""

import re
from collections import Counter
from dataclasses import dataclass, field
from functools import partial

from fastdvh._core.errors import InputError
from fastdvh._io.dvh.export import DVHChoices, DVHType, Export, LazyCurve, RawCurve
from fastdvh._io.dvh.numbers import CurveCells, stated_number
from fastdvh._io.dvh.statements import STATISTICS, Stated, meaning_of, read_statements, titled
from fastdvh._io.dvh.titles import read_title
from fastdvh._io.guards import MAX_STRUCTURES, EmptyStructureError, check_count
from fastdvh._io.privacy import is_patient_key

_PLAN_KEYS = ("uncertainty plan", "plan sum", "plan")
_KEY = re.compile(r"([^\W\d][^:]{0,80}|%[^:]{0,80}):(.*)")
_TITLE = re.compile(r"[^\[\]]{1,80}\[[^\[\]]{0,20}\]")
_DELIMITED = re.compile(r'"?\d[\d.]*"?(?:[,;] ?"?\d[\d.]*"?)+[,;]*')
_GERMAN = {
    "typ": "type",
    "struktur": "structure",
    **dict.fromkeys(("plansumme", "summenplan"), "plan sum"),
    "unsicherheitsplan": "uncertainty plan",
    **dict.fromkeys(("kurs", "serie", "bestrahlungsserie"), "course"),
    "% für dosis (%)": "% for dose (%)",
    **dict.fromkeys(("dosisabdeckung[%]", "dosisabdeck.[%]"), "dose cover.[%]"),
}


@dataclass
class _Block:
    """A plan's or a structure's fields and, for a structure, where its table is."""

    fields: dict[str, str] = field(default_factory=dict)
    titles: list[str] = field(default_factory=list)
    start: int = 0  # lines[start:end] are the table's rows
    end: int = 0

    @property
    def plan(self) -> str | None:
        return next((self.fields[key] for key in _PLAN_KEYS if self.fields.get(key)), None)

    def stated(self) -> Stated:
        """Its prescription and statistics. Units and type have their own places."""
        stated = Stated()
        # Of a statistic given in both ways, the absolute one comes last and holds.
        for key, value in sorted(self.fields.items(), key=lambda pair: "%" not in pair[0]):
            if meaning_of(key) in ("prescription", "volume", *STATISTICS):
                # Eclipse never separates thousands, so 4.000 cGy is just 4.
                number = stated_number(value)
                stated.take(key, value if number is None else f"{number:.17e}")
        return stated


def matches(head: list[str]) -> bool:
    """Whether a file's first lines are Eclipse's, and not fields above a delimited table."""
    fields = dict(filter(None, map(_field, map(str.strip, head))))
    if any(_DELIMITED.fullmatch(line.strip()) for line in head):
        return False
    if re.search(r"(?i)dos\w*.volum\w*.histogram", fields.get("type", "")):
        return True
    if not any(meaning_of(key) == "volume" and "[" in key for key in fields):
        return False
    if "structure" not in fields and any(len(_TITLE.findall(line)) > 2 for line in head):
        raise InputError(
            "it looks like an Eclipse export in a language other than English or German; export "
            "it again in one of those"
        )
    return "structure" in fields


def read(lines: list[str], choices: DVHChoices) -> Export:
    """The curves of every plan and structure."""
    header, plans, structures, patient = _blocks(lines)
    check_count(len(structures), MAX_STRUCTURES, "structures")
    check_count(len(plans), MAX_STRUCTURES, "plans")
    courses = Counter(plan for plan, _ in {(b.plan, b.fields.get("course")) for b in structures})
    kind = read_statements([[header.fields.get("type", "")]]).dvh_type or "cumulative"
    entries = []
    for block in structures:
        course = block.fields.get("course")
        own = [plan for plan in plans if block.plan in (plan.plan, None)]
        own = [plan for plan in own if plan.fields.get("course") == course] or own
        plan = own[0] if len(own) == 1 else _Block()
        label = f"{course}/{block.plan}" if courses[block.plan] > 1 else block.plan or plan.plan
        load = partial(_curve, lines, block, plan, kind, choices)
        entries.append(LazyCurve(block.fields["structure"], label, load))
    return Export("Eclipse", entries, patient)


def _field(line: str) -> tuple[str, str] | None:
    """A line's key, in English where the reader needs it, and its value."""
    if (found := _KEY.match(line)) is None:
        return None
    key = " ".join(found[1].lower().split())
    return _GERMAN.get(key, key), found[2].strip()


def _blocks(lines: list[str]) -> tuple[_Block, list[_Block], list[_Block], list[str]]:
    header = block = _Block()
    plans: list[_Block] = []
    structures: list[_Block] = []
    patient = []
    for number, raw in enumerate(lines, 1):
        line = raw.strip()
        if not line:
            continue
        in_structure = "structure" in block.fields
        if ":" in line and (found := _field(line)):
            key, value = found
            if key == "structure":
                structures.append(block := _Block())
            elif key in _PLAN_KEYS and (block.titles or not in_structure):
                plans.append(block := _Block())
            elif block.titles:
                block = _Block()
            if is_patient_key(key):
                patient.append(value)
            block.fields.setdefault(key, value)
        elif block.titles:
            block.end = number
        elif in_structure and len(titles := _TITLE.findall(line[:400])) > 1:
            block.titles, block.start, block.end = titles, number, number
        elif structures and re.match(r"[\d.,]+\s+\d", line):
            raise InputError(f"line {number}: numbers with no structure and column titles above")
    return header, plans, structures, patient


def _curve(
    lines: list[str], block: _Block, plan: _Block, kind: DVHType, choices: DVHChoices
) -> RawCurve:
    if block.start == block.end:
        raise EmptyStructureError("its table is empty")
    titles = [read_title(title) for title in block.titles]
    doses = [at for at, title in enumerate(titles) if title.role == "dose" and title.dose_unit]
    volumes = [at for at, title in enumerate(titles) if title.role == "volume"]
    if not doses or not volumes:
        raise InputError(f"line {block.start}: the titles name no dose or no volume column")
    dose_at = min(doses, key=lambda at: titles[at].dose_unit == "percent")
    cells, volume = CurveCells(), titles[volumes[0]]
    for number in range(block.start + 1, block.end + 1):
        row = lines[number - 1].split()
        if len(row) == len(titles):
            cells.add(row[dose_at], row[volumes[0]], number)
        elif row:
            raise InputError(
                f"line {number}: it has {len(row)} values under {len(titles)} titles; the file is "
                "truncated or damaged"
            )
    curve = RawCurve(*cells.numbers(choices.decimal or cells.ungrouped_mark()), cells.lines)
    stated = (
        block.stated().own().over(Stated(dvh_type=kind, prescription=plan.stated().prescription))
    )
    curve = titled(curve, titles[dose_at], volume, stated)
    curve.centred = True
    level = stated_number(plan.fields.get("% for dose (%)", ""))
    if curve.prescription and level and level != 100:
        curve.prescription *= 100 / level
        if curve.dose_unit == "percent":
            curve.notes.append(f"the plan's dose is prescribed to {level:g}%, not to 100%")
    covered = stated_number(block.fields.get("dose cover.[%]", ""))
    if covered is not None and covered < 99.5:
        curve.notes.append(f"the dose grid covers only {covered:g}% of it")
    return curve
