"""The plots of a plan's fluence and of a slice of its dose."""

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from fastdvh._core.arrays import Floats
from fastdvh._core.matrix import DoseMatrix
from fastdvh._report.audits.breach_plot import draw_slice, window
from fastdvh._report.audits.plot import placed, short
from fastdvh._report.audits.slices import Slice

_MOST_BEAMS, _ACROSS = 18, 9
_CORNERS = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) / 2
_SPOT = 4.0  # mm


def plot_fluence(matrix: DoseMatrix, weights: Floats) -> Figure | None:
    """A map for each of the first beams, on one scale. None without the beamlets' places."""
    if (places := matrix._view.places.beamlets) is None or matrix.beams is None:
        return None
    beams, labels = np.array(matrix.beams), list(dict.fromkeys(matrix.beams))[:_MOST_BEAMS]
    across = -(-len(labels) // (down := -(-len(labels) // _ACROSS)))
    sizes = np.where(places[:, 2:] > 0, places[:, 2:], _SPOT)
    squares = places[:, None, :2] + sizes[:, None] * _CORNERS
    low, (wide, high) = squares.min(axis=(0, 1)), np.ptp(squares, axis=(0, 1))
    inch = min(8.3 / across / (1.06 * wide), 2.2 / high)  # to a mm
    step, tall = 1.06 * wide * inch, high * inch + 0.3
    # One pair of axes, since each more would take a twentieth of a second.
    figure = Figure(figsize=(9.6, max(down * tall, 1.2) + 0.1))
    axes, corners = placed(figure, 0.2, 0.05, 8.4, down * tall), []
    shown = [np.flatnonzero(beams == label) for label in labels]
    for at, (label, own) in enumerate(zip(labels, shown, strict=True)):
        left, foot = at % across * step, (down - 1 - at // across) * tall
        corners.append((squares[own] - low) * inch + (left, foot))
        axes.text(
            left + step / 2, foot + tall - 0.24, short(f"Beam {label}", 14), size=8, ha="center"
        )
    values = weights[np.concatenate(shown)]
    order = np.argsort(values)  # Of spots in one place, the heaviest shows.
    maps = PolyCollection(
        list(np.concatenate(corners)[order]),
        array=values[order],
        norm=Normalize(0, values.max() or 1.0),
        antialiased=False,
        linewidths=0,
    )
    axes.add_collection(maps)
    axes.set(xlim=(0, 8.4), ylim=(0, down * tall))
    axes.set_axis_off()
    bar = figure.colorbar(
        maps, placed(figure, 8.75, 0.12, 0.12, max(tall - 0.3, 1)), label="Weight"
    )
    bar.ax.yaxis.set_label_coords(5, 0.5)
    return figure


def plot_dose(plane: Slice, name: str, top: float) -> Figure:
    """One slice, with this structure in bold."""
    figure = Figure(figsize=(9.6, 4.6))
    axes = placed(figure, 2.6, 0.4, 3.9, 3.9)
    image = draw_slice(axes, plane, name, top, window(np.isfinite(plane.dose), plane, 1), size=0.0)
    axes.set_title(f"Slice {plane.number} of {plane.slices}", fontsize=9.5, y=1)
    bar = figure.colorbar(image, placed(figure, 6.6, 0.4, 0.12, 3.9), label="Dose (Gy)")
    bar.ax.yaxis.set_label_coords(3.8, 0.5)
    return figure
