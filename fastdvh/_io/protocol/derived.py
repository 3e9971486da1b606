"""Structures that a protocol derives: unions, margins, intersections and differences."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fastdvh._core.arrays import Bools, Floats, Ints
from fastdvh._core.case import Case, Source
from fastdvh._core.errors import InputError
from fastdvh._core.matrix import DoseMatrix
from fastdvh._core.text import quoted
from fastdvh._io.definitions import evaluated, has_margin, operands_of
from fastdvh._io.guards import warn
from fastdvh._io.protocol.written import Entry, Recipe, Written
from fastdvh._io.views import union


def needed(written: Written) -> list[str] | None:
    """The case's structures that a renamed protocol reads. A margin may reach into any."""
    entries, own = {entry.name: entry for entry in written.entries}, list[str]()
    for entry in written.entries:
        if entry.recipe is not None and _reaches_out(entry, entry.recipe):
            return None
        if entry.recipe is not None:
            own += [name for names in entry.recipe[:3] for name in names]
        elif entry.asks or entry is written.entries[0]:
            own.append(entry.parent or entry.name)
    return [name for name in dict.fromkeys(own) if name not in entries or not entries[name].recipe]


def derived(written: Written, case: Case, *, shares_voxels: bool) -> tuple[Written, Case]:
    """Each recipe as a part, where it lies within one structure, and else as one more structure."""
    recipes = {entry.name: entry.recipe for entry in written.entries if entry.recipe is not None}
    if not recipes:
        return written, case
    sources = dict(case.structures)
    rows = {name: case.rows(name) for name in sources}
    entries = {entry.name: entry for entry in written.entries}
    while recipes:  # The structure under study comes first, though it may be made from others.
        ready = (x for x, own in recipes.items() if not recipes.keys() & sum(own[:3], ()))
        entry = entries[name := next(ready)]
        recipe = recipes.pop(name)
        try:
            own = rows[name] = _rows(entry, recipe, rows, case, shares_voxels)
        except InputError as error:
            if not (entry.optional and entry.structure_def):
                raise
            warn(f"{error}, so {quoted(name)} is left out")  # as PortPy leaves it out
            del entries[name]
            continue
        if not own.size and not entry.optional:
            raise InputError(f"{entry.place}: the derived structure {quoted(name)} is empty")
        whole, has_parts = recipe.of[0], any(x.parent == name for x in written.entries)
        is_inside = not (recipe.of[1:] or has_parts or _reaches_out(entry, recipe))
        if not own.size:
            warn(f"the derived structure {quoted(name)} is empty, so it is left out")
            del entries[name]
        elif is_inside and whole in case.structures:
            voxels = np.flatnonzero(np.isin(rows[whole], own))
            entries[name] = replace(entry, parent=whole, voxels=voxels)
        else:
            sources[name] = Source(_matrix(name, own, case))
    return replace(written, entries=tuple(entries.values())), Case(sources)


def _reaches_out(entry: Entry, recipe: Recipe) -> bool:
    return has_margin(entry.structure_def) if entry.structure_def else recipe.margin > 0


def _rows(
    entry: Entry, recipe: Recipe, rows: Mapping[str, Ints], case: Case, shares_voxels: bool
) -> Ints:
    if not shares_voxels:
        raise InputError(
            f"{entry.place}: a derived structure needs a case whose structures share one "
            "matrix. Separate matrices do not say which voxels are the same"
        )
    if not rows.keys() >= {*sum(recipe[:3], ())}:
        raise InputError(f"{entry.place}: it is derived from a structure that is left out")
    if entry.structure_def is not None:
        return _defined(entry, entry.structure_def, [rows[name] for name in recipe.of], case)
    of, minus, within = (
        union((rows[name] for name in names), case.whole.voxels) for names in recipe[:3]
    )
    if recipe.margin:
        of = _grown(entry, of, recipe.margin, case)
    return np.setdiff1d(np.intersect1d(of, within) if recipe.within else of, minus)


def _defined(entry: Entry, text: str, operands: list[Ints], case: Case) -> Ints:
    """A PortPy case works its definitions out itself. Any other does so on its dose voxels."""

    def mask(rows: Ints) -> Bools:
        return np.bincount(rows, minlength=case.whole.voxels) > 0

    def grown(inside: Bools, margin: float) -> Bools:
        return mask(_grown(entry, np.flatnonzero(inside), margin, case))

    masks = dict(zip(operands_of(text), map(mask, operands), strict=True))
    rows = np.flatnonzero(evaluated(text, masks.__getitem__, grown))
    if has_margin(text):
        warn(
            f"{quoted(entry.name)} has round margins on the dose grid, unlike PortPy's on the CT's"
        )
    return rows


def _grown(entry: Entry, rows: Ints, margin: float, case: Case) -> Ints:
    """The voxels within a margin of these, or for one below 0 those at least so far inside."""
    from scipy.ndimage import distance_transform_edt

    grid, cells, *_ = case.whole._view.places
    if grid is None or cells is None or cells[rows].min(initial=0) < 0:
        raise InputError(f"{entry.place}: a margin needs the voxels' places, which the case lacks")
    inside = np.zeros(grid.shape, dtype=bool)
    inside.ravel()[cells[rows]] = True
    if margin < 0:
        depths = np.asarray(distance_transform_edt(np.pad(inside, 1), grid.spacing))[
            1:-1, 1:-1, 1:-1
        ]
        return rows[depths.ravel()[cells[rows]] > -margin * (1 + 1e-9)]
    near = np.asarray(distance_transform_edt(~inside, grid.spacing)).ravel() <= margin * (1 + 1e-9)
    known = union(map(case.rows, case.structures), case.whole.voxels)
    grown = known[(cells[known] >= 0) & near[cells[known]]]
    if grown.size < 0.9 * near.sum() and entry.structure_def is None:  # PortPy's end at the body.
        warn(
            f"{quoted(entry.name)} has {grown.size:,} of the {near.sum():,} voxels within its "
            "margin. The case has no dose for the rest"
        )
    return grown


def _matrix(name: str, rows: Ints, case: Case) -> DoseMatrix:
    volumes: Floats = np.full(case.whole.voxels, np.nan)
    owners = [source.matrix for source in case.structures.values()]
    for owner in owners:
        volumes[owner._view.numbers] = np.nan if owner.volumes is None else owner.volumes
    known = bool(np.isfinite(volumes[rows]).all())
    unit = owners[0].volume_unit if known else None
    view = owners[0]._view._replace(numbers=rows)
    return owners[0]._with(
        view, name=name, volumes=volumes[rows] if known else None, volume_unit=unit
    )
