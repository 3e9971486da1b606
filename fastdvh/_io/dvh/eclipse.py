"""Eclipse's text export: a header, plan blocks, then one block and table per structure."""

import re
from collections import Counter
from dataclasses import dataclass, field
from functools import partial

from fastdvh._core.errors import InputError
from fastdvh._io.dvh.export import Curve, DVHChoices, Entry, Export
from fastdvh._io.dvh.numbers import Cells, stated_number
from fastdvh._io.dvh.titles import dose_unit_of, read_title
from fastdvh._io.guards import MAX_STRUCTURES, EmptyStructureError, check_count

_PLAN_KEYS = ("uncertainty plan", "plan sum", "plan")
_KEY = re.compile(r"([^\W\d][^:]{0,80}|%[^:]{0,80}):(.*)")
_TITLE = re.compile(r"[^\[\]]{1,80}\[[^\[\]]{0,20}\]")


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

    def gray(self, *keys: str) -> float | None:
        """A field such as "Mean Dose [cGy]", if it is there as an absolute dose."""
        for key, text in self.fields.items():
            unit, value = dose_unit_of(key), stated_number(text)
            if key.startswith(keys) and value is not None and unit in ("Gy", "cGy"):
                return value / (100 if unit == "cGy" else 1)
        return None


def matches(head: list[str]) -> bool:
    """Whether a file's first lines are Eclipse's."""
    text = "\n".join(head).lower()
    return bool(
        re.search(r"(?m)^\s*type\s*:.*dose volume histogram", text)
        or (
            re.search(r"(?m)^\s*structure\s*:", text)
            and re.search(r"(?m)^\s*volume \[.*\]\s*:", text)
        )
    )


def read(lines: list[str], choices: DVHChoices) -> Export:
    """The curves of every plan and structure."""
    header, plans, structures, patient = _blocks(lines)
    check_count(len(structures), MAX_STRUCTURES, "structures")
    check_count(len(plans), MAX_STRUCTURES, "plans")
    courses = Counter(plan for plan, _ in {(b.plan, b.fields.get("course")) for b in structures})
    differential = "differential" in header.fields.get("type", "").lower()
    entries = []
    for block in structures:
        course = block.fields.get("course")
        own = [plan for plan in plans if block.plan in (plan.plan, None)]
        own = [plan for plan in own if plan.fields.get("course") == course] or own
        plan = own[0] if len(own) == 1 else _Block()
        label = f"{course}/{block.plan}" if courses[block.plan] > 1 else block.plan or plan.plan
        load = partial(_curve, lines, block, plan, differential, choices)
        entries.append(Entry(block.fields["structure"], label, load))
    return Export("Eclipse", entries, patient)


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
        if ":" in line and (found := _KEY.match(line)):
            key, value = " ".join(found[1].lower().split()), found[2].strip()
            if key == "structure":
                structures.append(block := _Block())
            elif key in _PLAN_KEYS and (block.titles or not in_structure):
                plans.append(block := _Block())
            elif block.titles:
                block = _Block()
            if key in ("patient name", "patient id"):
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
    lines: list[str], block: _Block, plan: _Block, differential: bool, choices: DVHChoices
) -> Curve:
    if block.start == block.end:
        raise EmptyStructureError("its table is empty")
    titles = [read_title(title) for title in block.titles]
    doses = [at for at, title in enumerate(titles) if title.role == "dose" and title.dose_unit]
    volumes = [at for at, title in enumerate(titles) if title.role == "volume"]
    if not doses or not volumes:
        raise InputError(f"line {block.start}: the titles name no dose or no volume column")
    dose_at = min(doses, key=lambda at: titles[at].dose_unit == "percent")
    cells, volume = Cells(), titles[volumes[0]]
    for number in range(block.start + 1, block.end + 1):
        row = lines[number - 1].split()
        if len(row) == len(titles):
            cells.add(row[dose_at], row[volumes[0]], number)
        elif row:
            raise InputError(
                f"line {number}: it has {len(row)} values under {len(titles)} titles; the file is "
                "truncated or damaged"
            )
    curve = Curve(
        *cells.numbers(choices.decimal or cells.ungrouped_mark()),
        cells.lines,
        titles[dose_at].dose_unit,
        volume.volume_unit,
        "differential" if differential or volume.differential else "cumulative",
        volume.per_unit_dose,
        centred=True,
        prescription=plan.gray("prescribed dose", "total dose"),
        stated_mean=block.gray("mean dose"),
        stated_max=block.gray("max dose"),
    )
    level = stated_number(plan.fields.get("% for dose (%)", ""))
    if curve.dose_unit == "percent" and curve.prescription and level and level != 100:
        curve.prescription *= 100 / level
        curve.notes.append(f"the plan's dose is prescribed to {level:g}%, not to 100%")
    covered = stated_number(block.fields.get("dose cover.[%]", ""))
    if covered is not None and covered < 99.5:
        curve.notes.append(f"the dose grid covers only {covered:g}% of it")
    return curve
