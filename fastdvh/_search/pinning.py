"""Plans for a threshold that leaves no margin."""

import numpy as np
import scipy.linalg

from fastdvh._core.arrays import Floats, Ints
from fastdvh._core.limits import TOLERANCE
from fastdvh._core.problem import Problem

_MOST_PINNED_ENTRIES = 8_000_000
_PIN_STEPS = 12


def pinned_plan(problem: Problem, near: Floats, tau: float, volume: float) -> Floats | None:
    """A plan near `near` whose hottest voxels, more than `volume` of them, are at exactly `tau`.

    A threshold at the cap, or at a CVaR's budget, leaves no margin to aim for, so those doses are
    solved for as equations. Fewer voxels are tried each time that fails.
    """
    dose = problem.dose(near)
    order = np.argsort(-dose)
    volumes = np.cumsum(problem.shares[order])
    used = np.flatnonzero(near > 0)
    most = min(int((dose > 0.99 * tau).sum()), used.size, _MOST_PINNED_ENTRIES // max(used.size, 1))
    count, dropped = most, 1
    while count > 0 and volumes[count - 1] > volume + 1e-9:
        plan = _pin(problem, near, used, order[:count], tau)
        if plan is not None:
            return plan
        count, dropped = most - dropped, max(2 * dropped, most // 50)
    return None


def _pin(problem: Problem, near: Floats, used: Ints, hot: Ints, tau: float) -> Floats | None:
    """Newton steps that change each weight in proportion to its size, to keep it positive."""
    rows = problem.blocks[0].rows[hot].copy()[:, used].toarray().astype(np.float64)
    wanted = np.full(hot.size, tau - TOLERANCE / 4)
    if problem.limits.reading == "relaxed":
        rows = np.vstack([rows, problem.blocks[0].rows.transpose_times(problem.shares)[used]])
        wanted = np.r_[wanted, problem.limits.mean]
    weights = near[used] * 0.998  # Room in the limits for what the hot voxels gain.
    for _ in range(_PIN_STEPS):
        residual = wanted - rows @ weights
        if np.abs(residual).max() < TOLERANCE / 8:
            plan = np.zeros_like(near)
            plan[used] = weights
            return plan if problem.admits(plan) else None
        normal = (rows * weights) @ rows.T
        normal[np.diag_indices_from(normal)] += 1e-13 * (1 + normal.max())
        try:
            pull = scipy.linalg.cho_solve(scipy.linalg.cho_factor(normal), residual)
        except np.linalg.LinAlgError:
            return None
        weights = weights * np.clip(1 + pull @ rows, 0.02, 50.0)
    return None
