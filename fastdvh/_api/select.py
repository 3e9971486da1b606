"""Choosing the limits that control a DVH best."""

from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from fastdvh._api.inputs import MatrixLike, PathLike, ReferenceLike, as_reference
from fastdvh._api.questions import Subject
from fastdvh._api.running import ProgressLike
from fastdvh._api.sweep import sweep
from fastdvh._core.arrays import Floats, finite_vector
from fastdvh._core.budgets import limits_from_reference, resolve_max_dose
from fastdvh._core.errors import InputError
from fastdvh._core.limits import Limit, rounded
from fastdvh._core.run_options import RunOptions
from fastdvh._planning.selection import CELLS, MIDPOINTS, best_choices, floor_curve
from fastdvh._report.plans.select import SelectResult
from fastdvh._report.plans.select_data import SelectPoint
from fastdvh._report.repeat import Call

_MOST_LIMITS = 100
_FEWEST_PLOTTED = 8


def select(
    reference: ReferenceLike,
    budget: int,
    *,
    structure: str | None = None,
    max_dose: float | None = None,
    reading: str = "upper",
    weights: Sequence[tuple[float, float, float]] = (),
    matrix: MatrixLike | None = None,
    target: MatrixLike | None = None,
    target_structure: str | None = None,
    target_dose: tuple[float, float] | None = None,
    time_limit: float = RunOptions.time_limit,
    gap: float = RunOptions.gap,
    workers: int | None = None,
    scheduler: str | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    progress: ProgressLike = False,
) -> SelectResult:
    """The `budget` limits, the mean among them, that leave the least excess area.

    That is the area between the geometry-free worst case and the reference, in normalised dose. The
    other arguments are `sweep`'s.

    Args:
        budget: How many limits to choose.
        reading: How the limits bind: "upper", "relaxed" or "dominated".
        weights: Triples ``(low, high, weight)``, each of which makes a dose range count so many
            times.
        matrix: An organ's dose matrix, on which the chosen limits are also swept.
        out: A folder to save in.

    >>> select(([0, 20, 50], [1, 0.5, 0]), 1).limits
    ('Dmean<=22.5Gy',)
    """
    call = Call.of(select, locals())
    if not (isinstance(budget, Integral) and 1 <= budget <= _MOST_LIMITS):
        raise InputError(f"`budget` must be a whole number from 1 to {_MOST_LIMITS}, not {budget}")
    if reading not in ("upper", "relaxed", "dominated"):
        raise InputError(f"select takes `reading` upper, relaxed or dominated, not {reading!r}")
    if matrix is None and not (target is None and target_structure is None and target_dose is None):
        raise InputError("a target needs the organ's matrix too")
    curve = as_reference(reference, structure)
    top = resolve_max_dose(curve, max_dose)
    counts = _cell_weights(weights, top)
    choices = best_choices(curve, top, reading, counts, max(budget + 2, _FEWEST_PLOTTED))
    moments, tails, cvars, upper = choices[budget - 1]
    moments = [1.0, *moments]
    volumes, floor = curve.volume_at(MIDPOINTS * top), floor_curve(curve, top)

    def area(worst: Floats, counted: Floats | None = None) -> float:
        return float(np.average(np.maximum(worst - volumes, 0.0), weights=counted))

    swept = None
    if matrix is not None:
        files = Subject(matrix, None, structure, target=target, target_structure=target_structure)
        organ, treated = files.read_matrices()
        call = Call.of(select, call.arguments, matrix=organ, target=treated)
        limits: dict[str, Any] = {"moments": moments, "mean_tails": tails, "cvars": cvars}
        limits |= {
            "max_dose": top,
            "reading": reading,
            "target": treated,
            "target_dose": target_dose,
        }
        running = RunOptions(time_limit, gap, workers, scheduler, seed)
        swept = sweep(organ, curve, out=out, progress=progress, **limits, **vars(running))
    chosen = limits_from_reference(
        curve, top, reading, moments=moments, mean_tails=tails, cvars=cvars
    )
    # Rounded up, so that the reference itself obeys what is typed.
    typed = [
        Limit.spelt(limit.quantity, rounded(limit.budget, up=True), curve.unit).text
        for limit in chosen.as_typed(top, curve.unit, capped=chosen.mean >= 1)
    ]
    rows = np.transpose([MIDPOINTS * top, volumes, floor, upper]).tolist()
    weighted = len(weights) > 0
    result = SelectResult(
        budget=int(budget),
        reading=reading,
        max_dose=top,
        unit=curve.unit,
        limits=tuple(typed),
        moments=tuple(moments),
        shifts=(),
        mean_tails=tuple(tails),
        cvars=tuple(cvars),
        excess_area=area(upper),
        floor=area(floor),
        weighted_area=area(upper, counts) if weighted else None,
        weighted_floor=area(floor, counts) if weighted else None,
        areas=tuple(area(choice.upper, counts) for choice in choices),
        points=tuple(SelectPoint(*row) for row in rows),
        reference=curve,
        sweep=swept,
        _call=call,
    )
    if out is not None:
        result.save(Path(out))
    return result


def _cell_weights(ranges: Sequence[tuple[float, float, float]], max_dose: float) -> Floats:
    """Each cell's weight. Where ranges overlap, the later one holds."""
    weights, edges = np.ones(CELLS), np.linspace(0, max_dose, CELLS + 1)
    for given in ranges:
        numbers = finite_vector(given, "`weights`")
        if numbers.size != 3 or not 0 <= numbers[0] < min(numbers[1], max_dose) or numbers[2] < 0:
            raise InputError(
                f"`weights` must be LO:HI:W with 0 ≤ LO < HI, LO below the maximum dose "
                f"({max_dose:g}) and W ≥ 0, as 30:50:5"
            )
        inside = np.diff(np.clip(edges, *numbers[:2])) / np.diff(edges)
        weights = weights * (1 - inside) + numbers[2] * inside
    if not weights.any():
        raise InputError("`weights` leaves no dose with a weight above 0")
    return weights
