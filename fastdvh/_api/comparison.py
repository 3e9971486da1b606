"""What `profile`, `scale` and `export` share: from the user's arguments to problems and runs."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from numbers import Real
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from fastdvh._api.inputs import MatrixLike
from fastdvh._api.sources import as_source
from fastdvh._core.arrays import finite_vector
from fastdvh._core.budgets import limits_from_reference, resolve_reading, resolve_thresholds
from fastdvh._core.dvh import DVH
from fastdvh._core.errors import InputError
from fastdvh._core.matrix import DoseMatrix
from fastdvh._core.problem import Problem, build_problem
from fastdvh._formulations.base import Formulation
from fastdvh._formulations.options import ModelOptions
from fastdvh._formulations.registry import BUILT_IN, resolve
from fastdvh._formulations.writing import WrittenModel
from fastdvh._report.profile import ProfileRow

FormulationLike: TypeAlias = str | os.PathLike[str] | Formulation | type[Formulation]
Progress: TypeAlias = Callable[[ProfileRow], object]


@dataclass(frozen=True)
class Question:
    """Everything about a problem but its organ and formulation."""

    reference: DVH
    max_dose: float
    reading: str | None
    limits: dict[str, Any]  # keyword arguments of `limits_from_reference`
    target: DoseMatrix | None
    target_dose: tuple[float, float] | None

    def problem(self, organ: DoseMatrix, formulation: Formulation) -> Problem:
        """The problem as this formulation takes it."""
        reading = formulation.readings[0] if self.reading is None else self.reading
        limits = limits_from_reference(self.reference, self.max_dose, reading, **self.limits)
        formulation.check_reading(reading)
        target_dose = None
        if self.target_dose is not None:
            ends = finite_vector(self.target_dose, "`target_dose`")
            if ends.size != 2:
                raise InputError("`target_dose` must be two doses, the lowest and the highest")
            target_dose = float(ends[0]), float(ends[1])
        return build_problem(
            organ,
            limits,
            self.max_dose,
            target=self.target,
            target_dose=target_dose,
            merge=formulation.merges_rows,
        )

    def thresholds(self, tau: ArrayLike | None) -> list[float]:
        """The thresholds in the user's unit: by default, half the maximum dose."""
        taus = resolve_thresholds(self.max_dose / 2 if tau is None else tau, self.max_dose)
        return [float(tau) for tau in taus]


def target_matrix(
    organ: MatrixLike, target: MatrixLike, structure: str | None
) -> DoseMatrix | None:
    """The target, if there is one. A structure with no file of its own is in the organ's."""
    source = organ if target is None and structure is not None else target
    return None if source is None else as_source(source, structure).matrix


def variants(
    formulations: FormulationLike | Sequence[FormulationLike] | None,
    assignments: str | Sequence[str],
    solvers: str | Sequence[str],
    shared: ModelOptions,
    reading: str | None,
) -> list[ModelOptions]:
    """Every distinct model and solver asked for, checked. By default, each built-in model."""
    if formulations is None:
        wanted = None if reading is None else resolve_reading(reading)
        fitting = [name for name, kind in BUILT_IN.items() if wanted in (None, *kind.readings)]
        formulations = fitting or "threshold"  # Whose refusal of the reading says why.
    chosen: list[ModelOptions] = []
    for formulation, assignment, solver in product(
        _listed(formulations, "`formulations`"),
        _listed(assignments, "`assignments`"),
        _listed(solvers, "`solvers`"),
    ):
        options = replace(shared, formulation=formulation, assignment=assignment, solver=solver)
        if not _is_binned(resolve(options)):
            options = replace(options, assignment=shared.assignment)
        if not any(_key(options) == _key(other) for other in chosen):
            chosen.append(options)
    return chosen


def measured_rows(
    organ: DoseMatrix,
    question: Question,
    chosen: list[ModelOptions],
    taus: list[float],
    *,
    time_limit: float,
    gap: float,
    progress: Progress | None,
) -> Iterator[ProfileRow]:
    """One row per model, solver and threshold. Bad input is found before the first run."""
    from fastdvh._profiling.isolated import measure_isolated
    from fastdvh._profiling.measure import Run

    if not isinstance(time_limit, Real) or not 0 <= time_limit < math.inf:
        raise InputError(f"`time_limit` must be finite and at least 0, not {time_limit!r}")
    if not isinstance(gap, Real) or not 0 <= gap <= 1:
        raise InputError(f"`gap` must be a volume fraction from 0 to 1, not {gap!r}")
    problems: dict[object, Problem] = {}
    runs = []
    for options, tau in product(chosen, taus):
        formulation = resolve(options)
        kind = formulation.merges_rows, formulation.readings
        if kind not in problems:
            problems[kind] = question.problem(organ, formulation)
        run = Run(problems[kind], options, tau / question.max_dose, float(time_limit), float(gap))
        size = WrittenModel(formulation, run.problem, options).completed(run.tau).size
        row = ProfileRow(
            formulation=formulation.name,
            assignment=options.assignment if _is_binned(formulation) else None,
            solver=options.solver,
            reading=run.problem.limits.reading,
            voxels=organ.voxels,
            tau=tau,
            rows=size.rows,
            columns=size.columns,
            binaries=size.integers,
            nonzeros=size.nonzeros,
        )
        runs.append((run, row))
    for run, planned in runs:
        row = replace(planned, **measure_isolated(run))
        if progress is not None:
            progress(row)
        yield row


def _is_binned(formulation: Formulation) -> bool:
    return formulation.name in BUILT_IN and not formulation.exact


def _key(options: ModelOptions) -> tuple[object, ...]:
    return options.formulation, options.assignment, options.solver


def _listed(given: Any, flag: str) -> list[Any]:
    listed = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    if not listed:
        raise InputError(f"{flag} names nothing")
    return listed
