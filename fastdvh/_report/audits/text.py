"""An audit in words."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from fastdvh._core.limits import Limit
from fastdvh._planning.checks import Check
from fastdvh._report.audits.bands import Band
from fastdvh._report.audits.breaches import Breach, breaches_of
from fastdvh._report.bounds.check_text import value_text
from fastdvh._report.page import Page, Section, Table, png_of
from fastdvh._report.sweeps.run import RunState
from fastdvh._report.sweeps.text import infeasible_text, proof_texts
from fastdvh._report.words import dose_text

_MOST_BREACHES = 16
_READING = "A percentage is the volume at the criterion's dose or above."
_SOLVERS_VIEW = "The solver finds these guaranteed, but no certificate bears that out: {}."
_INTERPOLATED = (
    "A program that interpolates between voxels, as PortPy and matRad do, may read a plan as "
    "breaking these, since their proofs leave less than one voxel to spare: {}."
)
_BANDS = (
    "No plan that obeys the limits leaves the grey band. The plans that the audit found span the "
    "blue one, and between the two nothing is known. A DVH must pass below ▼ and above ▲."
)
_MEANS = " A dashed line marks the dose of a criterion that is no point of the DVH, such as a mean."
_BREACHES = (
    "Each plan obeys every limit, so an optimiser may return it. It was sought to break its "
    "criterion, and need not be the worst. audit.json has its weights."
)
_SLICES = (
    " Each slice is the one with the most offending voxels, which are dotted. Only the protocol's "
    "structures have a dose, and the rest is white."
)


def finding(state: RunState) -> str:
    """How many criteria have each answer."""
    if state.points[0].proven is None:
        return infeasible_text(state.conflict)
    counts = Counter(check.answer for check in state.checks)
    text = f"The limits guarantee {counts['guaranteed']} of {len(state.checks)} criteria."
    if broken := counts["can_be_violated"]:
        text += f" {broken} can be violated by a plan that obeys every limit."
    if undecided := counts["undecided"]:
        text += f" {undecided} {'is' if undecided == 1 else 'are'} undecided."
    if state.solver_view is not None:
        text += " The solver finds no plan within the limits, but no certificate bears that out."
    elif state.points[0].weights is None:
        text += " No plan was found in time, so the limits may leave none."
    return text


def audit_page(state: RunState) -> Page:
    """The answers first."""
    unit, checks = state.question.unit, state.checks
    rows = [
        [
            check.structure or "",
            check.criterion,
            check.answer.replace("_", " "),
            *_bracket(check, criterion, unit),
            check.proof or "-",
        ]
        for check, (_, criterion) in zip(checks, state.question.criteria, strict=True)
    ]
    titles = ["Structure", "Criterion", "Answer", "Needs", "Worst plan", "Proven", "Proof"]
    feasible = state.points[0].proven is not None
    notes = [_READING] * any(feasible and check.volume is not None for check in checks)
    notes += [
        f"{check.structure} {check.criterion} is read as {check.understood}."
        for check in checks
        if "".join(check.criterion.split()) != check.understood
    ]
    for note, marked in (
        (_SOLVERS_VIEW, [check for check in checks if check.solver_view]),
        (_INTERPOLATED, [check for check in checks if check.survives_interpolation is False]),
    ):
        named = ", ".join(f"{check.structure} {check.criterion}" for check in marked)
        notes += [note.format(named)] * bool(marked)
    if any(check.answer != "guaranteed" and check.proof for check in checks):
        notes.append(
            "fastdvh tighten finds limits that guarantee the rest, and still leave a plan."
        )
    return Page(
        title="Audit of a protocol",
        finding=finding(state),
        limits=(),
        protocol=state.question.protocol.texts(),
        tables=[Table(titles, rows, words=(0, 1, 2, 6), verdicts=2, spare=(3, 6))] * feasible,
        proofs=proof_texts(check.proof for check in checks),
        notes=notes,
    )


def illustrated(state: RunState, bands: Sequence[Band], png: bytes) -> Page:
    """The answers, then the figure of the bands, and the plan that breaks each criterion."""
    from fastdvh._report.audits.breach_plot import plot_breach
    from fastdvh._report.audits.fluence_plot import plot_fluence

    page, first = audit_page(state), state.question.protocol.structures[0]
    if not page.tables:
        return page
    means = _MEANS * any(check.volume is None for check in state.checks)
    sections = [Section("Possible DVHs", _BANDS + means, png)]
    # A picture takes a third of a second, which a short time limit cannot spare many times over.
    most = min(max(int(state.question.options["time_limit"] / 2), 2), _MOST_BREACHES)
    breaches, links = breaches_of(state.question, bands, most), {}
    if breaches:
        broken = sum(check.weights is not None for check in state.checks)
        text = _BREACHES + _slices_text(breaches)
        text += f" The first {len(breaches)} of {broken} are shown." * (broken > len(breaches))
        sections.append(Section("Plans that break a criterion", text))
    for breach in breaches:
        row = state.checks.index(breach.check)
        links[row], title = f"breach-{row}", f"{breach.check.structure} {breach.check.criterion}"
        picture = png_of(plot_breach(breach), dpi=130)
        sections.append(Section(title, _breach_text(breach), picture, anchor=links[row]))
        if (maps := plot_fluence(first.matrix, breach.weights)) is not None:
            sections.append(Section("", "", png_of(maps, dpi=90)))
    return replace(page, tables=[page.tables[0]._replace(links=links)], sections=sections)


def _bracket(check: Check, criterion: Limit, unit: str | None) -> list[str]:
    """What it needs, the worst plan's value and the proven one. A dose goal is answered in Gy."""
    sign = "<=" if check.side == "over" else ">="
    attained, proven = (value_text(check, end, unit) for end in (check.attained, check.proven))
    if check.volume is None or criterion.quantity.is_volume:
        needed = check.tau if check.volume is None else check.volume
        return [f"{sign} {value_text(check, needed, unit)}", attained, proven]
    needs = f"{sign} {dose_text(check.tau, unit)}"
    worst = "-" if check.achieved is None else dose_text(check.achieved, unit)
    return [needs, worst, needs if check.answer == "guaranteed" else proven]


def _slices_text(breaches: Sequence[Breach]) -> str:
    planes = [breach.slice for breach in breaches if breach.slice is not None]
    text = _SLICES * bool(planes)
    if sampled := ", ".join(dict.fromkeys(name for plane in planes for name in plane.sampled)):
        text += (
            f" The case only samples {sampled}: each sample's dose also fills the gap beside it."
        )
    return text


def _breach_text(breach: Breach) -> str:
    """The plan's value in the criterion's own terms, and how much of the structure offends."""
    check, quantity, one = breach.check, breach.criterion.quantity, breach.band.structure
    value = quantity.value(breach.dose, one.shares)
    shown = f"{100 * value:.4g}%" if quantity.is_volume else dose_text(value, "Gy")
    count, share = int(breach.offending.sum()), float(one.shares @ breach.offending)
    over = check.side == "over"
    extreme = breach.dose.max() if over else breach.dose.min()
    return (
        f"This plan has {quantity.spelling('Gy')} = {shown}. Of {breach.dose.size:,} voxels, "
        f"{count:,} ({100 * share:.3g}%) {'is' if count == 1 else 'are'} "
        f"{'above' if over else 'below'} {dose_text(check.tau, 'Gy')}, and the "
        f"{'hottest' if over else 'coldest'} has {dose_text(extreme, 'Gy')}."
    )
