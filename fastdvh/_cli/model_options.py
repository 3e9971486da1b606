"""The options that choose a formulation, its variant and its solver."""

from dataclasses import dataclass
from typing import Annotated, Any

from typer import Option

from fastdvh._cli.options import parse_numbers

PANEL = "Model"
FORMULATION_HELP = (
    "threshold, frequency, voxel or geometry, or your own as FILE.py or FILE.py:NAME."
)
ASSIGNMENT_HELP = "How a binned model puts voxels in bins: big-m, aggregated or incremental."
SolverName = Annotated[str, Option(metavar="NAME", help="highs or gurobi.", rich_help_panel=PANEL)]


@dataclass(frozen=True)
class BinFlags:
    """The bins of the binned models."""

    bins: Annotated[
        int, Option(metavar="N", help="Even dose bins in a binned model.", rich_help_panel=PANEL)
    ] = 20
    relative_edges: Annotated[
        str | None,
        Option(
            metavar="LIST",
            help="Uneven bins in place of --bins: their edges as fractions of the maximum dose.",
            rich_help_panel=PANEL,
        ),
    ] = None
    tail_form: Annotated[
        str,
        Option(
            metavar="NAME",
            help="A binned model's form of --mean-tail: voxel or frequency.",
            rich_help_panel=PANEL,
        ),
    ] = "voxel"

    def keywords(self) -> dict[str, Any]:
        """The keyword arguments of the public functions, and of ModelOptions."""
        edges = parse_numbers(self.relative_edges, "--relative-edges")
        return {
            "bins": self.bins,
            "relative_edges": None if edges is None else tuple(edges),
            "tail_form": self.tail_form,
        }


@dataclass(frozen=True)
class VariantFlags(BinFlags):
    """One model."""

    formulation: Annotated[
        str, Option(metavar="NAME", help=FORMULATION_HELP, rich_help_panel=PANEL)
    ] = "threshold"
    assignment: Annotated[
        str, Option(metavar="NAME", help=ASSIGNMENT_HELP, rich_help_panel=PANEL)
    ] = "big-m"

    def keywords(self) -> dict[str, Any]:
        """The keyword arguments of the public functions, and of ModelOptions."""
        return super().keywords() | {"formulation": self.formulation, "assignment": self.assignment}


@dataclass(frozen=True)
class ModelFlags(VariantFlags):
    """One model and its solver."""

    solver: SolverName = "highs"

    def keywords(self) -> dict[str, Any]:
        """The keyword arguments of the public functions, and of ModelOptions."""
        return super().keywords() | {"solver": self.solver}
