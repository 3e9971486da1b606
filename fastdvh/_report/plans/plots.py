"""The plots of chosen limits and of a plan."""

import textwrap
from collections.abc import Sequence
from itertools import cycle, product

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fastdvh._core.forms import OVER
from fastdvh._core.text import for_plot
from fastdvh._report.bounds.plot import BLUE, GREEN, GREY, ORANGE, PINK, RED, column, dvh_axes
from fastdvh._report.plans.select_data import Bracket, SelectData
from fastdvh._report.plans.select_text import area_title
from fastdvh._report.plans.structures import PlannedStructure
from fastdvh._sweep.record import mirrored


def plot_selection(result: SelectData) -> Figure:
    """The worst case under the chosen limits, and the area against the number of limits."""
    figure = Figure(figsize=(9.5, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    dvh_axes(left, result.reference, result.max_dose, result.unit)
    if result.chosen is None or result.geometry_free is None:
        _draw_without_geometry(left, right, result)
    else:
        _draw_brackets(left, right, result, (result.chosen, result.geometry_free))
    right.spines[["top", "right"]].set_visible(False)
    lines = textwrap.wrap(", ".join(result.limits), 110, max_lines=3)
    figure.suptitle("\n".join(lines), fontsize=10)
    return figure


def _draw_brackets(left: Axes, right: Axes, result: SelectData, pair: Sequence[Bracket]) -> None:
    taus = column(result.points, "tau")
    for name, colour, own in zip(("Chosen", "Geometry-free"), (BLUE, ORANGE), pair, strict=True):
        attained, proven = own._curves
        layer = 2 + (name == "Chosen")
        left.plot(taus, proven, "--", label=f"{name}: proven", color=colour, zorder=layer)
        left.plot(taus, attained, label=f"{name}: attained", color=colour, zorder=layer)
        right.bar(name, own.attained, 0.5, color=colour)
        right.bar(name, own.proven - own.attained, 0.5, own.attained, color=colour, alpha=0.25)
    left.legend(fontsize=9)
    right.set_ylabel(f"{area_title(result)} (normalised dose)")
    right.set_xlabel("Dark up to attained, and light up to proven")


def _draw_without_geometry(left: Axes, right: Axes, result: SelectData) -> None:
    taus, volumes, floor, upper = (
        column(result.points, name) for name in ("tau", "reference", "floor", "upper")
    )
    left.fill_between(taus, volumes, upper, color=RED, alpha=0.12, linewidth=0, label="Excess area")
    left.plot(taus, upper, color=RED, label="Worst case")
    left.plot(taus, floor, color=GREY, linestyle="--", label="Floor")
    if result.sweep is not None:
        doses, proven, attained = (
            column(result.sweep.points, name) for name in ("tau", "proven", "attained")
        )
        left.plot(doses, proven, "v", color=GREEN, label="Proven on this geometry")
        left.plot(doses, attained, ".", color=BLUE, label="Attained by a real plan")
    left.legend(fontsize=9)
    least = result.floor if result.weighted_floor is None else result.weighted_floor
    right.plot(range(1, len(result.areas) + 1), result.areas, color=RED, marker=".")
    right.plot(result.budget, result.areas[result.budget - 1], "o", color="black", label="Chosen")
    right.axhline(least, color=GREY, linestyle="--", label="Floor for convex limits")
    area = area_title(result)
    right.set(xlabel="Number of limits", ylabel=f"{area} (normalised dose)", ylim=(0, None))
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    right.legend(fontsize=9, loc="lower right")


def plot_dvhs(structures: Sequence[PlannedStructure], unit: str | None) -> Figure:
    """Every structure's DVH under one plan."""
    figure = Figure(figsize=(8.5, 5), layout="constrained")
    axes = dvh_axes(figure.add_subplot(), None, structures[0].points[-1].tau, unit)
    styles = product(("-", "--", ":"), (BLUE, RED, GREEN, ORANGE, PINK, GREY, "black"))
    for one, (line, colour) in zip(structures, cycle(styles)):
        taus, planned = column(one.points, "tau"), column(one.points, "planned")
        axes.plot(taus, planned, line, color=colour, label=for_plot(one.name[:28]).lstrip("_"))
        for point in one._points:
            shape, volume = "v" if point.side == OVER else "^", mirrored(point.volume, point.side)
            fill = "full" if line == "-" else "none"
            axes.plot(point.dose, volume, shape, color=colour, fillstyle=fill, clip_on=False)
    figure.legend(loc="outside right center", fontsize=9, ncols=1 + len(structures) // 24)
    marks = ", to pass below ▼ and above ▲" * any(one._points for one in structures)
    axes.set_title("No plan" if structures[0].mean_dose is None else f"The plan's DVHs{marks}")
    return figure


def plot_plan(
    organs: Sequence[PlannedStructure],
    target: PlannedStructure,
    target_dose: tuple[float, float],
    unit: str | None,
) -> Figure:
    """The plan's DVHs, each organ's inside its envelope."""
    found = target.mean_dose is not None
    figure = Figure(figsize=(8.5, 5), layout="constrained")
    taus = column(target.points, "tau")
    axes = dvh_axes(figure.add_subplot(), None, taus[-1], unit)
    for organ, colour in zip(organs, cycle((BLUE, GREEN, ORANGE, PINK, GREY))):
        name = for_plot(organ.name[:24]).lstrip("_")  # A legend hides labels that start with _.
        if found:
            planned = column(organ.points, "planned")
            axes.step(taus, planned, color=colour, linewidth=2, label=f"{name}: plan")
        if organ.limits:
            upper = column(organ.points, "upper")
            axes.fill_between(taus, upper, color=colour, alpha=0.08, linewidth=0)
            axes.plot(taus, upper, color=colour, linestyle="--", label=f"{name}: envelope")
        if (curve := organ.reference) is not None:
            axes.plot(curve.dose, curve.volume, ":", color=colour, label=f"{name}: reference")
    if found:
        name = for_plot(target.name[:24]).lstrip("_")
        planned = column(target.points, "planned")
        axes.step(taus, planned, color=RED, linewidth=2, label=f"{name}: plan")
    axes.axvspan(*target_dose, color=RED, alpha=0.07, linewidth=0, label="Target range")
    figure.legend(loc="outside right center", fontsize=9)
    axes.set_title("The plan inside its proven envelope" if found else "No plan")
    return figure
