"""Choosing the limits that control a DVH best."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from fastdvh._api.inputs import MatrixLike, PathLike, ReferenceLike, as_reference
from fastdvh._api.questions import Subject
from fastdvh._api.running import ProgressLike, SweepNotSavedError
from fastdvh._api.select_rounds import Rounds
from fastdvh._api.sweep import sweep
from fastdvh._core.arrays import Floats, finite_vector
from fastdvh._core.block import forms_of, most_beyond
from fastdvh._core.budgets import limits_from_reference, resolve_max_dose
from fastdvh._core.clock import Deadline, clock
from fastdvh._core.dvh import DVH
from fastdvh._core.errors import InputError
from fastdvh._core.forms import OVER
from fastdvh._core.grammar import parse_limits
from fastdvh._core.limits import Limit, rounded
from fastdvh._core.run_options import RunOptions, working_seconds
from fastdvh._core.words import Units
from fastdvh._io.protocol.reading import ProtocolLike, Sheets
from fastdvh._planning.selection import CELLS, MIDPOINTS, best_choices, excess_area, floor_curve
from fastdvh._report.plans.select import SelectResult
from fastdvh._report.plans.select_data import SelectPoint
from fastdvh._report.plans.select_folder import held_for_select
from fastdvh._report.plans.tighten import PROTOCOL_FILE
from fastdvh._report.repeat import Call
from fastdvh._report.sweeps.run import SweepInterrupted

_MOST_LIMITS = 100
_FEWEST_PLOTTED = 8
_Ranges = Sequence[tuple[float, float, float]]
_SECONDS_FOR_A_PATIENT = 270.0


def select(
    reference: ReferenceLike,
    budget: int,
    *,
    structure: str | None = None,
    max_dose: float | None = None,
    reading: str = "upper",
    weights: Sequence[tuple[float, float, float]] = (),
    matrix: MatrixLike | None = None,
    protocol: ProtocolLike | None = None,
    prescription: float | None = None,
    sheet: Sheets = None,
    skip_missing: bool = False,
    target: MatrixLike | None = None,
    target_structure: str | None = None,
    target_dose: tuple[float, float] | None = None,
    time_limit: float | None = None,
    gap: float = RunOptions.gap,
    workers: int | None = None,
    scheduler: str | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    progress: ProgressLike = False,
) -> SelectResult:
    """The `budget` limits that leave the least excess area.

    That is the area between the worst-case DVH and the reference, in normalised dose. With a
    `protocol`, the worst case is this patient's. Without one it is the geometry-free bound, and the
    mean is among the limits. The other arguments are `sweep`'s.

    Args:
        budget: How many limits to choose.
        reading: How the limits bind: "upper", "relaxed" or "dominated".
        weights: Triples ``(low, high, weight)``, each of which makes a dose range count so many
            times.
        matrix: With a `protocol`, the whole case. Without one, an organ's dose matrix, on which the
            chosen limits are also swept.
        protocol: Limits by structure, as a path or a mapping. The chosen limits are added to those
            of its `structure`.
        time_limit: The most seconds of wall time to take: by default 60, or 270 with a `protocol`.
        out: A folder to save in. With a `protocol`, it gets the new ``protocol.toml``.

    >>> select(([0, 20, 50], [1, 0.5, 0]), 1).limits
    ('Dmean<=22.5Gy',)
    """
    began, call = clock(), Call.of(select, locals())
    if not (isinstance(budget, Integral) and 1 <= budget <= _MOST_LIMITS):
        raise InputError(f"`budget` must be a whole number from 1 to {_MOST_LIMITS}, not {budget}")
    if reading not in ("upper", "relaxed", "dominated"):
        raise InputError(f"select takes `reading` upper, relaxed or dominated, not {reading!r}")
    if matrix is None and protocol is not None:
        raise InputError("a `protocol` needs the patient's case too, as `matrix`")
    if matrix is None and not (target is None and target_structure is None and target_dose is None):
        raise InputError("a target needs the organ's matrix too")
    subject = replace(Subject.of(locals()), reference=None, max_dose=None)
    curve = as_reference(reference, structure)
    top = resolve_max_dose(curve, max_dose)
    if time_limit is None:
        time_limit = RunOptions.time_limit if protocol is None else _SECONDS_FOR_A_PATIENT
    if protocol is not None:
        running = RunOptions(time_limit, gap, workers, scheduler, seed)
        _refuse_for_a_patient(protocol, curve, out)
        _cell_weights(weights, top)  # A wrong range should not wait for the case to be read.
        with nullcontext() if out is None else held_for_select(Path(out)):
            patient = subject.patient(criteria=True)
            seconds = working_seconds(time_limit, patient.protocol.entries, 3 * (out is not None))
            deadline = Deadline(began + seconds)
            rounds = Rounds(patient, curve, top, running, deadline, progress)
            call = Call.of(select, call.arguments, matrix=subject.matrix)
            result = _for_a_patient(rounds, curve, budget, weights, call)
        status = "interrupted" if deadline.stop.is_set() else result.status
        return _saved(replace(result, status=status, _written=patient.written), out)
    result = _without_geometry(curve, top, budget, reading, weights, call)
    if matrix is not None:
        organ, treated = subject.read_matrices()
        limits: dict[str, Any] = {x: getattr(result, x) for x in ("moments", "mean_tails", "cvars")}
        limits |= {
            "max_dose": top,
            "reading": reading,
            "target": treated,
            "target_dose": target_dose,
        }
        running = RunOptions(time_limit, gap, workers, scheduler, seed)
        swept = sweep(organ, curve, out=out, progress=progress, **limits, **vars(running))
        call = Call.of(select, call.arguments, matrix=organ, target=treated)
        result = replace(result, sweep=swept, _call=call)
    if out is not None:
        result.save(Path(out))
    return result


def _without_geometry(
    curve: DVH, top: float, budget: int, reading: str, weights: _Ranges, call: Call
) -> SelectResult:
    counts = _cell_weights(weights, top)
    choices = best_choices(curve, top, reading, counts, max(budget + 2, _FEWEST_PLOTTED))
    moments, tails, cvars, upper = choices[budget - 1]
    moments = [1.0, *moments]
    volumes, floor = curve.volume_at(MIDPOINTS * top), floor_curve(curve, top)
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
    return SelectResult(
        budget=int(budget),
        reading=reading,
        max_dose=top,
        unit=curve.unit,
        limits=tuple(typed),
        moments=tuple(moments),
        shifts=(),
        mean_tails=tuple(tails),
        cvars=tuple(cvars),
        excess_area=excess_area(upper, volumes),
        floor=excess_area(floor, volumes),
        weighted_area=excess_area(upper, volumes, counts) if weighted else None,
        weighted_floor=excess_area(floor, volumes, counts) if weighted else None,
        areas=tuple(excess_area(choice.upper, volumes, counts) for choice in choices),
        points=tuple(SelectPoint(*row) for row in rows),
        reference=curve,
        sweep=None,
        _call=call,
    )


def _for_a_patient(
    rounds: Rounds, curve: DVH, budget: int, weights: _Ranges, call: Call
) -> SelectResult:
    plan = rounds.begin()
    plain = _without_geometry(curve, rounds.max_dose, budget, "upper", weights, call)
    counts = _cell_weights(weights, rounds.max_dose)
    if plan is None:
        is_proven = rounds.refusal is not None and rounds.refusal.points[0].status == "infeasible"
        status = "infeasible" if is_proven else "no_plan_found"
        return replace(_with_limits(plain, (), counts), status=status, sweep=rounds.refusal)
    found = rounds.choose(plan, tuple(parse_limits(plain.limits, "", Units())), budget, counts)
    return replace(
        _with_limits(plain, found.limits, counts),
        sweep=found.chosen._sweep,
        chosen=found.chosen,
        geometry_free=found.geometry_free,
        cap=None if rounds.cap is None else rounds.cap.text,
        eased=tuple(limit.text for limit in found.eased),
        weights=found.weights,
    )


def _with_limits(plain: SelectResult, limits: Sequence[Limit], counts: Floats) -> SelectResult:
    """The result for other limits, with the worst case that they leave without geometry."""

    def places(kind: str) -> tuple[float, ...]:
        return tuple(limit.quantity.at for limit in limits if limit.quantity.kind == kind)

    taus, volumes, *_ = np.transpose(plain.points)
    upper = most_beyond(forms_of(limits), OVER, taus)
    pairs = zip(plain.points, upper.tolist(), strict=True)
    return replace(
        plain,
        limits=tuple(limit.text for limit in limits),
        moments=(1.0,) * len(places("mean")) + places("geud"),
        mean_tails=places("mean_tail"),
        cvars=places("cvar"),
        excess_area=excess_area(upper, volumes),
        weighted_area=None if plain.weighted_area is None else excess_area(upper, volumes, counts),
        points=tuple(point._replace(upper=own) for point, own in pairs),
    )


def _refuse_for_a_patient(protocol: ProtocolLike, curve: DVH, out: PathLike | None) -> None:
    if curve.unit is None:
        raise InputError("a `protocol` is in Gy, and the reference is normalised; give `dose_unit`")
    files = protocol if isinstance(protocol, list | tuple) else [protocol]
    own = [Path(file).resolve() for file in files if isinstance(file, str | Path)]
    if out is not None and Path(out, PROTOCOL_FILE).resolve() in own:
        raise InputError("`out` would replace the protocol itself; give another folder")


def _saved(result: SelectResult, out: PathLike | None) -> SelectResult:
    interrupted = result.status == "interrupted"
    # A run that was stopped before it found a plan is no reason to lose an earlier result.
    if out is not None and not (interrupted and result.weights is None):
        try:
            result.save(Path(out))
        except InputError as error:
            raise SweepNotSavedError(error, result) from None
    if interrupted:
        raise SweepInterrupted(result)
    return result


def _cell_weights(ranges: _Ranges, max_dose: float) -> Floats:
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
