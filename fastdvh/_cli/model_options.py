"""The options that choose a formulation, its variant and its solver."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from fastdvh._cli.inputs import MatrixOptions
from fastdvh._cli.options import parse_numbers, parse_range
from fastdvh._core.errors import InputError

PANEL = "Model"
FORMULATION_HELP = (
    "threshold, frequency, voxel or geometry, or your own as FILE.py or FILE.py:NAME."
)
ASSIGNMENT_HELP = "How a binned model puts voxels in bins: big-m, aggregated or incremental."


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

    solver: Annotated[
        str, Option(metavar="NAME", help="highs or gurobi.", rich_help_panel=PANEL)
    ] = "highs"

    def keywords(self) -> dict[str, Any]:
        """The keyword arguments of the public functions, and of ModelOptions."""
        return super().keywords() | {"solver": self.solver}


@dataclass(frozen=True)
class TargetFlags:
    """The target that a plan must treat."""

    target: Annotated[
        Path | None,
        Option(metavar="MATRIX", help="The target's dose matrix.", rich_help_panel="Target"),
    ] = None
    target_structure: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="The target's structure, in --target or else in the organ's file.",
            rich_help_panel="Target",
        ),
    ] = None
    target_dose: Annotated[
        str | None,
        Option(
            metavar="LO:HI",
            help="Count only plans that keep every target voxel in this range.",
            rich_help_panel="Target",
        ),
    ] = None

    def keywords(self, organ: Path | None, files: MatrixOptions) -> dict[str, Any]:
        """The public functions' keyword arguments, with the target read from its file."""
        doses, path = parse_range(self.target_dose, "--target-dose"), self.target
        if path is None and self.target_structure is not None:
            if organ is None:
                raise InputError("--target-structure needs a matrix file")
            path = organ
        reader = replace(files, structure=self.target_structure)
        return {"target": None if path is None else reader.read(path), "target_dose": doses}
