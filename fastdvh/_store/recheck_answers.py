"""Rechecking the answers of a saved audit."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastdvh._core.judge import obeys
from fastdvh._core.problem import Problem
from fastdvh._core.protocol import Protocol
from fastdvh._planning.checks import MeanBracket, breaks, check_plans
from fastdvh._planning.means import open_means, proven_mean
from fastdvh._store.saved import SavedSweep
from fastdvh._sweep.record import Question

_SAME = 1e-9


def answer_faults(saved: SavedSweep, protocol: Protocol, problem: Problem) -> list[str]:
    """Each stored answer that the points, which `recheck` vouches for, do not bear out."""
    criteria = tuple(protocol.criteria)
    question = Question(protocol, (), saved.max_dose, "Gy", np.zeros(0), criteria=criteria)
    goals, stored = question.goals, saved.document.get("criteria")
    same = goals.size == saved.goals.size and np.allclose(
        [goals.blocks, goals.sides, goals.taus / saved.max_dose],
        [saved.goals.blocks, saved.goals.sides, saved.goals.taus],
        rtol=1e-13,
        atol=0,
    )
    if not (same and isinstance(stored, list) and len(stored) == len(criteria)):
        return ["the stored answers are not those of the stored protocol"]
    try:
        return [
            f"{protocol.structures[block].name} {criterion.text}: {fault}"
            for number, (block, criterion) in enumerate(criteria)
            for fault in _faults(saved, question, problem, number, stored[number])
        ]
    except (LookupError, TypeError, ValueError):
        return ["the stored answers are damaged"]


def _faults(
    saved: SavedSweep, question: Question, problem: Problem, number: int, stored: dict[str, Any]
) -> Iterator[str]:
    criterion, mean = question.criteria[number][1], None
    if number in open_means(question):
        certificate = saved.evidence.certificates[len(saved.points) + number]
        mean = MeanBracket(proven_mean(question, problem, number, certificate), certificate, None)
    derived = check_plans(question, number, saved.points, mean)
    if (stored["structure"], stored["criterion"]) != (derived.structure, derived.criterion):
        yield "the stored answer is about another criterion"
    if stored["answer"] == "guaranteed" and derived.answer != "guaranteed":
        yield "no proof guarantees it"
    if (proven := stored["proven"]) is not None:
        sign = criterion.side if criterion.point else 1 if criterion.at_most else -1
        if derived.proven is None or sign * (derived.proven - proven) > _SAME * max(proven, 1):
            yield f"the proofs do not give {proven:.6g}"
    if stored["answer"] == "can_be_violated":
        weights = np.array(stored["weights"], dtype=np.float64)
        whole = weights.shape == (problem.beamlets,) and np.isfinite(weights).all()
        obeyed = whole and obeys(question.protocol, weights, saved.max_dose)
        if not (obeyed and breaks(question, number, weights)):
            yield "its plan does not both obey the limits and break it"
