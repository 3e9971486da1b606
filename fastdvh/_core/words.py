"""Reading the numbers in a limit, with their units."""

import math
import re
from dataclasses import dataclass
from decimal import Decimal

from fastdvh._core.errors import InputError
from fastdvh._core.text import quoted

_NUMBER_AND_UNIT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,3})?)(\D*)")
_GRAY = re.compile(r"(c|centi)?(?:(?:gy|grays?)[-_(\[]?(?:e|eq|rbe)?[)\]]?|cge)")
_SPACED_THOUSANDS = re.compile(r"^([1-9]\d?) (?=\d{3}(?!\d))")  # as in 5 400 cGy
_OF_PRESCRIPTION = re.compile(r"%(?:of(?:the)?)?(?:rx|pd|prescription|prescribed)?(?:dose)?")


class WordError(Exception):
    """A fault in one word. The grammar adds where it stands."""


@dataclass(frozen=True)
class Units:
    """What relative and absolute units stand for. A `normalised` dose needs no unit."""

    prescription: float | None = None  # in Gy
    volume: float | None = None  # of the structure, in cc
    normalised: bool = False

    def __post_init__(self) -> None:
        for name, unit in (("prescription", "dose in Gy"), ("volume", "volume in cc")):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | float) and 0 < value < math.inf):
                raise InputError(f"`{name}` must be a positive {unit}, not {value}")

    def number(self, text: str) -> tuple[Decimal, str]:
        """A number that is not negative, and its unit. Decimal, so that 35% is the float 0.35."""
        text = _SPACED_THOUSANDS.sub(r"\1", text)
        if re.search(r"[1-9]\d*,\d{3}(?!\d)", text):
            raise WordError(f"the comma in {quoted(text)} could mark thousands or decimals")
        plain = text.strip().lower().replace(",", ".").replace("−", "-")
        plain = re.sub(r"per ?cent", "%", re.sub(r"cm\^?3|ccm", "cc", plain))
        found = _NUMBER_AND_UNIT.fullmatch(plain)
        if found is None or not math.isfinite(float(found[1])):
            raise WordError(f"{quoted(text)} is not a number with its unit")
        if Decimal(found[1]) < 0:
            raise WordError(f"{quoted(text)} is negative")
        return abs(Decimal(found[1])), "".join(found[2].split())

    def dose(self, text: str) -> float:
        """A dose in Gy."""
        number, unit = self.number(text)
        if _OF_PRESCRIPTION.fullmatch(unit):
            if self.prescription is None:
                raise WordError(f"{quoted(text)} is a dose in percent, which needs `prescription`")
            return float(number / 100 * Decimal(repr(float(self.prescription))))
        if self.normalised and not unit:
            return float(number)
        if (gray := _GRAY.fullmatch(unit)) is None:
            raise WordError(
                f"the dose {quoted(text)} needs the unit Gy or cGy, or % of a prescription"
            )
        return float(number / 100 if gray[1] else number)

    def exceeds(self, text: str) -> bool:
        """Whether a volume is in cc, and more than the structure has."""
        if not text or self.volume is None:
            return False
        number, unit = self.number(text)
        return unit in ("cc", "ml") and number > self.volume * (1 + 1e-9)

    def share(self, text: str, *, may_exceed: bool = False) -> float:
        """A volume, as a fraction. With `may_exceed`, one in cc may be more than there is."""
        number, unit = self.number(text)
        if unit in ("cc", "ml"):
            if self.volume is None:
                raise WordError(
                    f"{quoted(text)} is an absolute volume, and the structure's own is not known; "
                    "give `volume` in cc, or use a percent"
                )
            if self.exceeds(text) and not may_exceed:
                raise WordError(f"{quoted(text)} is more than the structure's {self.volume:.4g} cc")
            share = float(number / Decimal(f"{self.volume:.15g}"))  # 0.1 + 0.2 cc are 0.3 cc.
            return share if may_exceed else min(share, 1.0)
        if unit != "%":
            raise WordError(f"the volume {quoted(text)} needs the unit % or cc")
        if number > 100:
            raise WordError(f"the volume {quoted(text)} is above 100%")
        return float(number / 100)
