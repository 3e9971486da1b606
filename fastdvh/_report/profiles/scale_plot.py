"""The log-log plots of a scaling study."""

from itertools import product

import numpy as np
from matplotlib.figure import Figure

from fastdvh._core.text import for_plot
from fastdvh._report.bounds.plot import BLUE, GREEN, GREY, ORANGE, PINK, RED
from fastdvh._report.profiles.data import MEASURES, PHASES, ScaleData, fit, is_cut_short

_PLOTTED = ("nonzeros", "binaries", "peak_memory_mb", *PHASES)
_SOURCES = {"phantom": "Phantom", "sample": "Samples of the matrix", "case": "Samples of the case"}
_STYLES = list(product("osD^v", (BLUE, RED, GREEN, ORANGE, PINK, GREY)))


def plot_scale(result: ScaleData) -> Figure:
    """A panel per figure. Each legend gives the fitted exponents."""
    figure = Figure(figsize=(13, 8), layout="constrained")
    for axes, measure in zip(figure.subplots(2, 3).flat, _PLOTTED, strict=True):
        for number, rows in enumerate(result.series.values()):
            marker, colour = _STYLES[number % len(_STYLES)]
            known = [row for row in rows if getattr(row, measure)]
            if not known:
                continue
            voxels, values = np.array([(row.voxels, getattr(row, measure)) for row in known]).T
            short = np.array([is_cut_short(row, measure) for row in known])
            label = for_plot(result.title_of(rows[0]))
            if (line := fit(rows, measure)) is not None:
                label += f": n^{line[0]:.2f}"
                axes.loglog(voxels[~short], line[1] * voxels[~short] ** line[0], color=colour, lw=1)
            axes.loglog(voxels[~short], values[~short], marker, color=colour, label=label)
            axes.loglog(voxels[short], values[short], marker, color=colour, fillstyle="none")
        axes.set(xlabel="Voxels, n", ylabel=MEASURES[measure])
        axes.grid(alpha=0.3)
        if axes.lines:
            axes.legend(fontsize="small")
    source = _SOURCES[result.source]
    reference = ", stand-in for the paper's reference" if result.stand_in_reference else ""
    figure.suptitle(f"{source}, seed {result.seed}{reference}. Hollow: cut short, and not fitted.")
    return figure
