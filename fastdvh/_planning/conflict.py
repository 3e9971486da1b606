"""Among limits that no plan obeys, a few that cannot hold together."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastdvh import _checker as checker
from fastdvh._core.arrays import Floats
from fastdvh._core.clock import Deadline, clock
from fastdvh._core.errors import InputError
from fastdvh._core.forms import ANY_DOSE
from fastdvh._core.limits import PLAN_TOLERANCE
from fastdvh._core.problem import Item
from fastdvh._core.protocol import Protocol
from fastdvh._planning.planner import any_plan, is_small, space_of
from fastdvh._planning.request import Outcome, Request
from fastdvh._proofs.lagrangian import Loads

if TYPE_CHECKING:
    from fastdvh._engine.space import Space

_MOST_SETS = 200_000
_MOST_OF_THE_LOAD = 0.9
_LAST_PROOF = 20.0  # seconds


class Conflict(NamedTuple):
    """Limits that cannot hold together, as `certificate` proves.

    If it is the `smallest`, each set of fewer limits is obeyed by one of the `witnesses`.
    """

    items: tuple[Item, ...]
    smallest: bool = False
    witnesses: tuple[Floats, ...] = ()
    certificate: checker.Certificate | None = None

    def texts(self, protocol: Protocol) -> tuple[str, ...]:
        """Each limit with its structure's name, and the cap on the weights if there is one."""
        owners = ((protocol.structures[at], own) for at, own in self.items)
        cap = map(" ".join, protocol.weight_texts.items())
        return (*(f"{owner.name} {owner.limits[own].text}" for owner, own in owners), *cap)


def find_conflict(
    request: Request,
    solver: str,
    deadline: Deadline,
    loads: Loads | None = None,
    given: Collection[Item] = (),
) -> Conflict:
    """A conflict in a request that has no plan. The `given` limits always hold, unlisted.

    It has no certificate if no trial proved one, and then it has all the limits.

    The limits that carry the `loads` of a proof are tried first, and dropped last.
    """

    owners, outcomes = frozenset[int](), dict[frozenset[Item], Outcome]()

    def load(item: Item) -> float:
        limit = request.protocol.structures[item[0]].limits[item[1]]
        key = item[0], limit.side, limit.form is not None and limit.form.span != ANY_DOSE
        return (loads or {}).get(key, 0.0)

    @lru_cache(1)
    def unlimited(owners: frozenset[int]) -> "tuple[Request, Space | None]":
        bare = Request(_keeping(request.protocol, (), owners), request.max_dose, np.inf)
        return bare, space_of(bare.problem, deadline)

    def attempt(items: Collection[Item]) -> Floats | bool:
        nonlocal owners
        kept, space = {*given, *items}, None
        wanted = frozenset(at for at, _ in kept) or frozenset([0])
        # The weights' limits follow from the others. Only a cap on them lets trials share a factor.
        fewer = Request(_keeping(request.protocol, kept, wanted), request.max_dose)
        if request.protocol.weight_texts and not is_small(request):
            bare, space = unlimited(owners := owners if wanted <= owners else wanted)
            fewer = bare.under(_keeping(request.protocol, kept, owners))
            wanted = owners
        among = request.plans.keeping(keeps(request.protocol, kept)), sorted(wanted)
        placed = replace(fewer, among=among)
        try:
            if is_small(request) or not is_small(fewer):
                outcome = any_plan(placed, solver, deadline.share(0.5), space)
            else:  # Only the last trial needs a proof on the whole case, which is slow to set up.
                outcome = any_plan(fewer, solver, deadline.share(0.5))._replace(
                    prove=lambda: any_plan(placed, solver, Deadline(clock() + _LAST_PROOF)).prove()
                )
        except InputError:  # Nothing limits the weights.
            return False
        if outcome.status == "infeasible":
            outcomes[frozenset(items)] = outcome
        return outcome.status == "infeasible" if outcome.weights is None else outcome.weights

    suspects = sorted((item for item in request.items if item not in given), key=lambda x: -load(x))
    carried = np.cumsum([0.0, *map(load, suspects)])
    likely = int(carried.searchsorted(_MOST_OF_THE_LOAD * carried[-1]))
    found = narrow(request, suspects, attempt, deadline, likely, exhaustive=is_small(request))
    if (proof := outcomes.get(frozenset(found.items), Outcome("stalled")).prove()) is None:
        return found if len(found.items) == len(suspects) else Conflict(tuple(sorted(suspects)))
    kept = keeps(request.protocol, {*given, *found.items})
    return found._replace(certificate=proof.certificate._replace(keeps=kept))


def keeps(protocol: Protocol, items: Collection[Item]) -> list[list[int]]:
    """Some limits, as a certificate names them."""
    return [sorted(own for at, own in items if at == n) for n in range(len(protocol.structures))]


def narrow(
    request: Request,
    suspects: Sequence[Item],
    attempt: Callable[[Collection[Item]], Floats | bool],
    deadline: Deadline,
    likely: int = 0,
    *,
    exhaustive: bool,
) -> Conflict:
    """`attempt` gives the weights of a plan that obeys some suspects, or whether they conflict.

    A conflict must hold a limit that each plan breaks. So start with the first `likely` suspects,
    add the limit that the last plan passes most until they conflict, and then drop what can go.
    """
    broken: list[list[Item]] = []  # by each plan, the worst first
    unsure, plans = False, list[Floats]()

    def conflicts(items: Collection[Item]) -> bool:
        nonlocal unsure
        if any(set(limits).isdisjoint(items) for limits in broken):
            return False
        if not isinstance(found := False if deadline.expired() else attempt(items), bool):
            plans.append(found)
            broken.append([item for item in _broken(request, suspects, found) if item not in items])
            return False
        unsure |= not found
        return found

    kept = list(suspects[:likely])
    while len(kept) < len(suspects) and not conflicts(kept):
        left = [*(broken[-1] if broken else ()), *suspects]
        kept.append(next(item for item in left if item not in kept))
    for item in sorted(kept, key=suspects.index, reverse=bool(likely)):
        if conflicts(fewer := [other for other in kept if other != item]):
            kept = fewer
    smaller = (items for size in range(1, len(kept)) for items in combinations(suspects, size))
    for count, items in enumerate(smaller):
        if not exhaustive or count > _MOST_SETS or deadline.expired():
            return Conflict(tuple(sorted(kept)))
        if conflicts(items):
            return Conflict(tuple(sorted(items)), not unsure, tuple(plans))
    return Conflict(tuple(sorted(kept)), not unsure, tuple(plans))


def _broken(request: Request, items: Sequence[Item], weights: Floats) -> list[Item]:
    structures, scale = request.protocol.structures, request.max_dose
    doses = {at: structures[at].dose(weights) for at in {at for at, _ in items}}
    excesses = {}
    for at, own in items:
        limit, shares = structures[at].limits[own], structures[at].shares
        if not limit.holds(
            doses[at], shares, PLAN_TOLERANCE * scale * bool(limit.form and not limit.exact)
        ):
            unit = 1.0 if limit.quantity.is_volume else scale
            excesses[at, own] = limit.excess(doses[at], shares) / unit
    return sorted(excesses, key=lambda item: -excesses[item])


def _keeping(protocol: Protocol, items: Collection[Item], owners: Collection[int]) -> Protocol:
    """Only these limits, on these structures, each standing by itself."""
    structures = []
    for at in sorted(owners):
        whole = replace(protocol.structures[at], parent=None, voxels=None)
        kept = (limit for own, limit in enumerate(whole.limits) if (at, own) in items)
        structures.append(replace(whole, limits=tuple(kept)))
    return replace(protocol, structures=tuple(structures))
