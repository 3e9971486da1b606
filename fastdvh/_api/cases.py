"""A whole case under its protocol, from what the public functions are given."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from fastdvh._api.inputs import MatrixLike, PathLike
from fastdvh._api.sources import as_source, sources_of
from fastdvh._core.arrays import Floats
from fastdvh._core.case import Case, Source
from fastdvh._core.clock import clock
from fastdvh._core.errors import InputError
from fastdvh._core.protocol import Protocol
from fastdvh._core.text import quoted
from fastdvh._io.guards import EmptyStructureError, warn
from fastdvh._io.matrices import matrix_choices, open_matrices, position
from fastdvh._io.matrix.pyradplan import is_pyradplan, structures_of
from fastdvh._io.names import choose
from fastdvh._io.privacy import hider
from fastdvh._io.protocol.binding import asking, bind, with_units
from fastdvh._io.protocol.derived import derived, needed
from fastdvh._io.protocol.matching import renamed
from fastdvh._io.protocol.reading import ProtocolLike, chosen, read_protocol
from fastdvh._io.protocol.written import UNREAD_PRIORITY, Written, hiding
from fastdvh._io.recognise import as_path
from fastdvh._io.views import in_one_matrix

if TYPE_CHECKING:
    from fastdvh._report.plans.delivery import Delivery


@dataclass(frozen=True)
class CaseFile:
    """A case's file, with the keywords of `read_matrix` that choose among what it holds."""

    path: PathLike
    keywords: dict[str, Any] = field(default_factory=dict)

    def __fspath__(self) -> str:
        return os.fspath(self.path)


CaseLike: TypeAlias = PathLike | Mapping[str, MatrixLike] | tuple[Any, ...]


class Patient(NamedTuple):
    """A protocol as written and as bound, and the case that it is bound to."""

    written: Written
    case: Case
    protocol: Protocol
    whole_case: Callable[[], Case]  # with the structures that the protocol leaves out

    @property
    def fractions(self) -> int | None:
        """Of the course, if the protocol or the case says."""
        return self.written.fractions or self.case.whole._view.places.fractions

    @property
    def sources(self) -> tuple[Source | None, ...]:
        """Each structure's source. A part has none."""
        whole = self.case.structures
        return tuple(None if one.parent else whole[one.name] for one in self.protocol.structures)

    def require_priorities(self) -> None:
        """Raise InputError if some goal's priority could not be read."""
        for goal in (goal for entry in self.written.entries for goal in entry.criteria):
            if goal.priority == UNREAD_PRIORITY:
                raise InputError(f"{goal.place}: a priority must be a whole number from 1")

    def delivery(self, weights: Floats | None) -> "Delivery":
        """A plan for it."""
        from fastdvh._report.plans.delivery import Delivery

        return Delivery(self.protocol, weights, self.fractions, self.whole_case)

    def as_given(self, case: CaseLike) -> Any:
        """The case, for the script that repeats a run."""
        plain = isinstance(case, CaseFile) and not any(case.keywords.values())
        return (
            case
            if plain or not isinstance(case, CaseFile | Mapping | tuple | list)
            else self.case.structures
        )


class Matched(NamedTuple):
    """A protocol under its case's names, and the structures that it needs."""

    written: Written
    case: Case
    is_whole: bool  # whether those are all that the case has
    hide: Callable[[str], str]  # takes the patient's name and ID out of any text


def read_patient(
    case: CaseLike,
    protocol: ProtocolLike,
    structure: str | None = None,
    prescription: float | None = None,
    *,
    criteria: bool = True,
) -> Patient:
    """Read the structures that a protocol names, with `structure` first.

    Without `criteria`, a structure that has only those is left out.
    """
    written, skips = read_protocol(protocol, prescription), chosen(protocol).skip_missing
    if not criteria:
        entries = (e if e.limits else replace(e, criteria=(), minimise=()) for e in written.entries)
        written = replace(written, entries=tuple(entries))
    with matched(case, written, structure, skip_missing=skips) as (written, read, is_whole, _):
        written = with_units(asking(written, first=structure is not None), read)
        whole_case = (lambda: read) if is_whole else partial(read_case, case)
        return Patient(written, read, bind(written, read), whole_case)


@contextmanager
def matched(
    case: CaseLike, written: Written, structure: str | None, *, skip_missing: bool
) -> Iterator[Matched]:
    """Read what a protocol needs of a case. No error raised inside shows the patient's name."""
    own_hide, empty = hider(written.patient), dict[str, InputError]()
    with hiding(own_hide), _opened(case) as opened, hiding(opened.hide):

        def hide(name: str) -> str:
            return own_hide(opened.hide(name))

        def with_voxels(name: str) -> str:
            if (found := opened.name(name)) in empty:
                raise empty[found]
            return found

        for entry in written.entries:
            if entry.structure_def is not None:
                opened.define(entry.name, entry.structure_def)
        # Only reading shows which structures are empty, so the names are then matched again.
        sources, given, asked = dict[str, Source](), written, set[str]()
        while True:
            written, missing = renamed(
                given, with_voxels, structure, hide, skip_missing=skip_missing
            )
            names = needed(written)
            if asked.issuperset(wanted := opened.names if names is None else names):
                break
            sources = opened.load(wanted, empty)
            asked = {*wanted, *empty}
    if missing:
        lacks = "lacks these structures" + ", or any voxel of them" * bool(empty)
        warn(
            f"the case {lacks}, so the protocol leaves them out: {', '.join(map(quoted, missing))}"
        )
    with hiding(own_hide), hiding(opened.hide):
        shares_voxels = len({id(source.matrix._view.whole) for source in sources.values()}) == 1
        written, read = derived(written, _as_case(sources), shares_voxels=shares_voxels)
        yield Matched(written, read, set(opened.names) <= set(sources), hide)


def read_case(case: CaseLike) -> Case:
    """Every structure."""
    with warnings.catch_warnings(action="ignore"), _opened(case) as opened:
        return _as_case(opened.load(opened.names, {}))


def _as_case(sources: dict[str, Source]) -> Case:
    views = in_one_matrix([source.matrix for source in sources.values()]) if sources else []
    return Case(
        {name: replace(sources[name], matrix=x) for name, x in zip(sources, views, strict=True)}
    )


class _Opened(NamedTuple):
    names: list[str]
    name: Callable[[str], str]  # the case's own, for a structure
    # It enters each structure with no voxel in its second argument, with the error that says so.
    load: Callable[[Sequence[str], dict[str, InputError]], dict[str, Source]]
    hide: Callable[[str], str] = str
    define: Callable[[str, str], None] = lambda *_: None


@contextmanager
def _opened(case: CaseLike) -> Iterator[_Opened]:
    if is_pyradplan(case):
        case = structures_of(case)
    if isinstance(case, Mapping):
        if not all(isinstance(name, str) for name in case):
            raise InputError("the case's keys must be the structures' names")
        known = list(case)
        yield _Opened(
            known,
            lambda name: known[choose(known, name)],
            lambda names, _: {name: as_source(case[name], name) for name in names},
        )
        return
    if not isinstance(case, str | os.PathLike):
        raise InputError(
            "with a `protocol`, give a case's file, or a dictionary of matrices by name, or "
            "pyRadPlan's (dij, cst)"
        )
    path, keywords = as_path(case), case.keywords if isinstance(case, CaseFile) else {}
    began = clock()
    with open_matrices(path, matrix_choices(**keywords)) as file:
        if None in file.names:
            raise InputError(
                "it holds one matrix with no name, and a `protocol` needs a whole case"
            )

        def own_name(name: str) -> str:
            as_listed = not isinstance(name, str) or name in file.aliases or name in file.names
            return str(file.names[position(file, name if as_listed else file.hide(name))])

        every = list(map(str, file.names))

        def load(names: Sequence[str], empty: dict[str, InputError]) -> dict[str, Source]:
            read = {}
            names = list(map(str, file.names)) if names is every else names
            if names and file.prepare is not None:
                file.prepare([position(file, name) for name in names])
            for name in names:
                try:
                    read[name] = file.load(position(file, name))
                except EmptyStructureError as error:
                    empty[name] = error
            sources = sources_of(read, path, keywords, began)
            # No file holds a structure that the protocol defines.
            return {x: own if x in every else Source(own.matrix) for x, own in sources.items()}

        yield _Opened(every, own_name, load, file.hide, file.define)
