"""``fastdvh bound``."""

from typing import Annotated

from typer import Context, Option

from fastdvh._cli.inputs import ReferenceOptions, Structure
from fastdvh._cli.options import (
    AsJson,
    Checks,
    LimitOptions,
    OutFolder,
    Tau,
    TypedLimits,
    parse_numbers,
    parse_thresholds,
    recorded,
    show,
)
from fastdvh._core.errors import InputError
from fastdvh._core.text import quoted


def command(
    context: Context,
    source: ReferenceOptions,
    limits: LimitOptions,
    structure: Structure = None,
    limit: TypedLimits = None,
    check: Checks = None,
    budget: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=VALUE",
            help="A budget typed directly: mean, moment(ORDER), gEUD(ORDER), shift(DOSE), "
            "tail(DOSE) or CVaR(BETA). Repeatable. For doses in Gy, add --max-dose.",
            rich_help_panel="Limits",
        ),
    ] = None,
    tau: Tau = None,
    method: Annotated[
        str,
        Option(metavar="NAME", help="auto (tight), closed-form, sdp, lp-inner or lp-outer."),
    ] = "auto",
    bins: Annotated[
        int | None, Option(metavar="N", help="The LPs' number of even bins. Default: 20.")
    ] = None,
    grid: Annotated[
        str | None, Option(metavar="LIST", help="The LPs' bin edges as doses, for uneven bins.")
    ] = None,
    as_json: AsJson = False,
    out: OutFolder = None,
) -> None:
    """Bound the DVH from its limits alone, with no dose matrix. The default reading is relaxed.

    Example: fastdvh bound --limit "Dmean<=26Gy" --limit "gEUD(8)<=40Gy" --check "V45Gy<=35%"
    """
    from fastdvh._api.bound import bound

    if not (budget or limit or source.given):
        raise InputError(
            "give --reference FILE, --points or --budget, as --budget mean=0.4, or --limit"
        )
    with recorded(context):
        result = bound(
            source.read(structure) if source.given else None,
            limits=limit or (),
            checks=check or (),
            prescription=source.prescription,
            volume=source.volume,
            budgets=_parse_budgets(budget) if budget else None,
            tau=parse_thresholds(tau),
            method=method,
            bins=bins,
            grid=parse_numbers(grid, "--grid"),
            **limits.keywords(),
        )
    show(result, as_json=as_json)
    if out is not None:
        result.save(out)


def _parse_budgets(texts: list[str]) -> dict[str, float]:
    budgets = {}
    for text in (part for given in texts for part in given.split(",")):
        name, _, value = (word.strip() for word in text.partition("="))
        numbers = parse_numbers(value, f"--budget {quoted(text)}")
        if not numbers:
            raise InputError(f"--budget {quoted(text)} must be NAME=VALUE, as mean=20")
        if name in budgets:
            raise InputError(f"--budget {quoted(name)} repeats an earlier budget")
        budgets[name] = numbers[0]
    return budgets
