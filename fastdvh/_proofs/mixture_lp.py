"""An interior-point method for the LP in which each cluster of voxels is a mix of dose levels.

    maximise   Σ rewards x
    subject to Σ_l x_kl = volumes_k,   Σ_l doses_kl x_kl = (rows w)_k,
               Σ charges_j x ≤ budgets_j,   x ≥ 0,   0 ≤ w ≤ weight_limits

Each cluster's x drops out of the Newton system in closed form, which leaves one dense Cholesky
factor on the shorter side of `rows`. A general solver cannot see that. The result only suggests
multipliers: a certificate is judged without it.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from fastdvh._core.arrays import Floats
from fastdvh._core.clock import count_work

_MAX_STEPS = 60
_TO_BOUNDARY = 0.99
_CONVERGED = 1e-7
_DIVERGED = 1e7


class MixtureLP(NamedTuple):
    """K clusters, L levels, J limits and n beamlets."""

    volumes: Floats  # K
    rows: Floats  # K × n: each cluster's rows, summed by volume
    doses: Floats  # K × L
    rewards: Floats  # K × L
    charges: Floats  # J × K × L
    budgets: Floats  # J
    weight_limits: Floats  # n


class Iterate(NamedTuple):
    """One step's estimate of the optimum."""

    bound: float  # the Lagrangian's value on the levels
    value: float  # the objective, which means little until `infeasibility` is small
    infeasibility: float
    prices: Floats  # K
    multipliers: Floats  # J
    weights: Floats  # n


def iterates(lp: MixtureLP) -> Iterator[Iterate]:
    """Mehrotra's predictor-corrector steps, until they converge or cannot go on."""
    system = _System(lp)
    levels, unit = lp.doses.shape[1], 1 / lp.volumes.size
    start = min(0.3 * lp.volumes.sum() / max(float(lp.rows.sum(0) @ lp.weight_limits), 1e-9), 0.5)
    primal = _join(
        np.repeat(lp.volumes / levels, levels),
        start * lp.weight_limits,
        (1 - start) * lp.weight_limits,
        np.full(lp.budgets.size, 0.1),
    )
    slack = unit / levels / primal
    dual = np.zeros(system.right.size)
    for _ in range(_MAX_STEPS):
        primal_error = system.right - system.times(primal)
        dual_error = system.costs - system.transpose_times(dual) - slack
        found = system.iterate(primal, dual, primal_error)
        if not np.abs(dual).max() < _DIVERGED:
            return
        short, long = sorted(lp.rows.shape)
        count_work(7e-4 + 5e-11 * short**2 * long + 1e-8 * short * long)
        yield found
        gap = float(primal @ slack)
        if gap < _CONVERGED:
            return
        try:
            solve = system.factor(primal / slack)
        except np.linalg.LinAlgError:
            return
        centring = -primal * slack
        for predicting in (True, False):
            dual_step = solve(primal_error + system.times((primal * dual_error - centring) / slack))
            slack_step = dual_error - system.transpose_times(dual_step)
            primal_step = (centring - primal * slack_step) / slack
            forward, back = _longest(primal, primal_step), _longest(slack, slack_step)
            if predicting:
                reached = (primal + forward * primal_step) @ (slack + back * slack_step)
                aim = max((reached / gap) ** 2, 1e-3) * gap / primal.size
                centring += aim - forward * back * primal_step * slack_step
        primal = primal + forward * primal_step
        dual, slack = dual + back * dual_step, slack + back * slack_step


def _join(*pieces: Floats) -> Floats:
    return np.concatenate([piece.ravel() for piece in pieces])


def _longest(point: Floats, step: Floats) -> float:
    return _TO_BOUNDARY / max(float(np.max(-step / point)), _TO_BOUNDARY)


class _System:
    """The LP as equations E z = right over z = (x, w, weight_limits − w, the limits' slack)."""

    def __init__(self, lp: MixtureLP) -> None:
        self._lp = lp
        clusters, beamlets = lp.rows.shape
        self._charges = lp.charges.reshape(lp.budgets.size, lp.doses.size)
        self._primal_ends = np.cumsum([lp.doses.size, beamlets, beamlets]).tolist()
        self._dual_ends = np.cumsum([clusters, clusters, lp.budgets.size]).tolist()
        self.right = _join(lp.volumes, np.zeros(clusters), lp.budgets, lp.weight_limits)
        self.costs = _join(-lp.rewards, np.zeros(2 * beamlets + lp.budgets.size))

    def times(self, primal: Floats) -> Floats:
        lp = self._lp
        flat, weights, spare, slack = _cut(primal, self._primal_ends)
        mix = flat.reshape(lp.doses.shape)
        deposited = _row_dots(mix, lp.doses) - lp.rows @ weights
        return _join(mix.sum(1), deposited, self._charges @ flat + slack, weights + spare)

    def transpose_times(self, dual: Floats) -> Floats:
        lp = self._lp
        whole, prices, limits, bounded = _cut(dual, self._dual_ends)
        mix = (whole[:, None] + prices[:, None] * lp.doses).ravel() + limits @ self._charges
        return _join(mix, bounded - prices @ lp.rows, bounded, limits)

    def iterate(self, primal: Floats, dual: Floats, error: Floats) -> Iterate:
        lp = self._lp
        _, prices, limits, _ = _cut(dual, self._dual_ends)
        multipliers = np.maximum(-limits, 0)
        charged = (multipliers @ self._charges).reshape(lp.doses.shape)
        gains = (lp.rewards + prices[:, None] * lp.doses - charged).max(1)
        unpaid = np.maximum(-prices @ lp.rows, 0) @ lp.weight_limits
        bound = lp.volumes @ gains + multipliers @ lp.budgets + unpaid
        weights = _cut(primal, self._primal_ends)[1]
        value, missed = float(-self.costs @ primal), float(np.abs(error).sum())
        return Iterate(float(bound), value, missed, prices, multipliers, weights)

    def factor(self, scaling: Floats) -> Callable[[Floats], Floats]:
        """A solver for E diag(scaling) Eᵀ."""
        lp = self._lp
        flat, on_weights, on_spare, on_slack = _cut(scaling, self._primal_ends)
        mix = flat.reshape(lp.doses.shape)
        totals, pairs = mix.sum(1), on_weights + on_spare
        mean_doses = _row_dots(mix, lp.doses) / totals
        mean_charges = np.einsum("jkl,kl->jk", lp.charges, mix) / totals
        doses, charges = lp.doses - mean_doses[:, None], lp.charges - mean_charges[:, :, None]
        spread = _row_dots(mix * doses, doses) + 1e-9 * lp.volumes
        coupling = np.einsum("jkl,kl->kj", charges, mix * doses)
        weighted = charges.reshape(self._charges.shape) * np.sqrt(flat)
        solve_prices = _diagonal_plus_gram(spread, lp.rows, on_weights * on_spare / pairs)
        carried = solve_prices(coupling)
        corner = weighted @ weighted.T + np.diag(on_slack) - coupling.T @ carried
        inverse_corner = np.linalg.inv(corner)

        def solve(right: Floats) -> Floats:
            whole, deposited, limited, bounded = _cut(right, self._dual_ends)
            deposited = deposited - mean_doses * whole + lp.rows @ (on_weights / pairs * bounded)
            prices = solve_prices(deposited[:, None])[:, 0]
            limits = inverse_corner @ (limited - mean_charges @ whole - prices @ coupling)
            prices = prices - carried @ limits
            whole = whole / totals - mean_doses * prices - limits @ mean_charges
            return _join(whole, prices, limits, (bounded + on_weights * (prices @ lp.rows)) / pairs)

        return solve


def _cut(vector: Floats, ends: list[int]) -> tuple[Floats, Floats, Floats, Floats]:
    first, second, third = ends
    return vector[:first], vector[first:second], vector[second:third], vector[third:]


def _row_dots(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.einsum("kl,kl->k", left, right))


def _diagonal_plus_gram(
    diagonal: Floats, rows: Floats, scaling: Floats
) -> Callable[[Floats], Floats]:
    """A solver for diag(diagonal) + rows diag(scaling) rowsᵀ, as S⁻¹ (I + B Bᵀ) S⁻¹."""
    scale = diagonal[:, None] ** -0.5
    scaled = rows * np.sqrt(scaling)
    scaled *= scale
    wide = rows.shape[0] <= rows.shape[1]
    gram = scaled @ scaled.T if wide else scaled.T @ scaled
    np.fill_diagonal(gram, gram.diagonal() * (1 + 1e-14) + 1)
    factor = cho_factor(gram.T, overwrite_a=True, check_finite=False)

    def solve(right: Floats) -> Floats:
        right = scale * right
        if wide:
            return np.asarray(scale * cho_solve(factor, right, check_finite=False))
        inner = cho_solve(factor, scaled.T @ right, check_finite=False)
        return np.asarray(scale * (right - scaled @ inner))

    return solve
