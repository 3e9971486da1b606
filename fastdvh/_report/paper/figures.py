"""The paper's figures, by number."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fastdvh._core.arrays import Floats
from fastdvh._core.errors import SolverError
from fastdvh._report.bounds.data import BoundData, BoundPoint, DualFunction
from fastdvh._report.bounds.plot import BLUE, GREEN, GREY, ORANGE, PINK, RED, column, dvh_axes
from fastdvh._report.paper.data import BINS, MEAN_TAIL, MODEL_NAMES, STAND_INS, PaperData

_SQUARE = r"$\{\mu_1, \mu_2\}$"
_SHIFTS = r"$\{\mu_1, \tilde\mu_1, \tilde\mu_2\}$"
_FOUR = r"$\{\mu_1, \mu_2, \tilde\mu_1, \tilde\mu_2\}$"
_DOTS: dict[str, Any] = {"linestyle": "", "marker": "o", "markersize": 4}


def draw(result: PaperData, number: int) -> Figure:
    """One figure, with its title and the note on the stand-ins."""
    title, panels, fill = FIGURES[number]
    figure = Figure(figsize=(2 + 5.2 * panels, 5.2), layout="constrained")
    figure.suptitle(f"Figure {number}. {title}")
    figure.supxlabel(STAND_INS, fontsize=8, color="#555555")
    fill(result, *figure.subplots(1, panels, squeeze=False)[0])
    for axes in figure.axes:
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize=8)
    return figure


def _dvh(result: PaperData, axes: Axes) -> Axes:
    return dvh_axes(axes, result.reference, 1.0, None)


def _bounds(axes: Axes, curve: BoundData, label: str, *, lower: bool = True, **style: Any) -> None:
    taus = column(curve.points, "tau")
    axes.plot(taus, column(curve.points, "upper"), label=label, **style)
    if lower:
        axes.plot(taus, column(curve.points, "lower"), **style)


def _mip(axes: Axes, result: PaperData, model: str, colour: str, marker: str, size: float) -> None:
    points = result.points_of(model)
    taus, proven = column(points, "tau"), column(points, "proven")
    solved = np.array([point.status == "optimal" for point in points])
    style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": size}
    axes.plot(taus, np.where(solved, proven, np.nan), label=MODEL_NAMES[model], **style)
    if not solved.all():
        label = f"{(~solved).sum()} not solved in time: only a bound"
        bounds = np.nan_to_num(proven[~solved], nan=1.0)
        axes.plot(taus[~solved], bounds, linestyle="", fillstyle="none", label=label, **style)


def _proof(point: BoundPoint) -> tuple[Floats, Floats, DualFunction]:
    proof = point.upper_proof
    if proof is None or proof.doses is None or proof.dual is None:
        raise SolverError(f"no worst distribution was found at {point.tau:g}")
    return np.array(proof.doses), np.array(proof.masses), proof.dual


def _reference(result: PaperData, axes: Axes) -> None:
    volume = float(result.reference.volume_at(MEAN_TAIL))
    _dvh(result, axes).plot([0, MEAN_TAIL, MEAN_TAIL], [volume, volume, 0], ":", color=GREY)
    label = f"{volume:.0%} of the volume gets {MEAN_TAIL} or more"
    axes.plot(MEAN_TAIL, volume, "o", color=RED, label=label)


def _cdf(result: PaperData, axes: Axes) -> None:
    curve = result.reference
    _dvh(result, axes).plot(curve.dose, 1 - curve.volume, "--", color=BLUE, label="CDF = 1 − DVH")
    axes.set_ylabel("Volume")


def _worst(result: PaperData, axes: Axes, duals: Axes) -> None:
    _bounds(_dvh(result, axes), result.curves["square_sdp"], "SDP", lower=False, color=RED)
    closed = result.curves["square_closed_form"]
    _bounds(axes, closed, "Closed form", lower=False, color=RED, **_DOTS)
    axes.set_title("The distributions that reach the bound", fontsize=10)
    doses = np.linspace(0, 1, 201)
    for point, colour in zip(
        result.curves["square_worst"].points, (BLUE, GREEN, PINK), strict=True
    ):
        (atoms, masses, dual), label = _proof(point), f"τ = {point.tau:g}"
        volumes = 1 - np.r_[0, np.cumsum(masses)]
        axes.step([0, *atoms], volumes, where="post", color=colour, label=label)
        axes.plot(point.tau, masses[atoms >= point.tau].sum(), "D", color=colour)
        duals.plot(doses, dual(doses), color=colour, label=label)
        duals.plot([0, point.tau, point.tau, 1], [0, 0, 1, 1], ":", color=colour)
        duals.plot(atoms, dual(atoms), "o", color=colour)
    duals.set(xlabel="Dose (normalised)", ylabel="Dual function", ylim=(-0.05, 1.8))
    duals.set_title("Each dual function clears its step, and touches it at the atoms", fontsize=10)


def _inner_and_outer(result: PaperData, axes: Axes) -> None:
    curves = result.curves
    _bounds(_dvh(result, axes), curves["square_outer"], "(LP Outer)", color=RED, marker="v")
    _bounds(axes, curves["square_relaxed"], "(Relaxed Bound), exact", color=GREY)
    _bounds(axes, curves["square_inner"], "(LP Inner)", color=BLUE, marker="^")


def _sdp_and_lp(result: PaperData, left: Axes, right: Axes) -> None:
    for axes, name, title, check, checker in (
        (left, "shifts", f"(A) {_SHIFTS}", "shifts_closed_form", "Closed form"),
        (right, "five", r"(B) $\{\mu_1, \dots, \mu_5\}$", "five_auto", "Exchange LP"),
    ):
        curves = result.curves
        _bounds(_dvh(result, axes), curves[f"{name}_sdp"], "SDP, equal", color=RED)
        _bounds(axes, curves[check], f"{checker}, equal", color=RED, **_DOTS)
        _bounds(axes, curves[f"{name}_relaxed"], "SDP, relaxed", color=BLUE, linestyle="--")
        _bounds(axes, curves[f"{name}_outer"], "Fine (LP Outer), relaxed", color=BLUE, **_DOTS)
        axes.set_title(title, fontsize=10)


def _toy(result: PaperData, axes: Axes) -> None:
    side = round(result.toy.voxels**0.5)
    beams = result.toy.csr.toarray().T.reshape(-1, side, side)
    edges = np.arange(side + 1) - 0.5
    hits = beams.sum(axis=0)
    axes.pcolormesh(edges, edges, hits, cmap="Oranges", vmax=4, edgecolors=GREY, linewidth=0.4)
    for beam in beams:
        first, last = np.argwhere(beam)[[0, -1], ::-1]
        beyond = 1.2 * np.sign(last - first)
        arrow = {"arrowstyle": "-|>", "color": RED, "linestyle": "--", "linewidth": 1.5}
        axes.annotate("", tuple(last + beyond), tuple(first - beyond), arrowprops=arrow)
    axes.set(aspect="equal", xlim=(-1.5, side + 0.5), ylim=(side + 0.5, -1.5))
    axes.set_axis_off()
    axes.set_title(
        f"{len(beams)} beams reach {(hits > 0).sum()} of {hits.size} voxels", fontsize=10
    )


def _preferred(result: PaperData, axes: Axes) -> None:
    label = "Bounds from the moments, relaxed"
    _bounds(_dvh(result, axes), result.curves["four_relaxed"], label, color=RED)
    axes.plot([0, 0, 1], [1, 0, 0], "--", color=GREEN, linewidth=3, label="No dose at all")
    axes.set_xlim(left=-0.02)


def _with_geometry(result: PaperData, axes: Axes) -> Axes:
    free = result.curves["four_relaxed"]
    _bounds(_dvh(result, axes), free, "Without geometry", lower=False, color=GREY, linestyle="--")
    return axes


def _voxel_and_frequency(result: PaperData, left: Axes, right: Axes) -> None:
    for axes, letter, model in ((left, "A", "voxel"), (right, "B", "frequency")):
        _mip(_with_geometry(result, axes), result, model, RED, "o", 7)
        _mip(axes, result, "threshold", BLUE, "s", 3)
        points = result.points_of(model)
        seconds = sum(point.seconds for point in points)
        took = "solved in" if all(p.status == "optimal" for p in points) else "stopped after"
        axes.set_title(
            f"({letter}) {model.title()}, N = {BINS}: {took} {seconds:.1f} s", fontsize=10
        )


def _tails(result: PaperData, axes: Axes) -> None:
    _mip(_with_geometry(result, axes), result, "frequency", ORANGE, "o", 9)
    _mip(axes, result, "frequency_cvar", GREEN, "s", 6)
    _mip(axes, result, "frequency_mean_tail", BLUE, "^", 4)


def _dual(result: PaperData, axes: Axes) -> None:
    (point,) = result.curves["shifts_worst"].points
    (atoms, _, dual), doses = _proof(point), np.linspace(0, 1, 201)
    axes.plot([0, point.tau, point.tau, 1], [1, 1, 0, 0], color="black", label="The step at τ")
    axes.plot(doses, 1 - dual(doses), "--", color=RED, linewidth=2, label="The best g(x)")
    axes.plot(atoms, 1 - dual(atoms), "o", color=RED, label="The worst atoms")
    axes.set(xlabel="Dose (normalised)", ylabel="g(x)")


# Each figure's title, number of panels and drawing. Figures 2 and 3 are sketches with no data.
FIGURES: dict[int, tuple[str, int, Callable[..., None]]] = {
    1: ("The reference DVH", 1, _reference),
    4: ("The reference DVH and its CDF", 1, _cdf),
    5: (f"The upper bound for {_SQUARE}, equal", 2, _worst),
    6: (f"The inner and outer LPs for {_SQUARE}, N = {BINS}", 1, _inner_and_outer),
    7: ("The SDP against the LPs", 2, _sdp_and_lp),
    8: ("The toy organ", 1, _toy),
    9: ("A DVH outside the bounds that any clinic would prefer", 1, _preferred),
    10: (f"Upper bounds with geometry for {_FOUR}", 2, _voxel_and_frequency),
    11: (f"Tail limits beside {_FOUR}", 1, _tails),
    12: (f"A dual function under the CDF's step, for {_SHIFTS}", 1, _dual),
}
