"""The plan that breaks a criterion, and where it does."""

from collections.abc import Sequence
from typing import NamedTuple

from fastdvh._core.arrays import Bools, Floats
from fastdvh._core.limits import Limit
from fastdvh._planning.checks import Check
from fastdvh._report.audits.bands import Band
from fastdvh._report.audits.slices import Slice, grid_of, slice_through
from fastdvh._sweep.record import Question


class Breach(NamedTuple):
    """A structure's `dose` under a breaking plan. `offending` rows are past the check's dose."""

    check: Check
    criterion: Limit
    band: Band
    dose: Floats
    offending: Bools
    slice: Slice | None
    weights: Floats


def breaches_of(question: Question, bands: Sequence[Band], most: int) -> list[Breach]:
    """The first criteria that a plan breaks."""
    broken = [
        (band, check, criterion, check.weights)
        for band in bands
        for check, criterion in zip(band.checks, band.structure.criteria, strict=True)
        if check.weights is not None
    ][:most]
    grid, breaches = grid_of(question.protocol) if broken else None, []
    for band, check, criterion, weights in broken:
        dose, plane = band.structure.dose(weights), None
        beyond = criterion.side * (dose - check.tau)
        offending = beyond >= 0 if criterion.point and criterion.point.closed else beyond > 0
        if grid is not None:
            every = zip(question.protocol.structures, question.protocol.doses(weights), strict=True)
            doses = {one.name: own for one, own in every if not one.parent or one is band.structure}
            plane = slice_through(grid, doses, band.structure.name, offending)
        breaches.append(Breach(check, criterion, band, dose, offending, plane, weights))
    return breaches
