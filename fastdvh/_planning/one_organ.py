"""From one organ's reference, typed limits and criteria to what a command must work on."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastdvh._core.arrays import Floats, finite_vector
from fastdvh._core.block import farthest, forms_of
from fastdvh._core.budgets import limits_from_reference, resolve_max_dose, resolve_thresholds
from fastdvh._core.dvh import DVH
from fastdvh._core.errors import FastDVHWarning, InputError
from fastdvh._core.forms import OVER
from fastdvh._core.grammar import Texts, parse_limits, require_convex, require_possible
from fastdvh._core.limits import Limit, rounded
from fastdvh._core.matrix import DoseMatrix
from fastdvh._core.moment_function import MomentFunction
from fastdvh._core.moments import Moments, in_order
from fastdvh._core.protocol import Structure
from fastdvh._core.quantities.extremes import Maximum
from fastdvh._core.text import quoted
from fastdvh._core.words import Units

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
    typed: tuple[Limit, ...]
    criteria: tuple[Limit, ...]
    cap: float | None
    cap_assumed: bool  # whether the cap is only where the reference ends
    reading: str | None
    unit: str | None

    @property
    def capped(self) -> bool:
        """Whether the cap is one of the limits."""
        return self.cap is not None and not (self.typed and self.cap_assumed)

    def span(self, tau: ArrayLike | None = None) -> float:
        """The end of the dose axis. No geometry-free ``upper`` bound below it depends on it."""
        if self.cap is not None and self.capped:
            return self.cap
        doses = [criterion.dose for criterion in self.criteria]
        doses += [] if tau is None else finite_vector(tau, "`tau`").tolist()
        # Above every typed dose, since a budget past the end of the axis would be cut down to it.
        typed = max(limit.dose for limit in self.typed)
        end = self.cap if self.cap is not None and self.cap > typed else 2 * typed
        return max([end or 1.0, *doses])

    def cap_for(self, organ: DoseMatrix) -> float:
        """A cap on any voxel: the user's, or else one that the typed limits imply."""
        if self.cap is not None and self.capped:
            return self.cap
        if self.cap is not None and not self.criteria:  # A guarantee must rest on no assumed cap.
            cap = self.span()
            _warn(
                f"no Dmax was typed, so only plans that stay below {cap:g} are covered. "
                "Set your own with `limits` Dmax<=DOSE or `max_dose`"
            )
            return cap
        least = Structure("", organ).shares.min(keepdims=True)
        implied = float(farthest(forms_of(self.typed), OVER, least, 0.0)[0])
        if implied > _WIDEST_CAP * self.span():
            reach = f"{implied:.3g} Gy" if implied < np.inf else "any dose"
            raise InputError(
                f"these limits let one voxel reach {reach}. Add the maximum dose, as "
                '`limits` "Dmax<=50Gy"'
            )
        return rounded(max(implied, self.span()), up=True)

    def moments(self, max_dose: float, default_reading: str) -> Moments:
        """The limits that the paper's system can state, normalised."""
        if self.typed:
            stated = in_order(self.limits(max_dose, capped=False), max_dose, self.unit)
            return Moments.of([limit.in_unit(max_dose) for limit in stated])
        assert self.reference is not None
        reading = default_reading if self.reading is None else self.reading
        return limits_from_reference(self.reference, max_dose, reading, **vars(self.named))

    def limits(self, max_dose: float, *, capped: bool) -> tuple[Limit, ...]:
        """Under ``upper``: the reference's limits, the typed ones, and perhaps the cap."""
        limits = [limit for limit in self.typed if not _is_cap(limit)]
        if self.reference is not None and (self.named or not self.typed):
            named = vars(self.named)
            if self.typed and self.named.moments is None:
                named = named | {"moments": [1]}
            own = limits_from_reference(self.reference, max_dose, "upper", **named)
            limits[:0] = own.as_typed(max_dose, self.unit, capped=False)
        return (*limits, *[Limit.spelt(Maximum(), max_dose, self.unit)] * capped)

    def structure(self, matrix: DoseMatrix, max_dose: float, default_reading: str) -> Structure:
        """The organ, with its limits in the order in which stored certificates price them."""
        limits = self.moments(max_dose, default_reading).limits(max_dose, self.unit)
        if self.typed:
            limits = in_order(self.limits(max_dose, capped=False), max_dose, self.unit)
        others = (limit for limit in self.typed if not Moments.can_state(limit))
        name = matrix.name or (self.reference and self.reference.name) or "Organ"
        return Structure(name, matrix, (*limits, *others), reference=self.reference)

    def thresholds(self, tau: ArrayLike | None, max_dose: float) -> Floats:
        """The thresholds, with those of the criteria."""
        end = max_dose if tau is not None else min(self.span(), max_dose)
        return with_criteria(resolve_thresholds(tau, end), self.criteria, max_dose)


def with_criteria(doses: Floats, criteria: Sequence[Limit], max_dose: float) -> Floats:
    """The thresholds, and the dose of each criterion that is a point of the DVH."""
    return np.union1d(doses, [c.dose for c in criteria if c.point and c.dose <= max_dose])


def ask(
    reference: DVH | None,
    named: FromReference,
    limits: Texts,
    checks: Texts,
    max_dose: float | None,
    reading: str | None,
    units: Units,
    *,
    dose_volume: bool = False,
) -> Asked:
    """Read and check what was typed. `dose_volume` allows V and D among the limits."""
    unit = "Gy" if reference is None else reference.unit
    volume = units.volume or (reference.total_volume if reference else None)
    units = Units(units.prescription, volume, normalised=unit is None)
    typed, criteria = _typed(limits, "`limits`", units), _typed(checks, "`checks`", units)
    enforced = (limit for limit in typed if not (dose_volume and limit.point))
    require_convex(enforced, "`limits`", "Only plan takes a DVH point. Ask about it with `checks`")
    require_possible(criteria, "`checks`")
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
    if isinstance(max_dose, str):
        raise InputError(f"`max_dose` must be a number, not the text {quoted(max_dose)}")
    caps = [limit.budget for limit in typed if _is_cap(limit)]
    caps += [] if max_dose is None else [max_dose]
    if not all(0 < cap < np.inf for cap in caps):
        raise InputError(f"`max_dose` must be positive and finite, not {min(caps):g}")
    cap = float(min(caps)) if caps else None
    if reference is not None and (cap is None or named or not typed):
        cap = resolve_max_dose(reference, cap)
    return Asked(reference, named, typed, criteria, cap, not caps, reading, unit)


def _typed(texts: Texts, place: str, units: Units) -> tuple[Limit, ...]:
    limits = tuple(parse_limits(texts, place, units))
    for limit in limits:
        if units.normalised and "gy" in limit.text.lower():
            problem = f"{place}: {quoted(limit.text)} is in Gy, but the reference is normalised"
            if limit.dose > 1:
                raise InputError(f"{problem}. Give doses on its scale, as V0.5<=35%")
            _warn(f"{problem}, so it is read on that scale")
    return limits


def _is_cap(limit: Limit) -> bool:
    return isinstance(limit.quantity, Maximum) and limit.at_most


def _warn(message: str) -> None:
    warnings.warn(message, FastDVHWarning, stacklevel=4)
