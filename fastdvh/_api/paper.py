"""The paper's results, worked out again on stand-ins for its reference and its toy organ."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fastdvh._api.bound import bound
from fastdvh._api.inputs import as_matrix, as_reference
from fastdvh._core import bundled
from fastdvh._core.arrays import Floats
from fastdvh._core.budgets import limits_from_reference, resolve_thresholds
from fastdvh._core.dvh import DVH
from fastdvh._core.errors import InputError
from fastdvh._core.matrix import DoseMatrix
from fastdvh._core.normalising import build_problem
from fastdvh._formulations.loaded import LoadedModel
from fastdvh._formulations.options import ModelOptions
from fastdvh._formulations.registry import resolve
from fastdvh._report.bounds.result import BoundResult
from fastdvh._report.paper.data import BINS, CVAR_LEVEL, MEAN_TAIL, PaperPoint
from fastdvh._report.paper.result import PaperResult

DEFAULT_SECONDS = 900.0
_FINE_BINS = 1000
_SHARES_PER_SOLVE = 4  # A few thresholds take most of the time, so one may use several shares.
# Each model's formulation, mean tails and CVaR levels, the quickest first.
_MODELS = {
    "threshold": ("threshold", (), ()),
    "frequency": ("frequency", (), ()),
    "voxel": ("voxel", (), ()),
    "frequency_mean_tail": ("frequency", (MEAN_TAIL,), ()),
    "frequency_cvar": ("frequency", (), (CVAR_LEVEL,)),
}


def paper(
    *,
    tau: ArrayLike | None = None,
    time_limit: float = DEFAULT_SECONDS,
    solver: str = "highs",
    progress: Callable[[int, int], None] | None = None,
) -> PaperResult:
    """Work out every results figure of the paper, and time its Voxel and Frequency models.

    The paper prints neither its reference curve nor its toy organ, so both are stand-ins. The MIPs
    are solved on one core, which takes minutes. The other arguments are `sweep`'s.

    Args:
        tau: The MIPs' normalised thresholds. By default, 0.05 to 0.95.
        time_limit: Seconds for all the MIPs. A point that is not solved in time says so.
        progress: A function that is called with the number of MIPs done and their total.
    """
    if not time_limit > 0:
        raise InputError(f"`time_limit` must be positive, not {time_limit:g}")
    taus = np.arange(1, BINS) / BINS if tau is None else resolve_thresholds(tau, 1.0)
    reference, toy = as_reference(bundled.PAPER_REFERENCE), as_matrix(bundled.PAPER_TOY)
    points = _solve_mips(reference, toy, taus, time_limit, solver, progress)
    return PaperResult(solver, (*points,), _geometry_free(reference), reference, toy)


def _geometry_free(reference: DVH) -> dict[str, BoundResult]:
    fine = partial(bound, reference, tau=np.arange(101) / 100)
    coarse = partial(bound, reference, tau=np.arange(BINS + 1) / BINS)
    shifts, five = [0.35, 0.5], range(1, 6)
    return {
        "square_sdp": fine(moments=[2], reading="equal", method="sdp"),
        "square_closed_form": coarse(moments=[2], reading="equal", method="closed-form"),
        "square_worst": bound(reference, moments=[2], reading="equal", tau=[0.25, 0.5, 0.75]),
        "square_relaxed": fine(moments=[2]),
        "square_inner": coarse(moments=[2], method="lp-inner", bins=BINS),
        "square_outer": coarse(moments=[2], method="lp-outer", bins=BINS),
        "shifts_sdp": fine(shifts=shifts, reading="equal", method="sdp"),
        "shifts_closed_form": coarse(shifts=shifts, reading="equal", method="closed-form"),
        "shifts_relaxed": fine(shifts=shifts, method="sdp"),
        "shifts_outer": coarse(shifts=shifts, method="lp-outer", bins=_FINE_BINS),
        "shifts_worst": bound(reference, shifts=shifts, reading="equal", tau=[0.75]),
        "five_sdp": fine(moments=five, reading="equal", method="sdp"),
        "five_auto": coarse(moments=five, reading="equal"),
        "five_relaxed": fine(moments=five, method="sdp"),
        "five_outer": coarse(moments=five, method="lp-outer", bins=_FINE_BINS),
        "four_relaxed": fine(),
    }


def _solve_mips(
    reference: DVH,
    toy: DoseMatrix,
    taus: Floats,
    seconds: float,
    solver: str,
    progress: Callable[[int, int], None] | None,
) -> list[PaperPoint]:
    deadline, total = time.monotonic() + seconds, len(_MODELS) * taus.size
    points: list[PaperPoint] = []
    for name, (formulation, mean_tails, cvars) in _MODELS.items():
        options = ModelOptions(formulation, bins=BINS, tail_form="frequency", solver=solver)
        limits = limits_from_reference(
            reference, 1.0, "dominated", mean_tails=mean_tails, cvars=cvars
        )
        problem = build_problem(toy, limits, 1.0, merge=resolve(options).merges_rows)
        began = time.monotonic()
        model = LoadedModel(problem, options)
        for tau in taus.tolist():
            share = min(_SHARES_PER_SOLVE / (total - len(points)), 1.0)
            outcome = model.solve(tau, seconds=share * (deadline - time.monotonic()))
            status = outcome.status
            ended = time.monotonic()
            points.append(PaperPoint(name, tau, outcome.bound, status, ended - began))
            began = ended
            if progress is not None:
                progress(len(points), total)
    return points
