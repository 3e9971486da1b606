"""An audit in words."""

from collections import Counter

from fastdvh._report.check_text import value_text
from fastdvh._report.page import Page, Table
from fastdvh._report.run import RunState
from fastdvh._report.sweep_text import infeasible_text, proof_texts, protocol_texts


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
    if state.points[0].weights is None:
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
            *(value_text(check, end, unit) for end in (check.attained, check.proven)),
            check.proof or "-",
        ]
        for check in checks
    ]
    titles = ["Structure", "Criterion", "Answer", "Worst plan", "Proven", "Proof"]
    notes = ["A percentage is the volume at the criterion's dose or above."]
    notes += [
        f"{check.structure} {check.criterion} is read as {check.understood}."
        for check in checks
        if "".join(check.criterion.split()) != check.understood
    ]
    if any(check.answer != "guaranteed" and check.proof for check in checks):
        notes.append(
            "fastdvh tighten finds limits that guarantee the rest, and still leave a plan."
        )
    return Page(
        title="Audit of a protocol",
        finding=finding(state),
        limits=["; ".join(protocol_texts(state.question.protocol.texts()))],
        tables=[Table(titles, rows, words=(0, 1, 2, 5))],
        proofs=proof_texts(check.proof for check in checks),
        notes=notes,
    )
