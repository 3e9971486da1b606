"""A protocol as its file has it. Its limits stay text until a case gives the volumes."""

from dataclasses import dataclass
from typing import NamedTuple

from fastdvh._core.arrays import Ints
from fastdvh._core.dvh import DVH


class Spelt(NamedTuple):
    """Limits or criteria as the grammar reads them, and their place for a message."""

    text: str
    place: str = ""


@dataclass(frozen=True)
class Entry:
    """What a protocol asks of one structure, or of some rows of its `parent`."""

    name: str
    place: str = ""
    limits: tuple[Spelt, ...] = ()
    criteria: tuple[Spelt, ...] = ()
    prescription: float | None = None  # in Gy
    volume: float | None = None  # in cc
    reference: DVH | None = None
    parent: str | None = None
    voxels: Ints | None = None
    optional: bool = False  # whether a case may lack it, as in a protocol for a whole site


@dataclass(frozen=True)
class Written:
    """A whole protocol."""

    entries: tuple[Entry, ...]
    max_weight: float | None = None
    prescription: float | None = None
