"""The worst-case DVH for a patient's geometry."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from fastdvh._api.inputs import MatrixLike, PathLike, ReferenceLike
from fastdvh._api.questions import question_of
from fastdvh._api.running import ProgressLike, run_question
from fastdvh._core.case import Source
from fastdvh._core.clock import clock
from fastdvh._core.grammar import Texts
from fastdvh._core.moment_function import MomentFunction
from fastdvh._core.run_options import RunOptions
from fastdvh._formulations.options import ModelOptions
from fastdvh._formulations.registry import resolve
from fastdvh._io.protocol.reading import ProtocolLike
from fastdvh._report.repeat import Call
from fastdvh._report.sweep import SweepResult, sweep_result

if TYPE_CHECKING:
    from fastdvh._formulations.base import Formulation


def sweep(
    matrix: MatrixLike,
    reference: ReferenceLike | None = None,
    *,
    protocol: ProtocolLike | None = None,
    side: str = "over",
    limits: Texts = (),
    checks: Texts = (),
    prescription: float | None = None,
    volume: float | None = None,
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
    time_limit: float = RunOptions.time_limit,
    work_limit: float | None = None,
    gap: float = RunOptions.gap,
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

    With a `protocol`, `matrix` is a whole case, and plans obey every limit on every structure.
    `side` under brackets how low the DVH of `structure` can fall.

    The sweep ends after `time_limit` seconds, or once proven − attained ≤ `gap` everywhere. `out`
    is a folder to save in. `progress` shows a bar, or is called with each `Progress`. Ctrl-C raises
    `SweepInterrupted`, whose `result` holds the brackets so far.

    >>> reference = ([0, 20, 50], [1, 0.5, 0])
    >>> point = sweep([[1, 0], [1, 0], [1, 1], [0, 1]], reference, tau=[35], gap=0).points[0]
    >>> point.attained, point.proven, point.status
    (0.5, 0.5, 'optimal')
    """
    given = dict(locals())
    began = clock() - sum(m.seconds for m in (matrix, target) if isinstance(m, Source))
    options = ModelOptions(formulation, bins, tail_form, solver, assignment, relative_edges)
    running = RunOptions(time_limit, gap, workers, scheduler, seed, work_limit)
    question = question_of(given, resolve(options).readings[0])
    result_of = partial(sweep_result, call=Call.of(sweep, given))
    return run_question(
        question, options, running, result_of, out=out, progress=progress, began=began
    )
