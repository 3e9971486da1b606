"""Matching a protocol's names with a case's."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from fastdvh._core.errors import InputError
from fastdvh._core.text import quoted
from fastdvh._io.definitions import operands_of
from fastdvh._io.names import folded
from fastdvh._io.protocol.written import Entry, Recipe, Written


def renamed(
    written: Written,
    name_in_case: Callable[[str], str],
    studied: str | None,
    hide: Callable[[str], str],
    *,
    skip_missing: bool,
) -> tuple[Written, list[str]]:
    """The entries under the case's own names, with the `studied` one first, and those left out.

    `name_in_case` raises InputError for a structure that the case lacks. `hide` takes the patient's
    name out of those that only the protocol has.
    """
    matcher = _Matcher(written, name_in_case, hide)
    for entry in matcher.given.values():
        matcher.add(entry)
    if matcher.lacking and not skip_missing:
        (error, place), *_ = matcher.lacking.values()
        others = ", ".join(quoted(hide(name)) for name in list(matcher.lacking)[1:])
        more = f" The case also lacks {others}." * bool(others)
        raise InputError(
            f"{error}. It is named in {place}.{more} Give aliases, or `skip_missing` to leave out "
            "what the case lacks"
        )
    entries = matcher.entries
    if studied is not None:
        name = matcher.found.get(folded(studied)) or matcher.derived.get(folded(hide(studied)), "")
        name = name if name in entries else name_in_case(studied)
        entries = {name: entries.get(name, Entry(name))} | entries
    missing = dict.fromkeys((*matcher.missing, *map(hide, matcher.lacking)))
    return replace(written, entries=tuple(entries.values())), list(missing)


class _Matcher:
    """The entries in their order, since one may be derived from those above it."""

    def __init__(
        self, written: Written, name_in_case: Callable[[str], str], hide: Callable[[str], str]
    ) -> None:
        self._hide, self._errors = hide, dict[str, InputError]()
        self._name_in_case = name_in_case
        self._dropped: dict[str, bool] = {}  # entries, and whether the case should have had them
        self._unsure: set[str] = set()  # names that the case should have had, or been able to make
        self.entries: dict[str, Entry] = {}
        self.missing: list[str] = []  # entries that are left out
        self.lacking: dict[str, tuple[InputError, str]] = {}  # names that may not be, and places
        self.given: dict[str, Entry] = {}
        for entry in written.entries:
            if self.given.setdefault(folded(entry.name), entry) is not entry:
                raise InputError(f"{entry.place}: {quoted(entry.name)} is named twice")
        self.found = self._whole_structures()
        for key, entry in self.given.items():
            if entry.structure_def is not None and key not in self.found:
                self.given[key] = replace(entry, recipe=Recipe(operands_of(entry.structure_def)))
        made = (entry.name for entry in self.given.values() if entry.parent or entry.recipe)
        self.derived = {folded(hide(name)): hide(name) for name in made}

    def add(self, entry: Entry) -> None:
        """Enter it under the case's name, or else among the missing."""
        name: str | None = self._hide(entry.name)
        entry = replace(entry, called=name)
        if (recipe := entry.recipe) is not None:
            groups = [[self._operand(own, entry) for own in names] for names in recipe[:3]]
            of, minus, within = (tuple(filter(None, group)) for group in groups)
            # Without one that it needs, it would be another structure, and its limits false.
            lacks = any(own in self._unsure for names in recipe[:3] for own in names)
            lacks |= entry.structure_def is not None and None in groups[0]
            name = name if of and (within or not recipe.within) and not lacks else None
            entry = replace(entry, recipe=Recipe(of, minus, within, recipe.margin))
        elif entry.parent is not None:
            entry = replace(entry, parent=self._operand(entry.parent, entry))
            name = entry.parent and name
        else:
            name = self._whole(entry.name, entry.place, may_lack=entry.optional)
        if name is None:
            self._dropped[self._hide(entry.name)] = bool(self.lacking) and not entry.optional
            self.missing += [self._hide(entry.name)] * (entry.asks or not entry.optional)
        elif name in (*self.entries, entry.parent, *(entry.recipe.of if entry.recipe else ())):
            raise InputError(f"{entry.place}: {quoted(name)} is named twice")
        else:
            self.entries[name] = replace(entry, name=name)

    def _whole_structures(self) -> dict[str, str]:
        """The case's name for each. An alias takes no structure that another entry has."""
        wholes = {key: x for key, x in self.given.items() if not (x.parent or x.recipe)}
        found = {key: own for key, x in wholes.items() if (own := self._look_up(x.name))}
        for key, entry in wholes.items():
            for alias in entry.aliases if key not in found else ():
                with suppress(InputError):
                    if (own := self._name_in_case(alias)) not in found.values():
                        found[key] = own
                        break
        return found

    def _look_up(self, name: str) -> str | None:
        try:
            return self._name_in_case(name)
        except InputError as error:
            self._errors[folded(name)] = error
            return None

    def _whole(self, name: str, place: str, *, may_lack: bool) -> str | None:
        own = self.found.get(folded(name)) or self._look_up(name)
        if own is None and not (may_lack or self.given.get(folded(name), Entry(name)).optional):
            self.lacking.setdefault(name, (self._errors[folded(name)], place))
            self._unsure.add(name)
        return own

    def _operand(self, name: str, entry: Entry) -> str | None:
        """A structure of the case, or one that is derived earlier."""
        derived = self.derived.get(folded(self._hide(name)))
        if derived is None or derived == self._hide(entry.name):
            return self._whole(name, entry.place, may_lack=entry.optional)
        if derived in self.entries and self.entries[derived].recipe:
            return derived
        if derived in self._dropped or entry.structure_def is not None:
            if self._dropped.get(derived):
                self._unsure.add(name)
            return None
        raise InputError(
            f"{entry.place}: a part must be of a whole structure, or of one that is derived "
            "above it"
        )
