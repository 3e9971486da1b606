"""From the oracle's raw cases to fastdvh's problems."""

from fastdvh import DVH, DoseMatrix
from fastdvh._core.budgets import limits_from_reference
from fastdvh._core.normalising import build_problem
from fastdvh._formulations.loaded import LoadedModel
from fastdvh._formulations.options import ModelOptions
from fastdvh._formulations.registry import resolve


def problem_of(case, merge=True):
    shifts = (0.35 * case.cap, 0.5 * case.cap) if case.shifts is None else case.shifts
    limits = limits_from_reference(
        DVH(*case.reference),
        case.cap,
        case.reading,
        moments=case.moments,
        shifts=shifts,
        mean_tails=case.mean_tails,
        cvars=case.cvars,
    )
    return build_problem(
        DoseMatrix(case.matrix, volumes=case.volumes),
        limits,
        case.cap,
        target=None if case.target is None else DoseMatrix(case.target),
        target_dose=case.target_dose,
        merge=merge,
    )


def loaded(case, formulation="threshold", **options):
    """The problem and its loaded model."""
    options = ModelOptions(formulation, **options)
    problem = problem_of(case, resolve(options).merges_rows)
    return problem, LoadedModel(problem, options)


def optimum(model, tau, **keywords):
    """The proven optimum, or None if the model is infeasible."""
    outcome = model.solve(tau, seconds=120, **keywords)
    assert outcome.status in ("optimal", "infeasible")
    return outcome.bound
