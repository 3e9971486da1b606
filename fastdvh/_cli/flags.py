"""Messages name Python arguments, in backticks. The command line shows each as its flag."""

import re

_IRREGULAR = {
    "assignments": "assignment",
    "budgets": "budget",
    "checks": "check",
    "cvars": "cvar",
    "formulations": "formulation",
    "limits": "limit",
    "mean_tails": "mean_tail",
    "plan": "reference_plan",
    "solvers": "solver",
    "target_limits": "target_limit",
    "weights": "weight",
}


def with_flags(message: object) -> str:
    """The message, with --max-dose for `max_dose`."""

    def flag(found: re.Match[str]) -> str:
        return "--" + _IRREGULAR.get(found[1], found[1]).replace("_", "-")

    return re.sub(r"`([a-z_]+)`", flag, str(message))
