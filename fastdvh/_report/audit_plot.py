"""The plots of an audit."""

from matplotlib.figure import Figure

from fastdvh._report.bound_plot import dvh_axes, mark_checks
from fastdvh._report.run import RunState


def plot_bands(state: RunState) -> Figure:
    """The criteria, by their answers."""
    figure = Figure(figsize=(7.5, 5), layout="constrained")
    axes = dvh_axes(figure.add_subplot(), None, state.question.max_dose, state.question.unit)
    mark_checks(axes, state.checks)
    return figure
