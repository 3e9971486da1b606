"""The worst-case DVH for a patient's geometry."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from fastdvh._api.inputs import MatrixLike, PathLike, ReferenceLike
from fastdvh._api.questions import Subject
from fastdvh._api.running import ProgressLike, run_question
from fastdvh._core.case import Source
from fastdvh._core.clock import clock
from fastdvh._core.grammar import Texts
from fastdvh._core.moment_function import MomentFunction
from fastdvh._core.run_options import RunOptions
from fastdvh._formulations.options import ModelOptions
from fastdvh._formulations.registry import resolve
from fastdvh._io.protocol.reading import ProtocolLike, Sheets
from fastdvh._report.repeat import Call
from fastdvh._report.sweeps.result import SweepResult, sweep_result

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
    sheet: Sheets = None,
    skip_missing: bool = False,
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

    A plan is a vector w ≥ 0, and its dose is ``matrix @ w``. The limits come from a `protocol`,
    from typed `limits`, or from the `reference`, whose own values are then their budgets. Ctrl-C
    raises `SweepInterrupted`, whose `result` holds the brackets so far.

    Args:
        matrix: The organ's dose matrix: a path, a `DoseMatrix` or an array. With a `protocol`, the
            whole case, as for `audit`.
        reference: The DVH that sets the budgets: a path, a `DVH` or a ``(doses, volumes)`` pair.
        protocol: Limits by structure, as a path or a mapping. Plans obey them all, and no other
            argument may give a limit.
        side: "over" for how high the DVH can rise, or "under" for how low it can fall.
        limits: Typed limits, as ``["Dmean<=26Gy", "Dmax<=50Gy"]``. They use the upper reading.
        checks: Criteria, as ``["V20Gy<=35%"]``, to answer in the result's `checks`. They use the
            upper reading.
        prescription: The dose in Gy that doses in percent are of.
        sheet: The sheet or sheets to read, of a protocol's workbook that has one for each site.
        skip_missing: Whether to leave out the protocol's structures that the case lacks.
        volume: The structure's volume in cc, for volumes typed in cc.
        structure: The structure to study, by its name in the files.
        tau: The dose thresholds. By default, 20 even steps.
        max_dose: The cap on any voxel. By default, where the reference ends.
        moments: Orders of the raw moments, or gEUDs, to limit. With neither these nor `shifts`,
            they are 1 and 2, and the shifts are 0.35 and 0.5 of `max_dose`.
        shifts: Doses ψ at which to limit the shifted moment, E |D − ψ|.
        mean_tails: Doses above which to limit the mean excess dose.
        cvars: Levels β at which to limit the mean dose of the hottest 1 − β of the volume.
        functions: Your own `MomentFunction` objects to limit. Only the binned formulations take
            them.
        reading: How the reference's budgets bind: "dominated" (the default), "relaxed" or "upper".
            Only upper is a guarantee about "at most" limits.
        target: The target's dose matrix.
        target_structure: The target's name in `target` or, without that, in the file of `matrix`.
        target_dose: The lowest and the highest dose that a target voxel may get.
        formulation: "threshold", "frequency", "voxel", "geometry", ``FILE.py[:NAME]``, or a
            `Formulation` or its class.
        bins: The number of even dose bins in a binned formulation.
        relative_edges: The edges of uneven bins, as fractions of the maximum dose, in place of
            `bins`.
        tail_form: How a binned formulation charges a mean tail: by "voxel" or by "frequency".
        assignment: How it puts voxels in bins: "big-m", "aggregated" or "incremental".
        solver: "highs" or "gurobi".
        time_limit: The most seconds of wall time to take.
        work_limit: Units of work to spend, in place of `time_limit`, so that a run repeats exactly.
            One is about a second on one core.
        gap: Stop at a threshold once proven and attained are this close, as a volume fraction.
        workers: The number of workers. By default, one for each usable core.
        scheduler: The address of a Dask scheduler to run on.
        seed: The seed of the search.
        out: A folder to save in as the run goes. The same call again resumes from it.
        progress: True shows a bar. A function is called with each `Progress`.

    >>> reference = ([0, 20, 50], [1, 0.5, 0])
    >>> point = sweep([[1, 0], [1, 0], [1, 1], [0, 1]], reference, tau=[35], gap=0).points[0]
    >>> point.attained, point.proven, point.status
    (0.5, 0.5, 'optimal')
    """
    began = clock() - sum(m.seconds for m in (matrix, target) if isinstance(m, Source))
    options = ModelOptions(formulation, bins, tail_form, solver, assignment, relative_edges)
    running = RunOptions(time_limit, gap, workers, scheduler, seed, work_limit)
    question = (subject := Subject.of(locals())).question(resolve(options).readings[0])
    call = Call.of(sweep, locals(), matrix=subject.matrix, target=subject.target)
    result_of = partial(sweep_result, call=call)
    return run_question(question, options, running, result_of, out, progress, began)
