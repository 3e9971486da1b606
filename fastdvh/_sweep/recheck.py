"""Rechecking a saved sweep from its matrix, with no solver."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fastdvh._bracket.certificate import certified_bounds
from fastdvh._bracket.plain_bounds import SAME_VOLUME, geometry_free, rounded_down, within_reach
from fastdvh._core.judge import dvh_of
from fastdvh._core.problem import Problem
from fastdvh._sweep.record import SweepPoint
from fastdvh._sweep.saved import SavedSweep


@dataclass(frozen=True)
class PointCheck:
    """The checks at one threshold. With `solver_only`, only a solver vouches for the bound."""

    tau: float
    proof: str | None
    solver_only: bool
    faults: tuple[str, ...]


def recheck(saved: SavedSweep, problem: Problem) -> tuple[PointCheck, ...]:
    """Judge every plan, and derive every bound again from the problem and the certificates."""
    taus = np.array([point.tau for point in saved.points]) / saved.max_dose
    widened = problem.widened()
    certified = certified_bounds(problem, taus, saved.evidence.certificates)
    vouched = np.array([np.inf if b is None else b for b in saved.evidence.solver_bounds])
    free = geometry_free(problem, taus)
    plain = np.minimum(free, within_reach(problem, taus))
    derived = np.minimum.accumulate(rounded_down(problem, np.minimum(plain, certified)))
    claimed = np.minimum.accumulate(vouched)

    checks = []
    for index, point in enumerate(saved.points):
        faults = list(_plan_faults(point, widened, taus[index]))
        if index and taus[index] < taus[index - 1]:
            faults.append("the thresholds are out of order")
        if not point.moment_only >= free[index] - SAME_VOLUME:
            faults.append(f"the geometry-free bound is {free[index]:.6g}, not lower")
        if point.proven is None:
            solver_only = not certified.min() < 0
            if solver_only and not vouched.min() < 0:
                faults.append("nothing shows that there is no plan")
        else:
            solver_only = not point.proven >= derived[index] - SAME_VOLUME
            if solver_only and not point.proven >= claimed[index] - SAME_VOLUME:
                best = min(derived[index], claimed[index])
                faults.append(f"proven is {point.proven:.6g}, but the proofs give only {best:.6g}")
        checks.append(PointCheck(point.tau, point.proof, solver_only, tuple(faults)))
    return tuple(checks)


def _plan_faults(point: SweepPoint, widened: Problem, tau: float) -> Iterator[str]:
    if point.weights is None or point.attained is None:
        if point.weights is not None or point.attained is not None:
            yield "attained and weights must both be given, or neither"
        return
    if point.weights.shape != (widened.beamlets,) or not (point.weights >= 0).all():
        yield f"the plan must have {widened.beamlets} weights, none negative"
        return
    plan = widened.plan_from(point.weights)
    dose = widened.dose(plan)
    if (limit := widened.broken_limit(plan, dose)) is not None:
        yield f"the plan breaks a limit: {limit}"
    volume = dvh_of(dose, widened.shares, np.array([tau]))[0]
    if not abs(volume - point.attained) <= SAME_VOLUME:
        yield f"attained is {point.attained:.6g}, but the plan gives {volume:.6g}"
    if point.proven is None or volume > point.proven + SAME_VOLUME:
        yield "the plan exceeds the proven bound"
