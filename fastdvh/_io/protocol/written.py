"""A protocol as its file has it. Its limits stay text until a case gives the volumes."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np

from fastdvh._core.arrays import Ints
from fastdvh._core.dvh import DVH
from fastdvh._core.errors import InputError
from fastdvh._io.names import folded

MAX_STRUCTURES, MAX_DEMANDS = 500, 5_000  # in one protocol; a clinic's has a few dozen

UNREAD_PRIORITY = 0
_NOT_MERGED = ("name", "place", "entries", "format")


def check_size(structures: int, demands: int, place: str) -> None:
    """Refuse a protocol that no run could get through."""
    for count, most, what in (
        (structures, MAX_STRUCTURES, "structures and parts"),
        (demands, MAX_DEMANDS, "limits and criteria"),
    ):
        if count > most:
            raise InputError(f"{place}: a protocol may have at most {most:,} {what}")


class Spelt(NamedTuple):
    """Limits or criteria as the grammar reads them, and their place for a message."""

    text: str
    place: str = ""
    acceptable: str | None = None  # a goal's variation: a whole criterion, or only its amount
    priority: int | None = None
    weight: float = 1.0  # of a quantity to minimise


def count_of(spelt: Spelt) -> int:
    """About how many limits or criteria a text holds, without reading them."""
    return max(len(re.findall("[<>≤≥]|at |than", spelt.text)), 1)


class Note(NamedTuple):
    """What the user is told of a part of a protocol."""

    place: str
    text: str
    left_out: bool = False


class Recipe(NamedTuple):
    """The union of some structures, grown by a margin in mm, within and less some others.

    Or else the structures that an entry's `structure_def` names, in their order there.
    """

    of: tuple[str, ...]
    minus: tuple[str, ...] = ()
    within: tuple[str, ...] = ()
    margin: float = 0.0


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
    aliases: tuple[str, ...] = ()
    recipe: Recipe | None = None
    minimise: tuple[Spelt, ...] = ()
    structure_def: str | None = None  # PortPy's expression, for a case that lacks the structure
    doubtful_volume: float | None = None  # in cc, for a case that has none
    called: str | None = None  # the protocol's name for it, once it has the case's

    @property
    def asks(self) -> bool:
        """Whether it has anything for a plan to meet or to minimise."""
        return bool(self.limits or self.criteria or self.minimise)


@dataclass(frozen=True)
class Written:
    """A whole protocol."""

    entries: tuple[Entry, ...]
    max_weight: float | None = None
    prescription: float | None = None
    patient: tuple[str, ...] = field(default=(), repr=False)  # names and IDs, to be hidden
    max_spg: float | None = None
    fractions: int | None = None
    format: str = "TOML"
    notes: tuple[Note, ...] = ()


def merged(one: Written, other: Written) -> Written:
    """Two files as one protocol. What both set must agree."""

    def joined(first: Any, second: Any, place: str) -> Any:
        changes = {}
        for key in (own.name for own in fields(first) if own.name not in _NOT_MERGED):
            mine, theirs = getattr(first, key), getattr(second, key)
            if type(mine) is tuple or isinstance(mine, bool):
                changes[key] = mine + theirs if type(mine) is tuple else mine or theirs
            elif mine is None:
                changes[key] = theirs
            elif theirs is not None and not np.array_equal(
                np.array(mine, object), np.array(theirs, object)
            ):
                raise InputError(f"{place}: an earlier protocol gives another {key}")
        return replace(first, **changes)

    entries = {folded(entry.name): entry for entry in one.entries}
    for entry in other.entries:
        key = folded(entry.name)
        entries[key] = joined(entries[key], entry, entry.place) if key in entries else entry
    whole: Written = joined(one, other, "`protocol`")
    return replace(whole, entries=tuple(entries.values()))


@contextmanager
def hiding(hide: Callable[[str], str]) -> Iterator[None]:
    """Take the patient's name out of any error, since errors quote the protocol."""
    try:
        yield
    except InputError as error:
        raise InputError(hide(str(error))) from None
