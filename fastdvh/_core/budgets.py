"""From a reference and the user's options to normalised limits and thresholds."""

from collections.abc import Sequence
from typing import cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from fastdvh._core.arrays import Floats, finite_vector
from fastdvh._core.dvh import DVH
from fastdvh._core.errors import InputError
from fastdvh._core.moment_function import MomentFunction
from fastdvh._core.moments import FunctionLimit, Moments, Pair
from fastdvh._core.quantities.geud import MAX_ORDER
from fastdvh._core.quantities.paper import Reading

DEFAULT_ORDERS = (1.0, 2.0)
DEFAULT_SHIFTS = (0.35, 0.5)
DEFAULT_THRESHOLDS = 20
_ROUNDING = 1e-9  # A typed dose may pass the maximum by this share, as 0.1 + 0.2 passes 0.3.


def resolve_max_dose(reference: DVH, max_dose: float | None) -> float:
    """The cap on any voxel: by default, where the reference reaches zero volume."""
    if max_dose is None:
        if reference.max_dose == 0:
            raise InputError("the reference has all its volume at dose 0, so give `max_dose`")
        return reference.max_dose
    if not 0 < max_dose < np.inf:
        raise InputError(f"`max_dose` must be positive and finite, not {max_dose:g}")
    if max_dose < reference.max_dose * (1 - _ROUNDING):
        raise InputError(
            f"`max_dose` {max_dose:g} is below the reference's own maximum, {reference.max_dose:g}"
        )
    return float(max_dose)


def resolve_reading(reading: str) -> Reading:
    """`reading`, if it is one."""
    if reading not in get_args(Reading):
        raise InputError(f"`reading` must be one of {', '.join(get_args(Reading))}: {reading!r}")
    return cast(Reading, reading)


def resolve_thresholds(tau: ArrayLike | None, max_dose: float) -> Floats:
    """The thresholds in the user's unit, ascending and distinct."""
    if tau is None:
        # Multiplied first, so that a round maximum gives round doses: 27.5, not 27.500000000000004.
        return np.append(max_dose * np.arange(1, DEFAULT_THRESHOLDS) / DEFAULT_THRESHOLDS, max_dose)
    thresholds = _doses(tau, "`tau`", max_dose)
    if not thresholds.size:
        raise InputError("`tau` names no threshold")
    return thresholds


def normalised(reference: DVH, max_dose: float) -> DVH:
    """The reference on the scale where `max_dose` is 1."""
    dose = np.minimum(reference.dose / max_dose, 1.0)
    return DVH(dose, reference.volume, name=reference.name, unit=None)


def limits_from_reference(
    reference: DVH,
    max_dose: float,
    reading: str,
    *,
    moments: ArrayLike | None = None,
    shifts: ArrayLike | None = None,
    mean_tails: ArrayLike = (),
    cvars: ArrayLike = (),
    functions: Sequence[MomentFunction] = (),
) -> Moments:
    """Limits whose budgets are the reference's own values.

    Doses, and the doses that `functions` take, are in the reference's unit.
    """
    if not isinstance(functions, Sequence) or not all(
        isinstance(function, MomentFunction) for function in functions
    ):
        raise InputError("functions must be a list of MomentFunction objects")
    scaled = [function._normalised(max_dose) for function in functions]
    if moments is None and shifts is None:
        moments, shifts = DEFAULT_ORDERS, np.multiply(DEFAULT_SHIFTS, max_dose)
    orders = np.unique(finite_vector(() if moments is None else moments, "`moments`"))
    for order in orders:
        if not 1 <= order <= MAX_ORDER:
            raise InputError(f"`moments`: order {order:g} is out of range, 1 to {MAX_ORDER:g}")
    levels = np.unique(finite_vector(cvars, "`cvars`"))
    for level in levels:
        if not 0 <= level < 1:
            raise InputError(f"`cvars` {level:g} is out of range: at least 0 and below 1")
    curve = normalised(reference, max_dose)

    def tails(doses: ArrayLike, flag: str) -> tuple[Pair, ...]:
        shares = (_doses(doses, flag, max_dose) / max_dose).tolist()
        return tuple(Pair(share, curve.mean_tail(share)) for share in shares)

    return Moments(
        reading=resolve_reading(reading),
        mean=curve.mean_dose,
        moments=tuple(Pair(order, curve.moment(order)) for order in orders.tolist() if order > 1),
        shifts=tails(() if shifts is None else shifts, "`shifts`"),
        mean_tails=tails(mean_tails, "`mean_tails`"),
        cvars=tuple(Pair(level, curve.cvar(level)) for level in levels.tolist()),
        functions=tuple(FunctionLimit(f, f.expectation(curve)) for f in scaled),
    )


def _doses(values: ArrayLike, flag: str, max_dose: float) -> Floats:
    doses = finite_vector(values, flag)
    for dose in doses:
        if not 0 <= dose <= max_dose * (1 + _ROUNDING):
            raise InputError(
                f"{flag} {dose:g} is out of range: it must lie between 0 and the maximum dose, "
                f"{max_dose:g}"
            )
    return np.unique(np.minimum(doses, max_dose))
