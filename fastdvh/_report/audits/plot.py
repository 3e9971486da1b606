"""The plot of an audit: each structure's band of possible DVHs, with its criteria."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fastdvh._core.text import for_plot
from fastdvh._planning.checks import Check
from fastdvh._report.audits.bands import Band
from fastdvh._report.bounds.plot import ANSWER_COLOURS, BLUE, dvh_axes

_POSSIBLE = {"facecolor": "#e6e6e6", "edgecolor": "#8a8a8a", "linewidth": 0.8}
_FOUND = {"facecolor": "#8fbfdc", "edgecolor": BLUE, "linewidth": 0.5}
_MOST_MARKED = 100  # criteria in one panel
_MOST_NAMED = 6
_WIDTH, _HEAD = 9.6, 0.55  # in inches


def plot_bands(bands: Sequence[Band], *, feasible: bool) -> Figure:
    """A panel for each structure. The layout is fixed, since a solved one takes seconds."""
    across = 3 if len(bands) > 4 or len(bands) == 3 else min(len(bands), 2)
    down = -(-len(bands) // across)
    wide, high = (_WIDTH - 0.25) / across, {1: 4.2, 2: 3.1, 3: 2.7}[across]
    figure = Figure(figsize=(_WIDTH, _HEAD + down * high))
    for at, band in enumerate(bands):
        row, place = divmod(at, across)
        box = 0.75 + place * wide, (down - 1 - row) * high + 0.5, wide - 0.6, high - 0.85
        axes = dvh_axes(placed(figure, *box), None, band.doses[-1], "Gy")
        axes.set_ylabel("" if place else "Volume at or above")
        axes.set_title(
            short(band.structure.name), fontsize=10.5, fontweight="bold", loc="left", y=1
        )
        if feasible:
            draw_band(axes, band)
            # A target's DVHs all lie at the top of the dose range.
            first = min([band.doses[np.argmax(band.lower < 1)], *(x.tau for x in band.checks)])
            axes.set_xlim(left=max(first - 0.15 * band.doses[-1], 0))
        marks = [mark(axes, check, feasible=feasible) for check in band.checks[:_MOST_MARKED]]
        if marks:
            labels = [short(check.criterion) for check in band.checks[:_MOST_NAMED]]
            if rest := len(band.checks) - len(labels):
                marks[_MOST_NAMED] = Patch(visible=False)
                labels.append(f"and {rest} more")
            # The corner that the DVHs leave free.
            hot = band.plans.size and band.plans[:, band.doses.size // 2].mean() > 0.45
            loc: Literal["lower left", "upper right"] = "lower left" if hot else "upper right"
            axes.legend(marks[: len(labels)], labels, loc=loc, fontsize=8, handlelength=1)
    if feasible:
        figure.legend(handles=_key(), loc="upper center", ncols=5, frameon=False, fontsize=9)
    else:
        figure.suptitle("No plan obeys the limits")
    return figure


def draw_band(axes: Axes, band: Band) -> None:
    """Each edge steps outwards between doses, so that it holds there too."""
    doses = np.repeat(band.doses, 2)[1:-1]
    lower, upper = np.repeat(band.lower[1:], 2), np.repeat(band.upper[:-1], 2)
    axes.fill_between(doses, lower, upper, **_POSSIBLE)  # type: ignore[arg-type]
    if band.plans.size:
        axes.fill_between(band.doses, band.plans.min(axis=0), band.plans.max(axis=0), **_FOUND)  # type: ignore[arg-type]


def mark(axes: Axes, check: Check, *, feasible: bool = True) -> Artist:
    """A triangle that points to where the DVH must pass, or a line at a mean's budget."""
    colour = ANSWER_COLOURS[check.answer] if feasible else "black"
    if check.volume is None:
        return axes.axvline(check.tau, color=colour, linestyle=(0, (2, 1)), linewidth=1.6)
    shape = "v" if check.side == "over" else "^"
    (marker,) = axes.plot(check.tau, check.volume, shape, color=colour, ms=9, mec="white", mew=0.7)
    marker.set(clip_on=False, zorder=6)
    return marker


def placed(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Axes at a place given in inches."""
    wide, high = figure.get_size_inches()
    axes = figure.add_axes((left / wide, bottom / high, width / wide, height / high))
    axes.tick_params(labelsize=8.5)
    for axis, place in ((axes.xaxis, (0.5, -0.27 / height)), (axes.yaxis, (-0.52 / width, 0.5))):
        axis.label.set_fontsize(9)
        axis.set_label_coords(*place)  # Else every tick is measured to find it.
    return axes


def short(name: str, longest: int = 26) -> str:
    """A name that fits a panel."""
    return for_plot(name if len(name) <= longest else f"{name[: longest - 1]}…")


def _key() -> list[Artist]:
    answers = (
        Line2D([], [], ls="", marker="v", ms=8, color=colour, label=answer.replace("_", " "))
        for answer, colour in ANSWER_COLOURS.items()
    )
    return [
        Patch(label="Proven to hold every plan", **_POSSIBLE),  # type: ignore[arg-type]
        Patch(label="Range of the plans found", **_FOUND),  # type: ignore[arg-type]
        *answers,
    ]
