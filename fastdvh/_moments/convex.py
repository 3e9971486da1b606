"""The two-point bounds, each with its worst distribution and its dual function.

One limit binds at each τ. Its function, less its tangent at the free atom and scaled to cross the
step at τ, is the dual. It is convex, so that it clears the step on the whole interval.
"""

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.moments import Moments
from fastdvh._moments.proof import Atoms, Dual, Proof, constant_dual, just_below, point_mass
from fastdvh._moments.terms import VOLUME, Monomial, PositivePart, Term, mean_term
from fastdvh._moments.two_point import Cap, cold_level, hot_level, lower_caps, upper_caps

_SMALLEST_RISE = 1e-9  # as a share of the function's size; below it a tangent is rounding error


def upper_proofs(limits: Moments, taus: Floats) -> list[Proof]:
    """The upper bound at each τ. Own functions are left out, and `equal` is read as `relaxed`."""
    caps = list(upper_caps(limits, taus))
    volumes = np.array([cap.volumes for cap in caps])
    values = volumes.min(axis=0)
    colds = cold_level(limits, taus, values)
    proofs = []
    for tau, hot, cold, binding in zip(
        taus.tolist(), values.tolist(), colds.tolist(), volumes.argmin(axis=0), strict=True
    ):
        level = max(tau, limits.mean_low)
        if limits.reading != "dominated":
            atoms = _pair(min(cold, just_below(tau)), level, hot)
        else:
            atoms = _pair(0.0, tau, hot, dominating=(cold, level))
        dual = constant_dual(1.0) if hot == 1 else _above(limits, caps[binding], tau, cold)
        proofs.append(Proof(hot, atoms, dual))
    return proofs


def lower_proofs(limits: Moments, taus: Floats) -> list[Proof]:
    """The lower bound at each τ. Own functions are left out, and `equal` is read as `relaxed`."""
    mean = limits.mean
    if limits.reading in ("dominated", "upper"):  # No dose at all obeys these limits.
        nothing = point_mass(0.0, mean if limits.reading == "dominated" else None)
        return [Proof(float(tau == 0), nothing, constant_dual(float(tau == 0))) for tau in taus]
    caps = list(lower_caps(limits, taus))
    volumes = np.array([cap.volumes for cap in caps])
    values = volumes.max(axis=0)
    levels = hot_level(mean, taus, values)
    pinned = is_point_mass(limits)
    proofs = []
    for tau, hot, level, binding in zip(
        taus.tolist(), values.tolist(), levels.tolist(), volumes.argmax(axis=0), strict=True
    ):
        if tau == 0 or tau > mean:
            proofs.append(Proof(float(tau == 0), point_mass(mean), constant_dual(float(tau == 0))))
        elif pinned and hot < 1:
            proofs.append(Proof(1.0, point_mass(mean)))
        else:
            dual = constant_dual(0.0) if hot == 0 else _below(limits, caps[binding], tau, level)
            proofs.append(Proof(hot, _pair(just_below(tau), level, hot), dual))
    return proofs


def is_point_mass(limits: Moments) -> bool:
    """Whether, with the mean held, the convex limits leave no spread at all."""
    mean, rounding = limits.mean, 1 + 8 * np.finfo(np.float64).eps
    return (
        mean in (0, 1)
        or any(0 < budget <= mean**order * rounding for order, budget in limits.moments)
        or any(level > 0 and budget <= mean * rounding for level, budget in limits.cvars)
        or any(at == mean and budget == 0 for at, budget in limits.shifts + limits.mean_tails)
    )


def _pair(
    cold: float, level: float, hot: float, dominating: tuple[float, float] | None = None
) -> Atoms:
    kept = slice(int(hot == 1), 1 + int(hot > 0))
    return Atoms(
        np.array((cold, level)[kept]),
        np.array((1 - hot, hot)[kept]),
        None if dominating is None else np.array(dominating[kept]),
    )


def _above(limits: Moments, cap: Cap, tau: float, cold: float) -> Dual | None:
    at, budget = cap.limit
    if cap.kind == "mean":
        return ((1 / tau, mean_term(limits)),)
    if cap.kind == "moment":
        return _less_tangent(limits, Term(Monomial(at), budget), cold, tau)
    return ((1 / (tau - at), Term(PositivePart(at), budget)),)


def _below(limits: Moments, cap: Cap, tau: float, level: float) -> Dual | None:
    at, budget = cap.limit
    if cap.kind == "moment":
        bowl = _less_tangent(limits, Term(Monomial(at), budget), level, tau)
    elif at <= tau:
        bowl = None
    else:  # (at − x)⁺ / (at − τ), which is a hinge less a line
        slope = 1 / (at - tau)
        bowl = ((at * slope, VOLUME), (-slope, mean_term(limits)))
        if cap.kind != "mean":
            bowl += ((slope, Term(PositivePart(at), budget)),)
    if bowl is None:
        return None
    return ((1 - bowl[0][0], VOLUME), *((-weight, term) for weight, term in bowl[1:]))


def _less_tangent(limits: Moments, term: Term, touch: float, tau: float) -> Dual | None:
    """The power less its tangent at `touch`, scaled to be 1 at τ."""
    assert isinstance(term.shape, Monomial)
    order = term.shape.order
    slope = order * touch ** (order - 1)
    offset = (1 - order) * touch**order
    rise = tau**order - offset - slope * tau
    if rise <= _SMALLEST_RISE * tau**order + 1e-290:
        return None
    return ((-offset / rise, VOLUME), (-slope / rise, mean_term(limits)), (1 / rise, term))
