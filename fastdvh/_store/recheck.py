"""Rechecking a saved sweep from its matrices, with no solver."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fastdvh._core.judge import beyond
from fastdvh._core.problem import Problem
from fastdvh._proofs.certificate import certified_bounds
from fastdvh._proofs.plain_bounds import SAME_VOLUME, geometry_free, rounded_down, within_reach
from fastdvh._store.saved import SavedSweep
from fastdvh._sweep.record import SweepPoint, mirrored


@dataclass(frozen=True)
class PointCheck:
    """The checks at one threshold. With `solver_only`, only a solver vouches for the bound."""

    tau: float
    proof: str | None
    solver_only: bool
    faults: tuple[str, ...]
    structure: str | None = None  # in an audit


def recheck(saved: SavedSweep, problem: Problem) -> tuple[PointCheck, ...]:
    """Judge every plan, and derive every bound again from the problem and the certificates."""
    goals, widened = saved.goals, problem.widened()
    certified = certified_bounds(problem, goals, saved.evidence.certificates)
    stored = saved.evidence.solver_bounds[: goals.size]
    vouched = np.array([np.inf if bound is None else bound for bound in stored])
    free = geometry_free(problem, goals)
    plain = np.minimum(free, within_reach(problem, goals))
    derived = rounded_down(problem, goals, np.minimum(plain, certified))
    derived, claimed = (np.minimum(own, goals.from_neighbours(own)) for own in (derived, vouched))

    checks = []
    for index, point in enumerate(saved.points):
        block, side = goals.study(index)
        faults = list(_plan_faults(point, widened, block, side, goals.taus[index]))
        if not mirrored(point.moment_only, side) >= free[index] - SAME_VOLUME:
            faults.append(f"the geometry-free bound is {mirrored(free[index], side):.6g}")
        if point.proven is None:
            solver_only = not certified.min() < 0
            if solver_only and not vouched.min() < 0:
                faults.append("nothing shows that there is no plan")
        else:
            proven = mirrored(point.proven, side)
            solver_only = not proven >= derived[index] - SAME_VOLUME
            if solver_only and not proven >= claimed[index] - SAME_VOLUME:
                best = mirrored(min(derived[index], claimed[index]), side)
                faults.append(f"proven is {point.proven:.6g}, but the proofs give only {best:.6g}")
        name = saved.document["points"][index].get("structure")
        checks.append(PointCheck(point.tau, point.proof, solver_only, tuple(faults), name))
    return tuple(checks)


def _plan_faults(
    point: SweepPoint, widened: Problem, number: int, side: int, tau: float
) -> Iterator[str]:
    if point.weights is None or point.attained is None:
        if point.weights is not None or point.attained is not None:
            yield "attained and weights must both be given, or neither"
        return
    if point.weights.shape != (widened.beamlets,) or not (point.weights >= 0).all():
        yield f"the plan must have {widened.beamlets} weights, none negative"
        return
    plan, block = widened.plan_from(point.weights), widened.blocks[number]
    if (limit := widened.broken_limit(plan)) is not None:
        yield f"the plan breaks a limit: {limit}"
    (dose,) = widened.doses(plan, [number])
    volume = float(block.shares[beyond(dose, tau, side)].sum())
    if not abs(mirrored(volume, side) - point.attained) <= SAME_VOLUME:
        yield f"attained is {point.attained:.6g}, but the plan gives {mirrored(volume, side):.6g}"
    if point.proven is None or volume > mirrored(point.proven, side) + SAME_VOLUME:
        yield "the plan exceeds the proven bound"
