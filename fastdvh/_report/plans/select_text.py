"""Limits that were chosen for a patient, in words."""

from fastdvh._report.page import Page, Table
from fastdvh._report.plans.select_data import Bracket, SelectData
from fastdvh._report.sweeps.text import infeasible_text, sweep_page
from fastdvh._report.words import dose_text, titled

_PROOFS = (
    "The excess area is the mean, at 100 midpoints, of the worst-case DVH's excess over the "
    "reference. Attained takes the highest DVH of the plans that obey the limits. Proven takes the "
    "least of the geometry-free bound and the sweep's bounds at that dose or below.",
    "Both sets were swept for the same time, and every plan that was found was tried against both. "
    "The chosen set is the best that was tried. It is not proven best.",
)
_INTERRUPTED = "The run was interrupted, so the two sets may not have had the same time."


def area_title(result: SelectData) -> str:
    """What was minimised."""
    return "Excess area" if result.weighted_floor is None else "Weighted excess area"


def patient_page(result: SelectData, structure: str) -> Page:
    """The two choices side by side, and the sweep of the chosen one."""
    title, chosen, plain = titled("Chosen limits", structure), result.chosen, result.geometry_free
    swept = None if result.sweep is None else sweep_page(result.sweep)
    proofs = [] if swept is None else list(swept.proofs)
    if chosen is None or plain is None:
        return Page(title, _without_a_plan(result), (), (), proofs)
    rows = [
        [name, ", ".join(own.limits) or "none", f"{own.attained:.4f}", f"{own.proven:.4f}"]
        for name, own in (("For this patient", chosen), ("Geometry-free", plain))
    ]
    tables = [Table(["Choice", "Limits", "Attained area", "Proven area"], rows, (0, 1))]
    count, top = len(chosen.limits), dose_text(result.max_dose, result.unit)
    finding = (
        f"With {count} more limit{'s' * (count != 1)} the {area_title(result).lower()} is from "
        f"{chosen.attained:.4f} to {chosen.proven:.4f}. {_comparison(chosen, plain)}"
    )
    notes = [f"A plan obeys these limits and the protocol. In the areas, {top} counts as dose 1."]
    if count < result.budget:
        notes.append(f"Only {count} of {result.budget} were chosen, as no other seemed to help.")
    if result.cap is not None:
        notes.append(f"Both choices come with {result.cap}, which is not counted among them.")
    if result.max_dose > result.reference.max_dose:
        end = dose_text(result.reference.max_dose, result.unit)
        notes.append(f"The maximum dose is above the reference's own, which is {end}.")
    if result.eased:
        notes.append(
            "No plan was found with the reference's own values as budgets, so these are higher: "
            f"{', '.join(result.eased)}."
        )
    notes += [_INTERRUPTED] * (result.status == "interrupted")
    return Page(
        title,
        finding,
        [*chosen.limits, *filter(None, [result.cap])],
        tables if swept is None else [*swept.tables, *tables],
        [*_PROOFS, *proofs],
        notes=notes,
        subject=structure,
    )


def _comparison(chosen: Bracket, plain: Bracket) -> str:
    if chosen.limits == plain.limits:
        return "No set that was tried does better than the geometry-free choice."
    text = f"The geometry-free choice leaves from {plain.attained:.4f} to {plain.proven:.4f}"
    if chosen.proven < plain.attained:
        return f"{text}, so the gain is proven."
    return f"{text}. The brackets overlap, so no gain is proven."


def _without_a_plan(result: SelectData) -> str:
    if result.status == "infeasible" and result.sweep is not None:
        return f"{infeasible_text(result.sweep.conflict)} No limits were chosen."
    if result.status == "interrupted":
        return "No plan that obeys the protocol had been found when the run was interrupted."
    return (
        "No plan that obeys the protocol was found, so no limits were chosen. Raise --time-limit."
    )
