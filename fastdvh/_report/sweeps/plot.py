"""The plot of a sweep."""

import textwrap

import numpy as np
from matplotlib.figure import Figure

from fastdvh._core.text import for_plot
from fastdvh._report.bounds.plot import BLUE, GREY, RED, column, dvh_axes, mark_checks
from fastdvh._report.sweeps.data import SweepData
from fastdvh._report.sweeps.text import limits_text

_MOST_MARKERS = 60


def plot_sweep(result: SweepData) -> Figure:
    """The reference, the geometry-free bound and the band from attained to proven."""
    figure = Figure(figsize=(7.5, 5), layout="constrained")
    # A cap that only follows from other limits can lie far above every threshold.
    last = result.points[-1].tau * (1.05 if result.protocol else 1.5)
    end = result.max_dose if result.reference else min(result.max_dose, last)
    axes = dvh_axes(figure.add_subplot(), result.reference, end or result.max_dose, result.unit)
    taus, free, proven, attained = (
        column(result.points, name) for name in ("tau", "moment_only", "proven", "attained")
    )
    axes.plot(taus, free, color=GREY, linestyle="--", label="Bound without geometry")
    marker = "." if taus.size <= _MOST_MARKERS else ""
    if np.isnan(proven).all():
        axes.plot([], [], " ", label="No plan obeys the limits")
    else:
        axes.fill_between(taus, attained, proven, color=RED, alpha=0.25, linewidth=0)
        axes.plot(taus, proven, color=RED, marker=marker, label="Proven at each threshold")
    if not np.isnan(attained).all():
        style = {"color": BLUE, "marker": marker, "markersize": 3, "linewidth": 1}
        axes.plot(taus, attained, label="Attained by a real plan", **style)  # type: ignore[arg-type]
    if result.side == "under" and result.reference is None:  # All of it lies at high doses.
        room = 0.05 * (np.ptp(taus) or result.max_dose)
        axes.set_xlim(max(taus.min() - room, 0), taus.max() + room)
        lost = 1 - min(0.9, *free, *(check.volume or 1 for check in result.checks))
        axes.set_ylim(1 - 1.02 * lost, 1 + 0.04 * lost)
    mark_checks(axes, result.checks)
    axes.legend()
    title = f"{'worst-case' if result.side == 'over' else 'lowest'} DVH ({result.formulation})"
    named = (
        f"{result.structure[:40]}: {title}" if result.structure else title[0].upper() + title[1:]
    )
    figure.suptitle(for_plot(named))
    limits = f"Reading {result.reading}: {limits_text(result)}"
    if result.protocol:
        own = ", ".join(result.protocol.get(result.structure or "", ()))
        limits = f"Under the whole protocol{f', with its own {own}' * bool(own)}"
    lines = textwrap.wrap(limits, 105, max_lines=3)
    axes.set_title("\n".join(map(for_plot, lines)), fontsize=8.5, color="#444444")
    return figure
