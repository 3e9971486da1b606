"""From a reference, typed limits and criteria to what a command must work on."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fastdvh._core.arrays import Floats, finite_vector
from fastdvh._core.budgets import limits_from_reference, resolve_max_dose, resolve_thresholds
from fastdvh._core.clinic import Constraint, parse_constraints
from fastdvh._core.dvh import DVH
from fastdvh._core.errors import FastDVHWarning, InputError
from fastdvh._core.limits import Limits
from fastdvh._core.matrix import DoseMatrix
from fastdvh._core.moment_function import MomentFunction
from fastdvh._core.text import quoted
from fastdvh._planning.rules import DOSE_VOLUME, limits_of, rounded, rules_of

Texts: TypeAlias = str | Sequence[str]
# The tolerance is a share of the cap, so a cap far above the typed doses would blur them.
_WIDEST_CAP = 200


@dataclass(frozen=True)
class FromReference:
    """The limits that take their budgets from the reference."""

    moments: ArrayLike | None = None
    shifts: ArrayLike | None = None
    mean_tails: ArrayLike = ()
    cvars: ArrayLike = ()
    functions: Sequence[MomentFunction] = ()

    def __bool__(self) -> bool:
        """Whether the user named any."""
        lists = np.size(self.mean_tails) or np.size(self.cvars) or self.functions
        return self.moments is not None or self.shifts is not None or bool(lists)


@dataclass(frozen=True)
class Asked:
    """What the user asked about one organ, in their unit."""

    reference: DVH | None
    named: FromReference
    typed: tuple[Constraint, ...]
    criteria: tuple[Constraint, ...]
    cap: float | None
    cap_assumed: bool  # whether the cap is only where the reference ends
    reading: str | None
    unit: str | None

    def span(self, tau: ArrayLike | None = None) -> float:
        """The end of the dose axis. No geometry-free ``upper`` bound below it depends on it."""
        if self.cap is not None and not (self.typed and self.cap_assumed):
            return self.cap
        doses = [c.point[0] for c in self.criteria if c.point]
        doses += [] if tau is None else finite_vector(tau, "`tau`").tolist()
        # Above every typed dose, since a budget past the end of the axis would be cut down to it.
        typed = max(map(_reach, self.typed))
        end = self.cap if self.cap is not None and self.cap > typed else 2 * typed
        return max([end or 1.0, *doses])

    def cap_for(self, organ: DoseMatrix) -> float:
        """A cap on any voxel: the user's, or else one that the typed limits imply."""
        if self.cap is not None and not (self.typed and self.cap_assumed):
            return self.cap
        if self.cap is not None and not self.criteria:  # A guarantee must rest on no assumed cap.
            cap = self.span()
            _warn(
                f"no Dmax was typed, so only plans that stay below {cap:g} are covered. "
                "Set your own with `limits` Dmax<=DOSE or `max_dose`"
            )
            return cap
        volumes = organ.volumes
        share = 1 / organ.voxels if volumes is None else float(volumes.min() / volumes.sum())
        implied = min(reach_of(one, share) for one in self.typed)
        if implied > _WIDEST_CAP * self.span():
            raise InputError(
                f"these limits let one voxel reach {implied:.3g} Gy. Add the maximum dose, as "
                '`limits` "Dmax<=50Gy"'
            )
        return rounded(max(implied, self.span()), up=True)

    def limits(self, max_dose: float, default_reading: str) -> Limits:
        """The normalised limits."""
        if self.typed:
            return limits_of(self.rules(max_dose), max_dose)
        assert self.reference is not None
        reading = default_reading if self.reading is None else self.reading
        return limits_from_reference(self.reference, max_dose, reading, **vars(self.named))

    def rules(self, max_dose: float) -> list[Constraint]:
        """The typed limits but Dmax, and those of the reference that go with them."""
        rules = [one for one in self.typed if one.kind != "max"]
        if self.reference is None or (self.typed and not self.named):
            return rules
        named = vars(self.named)
        if self.typed and self.named.moments is None:
            named = named | {"moments": [1]}
        own = limits_from_reference(self.reference, max_dose, "upper", **named)
        return rules_of(own, max_dose, self.unit, capped=False) + rules

    def thresholds(self, tau: ArrayLike | None, max_dose: float) -> Floats:
        """The thresholds, with those of the criteria."""
        end = max_dose if tau is not None else min(self.span(), max_dose)
        own = [c.point[0] for c in self.criteria if c.point and c.point[0] <= max_dose]
        return np.union1d(resolve_thresholds(tau, end), own)


def ask(
    reference: DVH | None,
    named: FromReference,
    limits: Texts,
    checks: Texts,
    max_dose: float | None,
    reading: str | None,
    prescription: float | None,
    *,
    dose_volume: bool = False,
) -> Asked:
    """Read and check what was typed. `dose_volume` allows V and D among the limits."""
    unit = "Gy" if reference is None else reference.unit
    typed = parse_texts(limits, "`limits`", prescription, unit)
    criteria = parse_texts(checks, "`checks`", prescription, unit)
    for one in typed:
        if one.kind in DOSE_VOLUME and not dose_volume:
            raise InputError(
                f"`limits`: {quoted(one.text)} is not convex, and only plan takes it. Ask about it "
                "with `checks`, or write a limit such as Dmean<=26Gy or gEUD(8)<=40Gy"
            )
    for one in criteria:
        if one.point is None:
            raise InputError(
                f"`checks`: {quoted(one.text)} is not a dose-volume criterion. Write it as "
                "V20Gy<=35%, D2%<=45Gy or Dmax<=50Gy"
            )
        if one.strict and not one.limit:
            raise InputError(f"`checks`: no dose meets {quoted(one.text)}. Write it with <=")
    if typed or criteria:
        if reading not in (None, "upper"):
            raise InputError(
                f"`limits` and `checks` use the upper reading, not `reading` {reading}"
            )
        if named.functions:
            raise InputError("`limits` and `checks` cannot be used with your own moment functions")
        reading = "upper"
    if reference is None and (named or not typed):
        raise InputError(
            "`moments`, `shifts`, `mean_tails` and `cvars` take their budgets from a reference DVH"
            if named
            else "give a reference DVH, or limits such as Dmean<=26Gy"
        )
    if isinstance(max_dose, str):  # As from a study file.
        raise InputError(f"`max_dose` must be a number, not the text {quoted(max_dose)}")
    caps = [one.limit for one in typed if one.kind == "max"]
    caps += [] if max_dose is None else [max_dose]
    if not all(0 < cap < np.inf for cap in caps):
        raise InputError(f"`max_dose` must be positive and finite, not {min(caps):g}")
    cap = float(min(caps)) if caps else None
    if reference is not None and (cap is None or named or not typed):
        cap = resolve_max_dose(reference, cap)
    return Asked(reference, named, typed, criteria, cap, not caps, reading, unit)


def parse_texts(
    texts: Texts, flag: str, prescription: float | None, unit: str | None, *, target: bool = False
) -> tuple[Constraint, ...]:
    """The constraints in one text or a list of them."""
    listed: Sequence[Any] = (
        [] if texts is None else texts if isinstance(texts, list | tuple) else [texts]
    )
    found = tuple(
        one
        for text in listed
        for one in parse_constraints(
            text, flag, prescription=prescription, normalised=unit is None, target=target
        )
    )
    for one in found:
        if unit is None and "gy" in one.text.lower() and not target:
            problem = f"{flag}: {quoted(one.text)} is in Gy, but the reference is normalised"
            if _reach(one) > 1:
                raise InputError(f"{problem}. Give doses on its scale, as V0.5<=35%")
            _warn(f"{problem}, so it is read on that scale")
    return found


def reach_of(one: Constraint, volume: float) -> float:
    """The highest dose that a convex rule allows on this volume."""
    at = one.at or 0.0
    if one.kind == "max":
        return one.limit
    if not volume:
        return np.inf
    if one.kind == "cvar":
        return one.limit * max((1 - at) / volume, 1.0)
    if one.kind == "geud":
        return float(one.limit / volume ** (1 / at))
    return at + one.limit / volume


def _reach(one: Constraint) -> float:
    """The size of the doses that a constraint speaks of."""
    if one.point is not None:
        return one.point[0]
    return one.limit + ((one.at or 0.0) if one.kind == "tail" else 0.0)


def _warn(message: str) -> None:
    warnings.warn(message, FastDVHWarning, stacklevel=4)
