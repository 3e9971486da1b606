"""A whole case under its protocol, from what the public functions are given."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from fastdvh._api.inputs import MatrixLike, PathLike
from fastdvh._api.sources import as_source, sources_in
from fastdvh._core.arrays import Floats
from fastdvh._core.case import Case, Source
from fastdvh._core.clock import clock
from fastdvh._core.errors import InputError
from fastdvh._core.protocol import Protocol
from fastdvh._io.matrices import load_structures, matrix_choices, open_matrices, position
from fastdvh._io.matrix.pyradplan import is_pyradplan, structures_of
from fastdvh._io.names import choose
from fastdvh._io.privacy import hider
from fastdvh._io.protocol.binding import asking, bind, renamed, with_units
from fastdvh._io.protocol.derived import derived, needed
from fastdvh._io.protocol.reading import ProtocolLike, read_protocol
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
    written = read_protocol(protocol, prescription)
    hide = hider(written.patient)
    with hiding(hide), _opened(case) as opened, hiding(opened.hide):
        written = renamed(written, opened.name, structure, lambda name: hide(opened.hide(name)))
        if not criteria:
            entries = tuple(
                e if e.limits else replace(e, criteria=(), minimise=()) for e in written.entries
            )
            written = replace(written, entries=entries)
        names = needed(written)
        sources = opened.load(opened.names if names is None else names)
    with hiding(hide), hiding(opened.hide):
        shares_voxels = len({id(source.matrix._view.whole) for source in sources.values()}) == 1
        written, read = derived(written, _as_case(sources), shares_voxels=shares_voxels)
        written = with_units(asking(written, first=structure is not None), read)
        is_whole = set(opened.names) <= set(sources)
        return Patient(
            written,
            read,
            bind(written, read),
            (lambda: read) if is_whole else partial(read_case, case),
        )


def read_case(case: CaseLike) -> Case:
    """Every structure."""
    with warnings.catch_warnings(action="ignore"), _opened(case) as opened:
        return _as_case(opened.load(opened.names))


def _as_case(sources: dict[str, Source]) -> Case:
    views = in_one_matrix([source.matrix for source in sources.values()])
    return Case(
        {name: replace(sources[name], matrix=x) for name, x in zip(sources, views, strict=True)}
    )


class _Opened(NamedTuple):
    names: list[str]
    name: Callable[[str], str]  # the case's own, for a structure
    load: Callable[[Sequence[str]], dict[str, Source]]
    hide: Callable[[str], str] = str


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
            lambda names: {name: as_source(case[name], name) for name in names},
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

        def load(names: Sequence[str]) -> dict[str, Source]:
            if names is every:  # An empty one is then left out.
                names = [str(matrix.name) for matrix in load_structures(path, file, None)]
            return dict(zip(names, sources_in(file, path, names, keywords, began), strict=True))

        yield _Opened(every, own_name, load, file.hide)
