"""Bounds on a DVH from its limits alone."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from fastdvh._api.inputs import ReferenceLike, as_reference
from fastdvh._core.arrays import Floats, finite_vector
from fastdvh._core.block import forms_of, most_beyond
from fastdvh._core.budgets import normalised, resolve_max_dose, resolve_thresholds
from fastdvh._core.dvh import DVH
from fastdvh._core.errors import FastDVHWarning, InputError
from fastdvh._core.forms import OVER, UNDER
from fastdvh._core.grammar import Texts
from fastdvh._core.limits import Limit
from fastdvh._core.moment_function import MomentFunction
from fastdvh._core.moments import Moments
from fastdvh._core.typed_budgets import Budgets, limits_from_budgets
from fastdvh._core.words import Units
from fastdvh._moments.auto import tight_proofs
from fastdvh._moments.closed_form import Envelope, closed_form
from fastdvh._moments.feasibility import require_feasible
from fastdvh._moments.proof import Proof, Side
from fastdvh._planning.checks import check_distributions
from fastdvh._planning.limits_alone import require_some_dose
from fastdvh._planning.one_organ import FromReference, ask
from fastdvh._report.bounds.budgets import budgets_of, typed_budgets
from fastdvh._report.bounds.data import BoundPoint, proof_in_unit
from fastdvh._report.bounds.result import BoundResult
from fastdvh._report.repeat import Call

METHODS = ("auto", "closed-form", "sdp", "lp-inner", "lp-outer")
DEFAULT_BINS = 20
_MOST_BINS = 100_000
_WIDE_GAP = 2e-4


def bound(
    reference: ReferenceLike | None = None,
    *,
    limits: Texts = (),
    checks: Texts = (),
    prescription: float | None = None,
    volume: float | None = None,
    budgets: Budgets | None = None,
    structure: str | None = None,
    tau: ArrayLike | None = None,
    max_dose: float | None = None,
    moments: ArrayLike | None = None,
    shifts: ArrayLike | None = None,
    mean_tails: ArrayLike = (),
    cvars: ArrayLike = (),
    functions: Sequence[MomentFunction] = (),
    reading: str | None = None,
    method: str = "auto",
    bins: int | None = None,
    grid: ArrayLike | None = None,
) -> BoundResult:
    """The least and greatest volume at or above each dose `tau`, over all doses within the limits.

    The limits are typed, as `limits` or `budgets`, or else take the reference's own values as
    budgets. Beside typed ones a reference is only for comparison. The other arguments are
    `sweep`'s.

    Args:
        budgets: Values by name: ``mean``, ``moment(ORDER)``, ``gEUD(ORDER)``, ``shift(DOSE)``,
            ``tail(DOSE)``, ``CVaR(BETA)`` or a `MomentFunction`. With no reference and no
            `max_dose`, doses are normalised.
        structure: The structure's name in the reference's file.
        functions: Your own `MomentFunction` objects to limit.
        reading: How the budgets bind: "equal", "relaxed" (the default), "dominated" or "upper".
            Only upper is a guarantee about "at most" limits.
        method: "auto", "closed-form", "sdp", "lp-inner" or "lp-outer".
        bins: The number of even bins for the two LPs, by default 20.
        grid: The doses at the edges of uneven bins, in place of `bins`.

    >>> point = bound(([0, 20, 50], [1, 0.5, 0]), moments=[1], tau=[30]).points[0]
    >>> round(point.reference, 3), round(point.upper, 3)
    (0.333, 0.75)
    >>> typed = bound(budgets={"mean": 20, "gEUD(2)": 25}, max_dose=50, tau=[40])
    >>> round(typed.points[0].upper, 3)
    0.36
    """
    call = Call.of(bound, locals())
    curve = None if reference is None else as_reference(reference, structure)
    named = FromReference(moments, shifts, mean_tails, cvars, functions)
    if budgets is None:
        if curve is None and not limits:
            raise InputError("give a reference DVH or budgets, or limits such as Dmean<=26Gy")
        asked = ask(curve, named, limits, checks, max_dose, reading, Units(prescription, volume))
        top = asked.span(tau)
        within = asked.moments(top, "relaxed")
    elif limits:
        raise InputError("give either `limits` or `budgets`, not both")
    elif named:
        raise InputError(
            "`budgets` names every limit itself, so leave out `moments`, `shifts`, `mean_tails` "
            "and `cvars`, which take their budgets from the reference"
        )
    else:
        scale = curve or DVH(
            [0, resolve_max_dose(DVH([0, 0], [1, 0]), 1.0 if max_dose is None else max_dose)],
            [1, 0],
        )
        asked = ask(scale, named, (), checks, max_dose, reading, Units(prescription, volume))
        top = asked.span(tau)
        within = limits_from_budgets(budgets, top, asked.reading or "relaxed")
        require_feasible(within, top)
    if asked.criteria and within.functions:
        raise InputError("`checks` cannot judge your own moment functions; leave them out")
    result = bound_limits(
        within,
        top,
        curve,
        own_budgets=budgets is None and not asked.typed,
        tau=asked.thresholds(tau, top),
        method=method,
        bins=bins,
        grid=grid,
    )
    typed: Sequence[Limit] = within.as_typed(top, asked.unit, capped=asked.capped)
    if asked.typed:
        typed = asked.limits(top, capped=asked.capped)
    if others := [limit for limit in typed if not Moments.can_state(limit)]:
        require_some_dose(typed)
        points = tuple(_narrowed(point, typed) for point in result.points)
        result = replace(result, points=points, limits=result.limits + typed_budgets(others))
    answers = tuple(check_distributions(c, typed, asked.unit) for c in asked.criteria)
    return replace(result, unit=asked.unit, checks=answers, _capped=asked.capped, _call=call)


def _narrowed(point: BoundPoint, limits: Sequence[Limit]) -> BoundPoint:
    """With the limits from below. The system's distributions do not obey those."""
    if point.lower is None or point.upper is None:
        return point
    lower = 1 - most_beyond(forms_of(limits), UNDER, np.nextafter([point.tau], -np.inf))[0]
    upper = most_beyond(forms_of(limits), OVER, np.array([point.tau]))[0]
    ends = max(point.lower, float(lower)), min(point.upper, float(upper))
    return BoundPoint(point.tau, point.reference, *ends)


def bound_limits(
    limits: Moments,
    max_dose: float,
    reference: DVH | None,
    *,
    own_budgets: bool = False,
    tau: ArrayLike | None = None,
    method: str = "auto",
    bins: int | None = None,
    grid: ArrayLike | None = None,
) -> BoundResult:
    """`bound` for feasible, normalised limits. `own_budgets` says that they are the reference's."""
    if method not in METHODS:
        raise InputError(f"`method` must be one of {', '.join(METHODS)}: {method!r}")
    if not method.startswith("lp") and (bins is not None or grid is not None):
        raise InputError("`bins` and `grid` are for `method` lp-inner and lp-outer")
    doses = resolve_thresholds(tau, max_dose)
    taus = doses / max_dose
    curve = None if reference is None else normalised(reference, max_dose)
    volumes = [None] * taus.size if curve is None else curve.volume_at(taus).tolist()
    rows = zip(doses.tolist(), volumes, strict=True)
    if method in ("auto", "sdp"):
        source = curve if own_budgets else None
        lower = _proofs(limits, taus, "lower", source, method)
        upper = _proofs(limits, taus, "upper", source, method)
        points = [
            BoundPoint(
                *row,
                least.value,
                most.value,
                proof_in_unit(least, row[0], max_dose),
                proof_in_unit(most, row[0], max_dose),
            )
            for row, least, most in zip(rows, lower, upper, strict=True)
        ]
    else:
        found = _envelope(limits, taus, method, _edges(bins, grid, max_dose))
        sides = [(None, None)] * taus.size if found is None else np.transpose(found).tolist()
        points = [BoundPoint(*row, *pair) for row, pair in zip(rows, sides, strict=True)]
    unit = ("Gy" if max_dose > 1 else None) if reference is None else reference.unit
    return BoundResult(
        method, limits.reading, max_dose, unit, budgets_of(limits, max_dose), (*points,), reference
    )


def _proofs(
    limits: Moments, taus: Floats, side: Side, reference: DVH | None, method: str
) -> list[Proof]:
    if method == "auto":
        proofs = tight_proofs(limits, taus, side, reference)
    else:
        from fastdvh._moments.sdp import sdp_proofs

        proofs = sdp_proofs(limits, taus, side, reference)
        if stalled := [at for at, proof in enumerate(proofs) if proof.gap > _WIDE_GAP]:
            _warn(f"the SDP stalled on {len(stalled)} {side} bounds; `method` auto gave those")
            again = tight_proofs(limits, taus[stalled], side, reference)
            for at, proof in zip(stalled, again, strict=True):
                proofs[at] = proof
    # A DVH never rises, so a proof also serves further on, where rounding may have done worse.
    step = 1 if side == "upper" else -1
    for at in range(taus.size)[::step][1:]:
        last, this = proofs[at - step], proofs[at]
        if (gain := step * (this.value - last.value)) > 0:
            proofs[at] = replace(
                this, value=last.value, dual=last.dual, gap=max(this.gap - gain, 0)
            )
    if (gap := max(proof.gap for proof in proofs)) > _WIDE_GAP:
        _warn(f"the {side} bound is valid, but may be up to {gap:.2g} from the tight one")
    return proofs


def _warn(message: str) -> None:
    warnings.warn(message, FastDVHWarning, stacklevel=5)


def _envelope(limits: Moments, taus: Floats, method: str, edges: Floats) -> Envelope | None:
    if method == "closed-form":
        return closed_form(limits, taus)
    from fastdvh._moments.lp import lp_bounds

    return lp_bounds(limits, taus, edges, "inner" if method == "lp-inner" else "outer")


def _edges(bins: int | None, grid: ArrayLike | None, max_dose: float) -> Floats:
    if grid is None:
        count = DEFAULT_BINS if bins is None else bins
        if not isinstance(count, Integral) or not 1 <= int(count) <= _MOST_BINS:
            raise InputError(f"`bins` must be a whole number from 1 to {_MOST_BINS:,}, not {bins}")
        return np.arange(count + 1) / float(count)
    if bins is not None:
        raise InputError("give either `bins` or `grid`, not both")
    edges = finite_vector(grid, "`grid`") / max_dose
    if not edges.size or edges.min() < 0 or edges.max() > 1 + 1e-9:
        raise InputError(f"`grid` needs doses between 0 and the maximum dose, {max_dose:g}")
    return np.union1d(edges[edges < 1], [0.0, 1.0])
