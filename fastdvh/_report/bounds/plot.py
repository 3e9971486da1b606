"""Plots of the geometry-free bounds."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from fastdvh._core.arrays import Floats
from fastdvh._core.dvh import DVH
from fastdvh._core.text import for_plot
from fastdvh._planning.checks import Check
from fastdvh._report.bounds.data import BeamData, BoundData
from fastdvh._report.bounds.text import limit_text, limits_text

# Okabe and Ito's colours, which the colour-blind can tell apart.
RED, BLUE, GREEN = "#D55E00", "#0072B2", "#009E73"
ORANGE, PINK, GREY = "#E69F00", "#CC79A7", "#777777"
ANSWER_COLOURS = {"guaranteed": GREEN, "can_be_violated": RED, "undecided": ORANGE}
_MOST_MARKERS = 60


def plot_bound(result: BoundData) -> Figure:
    """The reference and the band between the bounds."""
    figure, axes = _limits_figure(result, f"DVH bounds without geometry ({result.method})")
    taus, lower, upper = (column(result.points, name) for name in ("tau", "lower", "upper"))
    if result.status == "solved":
        marker = "." if taus.size <= _MOST_MARKERS else ""
        axes.fill_between(taus, lower, upper, color=GREY, alpha=0.12, linewidth=0)
        axes.plot(taus, upper, color=RED, marker=marker, label="Upper bound")
        axes.plot(taus, lower, color=BLUE, marker=marker, linestyle="--", label="Lower bound")
    else:
        axes.plot([], [], " ", label="The inner LP is infeasible")
    mark_checks(axes, result.checks)
    axes.legend()
    return figure


def plot_beams(result: BeamData) -> Figure:
    """The reference, the geometry-free bound and the worst case with these beams."""
    figure, axes = _limits_figure(result, "Worst-case DVH with one or two beams")
    taus = column(result.points, "tau")
    free = column(result.points, "moment_only")
    axes.plot(taus, free, color=GREY, linestyle="--", label="Bound without geometry")
    label = "Worst plan" if result.status == "solved" else "No plan obeys the limits"
    axes.plot(taus, column(result.points, "attained"), color=RED, marker=".", label=label)
    axes.legend()
    return figure


def mark_checks(axes: Axes, checks: Sequence[Check]) -> None:
    """Draw each criterion as a point that the DVH must pass under, or over."""
    for check in checks:
        if check.volume is None:
            continue
        colour = (ANSWER_COLOURS | {"can_be_violated": PINK})[check.answer]  # Red is a bound here.
        label = for_plot(f"{check.criterion}: {check.answer.replace('_', ' ')}")
        shape = "v" if check.side == "over" else "^"
        axes.plot(check.tau, check.volume, shape, color=colour, markersize=8, label=label)


def column(points: Sequence[Any], name: str) -> Floats:
    """One field of every point, with NaN for None."""
    return np.array([getattr(point, name) for point in points], dtype=np.float64)


def dvh_axes(axes: Axes, reference: DVH | None, max_dose: float, unit: str | None) -> Axes:
    """Label the axes of a DVH and draw its reference."""
    axes.set(
        xlabel=f"Dose ({unit or 'normalised'})",
        ylabel="Volume at or above the dose",
        xlim=(0, max_dose * 1.01),
        ylim=(-0.02, 1.04),
    )
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    if reference is not None:
        axes.plot(reference.dose, reference.volume, color="black", linewidth=2, label="Reference")
    return axes


def _limits_figure(result: BoundData | BeamData, title: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(7.5, 5), layout="constrained")
    axes = dvh_axes(figure.add_subplot(), result.reference, result.max_dose, result.unit)
    name = result.reference and result.reference.name
    figure.suptitle(for_plot(f"{name[:40]}: {title}") if name else title)
    limits = ", ".join(limit_text(limit, result.unit) for limit in result.limits)
    if isinstance(result, BoundData):
        limits = ", ".join(limits_text(result))
    lines = textwrap.wrap(for_plot(f"Reading {result.reading}: {limits}"), 105, max_lines=3)
    axes.set_title("\n".join(lines), fontsize=8.5, color="#444444")
    return figure, axes
