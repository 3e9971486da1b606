"""Writing a model as MPS or LP, for any other solver."""

import os
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastdvh._api.comparison import FormulationLike, compared_question, problem_for
from fastdvh._api.export_cuts import AddedCuts, add_cuts
from fastdvh._api.inputs import MatrixLike, ReferenceLike
from fastdvh._api.questions import Subject
from fastdvh._core.errors import InputError
from fastdvh._core.files import ascii_path, atomic_path
from fastdvh._core.run_options import check_seconds
from fastdvh._core.text import printable
from fastdvh._formulations.options import ModelOptions
from fastdvh._formulations.registry import resolve
from fastdvh._formulations.threshold import ThresholdLayout
from fastdvh._formulations.writing import WrittenModel
from fastdvh._io.protocol.reading import ProtocolLike, Sheets
from fastdvh._model.capacity import check_capacity
from fastdvh._model.sparse_model import element_names
from fastdvh._solvers.highs import HighsSolver

FORMAT_VERSION = 1
_COMMENT_MARKS = {".mps": "*", ".lp": "\\"}
_COPIES_TO_WRITE = 12  # Two in HiGHS, and each name as a Python string and twice as a C++ one.


@dataclass(frozen=True)
class ExportResult:
    """What was written.

    ``weight(j)`` in the file, times ``weight_units[j]``, is the weight of the matrix's column j.
    A column that reaches nothing has no variable, and its unit is 0. `cuts` of the rows are
    cuts, and `cut_bound` is the volume that their own certificate proves for the objective.
    """

    path: str
    formulation: str
    reading: str
    tau: float
    max_dose: float
    rows: int
    columns: int
    binaries: int
    nonzeros: int
    weight_units: tuple[float, ...]
    cuts: int = 0
    cut_bound: float | None = None

    def summary(self) -> str:
        """What was written, in words."""
        bound = np.ceil(1e4 * (self.cut_bound or 0)) / 1e4  # Rounded down, it would be no bound.
        cuts = f" {self.cuts:,} rows are cuts, which bound the objective by {bound:.4f}."
        return (
            f"Wrote {self.formulation} at dose {self.tau:g} to {self.path}: {self.rows:,} rows, "
            f"{self.columns:,} columns ({self.binaries:,} binary), {self.nonzeros:,} non-zeros."
        ) + cuts * bool(self.cuts)

    def to_dict(self) -> dict[str, Any]:
        """As JSON."""
        return {"format_version": FORMAT_VERSION} | asdict(self)


def export(
    matrix: MatrixLike,
    reference: ReferenceLike | None = None,
    path: str | os.PathLike[str] | None = None,
    *,
    protocol: ProtocolLike | None = None,
    side: str = "over",
    prescription: float | None = None,
    sheet: Sheets = None,
    skip_missing: bool = False,
    tau: float | None = None,
    formulation: FormulationLike = "threshold",
    assignment: str = "big-m",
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
    cuts: bool = False,
    time_limit: float = 60.0,
) -> ExportResult:
    """Write the model at one threshold to a ``.mps`` or ``.lp`` file, with readable names.

    Its optimum bounds the DVH at `tau`. The threshold model is written with its first tangents
    only, so that bound may be looser than `sweep`'s. The other arguments are `sweep`'s.

    Args:
        path: The file to write. Its suffix picks the format.
        tau: The one threshold. By default, half the maximum dose.
        cuts: Whether to add the proof's cuts to the threshold model. They remove no plan, and
            tighten its relaxation.
        time_limit: The most seconds to spend on finding `cuts`.
    """
    subject = Subject.of(locals())
    if path is None:
        raise InputError("export needs a path to write to, as model.mps")
    path = Path(path)
    if path.suffix not in _COMMENT_MARKS:
        raise InputError(f"cannot write a model to {path}: its name must end in .mps or .lp")
    options = ModelOptions(formulation, bins, tail_form, "highs", assignment, relative_edges)
    chosen = resolve(options)
    question = compared_question(subject)
    top, (at, *others) = question.max_dose, question.doses.tolist()
    if others:
        raise InputError("a model is written at one threshold, so give `tau` one dose")

    problem = problem_for(question, chosen, reading)
    written = WrittenModel(chosen, problem, options)
    model, added = written.completed(at / top), AddedCuts()
    if cuts:
        if not isinstance(written.layout, ThresholdLayout):
            raise InputError(f"`cuts` are rows of the threshold model, and not of {chosen.name}")
        check_seconds(time_limit)
        added = add_cuts(model, written.layout, question, problem, time_limit)
    check_capacity(model.size, _COPIES_TO_WRITE)
    arrays, weights = model.assemble(), written.layout.weights
    names = element_names(arrays.variables)
    names[weights.first : weights.first + weights.size] = (
        f"{weights.name}({column})" for column in problem.columns
    )
    units = tuple(problem.user_weights(np.ones(weights.size)).tolist())
    result = ExportResult(
        str(path), chosen.name, problem.limits.reading, at, top, *arrays.size, units, *added
    )
    with atomic_path(path) as scratch:
        body = scratch.with_name(f"{scratch.stem}-body{path.suffix}")
        try:
            solver, rows = HighsSolver(arrays), element_names(arrays.constraints)
            with ascii_path(body) as reachable:
                solver.write(reachable, names, rows)
            with scratch.open("w", encoding="utf-8") as file, body.open(encoding="utf-8") as text:
                mark = _COMMENT_MARKS[path.suffix]
                file.writelines(
                    f"{mark} {line}\n" for line in _header(result, weights.name, question.side)
                )
                shutil.copyfileobj(text, file)
        finally:
            body.unlink(missing_ok=True)
    return result


def _header(result: ExportResult, weight: str, side: int) -> Iterator[str]:
    yield f"fastdvh model, format version {FORMAT_VERSION}"
    yield f"Formulation {printable(result.formulation)}, reading {result.reading}."
    where = "at or above" if side > 0 else "at or below"
    yield f"The objective is the volume fraction {where} dose {result.tau:g}."
    yield f"Doses are fractions of the maximum dose, {result.max_dose:g}."
    yield f"{weight}(j) times its unit is the weight of the dose matrix's column j:"
    for column, unit in enumerate(result.weight_units):
        if unit:
            yield f"unit of {weight}({column}): {unit!r}"
