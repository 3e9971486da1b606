"""Which of a table's columns hold each curve."""

import re
from typing import NamedTuple

from fastdvh._core.arrays import Floats
from fastdvh._core.errors import InputError
from fastdvh._io.dvh.export import DVHChoices, RawCurve
from fastdvh._io.dvh.numbers import is_number, stated_number
from fastdvh._io.dvh.titles import Role, Title, read_title
from fastdvh._io.privacy import is_patient_key

_ASK = "Give the numbers of the dose and volume columns, as `columns` 1,2"
_TOMOTHERAPY = re.compile(r"\s*\(STANDARD\)$", re.IGNORECASE)
_NAME_AND_SIZE = re.compile(r"(?i)(.+?) ?\((\d+(?:[.,]\d+)?) ?(?:cm.{1,2}|cc|ml)\)")
PLAN_COLUMNS = ("structure", "tau", "reference", "planned")  # of fastdvh's own plan.csv
# Of several columns for one quantity, the one that needs the least other knowledge.
_BEST_FIRST = ("Gy", "cGy", "percent", "fraction", "cm3", None)


class Series(NamedTuple):
    """A dose column and a volume column."""

    name: str | None
    dose: int
    volume: int
    dose_title: Title
    volume_title: Title
    absolute: int | None = None  # a column with the same volumes in cc


class TableLayout(NamedTuple):
    """A table's curves. `structure` and `plan` are the columns that label a long table's rows."""

    format: str
    width: int
    series: list[Series]
    structure: int | None = None
    plan: int | None = None
    ordered: bool = True  # False if only the values can tell the dose from the volume
    patient: tuple[int, ...] = ()  # columns with a patient's name or ID
    settings: tuple[tuple[int, str], ...] = ()  # columns such as "Dose unit", and their titles


def find_layout(
    header: list[str] | None, above: list[str], first: list[str], choices: DVHChoices
) -> TableLayout:
    """The layout under `header`, given the row above it and the first row of data."""
    width = len(header or first)
    titles = [read_title(cell) for cell in header] if header else [Title("other")] * width
    first = first + [""] * (width - len(first))
    patient = tuple(at for at, cell in enumerate(header or ()) if is_patient_key(cell))
    # The body's outline is often called Patient. Its column starts at the whole volume.
    wide = not any(title.role == "volume" and title.name is None for title in titles)
    body = {at: cell for at, cell in enumerate(header or ()) if wide and _is_body(cell, first[at])}
    patient = tuple(at for at in patient if at not in body)
    for at in patient:
        titles[at] = Title("index")
    for at, cell in body.items():
        titles[at] = Title("other", cell[: len("patient")], volume_unit="percent")

    def having(role: Role) -> list[int]:
        return [at for at, title in enumerate(titles) if title.role == role]

    def series(name: str | None, dose: int, volume: int) -> Series:
        return Series(name, dose, volume, titles[dose], titles[volume])

    structure, plan = (next(iter(having(role)), None) for role in ("structure", "plan"))
    settings = tuple((at, header[at]) for at in having("setting") if header)
    table = TableLayout("table", width, [], structure, plan, patient=patient, settings=settings)
    if choices.columns is not None:
        if max(choices.columns) >= width:
            raise InputError(f"`columns`: the table has only {width} columns")
        return table._replace(series=[series(None, *choices.columns)])
    doses, volumes = having("dose"), having("volume")
    if header and tuple(header[: len(PLAN_COLUMNS)]) == PLAN_COLUMNS:
        planned = Series(None, 1, 3, Title("dose"), Title("volume", volume_unit="fraction"))
        return table._replace(format="fastdvh plan", series=[planned])
    if header and not doses and (named := _names_over_doses(header, titles)):
        return table._replace(format="Mirada", series=named)
    if header is None or not doses:
        used = [at for at in range(width) if first[at]]
        if len(used) != 2:
            raise InputError(f"no title says which of its {len(used)} columns is the dose. {_ASK}")
        used.sort(key=lambda at: at in volumes)
        return TableLayout("table", width, [series(None, *used)], ordered=len(volumes) == 1)

    if not volumes and sum(titles[at].name is None for at in doses) == 1:
        for at in doses:  # Beside the one plain dose, "PTV high dose" is a structure.
            if titles[at].name is not None:
                titles[at] = Title("other", header[at])
        doses = having("dose")
    if any(re.fullmatch(r"(?i)mean|min|max", titles[at].name or "") for at in doses) and not any(
        titles[at].name is None for at in doses
    ):
        raise InputError("it is a table of dose statistics, not of DVH curves; export the curves")
    units = {titles[at].dose_unit for at in doses}
    if len(doses) > 1 and (len(units) < len(doses) or len({titles[at].name for at in doses}) > 1):
        volumes = volumes or having("other")
        if len(volumes) != len(doses):
            raise InputError(f"it has {len(doses)} dose and {len(volumes)} volume columns. {_ASK}")
        pairs = _pairs(titles, doses, volumes)
        names = _pair_names(header, titles, above, first, pairs)
        found = [series(name, *pair) for name, pair in zip(names, pairs, strict=True)]
        return TableLayout(_format(header), width, found, patient=patient, settings=settings)

    dose = min(doses, key=lambda at: _BEST_FIRST.index(titles[at].dose_unit))
    if _format(header) == "TomoTherapy" and volumes:
        name = _pair_names(header, titles, above, first, [(dose, volumes[0])])[0]
        return TableLayout("TomoTherapy", width, [series(name, dose, volumes[0])])
    if all(titles[at].name for at in volumes):
        volumes = sorted(volumes + [at for at in having("other") if not first[at][:1].isalpha()])
    if not volumes:
        raise InputError(f"no title says which column is the volume. {_ASK}")
    by_name: dict[str | None, list[int]] = {}
    for at in volumes:
        by_name.setdefault(titles[at].name, []).append(at)
    found = []
    for label, columns in by_name.items():
        absolute = None
        if len({_volume_rank(titles[at]) for at in columns}) == len(columns):
            in_cc = (
                k for k in columns if titles[k].cc_per_unit == 1 and not titles[k].differential
            )
            best = min(columns, key=lambda at: _volume_rank(titles[at]))
            absolute = next((at for at in in_cc if at != best), None)
            columns = [best]
        lone = len(columns) == len(by_name) == 1
        found += [
            series(label or (None if lone else f"column {at + 1}"), dose, at)._replace(
                absolute=absolute
            )
            for at in columns
        ]
    return table._replace(format=_format(header), series=found)


def _names_over_doses(header: list[str], titles: list[Title]) -> list[Series]:
    """Pairs of columns such as "Rectum (60.5cm3)" and "% of volume". The first holds the doses."""
    found = []
    for at in range(0, len(header), 2):
        name, volume = _NAME_AND_SIZE.fullmatch(header[at]), titles[at + 1 : at + 2]
        if not (name and volume and volume[0].role == "volume" and volume[0].name is None):
            return []
        size = float(name[2].replace(",", ".")) or None
        found.append(
            Series(name[1], at, at + 1, Title("dose"), volume[0]._replace(total_volume=size))
        )
    return found


def _is_body(title: str, first: str) -> bool:
    return bool(re.fullmatch(r"(?i)patient\W*", title)) and stated_number(first) == 100


def is_swapped(curve: RawCurve) -> bool:
    """Whether untitled columns hold the volume first. It is the one that peaks at 1 or 100."""
    if curve.dose.size < 2:
        return False
    first, second = _could_be_volume(curve.dose), _could_be_volume(curve.volume)
    if first != second:
        return first
    if curve.dose[0] > curve.dose[-1]:
        raise InputError(f"either of its columns could be the dose. {_ASK}")
    if first:
        curve.notes.append(f"either column could be the dose, and the first was taken. {_ASK}")
    return False


def _could_be_volume(values: Floats) -> bool:
    peak = max(values[0], values[-1])
    return any(abs(peak - whole) <= 2e-3 * whole for whole in (1, 100))


def _volume_rank(title: Title) -> tuple[bool, int]:
    return title.differential, _BEST_FIRST.index(title.volume_unit)


def _pairs(titles: list[Title], doses: list[int], volumes: list[int]) -> list[tuple[int, int]]:
    """Each volume column with the dose column of its name or, failing names, of its rank."""
    dose_named = {titles[at].name: at for at in doses}
    if len(dose_named) == len(doses) and set(dose_named) == {titles[at].name for at in volumes}:
        return [(dose_named[titles[at].name], at) for at in volumes]
    pairs = list(zip(doses, volumes, strict=True))
    if any(abs(dose - volume) > 1 for dose, volume in pairs):
        raise InputError(f"it is not clear which dose column goes with which volume. {_ASK}")
    return pairs


def _pair_names(
    header: list[str],
    titles: list[Title],
    above: list[str],
    first: list[str],
    pairs: list[tuple[int, int]],
) -> list[str]:
    """Names from empty columns as TomoTherapy's, the titles themselves, or the row above them."""
    used = {at for pair in pairs for at in pair}
    spare = [cell for at, cell in enumerate(header) if cell and at not in used and not first[at]]
    if len(spare) == len(pairs):
        return [_TOMOTHERAPY.sub("", cell) for cell in spare]
    own = [titles[volume].name or titles[dose].name for dose, volume in pairs]
    over = ["".join(above[min(pair) : max(pair) + 1][:1]) for pair in pairs]
    if not any(own) and all(over) and not any(map(is_number, over)):
        return over
    return [name or f"column {pair[1] + 1}" for name, pair in zip(own, pairs, strict=True)]


def _format(header: list[str]) -> str:
    if any(_TOMOTHERAPY.search(cell[-20:]) for cell in header):
        return "TomoTherapy"
    return "SlicerRT" if any("value (% of" in cell.lower() for cell in header) else "table"
