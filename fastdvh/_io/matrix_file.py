"""What every matrix reader returns: the names in a file, and a way to load each structure."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields

from fastdvh._core.matrix import DoseMatrix


@dataclass(frozen=True)
class MatrixChoices:
    """The user's choices among what a case holds."""

    beams: tuple[str, ...] | None = None
    full_matrix: bool = False
    remove_overlaps: bool = False
    scenario: int | None = None  # counted from 1
    cst_grid: str | None = None  # "ct" or "dose"
    physical_dose: bool = False


MATRIX_KEYS = tuple(choice.name for choice in fields(MatrixChoices))  # keywords of `read_matrix`


@dataclass(frozen=True)
class MatrixFile:
    """An open matrix file. `load` takes a position in `names`.

    Where the file has one matrix, the structures of one `prepare` are views of one matrix too.
    """

    format: str
    names: Sequence[str | None]
    load: Callable[[int], DoseMatrix]
    dose_unit: str | None = None
    volume_unit: str | None = None
    honours: tuple[str, ...] = ()  # the fields of MatrixChoices that the reader has applied
    prepare: Callable[[Sequence[int]], None] | None = None  # told what is about to be loaded
    cut_off: Collection[str | None] = ()  # structures whose small entries the producer dropped
    left_out: Mapping[str, str] = field(default_factory=dict)  # why a name is not a structure
    aliases: Mapping[str, str] = field(default_factory=dict)  # names before a patient's was hidden
    hide: Callable[[str], str] = str  # takes the patient's name and ID out of any text
    # Adds a structure to `names`, from a name and PortPy's expression, if the format can.
    define: Callable[[str, str], None] = lambda *_: None
