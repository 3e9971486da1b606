"""The exact worst-case DVH with one or two beams."""

import numpy as np
from numpy.typing import ArrayLike

from fastdvh._api.inputs import MatrixLike, ReferenceLike, as_matrix, as_reference
from fastdvh._core.budgets import limits_from_reference, resolve_max_dose, resolve_thresholds
from fastdvh._core.errors import InputError
from fastdvh._core.goals import Goals
from fastdvh._core.judge import dvh_of
from fastdvh._core.normalising import build_problem
from fastdvh._moments.beams import worst_plans
from fastdvh._proofs.plain_bounds import geometry_free
from fastdvh._report.bounds.budgets import budgets_of
from fastdvh._report.bounds.data import BeamPoint
from fastdvh._report.bounds.result import BeamResult


def beam_bound(
    matrix: MatrixLike,
    reference: ReferenceLike,
    *,
    structure: str | None = None,
    tau: ArrayLike | None = None,
    max_dose: float | None = None,
    moments: ArrayLike | None = None,
    shifts: ArrayLike | None = None,
    mean_tails: ArrayLike = (),
    cvars: ArrayLike = (),
    reading: str = "dominated",
) -> BeamResult:
    """The worst DVH at each `tau`, and its weights, for an organ that one or two beams reach.

    It is the optimum of `sweep`, found with no MIP. The other arguments are `sweep`'s.

    Args:
        matrix: The organ's dose matrix, with dose in at most two columns.

    >>> organ = [[1, 0], [1, 1], [0, 1], [0, 0]]
    >>> beam_bound(organ, ([0, 20, 50], [1, 0.5, 0]), tau=[25]).points[0].attained
    0.5
    """
    organ, curve = as_matrix(matrix, structure), as_reference(reference, structure)
    top = resolve_max_dose(curve, max_dose)
    limits = limits_from_reference(
        curve, top, reading, moments=moments, shifts=shifts, mean_tails=mean_tails, cvars=cvars
    )
    if limits.reading == "equal":
        raise InputError("the reading equal is not convex, so it is only for bounds with no matrix")
    problem = build_problem(organ, limits, top)
    if problem.columns.size > 2:
        raise InputError(
            f"{problem.columns.size} beamlets reach the organ; for more than two, use sweep"
        )
    doses = resolve_thresholds(tau, top)
    taus = doses / top
    plans = worst_plans(problem, taus)
    free = geometry_free(problem, Goals.of(taus))
    points = []
    for at, (dose, volume) in enumerate(zip(doses.tolist(), curve.volume_at(doses), strict=True)):
        attained = weights = None
        if plans is not None:
            attained = float(dvh_of(problem.dose(plans[at]), problem.shares, np.r_[taus[at]])[0])
            weights = tuple(problem.user_weights(plans[at]).tolist())
        points.append(BeamPoint(dose, float(volume), float(free[at]), attained, weights))
    return BeamResult(limits.reading, top, curve.unit, budgets_of(limits, top), (*points,), curve)
