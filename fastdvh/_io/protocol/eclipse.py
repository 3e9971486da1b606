"""Eclipse's XML: templates of clinical goals, and clinical protocols. All of it is criteria."""

import re
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, TreeBuilder, XMLParser

from fastdvh._core.errors import InputError
from fastdvh._core.text import quoted
from fastdvh._io.guards import MAX_NESTING, MAX_SHEET_CELLS, check_count, reading, shown
from fastdvh._io.names import choose
from fastdvh._io.privacy import hider, is_patient_key
from fastdvh._io.protocol.account import Account, Record, keyed
from fastdvh._io.protocol.goals import priority_in
from fastdvh._io.protocol.written import Spelt, Written, hiding

# A MeasureItem's Type: its quantity, with the unit of its TypeSpecifier.
_MEASURES = {2: "V{}%", 3: "V{}Gy", 4: "D{}%", 5: "D{}cc", 6: "Dmax", 7: "Dmin", 8: "Dmean"}
_INDICES = {0: "a conformity index", 1: "a gradient measure"}
_SIGNS = {0: ">", 1: "<", 3: "<=", 4: ">="}
# An Item's Modifier, with its TotalDose and its Parameter, which is a volume in percent.
_OBJECTIVES = {
    0: "V{dose}Gy>={volume}%",
    1: "V{dose}Gy<={volume}%",
    7: "Dmean>{dose}Gy",
    8: "Dmean<{dose}Gy",
    9: "Dmin>{dose}Gy",
    10: "Dmax<{dose}Gy",
}
_CONTAINERS = ("DoseObjectives", "Protocol", "Phases", "Phase", "Prescription")
_REMARKS = (
    *("Preview", "Review", "StructureTemplate", "Mode", "DefaultEnergyKV", "TreatmentUnit"),
    *("FractionsPerWeek", "FractionsPerDay", "TreatmentStyle", "ImmobilizationDevice"),
    "LocalizationTechnique",
)
_OTHER_XML = {"Workbook": "an Excel 2003 workbook; save it as .xlsx", "html": "a web page"}


class _Guarded(TreeBuilder):
    """A tree without namespaces, within the limits on size and nesting."""

    _depth = _count = 0

    def start(self, tag: str, attributes: dict[str, str], /) -> Element:
        self._depth, self._count = self._depth + 1, self._count + 1
        check_count(self._depth, MAX_NESTING, "levels of nesting")
        check_count(self._count, MAX_SHEET_CELLS // 20, "elements")
        own = {key: value for key, value in attributes.items() if not key.startswith("{")}
        return super().start(tag.rpartition("}")[2], own)

    def end(self, tag: str, /) -> Element:
        self._depth -= 1
        return super().end(tag.rpartition("}")[2])


def from_xml(text: str, path: Path, phases: Sequence[str] = ()) -> Written:
    """The goals of a template, or those of a protocol's one phase, or of the chosen `phases`."""
    with reading(path, "XML file"):
        root = _tree(text)
    patient = tuple(
        value
        for element in root.iter()
        for key, value in (*element.items(), (element.tag, element.text or ""))
        if is_patient_key(key)
    )
    account, fractions = Account(by_program=True), list[int]()
    with hiding(hider(patient)), reading(path, "XML file"):
        skipped = _other_phases(root, phases)
    numbers = {item: at for at, item in enumerate(_goals(root), 1)}

    def read(container: Element) -> None:
        for element in container:
            place = shown(path) + f", goal {numbers.get(element)}" * (element in numbers)
            if element in numbers:
                _goal(account, element, place)
            elif element.tag in _CONTAINERS:
                read(element) if element not in skipped else None
            elif element.tag == "FractionCount":
                fractions.extend(
                    map(int, re.findall(r"^\s*([1-9]\d{0,3})\s*$", element.text or ""))
                )
            else:
                with account.record(
                    place, keyed({element.tag: _words(element)}, "element")
                ) as rest:
                    rest.remark(*_REMARKS, *filter(is_patient_key, [element.tag]))

    with hiding(hider(patient)):
        read(root)
    count = fractions[0] if len(fractions) == 1 else None
    return account.written("Eclipse", patient=patient, fractions=count)


def _tree(text: str) -> Element:
    if re.search(r"(?i)<!DOCTYPE\s+html", text):
        raise InputError("it is a web page, and no protocol; save its table as CSV")
    if re.search(r"<!(?:ENTITY|DOCTYPE[^>]*\[)", text):
        raise InputError("its XML declares entities, which are never expanded")
    try:
        parser = XMLParser(target=_Guarded())
        parser.feed(text)
        root: Element = parser.close()
    except ParseError as error:
        raise InputError(f"it is not valid XML: {error}") from None
    if root.tag not in _CONTAINERS or not _goals(root):
        what = _OTHER_XML.get(root.tag, f"its root is {quoted(root.tag)}, with no MeasureItem")
        raise InputError(f"it is XML, but not Eclipse's clinical goals: {what}")
    return root


def _goals(root: Element) -> list[Element]:
    lists = root.iter("Prescription")
    return [item for own in lists for item in own if item.tag in ("MeasureItem", "Item")]


def _other_phases(root: Element, wanted: Sequence[str]) -> list[Element]:
    phases = [phase for phase in root.iter("Phase") if _goals(phase)]
    names = [phase.get("ID", "") for phase in phases]
    if not wanted and len(phases) < 2:
        return []
    chosen = [choose(names, name, "phase", "`sheet`") for name in wanted or [None]]  # type: ignore[list-item]
    return [phase for at, phase in enumerate(phases) if at not in chosen]


def _words(element: Element) -> str:
    return " ".join([*element.itertext(), *element.attrib.values()]).strip()


def _goal(account: Account, item: Element, place: str) -> None:
    said = {part.tag: _words(part) for part in item}
    if len(said) < len(item):
        raise InputError(f"{place}: it has an element twice")
    fields = keyed(item.attrib, "attribute") | keyed(
        {k: v for k, v in said.items() if v}, "element"
    )
    with account.record(place, fields) as record:
        record.remark("StructureCode", "PrimaryClinicalGoal", "Primary")
        if not (name := record.take("ID", "").strip()):
            raise InputError(f"{place}: it names no structure in its ID")
        if spelt := (_measure if item.tag == "MeasureItem" else _objective)(record):
            record.ask(name, "criteria", spelt)


def _measure(record: Record) -> Spelt | None:
    kind, modifier = (_number(record, key, required=True) for key in ("Type", "Modifier"))
    value, milder, at = (
        _number(record, x) for x in ("Value", "VariationAcceptable", "TypeSpecifier")
    )
    if kind not in _MEASURES:
        record.leave_out(f"it is {_INDICES.get(int(kind or 0), f'of the unknown Type {kind}')}")
    elif modifier not in _SIGNS:
        record.leave_out(f"its Modifier {modifier} does not say which way it binds")
    elif value is None or (at is None and "{" in _MEASURES[int(kind)]):
        record.leave_out("it has no value")
    else:
        absolute = record.take("ReportDQPValueInAbsoluteUnits", "").lower()
        if absolute not in ("true", "false", "1", "0"):
            raise InputError(f"{record.place}: ReportDQPValueInAbsoluteUnits must be true or false")
        quantity = _MEASURES[int(kind)].format(_plain(at or Decimal(0)))
        unit, scale = ("cc", 1000) if quantity[0] == "V" else ("Gy", 1)  # Volumes are in mm³.
        unit, scale = (unit, scale) if absolute in ("true", "1") else ("%", 1)
        head, rank = quantity + _SIGNS[int(modifier)], _number(record, "Priority")
        return Spelt(
            f"{head}{_plain(value / scale)}{unit}",
            record.place,
            None if milder is None else f"{head}{_plain(milder / scale)}{unit}",
            priority_in(rank, record.place) if rank else None,
        )
    return None


def _objective(record: Record) -> Spelt | None:
    record.remark("Type", "Dose")  # Its Dose is one fraction's.
    modifier = _number(record, "Modifier", required=True)
    dose, volume = _number(record, "TotalDose"), _number(record, "Parameter")
    if modifier not in _OBJECTIVES:
        record.leave_out(f"its Modifier {modifier} does not say which way it binds")
    elif dose is None or (volume is None and modifier in (0, 1)):
        record.leave_out("it has no value")
    else:
        amounts = {"dose": _plain(dose), "volume": _plain(volume or Decimal(0))}
        return Spelt(_OBJECTIVES[int(modifier)].format(**amounts), record.place)
    return None


def _number(record: Record, key: str, *, required: bool = False) -> Decimal | None:
    text = record.take(key, "")
    if not required and text.lower() in ("", "nan"):
        return None
    if not re.fullmatch(r"(?i)\+?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d\d?)?", text):
        raise InputError(f"{record.place}: its {key} must be a number, not {quoted(text)}")
    return Decimal(text)


def _plain(number: Decimal) -> str:
    return f"{Decimal(f'{number:.12g}').normalize():f}"
