"""Formulations and solvers side by side on one problem."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from fastdvh._api import comparison
from fastdvh._api.comparison import FormulationLike, Progress
from fastdvh._api.inputs import MatrixLike, ReferenceLike
from fastdvh._api.questions import Subject
from fastdvh._formulations.options import ModelOptions
from fastdvh._io.protocol.reading import ProtocolLike, Sheets
from fastdvh._report.profiles.result import ProfileResult


def profile(
    matrix: MatrixLike,
    reference: ReferenceLike | None = None,
    *,
    protocol: ProtocolLike | None = None,
    side: str = "over",
    prescription: float | None = None,
    sheet: Sheets = None,
    skip_missing: bool = False,
    formulations: Sequence[FormulationLike] | None = None,
    assignments: Sequence[str] = ("big-m",),
    solvers: Sequence[str] = ("highs",),
    tau: ArrayLike | None = None,
    time_limit: float = 30.0,
    gap: float = 0.0,
    bins: int = 20,
    relative_edges: Sequence[float] | None = None,
    tail_form: str = "voxel",
    structure: str | None = None,
    max_dose: float | None = None,
    moments: ArrayLike | None = None,
    shifts: ArrayLike | None = None,
    mean_tails: ArrayLike = (),
    cvars: ArrayLike = (),
    reading: str | None = None,
    target: MatrixLike | None = None,
    target_structure: str | None = None,
    target_dose: tuple[float, float] | None = None,
    progress: Progress | None = None,
) -> ProfileResult:
    """Build, load and solve each formulation with each solver, and measure every phase.

    There is one run per formulation, bin assignment, solver and threshold. Each has a fresh
    process, one solver thread and no start. A model too large for its solver's licence or the
    machine is a row with the status "refused". The other arguments are `sweep`'s.

    Args:
        formulations: Each as `sweep`'s `formulation`. By default threshold, and each other
            built-in one whose default is this reading. With a `protocol`, only threshold.
        assignments: Each as `sweep`'s `assignment`.
        solvers: Any of "highs" and "gurobi".
        tau: The thresholds. By default, half the maximum dose.
        time_limit: Seconds for each run, which solves the LP relaxation and then the MIP. 0 only
            builds and loads.
        gap: Stop a run once its bound and its best solution are this close, as a volume fraction.
        progress: A function that is called with each row as it ends.

    >>> organ, reference = [[1.0, 0.2], [0.5, 0.5], [0.1, 1.0]], ([0, 40], [1, 0])
    >>> result = profile(organ, reference, formulations=["threshold", "frequency"], tau=30)
    >>> [(row.formulation, row.binaries, round(row.bound, 3)) for row in result.rows]
    [('threshold', 3, 0.333), ('frequency', 60, 0.333)]
    """
    subject = Subject.of(locals())
    shared = ModelOptions(bins=bins, relative_edges=relative_edges, tail_form=tail_form)
    if protocol is not None and formulations is None:
        formulations = ["threshold"]
    chosen = comparison.variants(formulations, assignments, solvers, shared, reading)
    rows = comparison.measured_rows(
        comparison.compared_question(subject), chosen, reading, time_limit, gap, progress
    )
    return ProfileResult(tuple(rows))
