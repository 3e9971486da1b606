"""The worst-case DVH for one organ's geometry."""

import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from fastdvh._api.inputs import MatrixLike, PathLike, ReferenceLike, as_reference
from fastdvh._api.running import DEFAULT_GAP, DEFAULT_TIME_LIMIT, ProgressLike, run_sweep
from fastdvh._api.sources import as_source
from fastdvh._core.arrays import finite_vector
from fastdvh._core.errors import InputError
from fastdvh._core.moment_function import MomentFunction
from fastdvh._formulations.options import ModelOptions
from fastdvh._formulations.registry import resolve
from fastdvh._planning.asking import FromReference, Texts, ask
from fastdvh._report.repeat import Call
from fastdvh._report.sweep import AskedQuestion, SweepResult
from fastdvh._sweep.record import Source

if TYPE_CHECKING:
    from fastdvh._formulations.base import Formulation


def sweep(
    matrix: MatrixLike,
    reference: ReferenceLike | None = None,
    *,
    limits: Texts = (),
    checks: Texts = (),
    prescription: float | None = None,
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

    Or type the `limits`, as ``["Dmean<=26Gy", "Dmax<=50Gy"]``. `checks`, as ``["V20Gy<=35%"]``, are
    answered in the result's `checks`. Both use the upper reading. Doses in percent are of
    `prescription`.

    The sweep ends after `time_limit` seconds, or once proven − attained ≤ `gap` everywhere. `out`
    is a folder to save in. `progress` shows a bar, or is called with each `Progress`. Ctrl-C raises
    `SweepInterrupted`, whose `result` holds the brackets so far.

    >>> reference = ([0, 20, 50], [1, 0.5, 0])
    >>> point = sweep([[1, 0], [1, 0], [1, 1], [0, 1]], reference, tau=[35], gap=0).points[0]
    >>> point.attained, point.proven, point.status
    (0.5, 0.5, 'optimal')
    """
    given = dict(locals())
    began = time.monotonic() - sum(m.seconds for m in (matrix, target) if isinstance(m, Source))
    options = ModelOptions(formulation, bins, tail_form, solver, assignment, relative_edges)
    model = resolve(options)
    curve = None if reference is None else as_reference(reference, structure)
    named = FromReference(moments, shifts, mean_tails, cvars, functions)
    asked = ask(curve, named, limits, checks, max_dose, reading, prescription)
    if target is None and target_structure is not None:
        target = matrix
    organ = as_source(matrix, structure)
    treated = None if target is None else as_source(target, target_structure)
    top = asked.cap_for(organ.matrix)
    question = AskedQuestion(
        organ=organ,
        target=treated,
        target_dose=dose_range(target_dose),
        reference=curve,
        limits=asked.limits(top, model.readings[0]),
        max_dose=top,
        unit=asked.unit,
        doses=asked.thresholds(tau, top),
        formulation=model.name,
        options={},
        criteria=asked.criteria,
        call=Call.of(sweep, given | {"matrix": organ, "target": treated}),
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


def dose_range(given: tuple[float, float] | None) -> tuple[float, float] | None:
    """The two ends of ``--target-dose``."""
    if given is None:
        return None
    ends = finite_vector(given, "`target_dose`")
    if ends.size != 2:
        raise InputError("`target_dose` takes two doses, the lowest and the highest")
    return float(ends[0]), float(ends[1])
