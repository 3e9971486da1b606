"""The worst-case DVH for one organ's geometry."""

import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from fastdvh._api.inputs import MatrixLike, PathLike, ReferenceLike, as_reference
from fastdvh._api.running import DEFAULT_GAP, DEFAULT_TIME_LIMIT, ProgressLike, run_sweep
from fastdvh._api.sources import as_source
from fastdvh._core.arrays import finite_vector
from fastdvh._core.budgets import limits_from_reference, resolve_max_dose, resolve_thresholds
from fastdvh._core.errors import InputError
from fastdvh._core.moment_function import MomentFunction
from fastdvh._formulations.options import ModelOptions
from fastdvh._formulations.registry import resolve
from fastdvh._report.sweep import SweepResult
from fastdvh._sweep.record import Question, Source

if TYPE_CHECKING:
    from fastdvh._formulations.base import Formulation


def sweep(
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
    functions: Sequence[MomentFunction] = (),
    reading: str | None = None,
    target: MatrixLike | None = None,
    target_structure: str | None = None,
    target_dose: tuple[float, float] | None = None,
    formulation: "PathLike | Formulation | type[Formulation]" = "threshold",
    bins: int = 20,
    relative_edges: Sequence[float] | None = None,
    tail_form: str = "voxel",
    assignment: str = "big-m",
    solver: str = "highs",
    time_limit: float = DEFAULT_TIME_LIMIT,
    gap: float = DEFAULT_GAP,
    workers: int | None = None,
    scheduler: str | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    progress: ProgressLike = False,
) -> SweepResult:
    """Bracket the largest volume at or above each dose `tau`, over all plans within the limits.

    A plan is a vector w ≥ 0 whose dose, ``matrix @ w``, stays at or below `max_dose`. The limits
    are those of `bound`, with the reference's own values as budgets. `reading` is dominated by
    default; only upper is a guarantee about "at most" limits. With `target` and `target_dose`,
    every target voxel must stay in that range.

    The sweep ends after `time_limit` seconds, or once proven − attained ≤ `gap` everywhere. `out`
    is a folder to save in. `progress` shows a bar, or is called with each `Progress`. Ctrl-C raises
    `SweepInterrupted`, whose `result` holds the brackets so far.

    >>> reference = ([0, 20, 50], [1, 0.5, 0])
    >>> point = sweep([[1, 0], [1, 0], [1, 1], [0, 1]], reference, tau=[35], gap=0).points[0]
    >>> point.attained, point.proven, point.status
    (0.5, 0.5, 'optimal')
    """
    began = time.monotonic() - sum(m.seconds for m in (matrix, target) if isinstance(m, Source))
    options = ModelOptions(formulation, bins, tail_form, solver, assignment, relative_edges)
    model = resolve(options)
    curve = as_reference(reference, structure)
    top = resolve_max_dose(curve, max_dose)
    limits = limits_from_reference(
        curve,
        top,
        model.readings[0] if reading is None else reading,
        moments=moments,
        shifts=shifts,
        mean_tails=mean_tails,
        cvars=cvars,
        functions=functions,
    )
    if target is None and target_structure is not None:
        target = matrix
    question = Question(
        organ=as_source(matrix, structure),
        target=None if target is None else as_source(target, target_structure),
        target_dose=_dose_range(target_dose),
        reference=curve,
        limits=limits,
        max_dose=top,
        unit=curve.unit,
        doses=resolve_thresholds(tau, top),
        formulation=model.name,
        options={},
    )
    return run_sweep(
        question,
        options,
        time_limit=time_limit,
        gap=gap,
        workers=workers,
        scheduler=scheduler,
        seed=seed,
        out=out,
        progress=progress,
        began=began,
    )


def _dose_range(given: tuple[float, float] | None) -> tuple[float, float] | None:
    if given is None:
        return None
    ends = finite_vector(given, "--target-dose")
    if ends.size != 2:
        raise InputError("--target-dose takes two doses, the lowest and the highest")
    return float(ends[0]), float(ends[1])
