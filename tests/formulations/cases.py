"""From the oracle's raw cases to fastdvh's problems."""

from fastdvh import DVH, DoseMatrix
from fastdvh._core.budgets import limits_from_reference
from fastdvh._core.problem import build_problem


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
