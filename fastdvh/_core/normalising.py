"""From a protocol to the normalised problem."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from math import lcm

import numpy as np
import scipy.sparse

from fastdvh._core.arrays import Floats, Ints
from fastdvh._core.block import Block, farthest, forms_of, span_of
from fastdvh._core.errors import InputError
from fastdvh._core.forms import OVER, UNDER
from fastdvh._core.limits import TOLERANCE, Limit, dominating_mean
from fastdvh._core.matrix import DoseMatrix
from fastdvh._core.moments import Moments
from fastdvh._core.overlap import Overlap
from fastdvh._core.problem import Problem
from fastdvh._core.protocol import Protocol, Structure
from fastdvh._core.rows import Rows
from fastdvh._core.text import quoted

_HIGHEST_DOSE = 1e6  # Of one beamlet, in normalised dose. Past it the tolerance means nothing.


def normalise(
    protocol: Protocol,
    max_dose: float,
    *,
    side: int = OVER,
    merge: bool = True,
    wants_dose: float = 1.0,
) -> Problem:
    """The problem in which `max_dose` is 1.

    With `merge`, equal rows of the first structure become one, as the others' always do. No dose
    above `wants_dose` is wanted, but for the limits' sake.
    """
    structures = protocol.structures
    limits = [_limits(structure, max_dose) for structure in structures]
    voxels, places = _distinct_voxels(structures)
    most, unlimited = _most_weights(protocol, voxels, places, limits, max_dose, wants_dose)
    columns = np.flatnonzero(most)
    fractions, exponents = np.frexp(most[columns])
    if exponents.size and np.abs(exponents).max() > 900:
        raise InputError("the dose matrix has a beamlet whose doses are too extreme to rescale")
    scales, weight_limits = np.ldexp(1.0, exponents - 1), 2 * fractions

    scaled = replace(voxels, columns=columns, scales=scales)
    reach = scaled.times(weight_limits)
    equal = voxels.equal_sets()[1] if merge or structures[1:] else None
    blocks, row_sets = list[Block](), {}
    for structure, own, place in zip(structures, limits, places, strict=True):
        volumes = structure.matrix.volumes
        volumes = np.ones(place.size) if volumes is None else volumes / volumes.max()
        rows = sets = np.arange(volumes.size)
        if equal is not None and (merge or blocks):
            rows, sets = _in_order_of_appearance(equal[place])
        row_sets[structure.name] = sets
        blocks.append(
            Block(
                structure.name,
                scaled[place[rows]],
                np.bincount(sets, weights=volumes) / volumes.sum(),
                float(_common_step(volumes) / volumes.sum()),
                own,
                reach[place[rows]],
                dominating_mean(own),
                structure.parent,
                None if structure.voxels is None else structure.voxels[rows],
                None if rows.size == sets.size else sets,
            )
        )
    for at, block in enumerate(blocks):
        if block.parent is not None:
            blocks[at] = replace(block, parent_rows=row_sets[block.parent][block.parent_rows])
    return Problem(
        blocks=tuple(blocks),
        side=side,
        weight_limits=weight_limits,
        columns=columns,
        column_scales=scales * max_dose,
        beamlets=structures[0].matrix.beamlets,
        max_weight=protocol.max_weight or np.inf,
        unlimited=tuple(unlimited.tolist()),
        max_spg=protocol.max_spg or np.inf,
        leaves=protocol.leaves.among(columns, most.size)
        if protocol.max_spg and protocol.leaves
        else None,
    )


def relimited(problem: Problem, protocol: Protocol, max_dose: float) -> Problem:
    """A problem under another protocol's limits. Its weights' limits must do for those."""
    pairs = zip(problem.blocks, protocol.structures, strict=True)
    blocks = tuple(block.under(_limits(owner, max_dose)) for block, owner in pairs)
    return replace(problem, blocks=blocks)


def build_problem(
    organ: DoseMatrix,
    limits: Moments,
    max_dose: float,
    *,
    target: DoseMatrix | None = None,
    target_dose: tuple[float, float] | None = None,
    merge: bool = True,
) -> Problem:
    """The paper's problem: an organ under a moment system, and perhaps a target in a range."""
    first = Structure(organ.name or "Organ", organ, limits.limits(max_dose, "Gy"))
    return normalise(with_target(first, target, target_dose), max_dose, merge=merge)


def with_target(
    organ: Structure,
    target: DoseMatrix | None,
    target_dose: tuple[float, float] | None,
    unit: str | None = "Gy",
) -> Protocol:
    """The protocol of one organ, and perhaps a target in a range."""
    if (target is None) != (target_dose is None):
        raise InputError("`target` and `target_dose` go together")
    if target is None or target_dose is None:
        return Protocol((organ,))
    return Protocol((organ, Structure.target(target, *target_dose, unit)))


def _distinct_voxels(structures: Sequence[Structure]) -> tuple[Rows, list[Ints]]:
    """Each voxel once, and each structure's places among them.

    They stay in their case's matrix, unless they use under half of it.
    """
    overlap = Overlap([structure.matrix._rows for structure in structures])
    voxels, *others = overlap.unions
    if others or 2 * voxels.entries < voxels.whole.nnz:
        pieces = [union.whole[union.numbers] for union in overlap.unions]
        voxels = Rows.of(scipy.sparse.vstack(pieces, format="csr"))
    return voxels, overlap.places


def _in_order_of_appearance(labels: Ints) -> tuple[Ints, Ints]:
    """Where each label first appears, and the labels renumbered in that order."""
    places, firsts = np.arange(labels.size), np.full(labels.max() + 1, labels.size)
    np.minimum.at(firsts, labels, places)
    is_first = firsts[labels] == places
    return places[is_first], (np.cumsum(is_first) - 1)[firsts[labels]]


def _limits(structure: Structure, max_dose: float) -> tuple[Limit, ...]:
    """All but its points of the DVH, normalised."""
    return tuple(x.in_unit(max_dose) for x in structure.limits if not x.is_point)


def _most_weights(
    protocol: Protocol,
    voxels: Rows,
    places: Sequence[Ints],
    limits: Sequence[Sequence[Limit]],
    max_dose: float,
    wants_dose: float,
) -> tuple[Floats, Ints]:
    """Each column's largest weight that matters, in normalised dose, and those with no limit."""
    most = np.full(protocol.structures[0].matrix.beamlets, np.inf)
    allowed = min(protocol.max_weight or np.inf, protocol.max_spg or np.inf) / max_dose
    peaks, caps, enough = np.zeros(most.size), np.full(voxels.numbers.size, np.inf), []
    for structure, place, own in zip(protocol.structures, places, limits, strict=True):
        forms = forms_of(limit.widened(TOLERANCE) for limit in own)
        cap = span_of(forms)[1]
        if cap == np.inf:
            cap = float(farthest(forms, OVER, structure.shares.min(keepdims=True), 0.0)[0])
        caps[place] = np.minimum(caps[place], cap)
        needs = [form.enough(structure.shares) for form in forms if form.side == UNDER]
        enough.append(max([float(wants_dose), *needs]) * (1 + 10 * TOLERANCE))
    for cap in np.unique(caps):
        steepest = voxels[np.flatnonzero(caps == cap)].column_maxima()
        with np.errstate(divide="ignore", over="ignore"):
            most, peaks = np.minimum(most, cap / steepest), np.maximum(peaks, steepest)
    if protocol.max_spg:  # A beamlet that gives no dose, or more than enough, may bridge a valley.
        return np.minimum(most, allowed), np.zeros(0, np.int64)
    most[peaks == 0] = 0.0
    # No dose limits these. Once each voxel that one reaches has enough from it, more is no use.
    free = np.flatnonzero(np.isinf(most))
    most[free] = 0.0
    for structure, dose in zip(protocol.structures, enough, strict=True):
        if free.size and dose:
            rows = replace(structure.matrix._rows, columns=free, scales=np.ones(free.size))
            entries = rows.copy().tocoo()
            reached = entries.data > 0
            needed = dose / entries.data[reached].astype(np.float64)
            np.maximum.at(most, free[entries.col[reached]], needed)
            if allowed == np.inf and not (most[free] * peaks[free] < _HIGHEST_DOSE).all():
                raise InputError(
                    f"nothing limits some beamlets that reach {quoted(structure.name)}. Add a "
                    "Dmax on it, or a max_weight"
                )
    return np.minimum(most, allowed), free if allowed == np.inf else free[:0]


def _common_step(volumes: Floats) -> float:
    """A volume of which all are whole multiples, to rounding error, or 0."""
    smallest = float(volumes.min())
    if smallest == volumes.max():
        return smallest
    ratios = np.unique(volumes) / smallest
    parts = lcm(*(Fraction(ratio).limit_denominator(64).denominator for ratio in ratios[:32]))
    counts = ratios * parts
    whole = parts <= 4096 and np.allclose(counts, np.round(counts), rtol=1e-13, atol=0)
    return smallest / parts if whole else 0.0
