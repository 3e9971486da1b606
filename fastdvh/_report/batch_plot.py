"""The cohort plot."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from fastdvh._core.arrays import Floats
from fastdvh._core.text import for_plot
from fastdvh._report.batch import BatchCase, BatchResult
from fastdvh._report.bound_plot import BLUE, GREEN, GREY, ORANGE, PINK, RED, dvh_axes

_COLOURS = (RED, BLUE, GREEN, ORANGE, PINK, GREY)
_MOST_PANELS, _ACROSS = 24, 3


def plot_cohort(result: BatchResult) -> Figure:
    """A panel for each structure: a faint line for each patient, and their median in bold."""
    panels: dict[tuple[str, str | None], list[BatchCase]] = defaultdict(list)
    for case in result.cases:
        if case.points:
            panels[case.structure, case.unit].append(case)
    count = min(max(len(panels), 1), _MOST_PANELS)
    across, down = min(count, _ACROSS), -(-count // _ACROSS)
    figure = Figure(figsize=(1.5 + 5 * across, 0.5 + 4 * down), layout="constrained")
    more = f" (the first {count} of {len(panels)} structures)" if len(panels) > count else ""
    title = f"Proven worst-case DVH: each patient, and the median{more}"
    figure.suptitle(title if panels else "No case has a result")
    sets = list(dict.fromkeys(case.limit_set for case in result.cases))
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
