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
from fastdvh._core.limits import TOLERANCE, Limit
from fastdvh._core.matrix import DoseMatrix
from fastdvh._core.moments import Moments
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
    wants_dose: bool = True,
) -> Problem:
    """The problem in which `max_dose` is 1.

    With `merge`, equal rows of the first structure become one, as the others' always do. Without
    `wants_dose`, no dose is wanted but for the limits' sake.
    """
    structures = protocol.structures
    limits = [_limits(structure, max_dose) for structure in structures]
    most, unlimited = _most_weights(protocol, limits, max_dose, wants_dose)
    columns = np.flatnonzero(most)
    fractions, exponents = np.frexp(most[columns])
    if exponents.size and np.abs(exponents).max() > 900:
        raise InputError("the dose matrix has a beamlet whose doses are too extreme to rescale")
    scales, weight_limits = np.ldexp(1.0, exponents - 1), 2 * fractions

    blocks, row_sets = list[Block](), {}
    for structure, own, given in zip(structures, limits, _in_one_matrix(structures), strict=True):
        volumes = structure.matrix.volumes
        volumes = np.ones(given.numbers.size) if volumes is None else volumes / volumes.max()
        rows: Ints = np.arange(volumes.size)
        rows, sets = given.equal_sets() if merge or blocks else (rows, rows)
        row_sets[structure.name] = sets
        matrix, moments = replace(given[rows], columns=columns, scales=scales), structure.moments
        blocks.append(
            Block(
                structure.name,
                matrix,
                np.bincount(sets, weights=volumes) / volumes.sum(),
                float(_common_step(volumes) / volumes.sum()),
                own,
                matrix.times(weight_limits),
                moments.mean_low if moments and moments.reading == "dominated" else 0.0,
                structure.parent,
                None if structure.voxels is None else structure.voxels[rows],
            )
        )
    for at, block in enumerate(blocks):
        if block.parent is not None:
            blocks[at] = replace(block, parent_rows=row_sets[block.parent][block.parent_rows])
    return Problem(
        blocks=tuple(blocks),
        moments=structures[0].moments,
        side=side,
        weight_limits=weight_limits,
        columns=columns,
        column_scales=scales * max_dose,
        beamlets=structures[0].matrix.beamlets,
        max_weight=protocol.max_weight or np.inf,
        unlimited=tuple(unlimited.tolist()),
    )


def relimited(problem: Problem, protocol: Protocol, max_dose: float) -> Problem:
    """A problem under another protocol's limits. Its weights' limits must do for those."""
    pairs = zip(problem.blocks, protocol.structures, strict=True)
    blocks = tuple(replace(block, limits=_limits(owner, max_dose)) for block, owner in pairs)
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
    first = Structure(organ.name or "Organ", organ, moments=limits)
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


def _in_one_matrix(structures: Sequence[Structure]) -> list[Rows]:
    """Each structure's rows in one matrix: their case's, unless they use under half of it."""
    given = [structure.matrix._rows for structure in structures]
    wholes = {id(rows.whole): rows.whole for rows in given}
    used = {
        key: np.unique(np.concatenate([rows.numbers for rows in given if rows.whole is whole]))
        for key, whole in wholes.items()
    }
    pieces = [Rows(wholes[key], numbers) for key, numbers in used.items()]
    if len(pieces) == 1 and 2 * pieces[0].entries >= pieces[0].whole.nnz:
        return given
    stacked = scipy.sparse.vstack([piece.whole[piece.numbers] for piece in pieces], format="csr")
    firsts = dict(zip(used, np.cumsum([0, *map(len, used.values())]).tolist(), strict=False))
    places = ((id(rows.whole), rows.numbers) for rows in given)
    return [Rows(stacked, firsts[key] + used[key].searchsorted(own)) for key, own in places]


def _limits(structure: Structure, max_dose: float) -> tuple[Limit, ...]:
    scaled = tuple(limit.in_unit(max_dose) for limit in structure.limits if limit.form is not None)
    if structure.moments is None:
        return scaled
    return structure.moments.limits() + tuple(x for x in scaled if not Moments.can_state(x))


def _most_weights(
    protocol: Protocol, limits: Sequence[Sequence[Limit]], max_dose: float, wants_dose: bool
) -> tuple[Floats, Ints]:
    """Each column's largest weight that matters, in normalised dose, and those with no limit."""
    most = np.full(protocol.structures[0].matrix.beamlets, (protocol.max_weight or np.inf))
    most /= max_dose
    peaks, enough = np.zeros(most.size), []
    for structure, own in zip(protocol.structures, limits, strict=True):
        forms = forms_of(limit.widened(TOLERANCE) for limit in own)
        cap = span_of(forms)[1]
        if cap == np.inf:
            cap = float(farthest(forms, OVER, structure.shares.min(keepdims=True), 0.0)[0])
        steepest = structure.matrix._rows.column_maxima()
        with np.errstate(divide="ignore", over="ignore"):
            most, peaks = np.minimum(most, cap / steepest), np.maximum(peaks, steepest)
        needs = [form.enough(structure.shares) for form in forms if form.side == UNDER]
        enough.append(max([float(wants_dose), *needs]) * (1 + 10 * TOLERANCE))
    most[peaks == 0] = 0.0
    # Nothing limits these. Once each voxel that one reaches has enough from it, more is no use.
    free = np.flatnonzero(np.isinf(most))
    most[free] = 0.0
    for structure, dose in zip(protocol.structures, enough, strict=True):
        if free.size and dose:
            entries = replace(
                structure.matrix._rows, columns=free, scales=np.ones(free.size)
            ).csr.tocoo()
            reached = entries.data > 0
            needed = dose / entries.data[reached].astype(np.float64)
            np.maximum.at(most, free[entries.col[reached]], needed)
            if not (most[free] * peaks[free] < _HIGHEST_DOSE).all():
                raise InputError(
                    f"nothing limits some beamlets that reach {quoted(structure.name)}. Add a "
                    "Dmax on it, or a max_weight"
                )
    return most, free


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
