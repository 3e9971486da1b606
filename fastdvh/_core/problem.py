"""The normalised problem that every formulation, search and proof works on."""

from dataclasses import dataclass, replace
from fractions import Fraction
from math import lcm
from typing import Self

import numpy as np

from fastdvh._core.arrays import Bools, Floats, Ints, Sparse
from fastdvh._core.errors import InputError
from fastdvh._core.judge import broken_limit
from fastdvh._core.limits import PLAN_TOLERANCE, TOLERANCE, Limits
from fastdvh._core.matrix import DoseMatrix
from fastdvh._core.rows import column_maxima, equal_rows, rescaled, times


@dataclass(frozen=True)
class Target:
    """Rows whose dose must stay between `low` and `high`, on the organ's normalised scale."""

    rows: Sparse
    low: float
    high: float


@dataclass(frozen=True)
class Problem:
    """An organ, its limits and perhaps a target, scaled so that the maximum dose is 1.

    A plan is a vector x ≥ 0 with one entry per kept column, and its dose is ``organ @ x``.
    Columns are scaled by powers of two, which is exact, so that each `weight_limits` entry is
    between 1 and 2 whatever the input's unit. The matrices hold no stored zeros.
    """

    organ: Sparse  # float32 or float64, as the user gave it
    shares: Floats  # each row's volume; they sum to 1
    volume_step: float  # every DVH value is a multiple of this; 0 if there is no such step
    limits: Limits
    target: Target | None
    weight_limits: Floats  # no plan has a larger weight
    columns: Ints  # the user's column of each kept one
    column_scales: Floats  # the user's weight per unit of x
    beamlets: int  # the user's number of columns

    @property
    def reached(self) -> Bools:
        """Which rows some beamlet reaches."""
        return np.diff(self.organ.indptr) > 0

    @property
    def matrices(self) -> list[Sparse]:
        """The organ's rows, and the target's if there is one."""
        return [self.organ, *([] if self.target is None else [self.target.rows])]

    @property
    def rows(self) -> int:
        """The rows of the organ and the target together."""
        return sum(matrix.shape[0] for matrix in self.matrices)

    @property
    def entries(self) -> int:
        """The non-zeros of the organ and the target together."""
        return sum(matrix.nnz for matrix in self.matrices)

    def widened(self, tolerance: float = TOLERANCE) -> Self:
        """The problem with every limit eased. Proofs work on it, at τ − TOLERANCE."""
        target, growth = self.target, tolerance
        if target is not None:
            growth = max(growth, tolerance / target.high)
            target = Target(target.rows, max(target.low - tolerance, 0.0), target.high + tolerance)
        return replace(
            self,
            limits=self.limits.widened(tolerance),
            target=target,
            weight_limits=self.weight_limits * (1 + growth),
        )

    def dose(self, plan: Floats) -> Floats:
        """The organ's dose, in double precision."""
        return times(self.organ, plan)

    def broken_limit(self, plan: Floats, dose: Floats | None = None) -> str | None:
        """The name of a limit that the plan passes, or None. Give its `dose` if that is known."""
        if not np.isfinite(plan).all() or (plan < 0).any():
            return "non-negative weights"
        if self.target is not None:
            treated = times(self.target.rows, plan)
            if treated.min() < self.target.low or treated.max() > self.target.high:
                return "target's dose range"
        return broken_limit(self.dose(plan) if dose is None else dose, self.shares, self.limits)

    def admits(self, plan: Floats, dose: Floats | None = None) -> bool:
        """Whether the plan may be reported: it obeys every limit within a plan's tolerance."""
        return self.widened(PLAN_TOLERANCE).broken_limit(plan, dose) is None

    def user_weights(self, plan: Floats) -> Floats:
        """The weights that give this plan's dose, in the user's unit, from the user's matrix."""
        weights = np.zeros(self.beamlets)
        weights[self.columns] = plan * self.column_scales
        return weights

    def plan_from(self, weights: Floats) -> Floats:
        """The inverse of `user_weights`."""
        return weights[self.columns] / self.column_scales


def build_problem(
    organ: DoseMatrix,
    limits: Limits,
    max_dose: float,
    *,
    target: DoseMatrix | None = None,
    target_dose: tuple[float, float] | None = None,
    merge: bool = True,
) -> Problem:
    """Normalise the input. With `merge`, equal rows become one with their volumes added."""
    if (target is None) != (target_dose is None):
        raise InputError("`target` and `target_dose` go together")
    steepest = column_maxima(organ.csr)
    if target is not None and target_dose is not None:
        _check_target(organ, target, *target_dose)
        steepest = np.maximum(steepest, column_maxima(target.csr) * max_dose / target_dose[1])
    columns = np.flatnonzero(steepest)
    fractions, exponents = np.frexp(steepest[columns])
    if exponents.size and np.abs(exponents).max() > 900:
        raise InputError("the dose matrix has a beamlet whose doses are too extreme to rescale")
    scales = np.ldexp(1.0, -exponents)

    volumes = np.ones(organ.voxels) if organ.volumes is None else organ.volumes
    volumes = volumes / volumes.max()
    rows: Ints = np.arange(organ.voxels)
    if merge:
        rows, sets = equal_rows(organ.csr)
    step = _common_step(volumes) / volumes.sum()
    shares = (np.bincount(sets, weights=volumes) if merge else volumes) / volumes.sum()

    treated = None
    if target is not None and target_dose is not None:
        distinct = rescaled(target.csr, equal_rows(target.csr)[0], columns, scales)
        treated = Target(distinct, target_dose[0] / max_dose, target_dose[1] / max_dose)
    return Problem(
        organ=rescaled(organ.csr, rows, columns, scales),
        shares=shares,
        volume_step=float(step),
        limits=limits,
        target=treated,
        weight_limits=1 / fractions,
        columns=columns,
        column_scales=scales * max_dose,
        beamlets=organ.beamlets,
    )


def _check_target(organ: DoseMatrix, target: DoseMatrix, low: float, high: float) -> None:
    if target.beamlets != organ.beamlets:
        raise InputError(
            f"the target has {target.beamlets} beamlets and the organ {organ.beamlets}; "
            "both matrices must come from one set of beams"
        )
    if not (0 <= low <= high < np.inf and high > 0):
        raise InputError(f"`target_dose` {low:g}:{high:g} must have 0 ≤ LO ≤ HI and HI above 0")


def _common_step(volumes: Floats) -> float:
    """A volume of which all are whole multiples, to rounding error, or 0."""
    smallest = float(volumes.min())
    if smallest == volumes.max():
        return smallest
    ratios = np.unique(volumes) / smallest
    parts = lcm(*(Fraction(ratio).limit_denominator(64).denominator for ratio in ratios[:32]))
    counts = ratios * parts
    whole = parts <= 4096 and np.allclose(counts, np.round(counts), rtol=1e-13, atol=0)
    return smallest / parts if whole else 0.0
