"""The cohort plots."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fastdvh._core.arrays import Floats
from fastdvh._core.text import for_plot
from fastdvh._report.batches.answers import MARKS, MEANINGS, Answers
from fastdvh._report.batches.case import BatchCase
from fastdvh._report.bounds.plot import BLUE, GREEN, GREY, ORANGE, PINK, RED, dvh_axes

_COLOURS = (RED, BLUE, GREEN, ORANGE, PINK, GREY)
_MOST_PANELS, _ACROSS = 24, 3
_OF_ANSWERS = dict(zip(MARKS, (GREEN, RED, ORANGE, GREY, "#EEEEEE"), strict=True))
_MOST_LABELS = 60


def plot_answers(answers: Answers) -> Figure:
    """A tile for each patient and criterion."""
    down, across = len(answers.cases), len(answers.criteria)
    size = 4 + 0.4 * min(across, _MOST_LABELS), 3.5 + 0.3 * min(down, _MOST_LABELS)
    figure = Figure(figsize=(max(size[0], 7), size[1]), layout="constrained")
    figure.suptitle("Which criteria the limits guarantee" if across else "No case has a result")
    if not across:
        return figure
    axes = figure.add_subplot()
    colours = {answer: to_rgb(colour) for answer, colour in _OF_ANSWERS.items()}
    tiles = np.array([[colours[answer] for answer in row] for row in answers.cells])
    axes.imshow(tiles, aspect="auto", interpolation="nearest")
    for axis, labels in ((axes.xaxis, answers.criteria), (axes.yaxis, answers.labels)):
        shown = range(0, len(labels), -(-len(labels) // _MOST_LABELS))
        axis.set_ticks(shown, [for_plot(labels[at][:40]) for at in shown], fontsize=9)
        if shown.step == 1:
            axis.set_ticks(np.arange(len(labels) - 1) + 0.5, minor=True)
    axes.grid(which="minor", color="white", linewidth=2)
    axes.tick_params(which="both", length=0)
    axes.tick_params(axis="x", labelrotation=90)
    if max(down, across) <= _MOST_LABELS:  # So that it reads without colour too.
        for row, column in np.ndindex(down, across):
            axes.text(column, row, MARKS[answers.cells[row][column]], ha="center", va="center")
    used = {answer for row in answers.cells for answer in row}
    keys = [
        Patch(color=colour, label=f"{MARKS[answer]}  {MEANINGS[answer]}")
        for answer, colour in _OF_ANSWERS.items()
        if answer in used
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    return figure


def plot_cohort(every: Sequence[BatchCase]) -> Figure:
    """A panel for each structure: a faint line for each patient, and their median in bold."""
    panels: dict[tuple[str, str | None], list[BatchCase]] = defaultdict(list)
    for case in every:
        if case.points:
            panels[case.structure, case.unit].append(case)
    count = min(max(len(panels), 1), _MOST_PANELS)
    across, down = min(count, _ACROSS), -(-count // _ACROSS)
    figure = Figure(figsize=(1.5 + 5 * across, 0.5 + 4 * down), layout="constrained")
    more = f" (the first {count} of {len(panels)} structures)" if len(panels) > count else ""
    title = f"Proven worst-case DVH: each patient, and the median{more}"
    figure.suptitle(title if panels else "No case has a result")
    sets = list(dict.fromkeys(case.limit_set for case in every))
    for place, ((structure, unit), cases) in enumerate(list(panels.items())[:count], 1):
        top = max(case.points[-1]["tau"] for case in cases)
        axes = dvh_axes(figure.add_subplot(down, across, place), None, top or 1.0, unit)
        patients = {case.patient: case for case in cases}
        axes.set_title(for_plot(f"{structure[:40] or 'Organ'} (n = {len(patients)})"))
        references = {
            case.patient: case for case in cases if case.points[0]["reference"] is not None
        }
        drawn = [_draw(axes, list(references.values()), "reference", "black", "Reference")]
        for number, label in enumerate(sets):
            chosen = [case for case in cases if case.limit_set == label]
            drawn.append(_draw(axes, chosen, "proven", _COLOURS[number % len(_COLOURS)], label))
        if lines := [line for line in drawn if line is not None]:
            axes.legend(lines, [f" {line.get_label()}" for line in lines], fontsize=9)
    return figure


def _draw(axes: Axes, cases: list[BatchCase], name: str, colour: str, label: str) -> Any:
    curves: list[Floats] = [
        np.array([(point["tau"], point[name]) for point in case.points])
        for case in cases
        if case.points[0][name] is not None
    ]
    if not curves:
        return None
    faint = max(min(3 / len(curves), 0.3), 0.02)
    axes.add_collection(LineCollection(curves, colors=colour, alpha=faint, linewidths=0.8))
    doses = np.unique(np.concatenate([curve[:, 0] for curve in curves]))
    doses = doses[np.unique(np.linspace(0, doses.size - 1, 200).astype(int))]
    # At each dose, the median of the patients whose thresholds span it.
    volumes = [np.interp(doses, c[:, 0], c[:, 1], left=np.nan, right=np.nan) for c in curves]
    marker = "." if doses.size <= 30 else ""
    median = np.nanmedian(volumes, axis=0)
    return axes.plot(doses, median, color=colour, marker=marker, label=for_plot(label[:40]))[0]
