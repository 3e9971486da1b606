"""How a piece of work ended. Every result and every solver uses these words."""

from typing import Literal, TypeAlias

Status: TypeAlias = Literal[
    "optimal",  # the plan meets the bound
    "gap_reached",  # it is within the gap that was asked for
    "found",  # a plan by priority, which has no one bound
    "stalled",  # more time would not narrow the gap
    "time_limit",
    "interrupted",
    "infeasible",
    "undecided",  # a solver finds no plan, and no certificate bears that out
    "unbounded",
    "refused",  # too large for the solver's licence, or for the memory
    "loaded",  # and not solved
    "failed",
]
