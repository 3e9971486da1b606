"""The plot of formulations side by side."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fastdvh._core.text import for_plot
from fastdvh._report.bounds.plot import BLUE, GREEN, ORANGE
from fastdvh._report.profiles.data import ProfileData

# Each panel's title, its scale, and the figures in it.
_PANELS = (
    ("Size", "log", {"rows": "rows", "binaries": "binaries", "nonzeros": "non-zeros"}),
    (
        "Time (s)",
        "log",
        {"assemble_seconds": "assembly", "load_seconds": "load", "solve_seconds": "solve"},
    ),
    ("Peak memory (MB)", "linear", {"peak_memory_mb": "resident"}),
    (
        "Volume beyond τ (fraction)",
        "linear",
        {"incumbent": "incumbent", "bound": "bound", "root_bound": "root bound"},
    ),
)


def plot_profile(result: ProfileData) -> Figure:
    """One line per run, and a panel each for size, time, memory and bounds."""
    rows = result.rows
    figure = Figure(figsize=(14, min(1.9 + 0.5 * len(rows), 100)), layout="constrained")
    panels = figure.subplots(1, len(_PANELS), sharey=True)
    for axes, (title, scale, measures) in zip(panels, _PANELS, strict=True):
        styles = zip(measures.items(), (BLUE, ORANGE, GREEN), "osD", strict=False)
        for number, ((measure, label), colour, marker) in enumerate(styles):
            values = np.array([getattr(row, measure) for row in rows], dtype=float)
            heights = np.arange(len(rows)) + 0.16 * (number - (len(measures) - 1) / 2)
            axes.plot(values, heights, marker, color=colour, label=label, clip_on=False)
        if scale == "log" and axes.dataLim.x1 > 0:
            axes.set_xscale("log")
        else:
            axes.set_xlim(left=0)
        axes.set_title(title, fontsize="medium")
        axes.grid(alpha=0.3)
        tight: dict[str, Any] = {"frameon": False, "handletextpad": 0, "columnspacing": 0.6}
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=2, ncols=3, **tight)
    names = [f"{for_plot(result.title_of(row))}\n{row.status.replace('_', ' ')}" for row in rows]
    panels[0].set_yticks(range(len(rows)), names)
    panels[0].set_ylim(len(rows) - 0.4, -0.6)
    return figure
