"""The answer to a criterion, in words."""

from fastdvh._planning.checks import Check
from fastdvh._report.words import dose_text


def check_text(check: Check, unit: str | None) -> tuple[str, str]:
    """The answer, and its grounds."""
    answer = f"{check.criterion}: {check.answer.replace('_', ' ')}."
    if check.proven is None:
        return answer, "No plan obeys the limits, so there is nothing to judge."
    where = f"of the volume at {dose_text(check.tau, unit)} or above"
    proven, attained = (f"{100 * (volume or 0):.4g}%" for volume in (check.proven, check.attained))
    if check.answer == "guaranteed":
        if not check.proven:
            return answer, f"The limits allow no higher dose (proof: {check.proof})."
        return answer, f"The limits allow at most {proven} {where} (proof: {check.proof})."
    if check.answer == "undecided":
        grounds = (
            f"The worst case puts between {attained} and {proven} {where}, a gap of "
            f"{100 * (check.gap or 0):.3g} points. A longer --time-limit or a smaller --gap may "
            "settle it."
        )
    elif check.weights is None:
        grounds = f"A dose with {attained} {where}, and none in the rest, obeys the limits."
    else:
        grounds = f"A rechecked plan puts {attained} {where}; its weights are in the JSON."
    if (tighter := check.tightening) is not None:
        if tighter.factor:
            grounds += (
                f" Every dose in the limits cut to {100 * tighter.factor:.4g}% guarantees it: "
                f"{', '.join(tighter.limits)} (proof: {tighter.proof})."
            )
        if tighter.alone != tighter.limits or not tighter.factor:
            grounds += f" One limit that suffices alone: {' or '.join(tighter.alone)}."
    return answer, grounds
