"""The options for limits, thresholds and output. Nothing heavy is imported: --help stays quick."""

import inspect
import json
import math
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

from typer import Context, Option

from fastdvh._core.errors import InputError

if TYPE_CHECKING:
    from fastdvh._report.page import Reported

_MAX_THRESHOLDS = 100_000
_LIMITS = "Limits"

AsJson = Annotated[bool, Option("--json", help="Write one JSON document to standard output.")]
OutFolder = Annotated[
    Path | None, Option("--out", metavar="DIR", help="Save the result, its table, plot and report.")
]
Tau = Annotated[
    str | None,
    Option(
        metavar="LIST",
        help="Thresholds: 10,20 or 5:50:5. Default: 20 even steps up to the maximum dose.",
    ),
]
MaxDose = Annotated[
    float | None,
    Option(
        help="The cap on any voxel. Default: where the reference reaches zero volume.",
        rich_help_panel=_LIMITS,
    ),
]
TypedLimits = Annotated[
    list[str] | None,
    Option(
        "--limit",
        metavar="TEXT",
        help='A limit as the clinic spells it: "Dmean<=26Gy", "gEUD(8)<=40Gy", "Dmax<=50Gy", '
        '"tail(20Gy)<=3Gy" or "CVaR(0.9)<=42Gy". Repeatable. It replaces the default limits.',
        rich_help_panel=_LIMITS,
    ),
]
Checks = Annotated[
    list[str] | None,
    Option(
        "--check",
        metavar="TEXT",
        help='Do the limits guarantee "V20Gy<=35%" or "D2%<=45Gy"? Repeatable.',
        rich_help_panel=_LIMITS,
    ),
]


@dataclass(frozen=True)
class LimitOptions:
    """Which limits to take from the reference, and how to read them."""

    max_dose: MaxDose = None
    moments: Annotated[
        str | None,
        Option(
            metavar="LIST",
            help="Raw moment (gEUD) orders, as 1,2. The mean is always included.",
            rich_help_panel=_LIMITS,
        ),
    ] = None
    shifts: Annotated[
        str | None,
        Option(
            metavar="LIST",
            help="Shifted moments, as doses. With neither this nor --moments: orders 1 and 2, "
            "and shifts at 0.35 and 0.5 of the maximum dose.",
            rich_help_panel=_LIMITS,
        ),
    ] = None
    mean_tail: Annotated[
        list[float] | None,
        Option(
            metavar="DOSE",
            help="Limit the mean dose in excess of DOSE. Repeatable.",
            rich_help_panel=_LIMITS,
        ),
    ] = None
    cvar: Annotated[
        list[float] | None,
        Option(
            metavar="BETA",
            help="Limit the mean of the hottest 1 − BETA of the volume. Repeatable.",
            rich_help_panel=_LIMITS,
        ),
    ] = None
    reading: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="equal, relaxed, dominated or upper. Only upper is a guarantee about a planning "
            "system that enforces 'at most' limits.",
            rich_help_panel=_LIMITS,
        ),
    ] = None

    def keywords(self) -> dict[str, Any]:
        """The public functions' keyword arguments. An unset reading keeps their default."""
        return {
            "max_dose": self.max_dose,
            "moments": parse_numbers(self.moments, "--moments"),
            "shifts": parse_numbers(self.shifts, "--shifts"),
            "mean_tails": self.mean_tail or (),
            "cvars": self.cvar or (),
        } | ({} if self.reading is None else {"reading": self.reading})


def parse_numbers(text: str | None, flag: str, separator: str = ",") -> list[float] | None:
    """The finite numbers in a separated list."""
    if text is None:
        return None
    numbers = []
    for word in text.split(separator) if text.strip() else ():
        try:
            numbers.append(float(word))
        except ValueError:
            raise InputError(f"{flag}: {word.strip()!r} is not a number") from None
        if not math.isfinite(numbers[-1]):
            raise InputError(f"{flag}: {word.strip()} is not a finite number")
    return numbers


def parse_thresholds(text: str | None) -> list[float] | None:
    """``10,20`` or ``START:END:STEP``, the end included."""
    if text is None or ":" not in text:
        return parse_numbers(text, "--tau")
    numbers = parse_numbers(text, "--tau", ":") or []
    if len(numbers) != 3 or numbers[2] <= 0 or numbers[1] < numbers[0]:
        raise InputError(f"--tau {text} must be START:END:STEP with a positive step, as 5:50:5")
    start, end, step = (Decimal(repr(number)) for number in numbers)  # So that 3 × 0.1 is 0.3.
    count = int((end - start) / step + Decimal("1e-9")) + 1
    if count > _MAX_THRESHOLDS:
        raise InputError(f"--tau {text} makes more than {_MAX_THRESHOLDS:,} thresholds")
    return [float(min(start + index * step, end)) for index in range(count)]


def parse_range(text: str | None, flag: str) -> tuple[float, float] | None:
    """``LO:HI``."""
    numbers = parse_numbers(text, flag, ":")
    if numbers is None:
        return None
    if len(numbers) != 2:
        raise InputError(f"{flag} {text} must be LO:HI, as 36:55")
    return numbers[0], numbers[1]


@contextmanager
def recorded(context: Context) -> Iterator[None]:
    """Have the results made inside quote this command line in their reports."""
    from fastdvh._report.repeat import COMMAND_LINE

    words, arguments = ["fastdvh", str(context.info_name)], []
    out, paths = context.params.get("out"), _path_parameters(context)
    for parameter in context.command.params:
        given = context.params.get(str(parameter.name))
        if given is None or given == parameter.default:
            continue
        for value in given if isinstance(given, list | tuple) else [given]:
            flag = parameter.opts[0]
            if out and (parameter.name in paths or flag == "--organ"):
                value = _seen_from(Path(out), str(value), whole=flag != "--organ")
            if not flag.startswith("-"):
                arguments.append(f"./{value}" if str(value).startswith("-") else str(value))
            else:
                words += [flag] if value is True else [flag, str(value)]
    token = COMMAND_LINE.set(shlex.join([*words[:2], *arguments, *words[2:]]))
    try:
        yield
    finally:
        COMMAND_LINE.reset(token)


def _path_parameters(context: Context) -> set[str]:
    def is_path(kind: object) -> bool:
        return kind is Path or any(map(is_path, get_args(kind)))

    callback = context.command.callback
    declared = inspect.signature(callback).parameters.values() if callback else ()
    return {parameter.name for parameter in declared if is_path(parameter.annotation)}


def _seen_from(folder: Path, text: str, *, whole: bool) -> str:
    """A path, or the files in a value such as "heart.npz: @dvh.csv", relative to the result."""
    from fastdvh._core.files import relative

    if whole:
        return relative(text, folder)
    parts = re.split(r"(\s*:\s*@\s*|\s*:[^:\\/]*$)", text.strip())
    parts[::2] = [relative(part, folder) if Path(part).is_file() else part for part in parts[::2]]
    return "".join(parts)


def print_json(document: object) -> None:
    """Write one strict JSON document to standard output."""
    print(json.dumps(document, allow_nan=False))


def show(result: "Reported", *, as_json: bool) -> None:
    """Print a result."""
    if as_json:
        print_json(result.to_dict())
    else:
        from rich.console import Console

        result._page().print(Console())
