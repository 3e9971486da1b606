"""The plot of a plan that breaks a criterion: its DVH, and a slice of its dose."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator, PercentFormatter

from fastdvh._core.arrays import Bools, Floats
from fastdvh._core.judge import dvh_of
from fastdvh._report.audits.breaches import Breach
from fastdvh._report.audits.plot import draw_band, mark, placed, short
from fastdvh._report.audits.slices import Slice
from fastdvh._report.bounds.plot import dvh_axes

_SMALL_VOLUME = 0.12  # Less than this is lost on a whole DVH, so the plot zooms in.
_MOST_NAMES = 10
# Washed out, so that black contours and marks show on every dose.
_WASH = ListedColormap(0.3 + 0.7 * colormaps["turbo"](np.linspace(0.04, 0.96, 256)))


def plot_breach(breach: Breach) -> Figure:
    """The DVH, and with a grid the whole slice and a close-up of the offending voxels."""
    figure, plane = Figure(figsize=(9.6, 3.3)), breach.slice
    _draw_dvh(placed(figure, 0.75, 0.5, 8.5 if plane is None else 2.75, 2.5), breach)
    if plane is None:
        return figure
    name, top = breach.band.structure.name, float(breach.band.doses[-1])
    whole, close = placed(figure, 3.7, 0.5, 2.5, 2.5), placed(figure, 6.3, 0.5, 2.5, 2.5)
    draw_slice(whole, plane, name, top, window(np.isfinite(plane.dose), plane, 1), size=0.0)
    x, y, side = square = window(
        plane.offending if plane.offending.any() else plane.masks[name], plane, 4
    )
    whole.add_patch(Rectangle((x, y), side, side, fill=False, linestyle=":", linewidth=0.8))
    image = draw_slice(close, plane, name, top, square, size=180 * min(plane.spacing) / side)
    whole.set_title(f"Slice {plane.number} of {plane.slices}", fontsize=9.5, y=1)
    close.set_title(f"Close-up, with {short(name, 14)} in bold", fontsize=9.5, y=1)
    beyond = "above" if breach.check.side == "over" else "below"
    close.legend(
        close.lines[-1:],
        [f"{beyond} {breach.check.tau:.4g} Gy: {plane.offending.sum():,} in this slice"],
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        frameon=False,
        fontsize=8.5,
        handletextpad=0.1,
    )
    bar = figure.colorbar(image, placed(figure, 8.9, 0.5, 0.12, 2.5), label="Dose (Gy)")
    bar.ax.yaxis.set_label_coords(3.8, 0.5)
    bar.ax.axhline(breach.check.tau, color="black", linewidth=1.5)
    return figure


def _draw_dvh(axes: Axes, breach: Breach) -> None:
    band, check = breach.band, breach.check
    dvh_axes(axes, None, band.doses[-1], "Gy").set_ylabel("Volume at or above")
    draw_band(axes, band._replace(plans=band.plans[:0]))
    curve = dvh_of(breach.dose, band.structure.shares, band.doses, 0.0)
    axes.plot(band.doses, curve, color="black", linewidth=1.5)
    mark(axes, check)
    title = "The plan's DVH"
    if check.volume is not None and check.attained is not None:
        over = check.side == "over"
        if (bad := check.attained if over else 1 - check.attained) < _SMALL_VOLUME:
            reach, title = max(4 * bad, 0.02), f"{title}, {'hot' if over else 'cold'} end"
            ends = np.array([-0.04 * reach, reach])
            axes.set_ylim(*sorted(ends if over else 1 - ends))
            seen = band.doses[np.abs((curve if over else 1 - curve) - reach / 2) < 0.4999 * reach]
            low, high = seen.min(initial=check.tau), seen.max(initial=check.tau)
            room = 0.25 * (high - low) + 0.02 * band.doses[-1]
            axes.set_xlim(max(low - room, 0), min(high + room, band.doses[-1]))
            axes.yaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
            axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=int(reach < 0.06)))
    axes.set_title(title, fontsize=9.5, y=1)


def draw_slice(
    axes: Axes, plane: Slice, name: str, top: float, square: tuple[float, ...], size: float
) -> AxesImage:
    """`size` is a voxel's width in points. With none, names stand in for the marks."""
    (high, wide), (rows, columns), (x, y, side) = plane.spacing, plane.dose.shape, square
    extent = (0, columns * wide, rows * high, 0)
    image = axes.imshow(plane.dose, _WASH, vmin=0, vmax=top, extent=extent, interpolation="nearest")
    for other, mask in plane.masks.items():
        edges, width = _edges(mask) * (wide, high), 1.8 if other == name else 0.5
        axes.add_collection(LineCollection(list(edges), color="black", lw=width, capstyle="round"))
    if size:
        down, across = np.nonzero(plane.offending)
        centres = (across + 0.5) * wide, (down + 0.5) * high
        dot = float(np.clip(0.5 * size, 2, 7))
        axes.plot(*centres, "o", color="white", mec="black", ms=dot, mew=dot / 7)
    else:
        _name_contours(axes, plane, name)
        length = 50 if side > 120 else 10
        foot = y + 1.05 * side
        axes.plot([x, x + length], [foot, foot], color="black", clip_on=False)
        axes.text(x + length + side / 40, foot, f"{length} mm", fontsize=8.5, va="center")
    axes.set(xlim=(x, x + side), ylim=(y + side, y), xticks=[], yticks=[])
    return image


def _name_contours(axes: Axes, plane: Slice, name: str) -> None:
    """Each name at the top of its contour, unless another is already there."""
    high, wide = plane.spacing
    taken: list[tuple[float, float]] = []
    side = window(np.isfinite(plane.dose), plane, 1)[2]
    box = {"facecolor": "white", "alpha": 0.75, "pad": 0.6, "linewidth": 0}
    for other in sorted(plane.masks, key=lambda x: x != name)[:_MOST_NAMES]:
        down, across = np.nonzero(plane.masks[other])
        x, y = (across[(down == down[0]).sum() // 2] + 0.5) * wide, down[0] * high
        if all(abs(x - a) > side / 4 or abs(y - b) > side / 18 for a, b in taken):
            taken.append((x, y))
            label = axes.text(x, y, short(other, 14), size=6.5, ha="center", va="bottom", bbox=box)
            label.set_clip_on(True)


def window(mask: Bools, plane: Slice, margin: int) -> tuple[float, float, float]:
    """The corner and the side, in mm, of a square around some voxels."""
    cells = np.argwhere(mask)
    low, high = (cells.min(0) - margin) * plane.spacing, (cells.max(0) + 1 + margin) * plane.spacing
    side = 1.06 * float((high - low).max())
    y, x = (low + high - side) / 2
    return x, y, side


def _edges(mask: Bools) -> Floats:
    """The sides that part a mask from the rest, each as two points (x, y) in voxels."""
    padded = np.pad(mask, 1)
    level = np.argwhere(padded[1:, 1:-1] != padded[:-1, 1:-1])[:, None, ::-1]
    upright = np.argwhere(padded[1:-1, 1:] != padded[1:-1, :-1])[:, None, ::-1]
    ends = np.array([[0.0, 0.0], [1.0, 0.0]])
    return np.concatenate([level + ends, upright + ends[:, ::-1]])
