"""The answer to a criterion, in words."""

from fastdvh._planning.advice import Tightening
from fastdvh._planning.checks import Check
from fastdvh._report.words import dose_text

_PLANS = {
    True: "A plan obeys these limits.",
    False: "But these limits leave no plan.",
    None: "These may leave no plan that treats the target; fastdvh tighten finds limits that do.",
}


def check_text(check: Check, unit: str | None) -> tuple[str, str]:
    """The answer, and its grounds."""
    typed = "".join(check.criterion.split())
    understood = f" (read as {check.understood})" * (check.understood not in (typed, ""))
    answer = f"{check.criterion}{understood}: {check.answer.replace('_', ' ')}."
    if check.proof is None:
        return answer, "No plan obeys the limits, so there is nothing to judge."
    advice = "" if check.tightening is None else _advice(check.tightening)
    advice += " The solver finds it guaranteed, with no certificate." * bool(check.solver_view)
    if check.survives_interpolation is False:
        advice += " A program that interpolates between voxels may read a plan as breaking it."
    return answer, _grounds(check, unit) + advice


def value_text(check: Check, value: float | None, unit: str | None) -> str:
    """One end of a criterion's bracket."""
    if value is None:
        return "-"
    return dose_text(value, unit) if check.volume is None else f"{100 * value:.4g}%"


def _grounds(check: Check, unit: str | None) -> str:
    proven, attained = (value_text(check, end, unit) for end in (check.proven, check.attained))
    where = f" of the volume at {dose_text(check.tau, unit)} or above" * (check.volume is not None)
    if check.answer == "guaranteed":
        if check.side == "over" and check.volume is not None and not check.proven:
            return f"The limits allow no higher dose (proof: {check.proof})."
        allow = "allow at most" if check.side == "over" else "keep at least"
        return f"The limits {allow} {proven}{where} (proof: {check.proof})."
    if check.answer == "undecided":
        if check.proven is None or check.attained is None:
            return "No dose was found that breaks it, and no proof that none does."
        gap = value_text(check, check.gap, unit).replace("%", " points")
        return (
            f"The worst case has between {attained} and {proven}{where}, a gap of {gap}. A longer "
            "--time-limit or a smaller --gap may settle it."
        )
    if check.doses is not None:
        rest = ", and none in the rest," * (check.doses[0] == 0 and bool(where))
        return f"A dose with {attained}{where}{rest} obeys the limits."
    verb = "puts" if where else "has"
    return f"A rechecked plan {verb} {attained}{where}; its weights are in the JSON."


def _advice(tighter: Tightening) -> str:
    text = ""
    if tighter.factor:
        text += (
            f" Every dose in the limits cut to {100 * tighter.factor:.4g}% guarantees it: "
            f"{', '.join(tighter.limits)} (proof: {tighter.proof})."
        )
    if tighter.alone != tighter.limits or not tighter.factor:
        text += f" One limit that suffices alone: {' or '.join(tighter.alone)}."
    return f"{text} {_PLANS[tighter.leaves_a_plan]}"
