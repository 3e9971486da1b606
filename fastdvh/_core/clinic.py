"""Dose-volume constraints as the clinic spells them: ``V20Gy<=35%, D2%<=45Gy, Dmax<=50Gy``."""

import math
import re
import unicodedata
from decimal import Decimal
from itertools import pairwise
from typing import Literal, NamedTuple, NoReturn

from fastdvh._core.dvh import DVH
from fastdvh._core.errors import InputError
from fastdvh._core.text import quoted

Kind = Literal["volume", "dose", "max", "mean", "geud", "tail", "cvar"]

_EXAMPLES: dict[Kind, str] = {
    "volume": "V20Gy<=35%",
    "dose": "D2%<=45Gy",
    "max": "Dmax<=50Gy",
    "mean": "Dmean<=26Gy",
    "geud": "gEUD(8)<=40Gy",
    "tail": "tail(20Gy)<=3Gy",
    "cvar": "CVaR(0.9)<=42Gy",
}
_TARGET_EXAMPLE = "gEUD(-10)>=48Gy"
_AT_LEAST = (">=", "=>", ">", "≥")
_MAX_ORDER = 100
_QUANTITIES: dict[Kind, str] = {
    "max": r"d?_?max",
    "mean": r"d?_?mean",
    "geud": r"g?eud\((?:a=)?(.*)\)",
    "tail": r"(?:mean_?)?tail\((.*)\)",
    "cvar": r"cvar\((.*)\)",
    "volume": r"v_?([-+.\d].*)",
    "dose": r"d_?([-+.\d].*)",
}
_NUMBER_AND_UNIT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,3})?)(\D*)")
_COMPARISON = re.compile(r"\s*(<=|=<|>=|=>|[<>=≤≥⩽])\s*")


class Constraint(NamedTuple):
    """One constraint: "at most", but for a gEUD of negative order. Volumes are fractions."""

    kind: Kind
    at: float | None  # V's or tail's dose, D's volume, gEUD's order or CVaR's level; else None
    limit: float  # a volume for V, a dose for the rest
    text: str  # as it was typed
    strict: bool = False  # typed with <

    @property
    def point(self) -> tuple[float, float] | None:
        """The (dose, volume) that it puts on a DVH. Only V, D and Dmax put one."""
        if self.kind == "max":
            return self.limit, 0.0
        if self.at is None or self.kind not in ("volume", "dose"):
            return None
        return (self.at, self.limit) if self.kind == "volume" else (self.limit, self.at)


def parse_constraints(
    text: str,
    flag: str,
    *,
    prescription: float | None = None,
    normalised: bool = False,
    target: bool = False,
) -> list[Constraint]:
    """The constraints in a list separated by commas, semicolons or lines. Errors name `flag`.

    A `normalised` dose needs no unit. A `target` takes lower limits on a gEUD of negative order.
    """
    if not isinstance(text, str):
        raise InputError(f"{flag} must be text, as 'V20Gy<=35%, Dmax<=50Gy'")
    if prescription is not None and not 0 < prescription < math.inf:
        raise InputError(f"`prescription` must be a positive dose in Gy, not {prescription:g}")
    # A comma between two digits is a decimal comma, since every constraint ends in a unit.
    parts = re.split(r"[;\n]|(?<!\d),|,(?!\d)", unicodedata.normalize("NFKC", text))
    constraints = [
        _Part(p.strip(), flag, prescription, normalised, target).parse() for p in parts if p.strip()
    ]
    if not constraints:
        raise InputError(f"{flag} is empty. Write it as 'V20Gy<=35%, Dmax<=50Gy'")
    return constraints


def reference_from_points(points: str, *, prescription: float | None = None) -> DVH:
    """The DVH that runs in straight lines from (0 Gy, 100%) through the typed points.

    One point must close the curve, as Dmax does. Doses in percent need `prescription`, in Gy.

    >>> reference_from_points("V20Gy<=50%, Dmax<=40Gy").mean_dose
    20.0
    """
    placed = []
    for constraint in parse_constraints(points, "`points`", prescription=prescription):
        if constraint.point is None:
            raise InputError(
                f"`points`: {quoted(constraint.text)} is not a point on a DVH. Points are written "
                "as V20Gy<=35%, D2%<=45Gy or Dmax<=50Gy"
            )
        placed.append((*constraint.point, constraint.text))
    placed.sort(key=lambda point: (point[0], -point[1]))
    for (_, before, earlier), (_, after, later) in pairwise(placed):
        if after > before:
            raise InputError(
                f"`points`: {quoted(later)} allows more volume at a higher dose than "
                f"{quoted(earlier)}; a cumulative DVH never rises"
            )
    if placed[-1][1] > 0:
        raise InputError(
            "`points`: the curve never reaches zero volume. Add the maximum dose, as Dmax<=50Gy"
        )
    doses, volumes, _ = zip(*placed, strict=True)
    return DVH([0.0, *doses], [1.0, *volumes], unit="Gy")


class _Part:
    """One constraint's text, with what its errors need."""

    def __init__(
        self, text: str, flag: str, prescription: float | None, normalised: bool, target: bool
    ) -> None:
        self.normalised, self.target = normalised, target
        self.text, self.flag, self.prescription = text, flag, prescription
        self.example = ", ".join(_EXAMPLES.values())

    def parse(self) -> Constraint:
        quantity, *rest = _COMPARISON.split(re.sub(r"(?i)\(\s*a\s*=", "(", self.text))
        kind, argument = self._quantity(quantity)
        if len(rest) != 2:
            self._fail("it needs one <=, and a comma before the next constraint")
        if self.target:
            if kind != "geud" or rest[0] not in _AT_LEAST:
                self._fail("a target takes only a lower limit on its gEUD")
            return Constraint(kind, self._order(argument), self._dose(rest[1]), self.text)
        strict = rest[0] == "<"
        if rest[0] in _AT_LEAST:
            self._fail(f"{quoted(rest[0])} sets a lower limit, and only upper limits are supported")
        if kind == "volume":
            return Constraint(kind, self._dose(argument), self._volume(rest[1]), self.text, strict)
        at = None
        if kind == "dose":
            at = self._volume(argument)
        elif kind == "geud":
            at = self._order(argument)
        elif kind == "tail":
            at = self._dose(argument)
        elif kind == "cvar":
            at = self._level(argument)
        return Constraint(kind, at, self._dose(rest[1]), self.text, strict)

    def _fail(self, cause: str) -> NoReturn:
        example = _TARGET_EXAMPLE if self.target else self.example
        raise InputError(f"{self.flag}: in {quoted(self.text)}, {cause}. Write it as {example}")

    def _quantity(self, text: str) -> tuple[Kind, str]:
        for kind, pattern in _QUANTITIES.items():
            if found := re.fullmatch(pattern, "".join(text.split()), re.IGNORECASE):
                self.example = _EXAMPLES[kind]
                return kind, "".join(found.groups())
        return self._fail(f"{quoted(text)} is not a known quantity")

    def _number(self, text: str) -> tuple[Decimal, str]:
        """Decimal, so that 35% is exactly the float 0.35."""
        if re.search(r"[1-9]\d*,\d{3}(?!\d)", text):
            self._fail(f"the comma in {quoted(text)} could mark thousands or decimals")
        found = _NUMBER_AND_UNIT.fullmatch(text.strip().lower().replace(",", "."))
        if found is None or not math.isfinite(float(found[1])):
            self._fail(f"{quoted(text)} is not a number with its unit")
        if Decimal(found[1]) < 0:
            self._fail(f"{quoted(text)} is negative")
        return abs(Decimal(found[1])), found[2].strip()

    def _dose(self, text: str) -> float:
        number, unit = self._number(text)
        if unit == "%":
            if self.prescription is None:
                self._fail(f"{quoted(text)} is a dose in percent, which needs `prescription` GY")
            return float(number / 100) * self.prescription
        if self.normalised and not unit:
            return float(number)
        if unit not in ("gy", "cgy"):
            self._fail(f"the dose {quoted(text)} needs the unit Gy or cGy")
        return float(number if unit == "gy" else number / 100)

    def _volume(self, text: str) -> float:
        number, unit = self._number(re.sub(r"(?i)cm\^?3", "cc", text))
        if unit in ("cc", "ml"):
            self._fail(f"{quoted(text)} is an absolute volume; give it as a percent of the organ")
        if unit != "%":
            self._fail(f"the volume {quoted(text)} needs the unit %")
        if number > 100:
            self._fail(f"the volume {quoted(text)} is above 100%")
        return float(number / 100)

    def _order(self, text: str) -> float:
        negative = text.startswith(("-", "−"))
        number, unit = self._number(text[negative:])
        if self.target and (unit or not negative or not 0 < number <= _MAX_ORDER):
            self._fail(f"the order {quoted(text)} must be negative, down to -{_MAX_ORDER}")
        if not self.target and (unit or negative or not 1 <= number <= _MAX_ORDER):
            self._fail(
                f"the order {quoted(text)} must be a plain number, 1 or more, up to {_MAX_ORDER}"
            )
        return float(-number if negative else number)

    def _level(self, text: str) -> float:
        number, unit = self._number(text)
        level = number / 100 if unit == "%" else number
        if unit not in ("", "%") or level >= 1:
            self._fail(f"the level {quoted(text)} must be at least 0 and below 1")
        return float(level)
