"""What `profile`, `scale` and `export` share: from the user's arguments to problems and runs."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from fastdvh._api.questions import Subject
from fastdvh._core.budgets import resolve_reading
from fastdvh._core.errors import InputError
from fastdvh._core.forms import OVER
from fastdvh._core.goals import Goals
from fastdvh._core.normalising import normalise
from fastdvh._core.problem import Problem
from fastdvh._formulations.base import Formulation
from fastdvh._formulations.options import ModelOptions
from fastdvh._formulations.registry import BUILT_IN, resolve
from fastdvh._formulations.writing import WrittenModel
from fastdvh._proofs.plain_bounds import geometry_free, rounded_down, within_reach
from fastdvh._report.profiles.data import ProfileRow
from fastdvh._sweep.record import Question

FormulationLike: TypeAlias = str | os.PathLike[str] | Formulation | type[Formulation]
Progress: TypeAlias = Callable[[ProfileRow], object]
_NEVER_SOLVED = "the run ended before the relaxation was solved"


def compared_question(subject: Subject) -> Question:
    """The question that `profile` is asked. By default it has half the maximum dose."""
    if subject.protocol is None and subject.reference is None:
        raise InputError("give a reference DVH, or a case and its `protocol`")
    question = subject.question("dominated")
    half = np.array([question.max_dose / 2])
    return replace(question, doses=half) if subject.tau is None else question


def problem_for(question: Question, formulation: Formulation, reading: str | None) -> Problem:
    """The problem as this formulation takes it. Without a `reading`, that is under its first."""
    organ = question.organ
    if question.record is not None and reading is None:
        moments = replace(question.record.moments, reading=formulation.readings[0])
        organ = replace(organ, limits=moments.limits(question.max_dose, question.unit))
    formulation._check(organ.limits, question.side)
    protocol, merge = question.protocol.changed(0, organ), formulation.merges_rows
    return normalise(protocol, question.max_dose, side=question.side, merge=merge)


def variants(
    formulations: FormulationLike | Sequence[FormulationLike] | None,
    assignments: str | Sequence[str],
    solvers: str | Sequence[str],
    shared: ModelOptions,
    reading: str | None,
) -> list[ModelOptions]:
    """Every distinct model and solver asked for, checked.

    By default that is `threshold`, and each of the paper's models that has this reading as printed.
    """
    if formulations is None:
        wanted = None if reading is None else resolve_reading(reading)
        fitting = [
            name
            for name, kind in BUILT_IN.items()
            if wanted in (None, *(kind.readings if kind.exact else kind.readings[:1]))
        ]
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
    question: Question,
    chosen: list[ModelOptions],
    reading: str | None,
    time_limit: float,
    gap: float,
    progress: Progress | None,
    voxels: int | None = None,
) -> Iterator[ProfileRow]:
    """One row per model, solver and threshold. Bad input is found before the first run.

    The rows' `voxels` are by default the studied structure's.
    """
    from fastdvh._profiling.isolated import measure_isolated
    from fastdvh._profiling.measure import Run

    if not isinstance(time_limit, Real) or not 0 <= time_limit < math.inf:
        raise InputError(f"`time_limit` must be finite and at least 0, not {time_limit!r}")
    if not isinstance(gap, Real) or not 0 <= gap <= 1:
        raise InputError(f"`gap` must be a volume fraction from 0 to 1, not {gap!r}")
    problems: dict[object, Problem] = {}
    runs = []
    for options, tau in product(chosen, question.doses.tolist()):
        formulation = resolve(options)
        kind = formulation.merges_rows, formulation.readings
        if kind not in problems:
            problems[kind] = problem_for(question, formulation, reading)
        run = Run(problems[kind], options, tau / question.max_dose, float(time_limit), float(gap))
        size = WrittenModel(formulation, run.problem, options).completed(run.tau).size
        row = ProfileRow(
            formulation=formulation.name,
            assignment=options.assignment if _is_binned(formulation) else None,
            solver=options.solver,
            reading=run.problem.limits.reading,
            voxels=voxels or question.organ.matrix.voxels,
            tau=tau,
            rows=size.rows,
            columns=size.columns,
            binaries=size.integers,
            nonzeros=size.nonzeros,
            root_message=_NEVER_SOLVED if time_limit else "the model was only loaded",
            side="over" if question.side == OVER else "under",
            structure_voxels=question.organ.matrix.voxels,
        )
        runs.append((run, row))
    for run, planned in runs:
        row = replace(planned, **measure_isolated(run))
        if row.status != "infeasible":
            own = 1.0 if row.bound is None else row.bound
            row = replace(row, best_bound=min(own, _bound_without_solver(run.problem, run.tau)))
        if progress is not None:
            progress(row)
        yield row


def _bound_without_solver(problem: Problem, tau: float) -> float:
    """From the structure's own limits, and from how far each of its voxels can get."""
    goals = Goals.of(np.array([tau]), problem.side)
    least = np.minimum(geometry_free(problem, goals), within_reach(problem, goals))
    return float(rounded_down(problem, goals, least)[0])


def _is_binned(formulation: Formulation) -> bool:
    return formulation.name in BUILT_IN and not formulation.exact


def _key(options: ModelOptions) -> tuple[object, ...]:
    return options.formulation, options.assignment, options.solver


def _listed(given: Any, flag: str) -> list[Any]:
    listed = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    if not listed:
        raise InputError(f"{flag} names nothing")
    return listed
