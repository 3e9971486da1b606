"""What `profile` and `scale` measure as plain data, which their tables and plots are made from."""

from dataclasses import dataclass

import numpy as np

MEASURES = {
    "rows": "Rows",
    "columns": "Columns",
    "binaries": "Binaries",
    "nonzeros": "Non-zeros",
    "assemble_seconds": "Assembly (s)",
    "load_seconds": "Load (s)",
    "solve_seconds": "Solve (s)",
    "peak_memory_mb": "Peak memory (MB)",
    "nodes": "Nodes",
}
PHASES = ("assemble_seconds", "load_seconds", "solve_seconds")
_FINISHED = ("optimal", "gap_reached", "infeasible")


@dataclass(frozen=True)
class ProfileRow:
    """One run. A figure that the run did not get as far as is None. Volumes are fractions."""

    formulation: str
    assignment: str | None
    solver: str
    reading: str
    voxels: int
    tau: float
    rows: int
    columns: int
    binaries: int
    nonzeros: int
    status: str = "failed"  # optimal, gap_reached, time_limit, infeasible, loaded, refused, failed
    assemble_seconds: float | None = None
    load_seconds: float | None = None
    move_seconds: float | None = None  # to another threshold
    solve_seconds: float | None = None
    peak_memory_mb: float | None = None  # resident, above the process with the problem in it
    root_bound: float | None = None  # the LP relaxation, before presolve and cuts
    nodes: int | None = None
    bound: float | None = None  # the model's own: the lower of the MIP's and the root's
    incumbent: float | None = None  # the model's best solution
    gap: float | None = None
    message: str | None = None
    root_seconds: float | None = None
    root_message: str | None = None  # why there is no root bound
    best_bound: float | None = None  # `bound`, or the bound that needs no solver if that is lower
    side: str = "over"  # Under "under", volumes are those below `tau`.
    structure_voxels: int | None = None  # of the studied structure

    @property
    def label(self) -> str:
        """The formulation, its bin assignment and the solver."""
        return ", ".join(filter(None, (self.formulation, self.assignment, self.solver)))


@dataclass(frozen=True)
class ProfileData:
    """The fields of `ProfileResult`."""

    rows: tuple[ProfileRow, ...]

    def name_of(self, row: ProfileRow) -> str:
        """A row's label, with its threshold if the rows have several."""
        several = any(other.tau != row.tau for other in self.rows)
        return f"{row.label}, τ {row.tau:g}" if several else row.label

    def title_of(self, row: ProfileRow) -> str:
        """A row's name, with its reading if the rows have several."""
        several = any(other.reading != row.reading for other in self.rows)
        return self.name_of(row) + f" ({row.reading})" * several


@dataclass(frozen=True)
class ScaleData(ProfileData):
    """The fields of `ScaleResult`."""

    source: str  # "phantom", "sample" of one organ, or "case" under a protocol
    seed: int
    stand_in_reference: bool  # whether the reference is the bundled stand-in for the paper's

    @property
    def series(self) -> dict[str, list[ProfileRow]]:
        """Each model's rows, by growing size."""
        series: dict[str, list[ProfileRow]] = {}
        for row in self.rows:
            series.setdefault(self.name_of(row), []).append(row)
        return series

    @property
    def exponents(self) -> dict[str, dict[str, float | None]]:
        """For each model and figure, the k of the best fit to voxels^k, or None with no two points.

        A solve that the time limit cut short is left out of the fits of solve time and nodes.
        """
        return {
            name: {measure: (fit(rows, measure) or [None])[0] for measure in MEASURES}
            for name, rows in self.series.items()
        }


def is_cut_short(row: ProfileRow, measure: str) -> bool:
    """Whether this figure only says how far the solver got."""
    return measure in ("solve_seconds", "nodes") and row.status not in _FINISHED


def fit(rows: list[ProfileRow], measure: str) -> tuple[float, float] | None:
    """The exponent and factor of the least-squares line through the logarithms."""
    used = [row for row in rows if getattr(row, measure) and not is_cut_short(row, measure)]
    if len({row.voxels for row in used}) < 2:
        return None
    points = np.log([(row.voxels, getattr(row, measure)) for row in used])
    exponent, intercept = np.polyfit(points[:, 0], points[:, 1], 1)
    return float(exponent), float(np.exp(intercept))
