"""The checker: it derives a saved result's claims again, and trusts nothing that made them.

It imports nothing else of fastdvh, so a copy runs by itself: ``python _checker.py RESULT.json``.
Every proof has one shape: no plan obeys the limits together with one more, the claim's denial.
Ties are settled in exact fractions, and all else by multipliers whose rounding error is bounded.
docs/certificates.md has the mathematics and the files.
"""

import copy
import json
import math
import re
import sys
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from functools import cached_property, reduce
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack, vstack

Array = Any
VERSION, VERSION_KEY = 3, b"fastdvh.certificates.format_version"
CEILING = 10**60  # No claim is about doses above this, so nothing is infinite.
TOLERANCE = 1e-6  # of the highest dose: by how much a plan, but no proof, may pass a limit
UP, DOWN, TINY = 1 + 1e-15, 1 - 1e-15, 1e-300  # for rounding outward
EPSILON = sys.float_info.epsilon

# ---- Limits, from their text ---------------------------------------------------------------------

_SYNONYMS = {
    "<=": r"=<|</=|[≤⩽≦]|<or=|atmost|not?morethan|lessthanorequalto",
    ">=": r"=>|>/=|[≥⩾≧]|>or=|atleast|not?lessthan|greaterthanorequalto",
    "<": r"lessthan|below",
    ">": r"(more|greater)than|above",
    "dmean": r"^(m[lh]d|d?(mean|average|avg)(lung|heart)?(dose)?)(?!tail)",
    "cc": r"cm\^?3|ccm|ml",
    "%": r"(%|percent)(of(the)?)?(rx|pd|prescription|prescribed)?(dose)?",
    "gy": r"(gy|grays?|cge)([-(\[]?(rbe|eq|e)[)\]]?)?",
    "c": "centi",
    "-": "−",
    ".": ",",
    "|": r"(?:[()\[\]]|a=)+",
    "": r"\.$|(?<=cold)-|(?<=[a-z])imum|^d(?=m[aie])|(point)?dose|^(mean|hot)(?=tail)|^g(?=eud)",
}
_AMOUNT = r"([-+]?[\d.]+(?:e[-+]?\d{1,3})?)(%|cc|c?gy)?"
_TEXT = re.compile(rf"([a-z]+)\|?(?:{_AMOUNT})?\|?(%|cc|c?gy)?\|?([<>])(=?){_AMOUNT}\|?")


class Limit(NamedTuple):
    """sign × quantity ≤ sign × budget. The kinds v and cv, the points, are the volume at the dose
    `at` or above, and at it or below. Every volume of the structure is a multiple of `step`."""

    structure: int
    step: Fraction
    kind: str  # v, cv, mean, eud, tail, coldtail, moh or moc
    at: Fraction  # its dose, order or share
    sign: int
    budget: Fraction
    strict: bool

    def denied(self) -> "Limit":
        """The limit that holds exactly where this one does not."""
        return self._replace(sign=-self.sign, strict=not self.strict)

    @property
    def side(self) -> int:
        """1 if high doses break it, and −1 if low ones do."""
        return -self.sign if self.kind in ("cv", "coldtail") else self.sign

    @property
    def end(self) -> int:
        """The end of the DVH that the quantity looks at: 1 for the hot one."""
        return -1 if self.kind in ("coldtail", "moc") or self.at < 0 else 1

    @property
    def most(self) -> Fraction | None:
        """For a point, the most volume that may be beyond its dose."""
        if self.kind not in ("v", "cv"):
            return None
        steps = (self.budget if self.sign > 0 else 1 - self.budget) / self.step
        return self.step * (math.ceil(steps) - 1 if self.strict else math.floor(steps))

    @property
    def convex(self) -> bool:
        """Whether the doses that obey it are a convex set."""
        return (
            self.most == 0
            if self.most is not None
            else self.kind == "mean" or self.side == self.end
        )

    @property
    def level(self) -> Fraction:
        """The even dose that is just on it."""
        shift = self.end * self.budget
        return (
            self.at
            if self.most is not None
            else self.at + shift
            if "tail" in self.kind
            else self.budget
        )

    def beyond(self, dose: Array) -> Array:
        """Which doses count against a point."""
        at = self.at if dose.dtype == object else float(self.at)
        return self.side * (dose - at) >= 0 if self.sign > 0 else self.side * (dose - at) > 0

    def value(self, dose: Array, shares: Array) -> Any:
        """Its quantity, if that is no point. It is exact for fractions, but for a gEUD."""
        at: Any = self.at if dose.dtype == object else float(self.at)
        if self.kind in ("moh", "moc"):
            order = np.argsort(-self.end * dose)
            return np.diff(np.minimum(np.cumsum(shares[order]), at), prepend=0) @ dose[order] / at
        if self.kind == "eud":
            far = self.end * (self.end * dose).max()
            return far and far * (shares @ (dose / far) ** at) ** (1 / at)
        return shares @ np.maximum(self.end * (dose - at), 0)  # A mean is the tail above 0.

    def farthest(self, shares: Array, rest: float) -> Array:
        """Under a convex limit, a dose that these shares cannot pass with the rest at `rest`."""
        at, budget, side = float(self.at), float(self.budget), self.side
        if self.most is not None:
            return np.full(shares.shape, at * (UP if side > 0 else DOWN))
        if self.kind == "eud":
            spent = (1 - shares) * (np.float64(rest) / budget) ** at
            ratio = np.maximum((1 + 1e-12 - spent) / shares, TINY) ** (1 / at)
            return budget * ratio * (1 + side * 1e-12)
        if "tail" in self.kind:
            spent = (1 - shares) * max(side * (rest - at), 0)
            return at + side * (budget - spent + 1e-14 * (budget + at)) / shares
        part = shares if self.kind == "mean" else np.minimum(shares / at * DOWN, 1)
        return (budget - (1 - part) * rest + side * 1e-14 * (budget + rest * (part < 1))) / part


def read(text: str, structure: int, step: Fraction, units: Any, instead: Any = None) -> Limit:
    """One limit as it was typed, or with a budget `instead` of its own. Else, ValueError.

    `units` are the prescription in Gy and the structure's volume in cc, or None.
    """
    plain = re.sub(r"[\s{}_]", "", unicodedata.normalize("NFKC", text).lower())
    for meaning, spellings in _SYNONYMS.items():
        plain = re.sub(spellings, meaning, plain)
    if (found := _TEXT.fullmatch(plain)) is None:
        raise ValueError(f"{text!r} is not a limit")
    kind, at, at_unit, titled, comparison, equal, amount, unit = found.groups()
    sign, strict = 1 if comparison == "<" else -1, not equal and instead is None

    def number(digits: str, unit: str | None, *, dose: bool) -> Fraction:
        rx, cc = (Fraction(str(given or 0)) for given in units)
        scales: Any = {"gy": 1, "cgy": Fraction(1, 100), "%": rx / 100}
        scales = scales if dose else {"%": Fraction(1, 100), "cc": cc and 1 / cc}
        if not (scale := 1 if unit is None else scales.get(unit)):
            raise ValueError(f"{text!r} has a wrong unit, or needs a prescription or a volume")
        return Fraction(digits) * Fraction(scale)

    budget = number(amount, unit or titled, dose=kind not in ("v", "cv"))
    budget = budget if instead is None else Fraction(instead)
    where = number(at or "0", at_unit, dose=kind in ("v", "cv", "tail", "coldtail"))
    if kind in ("cvar", "median"):
        kind, where = ("moh", 1 - where) if kind == "cvar" else ("d", Fraction(1, 2))
    if kind in ("d", "max", "dc", "min", "moh", "moc"):
        where = min(where, Fraction(1))
    if not budget and kind not in ("v", "cv") and (sign < 0) != strict:  # Nothing is below 0.
        kind, where = "min", Fraction(0)
    elif not budget and kind not in ("v", "cv", "d", "max", "dc", "min"):  # Only an extreme counts.
        cold = kind in ("coldtail", "moc") or where < 0
        budget, sign = where * ("tail" in kind), -sign if kind == "coldtail" else sign
        kind, where = "min" if cold else "max", where * (kind == "moc")
    if kind in ("d", "max", "dc", "min"):  # The least dose of the hottest volume, or its mirror.
        same, other, way = ("v", "cv", sign) if kind in ("d", "max") else ("cv", "v", -sign)
        if (way < 0) != strict:
            return Limit(structure, step, same, budget, way, where, strict == bool(where))
        return Limit(structure, step, other, budget, -way, 1 - where, strict != bool(where))
    if kind not in ("v", "cv", "mean", "eud", "tail", "coldtail", "moh", "moc"):
        raise ValueError(f"{text!r} names no known quantity")
    if kind == "eud" and where == 1:
        kind, where = "mean", Fraction(0)
    fits = {"eud": not 0 <= where < 1, "moh": where > 0, "moc": where > 0, "mean": not where}
    if budget < 0 or not fits.get(kind, where >= 0):
        raise ValueError(f"{text!r} is out of range")
    return Limit(structure, step, kind, where, sign, budget, strict)


# ---- Proofs that need no matrix ------------------------------------------------------------------

_EDGES = np.unique(np.r_[0.0, np.geomspace(1e-12, 1, 400), np.linspace(0, 1, 1001)])


@np.errstate(all="ignore")
def rule_out(limits: Sequence[Limit], denial: Limit, raised: Fraction = Fraction(0)) -> bool:
    """Whether no dose at all obeys one structure's limits and the denial.

    With `raised`, the gEUDs bind a dose above the real one, which has that mean.
    """
    side = -denial.side
    no_negative_dose = Limit(0, denial.step, "v", Fraction(0), -1, Fraction(1), False)
    opposed = [limit for limit in (*limits, no_negative_dose) if limit.side == side]
    bounds = [limit.at for limit in limits if limit.side != side and limit.most == 0]
    rest = max([Fraction(0), *bounds]) if side > 0 else min([Fraction(CEILING), *bounds])
    if (most := denial.most) is not None:
        if most < 0 or most >= 1:
            return most < 0
        means = [side * x.budget for x in limits if x.kind == "mean" and x.side != side]
        held = side * max([side * rest, *means])
        pairs = (
            (x, mean)
            for x in opposed
            for mean in {rest, held, max(held, raised * (x.kind == "eud"))}
        )
        return any(_two_levels(limit, denial, rest, mean) for limit, mean in pairs)
    for limit in opposed:
        rooms = []  # by how much the two miss each other
        rises = -1 if limit.kind in ("moh", "tail") else 1  # whether its quantity does, with `at`
        if limit.kind == denial.kind and limit.sign * rises * (limit.at - denial.at) >= 0:
            rooms.append(limit.sign * (denial.budget - limit.budget))
        if limit.most == 0 or (limit.convex and denial.convex):  # Then an even dose does best.
            rooms.append(side * (denial.level - limit.level))
        is_open = denial.strict or (limit.strict if limit.most is None else limit.sign > 0)
        if any(room > 0 or (room == 0 and is_open) for room in rooms):
            return True
    # No DVH passes the envelope of all DVHs, and every quantity is monotone.
    far = [
        side * x.farthest(np.maximum(_EDGES[:-1], TINY), float(rest)) for x in opposed if x.convex
    ]
    doses = side * np.fmin.reduce([np.full(_EDGES.size - 1, float(CEILING) * (side > 0)), *far])
    worst = denial.value(np.clip(doses, 0, float(CEILING)), np.diff(_EDGES))
    error = 1e-12 * (worst + float(denial.at) * ("tail" in denial.kind))
    return bool(denial.sign * (worst - float(denial.budget)) > error)


def _two_levels(limit: Limit, denial: Limit, rest: Fraction, mean: Fraction) -> bool:
    """Whether a limit rules out the mildest dose that has the volume which a denial demands."""
    side, far, demanded = limit.side, denial.at, 1 - (denial.most or 0)
    if limit.most is not None:
        farther = side * (far - limit.at)
        counted = farther > 0 or (farther == 0 and (limit.sign > 0 or denial.sign > 0))
        return counted and demanded > limit.most
    lenient = rest
    if limit.convex and demanded < 1 and side * (far - mean) >= 0:  # Jensen: level the rest.
        rest = side * max(side * rest, side * (mean - demanded * far) / (1 - demanded))

    def excess(dose: Fraction) -> Any:
        doses, shares = np.array([dose, rest]), np.array([demanded, 1 - demanded])
        doses, shares = doses[shares > 0], shares[shares > 0]
        if limit.kind != "eud" or len(set(doses)) == 1:
            value = limit.value(doses, shares) if limit.kind != "eud" else doses[0]
            return limit.sign * (value - limit.budget)
        if limit.at.denominator == 1 and (limit.at > 0 or min(doses) > 0):
            return limit.sign * limit.end * (shares @ (doses / limit.budget) ** int(limit.at) - 1)
        value = limit.value(doses.astype(float), shares.astype(float))
        return limit.sign * (value * (1 - limit.sign * 1e-11) - float(limit.budget))

    if (over := excess(far)) != 0 or limit.strict:
        return bool(over >= 0)
    # A convex function that has risen to 0 is above 0 at any farther dose.
    is_open = denial.sign > 0 and limit.convex and rest == lenient
    return is_open and bool(excess(far - side * far / 10**9) < 0)


# ---- Proofs from the matrix ----------------------------------------------------------------------


_EXTENDING = "indicators", "tangent", "cuts"


class Node(NamedTuple):
    """One step of a certificate: a split, a leaf, a floor, a cap, many caps, or further slacks."""

    kind: str
    variable: int = 0
    at: float = 0.0
    terms: Array = np.zeros(0)  # a limit's number, its multiplier and a level, over and over
    voxels: Array = np.zeros(0, np.int64)
    prices: Array = np.zeros(0)
    slacks: Array = np.zeros(0, np.int64)
    multipliers: Array = np.zeros(0)
    starts: Array = np.zeros(0, np.int64)


class Certificate(NamedTuple):
    """Lemmas, and then a tree in pre-order. With `keeps`, it is about only some of the limits."""

    nodes: Sequence[Node] = ()
    keeps: Sequence[Sequence[int]] | None = None


class Structure:
    """Some rows of the matrix, with volumes that are read as exact decimals."""

    def __init__(self, stated: dict[str, Any], rows: Array, volumes: Array, first: int) -> None:
        self.stated, self.rows, self.volumes = stated, rows, volumes
        self.voxels = slice(first, first + rows.size)
        sizes, which = np.unique(volumes, return_inverse=True)
        exact = [Fraction(f"{size:.15g}") for size in sizes]
        if all(abs(_simplest(ratio) / ratio - 1) < 1e-13 for ratio in sizes / sizes[0]):
            exact = [exact[0] * _simplest(ratio) for ratio in sizes / sizes[0]]
        unit = Fraction(
            math.gcd(*(x.numerator for x in exact)), math.lcm(*(x.denominator for x in exact))
        )
        counts = [int(size / unit) for size in exact]
        self.counts = np.array(counts, dtype=object if max(counts) > 2**32 else np.int64)[which]
        self.step = Fraction(1, int(self.counts.sum()))
        self.shares = np.array([float(count * self.step) for count in counts])[which]
        given = stated.get("volume")
        self.total = Fraction(f"{given:.15g}") if given else unit / self.step

    def volume(self, chosen: Array) -> Fraction:
        """The exact share of these voxels."""
        return int(self.counts[chosen].sum()) * self.step


def _simplest(ratio: float) -> Fraction:
    return Fraction(ratio).limit_denominator(4096)


class Plans:
    """The plans w ≥ 0 that obey a statement's limits."""

    def __init__(self, statement: dict[str, Any], matrix: Any, wholes: list[Any]) -> None:
        """`wholes` has the rows and the volumes, or None, of each structure that is no part."""
        self.statement, self.matrix, self.wholes = statement, matrix, wholes
        self.structures: list[Structure] = []
        named, unused = (
            [x["name"] for x in statement["structures"] if not x.get("of")],
            iter(wholes),
        )
        for stated in statement["structures"]:
            rows, volumes = wholes[named.index(stated["of"])] if stated.get("of") else next(unused)
            own = np.unique(stated["voxels"]) if stated.get("of") else slice(None)
            volumes = (np.ones(rows.size) if volumes is None else volumes)[own]
            first = self.structures[-1].voxels.stop if self.structures else 0
            self.structures.append(Structure(stated, rows[own], volumes, first))
        self.names = [one.stated["name"] for one in self.structures]
        self.limits = [
            self.read(at, text)
            for at, one in enumerate(self.structures)
            for text in one.stated["limits"]
        ]
        self.rows = np.concatenate([one.rows for one in self.structures])
        self.max_spg = float(statement.get("max_spg") or 0)
        self.max_weight = min(
            float(statement.get("max_weight") or CEILING), self.max_spg or CEILING
        )
        if self.max_spg:  # For each pair of leaves, its beam and its columns, with −1 for none.
            pairs = [(at, row) for at, beam in enumerate(statement["leaves"]) for row in beam]
            width = max(len(row) for _, row in pairs)
            self.beams = np.array([at for at, _ in pairs])
            self.leaves = np.array([row + [-1] * (width - len(row)) for _, row in pairs])
            if sorted(self.leaves[self.leaves != -1]) != list(range(matrix.shape[1])):
                raise ValueError("each beamlet must have one place")
        self.unit = float(statement["max_dose"])
        self.remembered: dict[Any, Any] = {}

    def read(self, number: int, text: str, instead: Any = None) -> Limit:
        """A limit or a criterion on one structure."""
        one = self.structures[number]
        return read(text, number, one.step, (one.stated.get("prescription"), one.total), instead)

    def direction(self, number: int, text: str) -> int:
        """1 if a text asks for at most its budget, and −1 for at least."""
        low, high = (self.read(number, text, budget) for budget in (0.25, 0.5))
        return low.sign if low.at == high.at else low.side

    def keeping(self, keeps: Sequence[Sequence[int]] | None) -> "Plans":
        """The plans that obey only these limits of the first structures."""
        if keeps is None:
            return self
        if (key := json.dumps(keeps)) not in self.remembered:
            pairs = zip(self.statement["structures"], keeps, strict=False)
            fewer = [one | {"limits": [one["limits"][at] for at in own]} for one, own in pairs]
            self.remembered[key] = Plans(
                self.statement | {"structures": fewer}, self.matrix, self.wholes
            )
        return self.remembered[key]  # type: ignore[no-any-return]

    def raised(self, number: int) -> Fraction:
        """Under the reading ``dominated``, the mean of the dose that the gEUDs bind, and else 0."""
        if self.structures[number].stated.get("reading") != "dominated":
            return Fraction(0)
        means = (x.budget for x in self.own(number) if x.kind == "mean" and x.sign > 0)
        return min(means, default=Fraction(0))

    def own(self, number: int) -> list[Limit]:
        """One structure's limits."""
        return [limit for limit in self.limits if limit.structure == number]

    def pieces(self, rows: Array) -> Iterator[tuple[slice, Any]]:
        """These rows of the matrix in double precision, a few at a time."""
        ends = np.cumsum(self.matrix.indptr[rows + 1] - self.matrix.indptr[rows]) // 2_000_000
        cuts = [0, *(np.flatnonzero(np.diff(ends)) + 1), rows.size]
        for span in map(slice, cuts, cuts[1:]):
            yield span, self.matrix[rows[span]].astype(np.float64, copy=False)

    def doses(self, weights: Array, voxels: Any = slice(None)) -> Array:
        """The dose of these voxels, under one plan or a column for each of several."""
        rows, places = np.unique(self.rows[voxels], return_inverse=True)
        return np.concatenate([piece @ weights for _, piece in self.pieces(rows)])[places]

    def column_sums(self, prices: Any) -> Array:
        """A sparse matrix of prices on the voxels, times the voxels' rows."""
        rows, places = np.unique(self.rows[prices.indices], return_inverse=True)
        folded = csr_array(
            (prices.data, places, prices.indptr), (prices.shape[0], rows.size)
        ).tocsc()
        sums = np.zeros((prices.shape[0], self.matrix.shape[1]))
        for span, piece in self.pieces(rows):
            own = folded[:, span]
            if 8 * own.nnz <= np.prod(own.shape):
                sums += own @ piece
                continue
            is_dense = own.shape[0] > 32 and 16 * piece.nnz > np.prod(piece.shape)
            sums += own.toarray() @ (piece.toarray() if is_dense else piece)
        return sums

    @np.errstate(all="ignore")
    def column_maxima(self, rows: Array, of: Callable[[Array, Array], Array]) -> Array:
        """Each column's largest `of`(entries, their places among `rows`), or 0."""
        maxima = np.zeros(self.matrix.shape[1])
        for span, piece in self.pieces(rows):
            places = np.repeat(np.arange(span.start, span.stop), np.diff(piece.indptr))
            np.fmax.at(maxima, piece.indices, of(piece.data, places))
        return maxima

    @cached_property
    def row_sums(self) -> Array:
        """Each voxel's dose when every weight is 1."""
        return self.doses(np.ones(self.matrix.shape[1]))

    @cached_property
    def same(self) -> Array:
        """For each voxel, the first whose row is equal to its own. They always get one dose."""
        marks = self.doses(np.random.default_rng(0).random(self.matrix.shape[1]))
        _, firsts, sets = np.unique(marks, return_index=True, return_inverse=True)
        same = firsts[sets]
        others = np.flatnonzero(self.rows[same] != self.rows)
        for span, piece in self.pieces(self.rows[others]):  # Equal marks are only a hint.
            differing = others[span][
                (piece != self.matrix[self.rows[same[others[span]]]]).sum(1) > 0
            ]
            same[differing] = differing
        return same

    @np.errstate(all="ignore")
    def tightest(self, side: int, ends: Array) -> Array:
        """Each voxel's cap, or floor, from the convex limits. `ends` are the other side's."""
        doses = np.full(self.rows.size, float(CEILING) * (side > 0))
        for limit in self.limits:
            if limit.side == side and limit.convex:
                one = self.structures[limit.structure]
                sets = np.unique(self.same[one.voxels], return_inverse=True)[1]
                shares = np.minimum(
                    np.bincount(sets, one.shares)[sets]
                    * (1 - sets.size * EPSILON * (sets.max() < sets.size - 1)),
                    1,
                )
                bounds = [
                    side * float(x.at)
                    for x in self.own(limit.structure)
                    if x.most == 0 and x.side != side
                ]
                rest = (
                    side
                    * max([(side * ends[one.voxels]).min(), *bounds])
                    * (DOWN if side > 0 else UP)
                )
                far = side * limit.farthest(shares, rest)
                doses[one.voxels] = side * np.fmin(side * doses[one.voxels], far)
        np.minimum.at(signed := side * doses, self.same, side * doses)
        return side * signed[self.same]

    @cached_property
    def caps(self) -> tuple[Array, Array, Array]:
        """The voxels' caps, the weights' limits, and the beamlets that reach no capped voxel."""
        caps = self.tightest(1, np.zeros(self.rows.size))
        capped = np.flatnonzero((caps < CEILING) & (self.same == np.arange(caps.size)))
        ends = np.maximum(caps[capped], 0)
        steepest = self.column_maxima(self.rows[capped], lambda entries, at: entries / ends[at])
        most = UP * np.minimum(1 / np.maximum(steepest, TINY), self.max_weight)
        # Under max_spg, lowering one weight may raise the rises.
        return caps, most, np.flatnonzero((steepest == 0) & (not self.max_spg))

    def box(self, denial: Limit | None) -> tuple[Array, Array, Array]:
        """The least and the greatest value of each dose and weight, and each voxel's reach.

        A weight that nothing else limits is of no use past where it gives enough to each voxel.
        """
        (caps, most, free), enough = self.caps, np.zeros(len(self.structures))
        for limit in [*self.limits, *[denial] * bool(denial)] if free.size else ():
            if limit and limit.side < 0:
                need = _enough(limit, self.structures[limit.structure].shares.min())
                enough[limit.structure] = max(enough[limit.structure], need * (1 + 1e-9) + 1e-100)
        if (key := enough.tobytes()) not in self.remembered:
            most, needed = most.copy(), np.zeros(most.size)
            for number in np.flatnonzero(enough):
                one = self.structures[number]
                rows = one.rows[caps[one.voxels] >= CEILING]
                faintest = self.column_maxima(rows, lambda entries, _: (entries > 0) / entries)
                needed = np.maximum(needed, enough[number] * faintest)
            most[free] = np.minimum(most, needed)[free]
            reach = self.doses(most) * (1 + (most.size + 4) * EPSILON)
            caps = np.minimum(caps, reach)
            floors = self.tightest(-1, caps)
            self.remembered[key] = np.r_[floors, 0 * most], np.r_[caps, most], reach
        return self.remembered[key]  # type: ignore[no-any-return]

    def reachable(self, point: Limit) -> Fraction:
        """The volume of the voxels that their own ranges let be beyond a point's dose."""
        (low, high, _), one, side = (
            self.box(point.denied()),
            self.structures[point.structure],
            point.side,
        )
        far, dose = (high if side > 0 else low)[one.voxels], float(point.at)
        safe = (side * (dose * (DOWN if side > 0 else UP) - far) > 0) | (
            (far == 0) & ~point.beyond(far) & (side > 0)
        )
        for limit in self.limits:  # A tie, which only a limit on every voxel can settle.
            if (
                limit.most == 0
                and limit.side == side
                and abs(limit.at - point.at) <= point.at / 10**9
                and rule_out(
                    [limit], point._replace(budget=Fraction(point.sign < 0), strict=False).denied()
                )
            ):
                safe |= np.isin(
                    self.same[one.voxels], self.same[self.structures[limit.structure].voxels]
                )
        return one.volume(~safe)

    def rules_out(
        self, denial: Limit | None, certificate: Certificate | None = None, *, free: bool = False
    ) -> bool:
        """Whether it is proven that no plan obeys the limits, and the denial if there is one.

        With `free`, the proof may use only one structure's own limits, and no matrix.
        """
        if certificate is not None and certificate.keeps is not None:
            fewer = self.keeping(certificate.keeps)
            return fewer.rules_out(denial, Certificate(certificate.nodes), free=free)
        suspects = [denial] if denial else self.limits
        alone = any(rule_out(self.own(x.structure), x, self.raised(x.structure)) for x in suspects)
        if alone or free:
            return alone
        for limit in suspects:
            if (most := limit.most) is not None and self.reachable(limit.denied()) < 1 - most:
                return True
        return System(self, denial).value(certificate.nodes if certificate else ()) < 0

    def holds(self, limit: Limit, doses: Array, slack: float = 0.0) -> bool:
        """Whether a plan's doses meet a limit, or would if they were moved by `slack`."""
        one = self.structures[limit.structure]
        dose = doses[one.voxels]
        if (most := limit.most) is not None:
            return one.volume(limit.beyond(dose - limit.side * slack)) <= most
        if slack > 0 and limit.kind == "eud" and limit.at > 0 and one.stated.get("reading"):
            if raised := float(self.raised(limit.structure)):
                order = np.argsort(dose)
                below, spent = np.cumsum(one.shares[order]), np.cumsum((one.shares * dose)[order])
                dose = np.maximum(dose, np.min((raised - slack - spent[-1] + spent) / below))
            raw = (
                min(float(limit.budget) / self.unit, 2) ** float(limit.at) + slack / self.unit
            ) ** float(1 / limit.at)
            slack = float(np.clip(raw * self.unit - float(limit.budget), slack, 100 * slack))
        excess = limit.sign * (limit.value(dose, one.shares) - float(limit.budget))
        return bool(excess < slack if limit.strict and not slack else excess <= slack)

    def spg(self, weights: Array) -> float:
        """The sum over beams of the largest sum of rises along any leaf row."""
        rises = np.maximum(np.diff(np.r_[weights, 0][self.leaves], prepend=0), 0).sum(axis=1)
        np.maximum.at(levels := np.zeros(self.beams.max() + 1), self.beams, rises)
        return float(levels.sum())

    def best_aperture(self, gains: Array) -> float:
        """A plan within max_spg is a mix of apertures, each with one opening a row in one beam."""
        run, best = np.zeros((2, self.beams.size))
        for own in np.r_[gains, -np.inf][self.leaves.T]:
            best = np.maximum(best, run := np.maximum(run + own, 0))
        return self.max_spg * float(np.bincount(self.beams, best).max())

    def breaks(self, criterion: Limit, doses: Array) -> bool:
        """Whether doses break a criterion. A tie may be a rounding error away."""
        at_a_tie = criterion.strict if criterion.most is None else criterion.sign > 0
        return not self.holds(
            criterion, doses * (1 + criterion.side * (1e-14 if at_a_tie else -1e-14))
        )

    @cached_property
    def judged(self) -> list[tuple[Limit, str]]:
        """Each limit and its name. A tail of 0 is a point, but its tolerance is still a tail's."""
        texts = [(at, x) for at, one in enumerate(self.structures) for x in one.stated["limits"]]
        judged = []
        for limit, (at, text) in zip(self.limits, texts, strict=True):
            is_tail = limit.most == 0 and (own := self.read(at, text, TINY)).most is None
            keeps_kind = is_tail and own.convex and own.sign > 0
            judged.append((own if keeps_kind else limit, f"{self.names[at]} {text}"))
        return judged

    def fault(self, weights: Array, doses: Array, tolerance: float = TOLERANCE) -> str | None:
        """What a plan breaks, if anything."""
        if not ((weights >= 0) & (weights <= self.max_weight * (1 + 1e-12))).all():
            return "the weights must be within max_weight, and none negative"
        if self.max_spg and self.spg(weights) > self.max_spg * (1 + tolerance):
            return "the plan breaks a limit: max_spg"
        for limit, name in self.judged:
            has_tolerance = limit.most is None or limit.convex
            slack = tolerance * (1 + 1e-6) if has_tolerance else min(tolerance, 1e-14)
            if not self.holds(limit, doses, slack * self.unit):
                return f"the plan breaks a limit: {name}"
        return None


def _enough(limit: Limit, least_share: float) -> float:
    """A dose to which any hotter voxel can be lowered, and a lower limit that held still holds."""
    if limit.most is not None or limit.kind == "coldtail":
        return float(limit.at)
    if limit.kind == "moc":  # The last sliver of the cold share may have to make up its mean.
        return float(limit.budget * limit.at / (limit.at % limit.step or limit.step))
    return (
        CEILING
        if limit.at < 0
        else float(limit.level + limit.budget / Fraction(least_share) - limit.budget)
    )


class Inequalities:
    """Limits as ranges low ≤ v ≤ high, and slacks G v + h ≥ 0. G is only a list of entries.

    v has each voxel's dose, each weight, and for each tail its start and each voxel's excess.
    """

    def __init__(self, plans: Plans, limits: list[Limit], low: Array, high: Array) -> None:
        """The ranges are those of the doses and weights. No numbering depends on them."""
        self.plans, self.limits = plans, limits
        self.weights = slice(plans.rows.size, low.size)
        self.low, self.high, self.h, self._entries = low, high, np.zeros(0), list[Any]()
        self.starts: dict[int, int] = {}  # by limit, the variable of its tail's start
        self.spans: dict[int, slice] = {}  # by limit, its slacks, of which the last is its budget's
        every = np.arange(low.size)
        self._add(-low, (every, every, 1.0))
        self._add(high, (every, every, -1.0))
        for one in plans.structures:
            self._add(one.shares @ high[one.voxels], (0, every[one.voxels], -one.shares))
        for number, limit in enumerate(self.limits):
            if limit.most is None and limit.convex and limit.kind != "eud":
                first, one = self.h.size, plans.structures[limit.structure]
                self._add_limit(number, limit, every[one.voxels], one.shares)
                self.spans[number] = slice(first, self.h.size)

    def _add(self, constants: Array, *entries: tuple[Array, Array, Array]) -> None:
        for rows, columns, values in entries:
            self._entries.append(
                np.broadcast_arrays(np.atleast_1d(self.h.size + rows), columns, values)
            )
        self.h = np.r_[self.h, constants]

    def _add_limit(self, number: int, limit: Limit, voxels: Array, shares: Array) -> None:
        side, budget, at = limit.side, float(limit.budget), float(limit.at)
        if limit.kind == "mean":
            return self._add(side * budget, (0, voxels, -side * shares))
        low, high, each = self.low[voxels].min(), self.high[voxels].max(), np.arange(voxels.size)
        low, high = (
            (at, at) if "tail" in limit.kind else (low, budget) if side > 0 else (budget, high)
        )
        start = self.starts[number] = self.low.size
        farthest = np.maximum(self.high[voxels] if side > 0 else high + 0 * shares, 0) * UP
        self.low, self.high = (
            np.r_[self.low, low * DOWN, 0 * shares],
            np.r_[self.high, high * UP, farthest],
        )
        self._add(
            0 * shares, (each, start + 1 + each, 1.0), (each, voxels, -side), (each, start, side)
        )
        share = 0.0 if "tail" in limit.kind else side * at
        return self._add(
            share * budget if share else budget, (0, start + 1 + each, -shares), (0, start, -share)
        )


class System(Inequalities):
    """Those of the limits and a denial, and what certificates make of them."""

    def __init__(self, plans: Plans, denial: Limit | None, box: Any = None) -> None:
        self.denial, self.box = denial, box or plans.box(denial)
        low, high, self.reach = self.box
        super().__init__(plans, [*plans.limits, *([denial] if denial else [])], low, high)
        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        self._entries.clear()
        self.G = csr_array((values, (rows, columns)), shape=(self.h.size, self.low.size))
        self.indicators: list[tuple[int, Node]] = []  # each node of them, after its first variable

    @property
    def error(self) -> float:
        """That of any sum, as a share of its terms' sizes."""
        return float((self.low.size + 1000) * EPSILON)

    def ranges(self, lemmas: Sequence[Node]) -> tuple[Array, Array]:
        """The ranges, within floors and caps. Those need no denial, so claims share them."""
        known = self.plans.remembered.setdefault(id(self.box), {})
        if fresh := [node for node in lemmas if id(node) not in known]:
            base = System(self.plans, None, self.box)
            single = [node for node in fresh if node.kind != "caps"]
            for node, sums in zip(single, base.column_sums(single), strict=True):
                past = base.split(node, base.low, base.high)[node.kind == "cap"]
                known[id(node)] = node, base.leaf(node, *past, sums) < 0
            known |= {id(node): (node, base.caps(node)) for node in fresh if node.kind == "caps"}
        low, high = self.low.copy(), self.high.copy()
        for node, found in (known[id(node)] for node in lemmas):
            if node.kind == "caps":
                same = self.plans.same
                np.fmin.at(high, same[node.voxels], found)
                high[: same.size] = high[same]
            elif found and node.variable < self.weights.start:
                low, high = self.split(node, low, high)[node.kind == "floor"]
        return low, high

    def extended(self, nodes: Sequence[Node]) -> "System":
        """With the variables and the slacks that these nodes add. None of them uses the denial."""
        return reduce(System._with, (x for x in nodes if x.kind in _EXTENDING), self)

    def denying(self, denial: Limit | None) -> "System":
        """With another denial. The ranges and the slacks stay, so the caller answers for those."""
        other = copy.copy(self)
        other.denial, other.limits = denial, [*self.plans.limits, *([denial] if denial else [])]
        return other

    @np.errstate(all="ignore")
    def _with(self, node: Node) -> "System":
        grown = self.denying(None)
        adds = {"indicators": grown._indicators, "tangent": grown._tangent, "cuts": grown._cuts}
        rows, constants = adds[node.kind](node)
        wider = csr_array(
            (self.G.data, self.G.indices, self.G.indptr), (self.h.size, rows.shape[1])
        )
        grown.G, grown.h = vstack([wider, rows], "csr"), np.r_[self.h, constants]
        return grown.denying(self.denial)

    def _indicators(self, node: Node) -> tuple[Any, Array]:
        """A variable z for each voxel: 1 if it is at a dose or beyond, and else 0."""
        count, first, side = node.voxels.size, self.low.size, 1 if node.variable > 0 else -1
        if not (np.isfinite(node.at) and np.isin(node.voxels, np.arange(self.reach.size)).all()):
            raise ValueError("an indicator has no voxel or no dose")
        lenient = (self.low if side > 0 else self.high)[node.voxels]
        self.indicators = [*self.indicators, (first, node._replace(variable=side))]
        self.low, self.high = np.r_[self.low, np.zeros(count)], np.r_[self.high, np.ones(count)]
        each, ones = np.arange(count), np.ones(count)
        places = (
            np.r_[each, count + each, count + each],
            np.r_[first + each, first + each, node.voxels],
        )
        entries = np.r_[-ones, side * (lenient - node.at), side * ones]
        return csr_array((entries, places), (2 * count, first + count)), np.r_[
            ones, -side * lenient
        ]

    def _tangent(self, node: Node) -> tuple[Any, Array]:
        """A leaf bounds its sum of slacks in every plan, so the room left there is a slack too."""
        most = self.leaf(node, self.low, self.high, self.column_sums([node])[0])
        size = node.multipliers @ self._sizes(node.slacks) + abs(most)
        constant = most - node.multipliers @ self.h[node.slacks] + self.error * size
        return -csr_array(node.multipliers[None]) @ self.G[node.slacks], constant

    def _cuts(self, node: Node) -> tuple[Any, Array]:
        """For any M, with x all of v but the doses, 0 = M·s + r·(x − low) − length.

        Where an indicator is 1, its own term joins the length, and the positive terms are at least
        that. Where it is 0, they are at least 0.
        """
        used, places = np.unique(node.slacks, return_inverse=True)
        shape = node.voxels.size, used.size
        signed = csr_array((node.multipliers, places, node.starts), shape, copy=True)
        signed.check_format(full_check=True)
        voxels, firsts = self.weights.start, [first for first, _ in self.indicators]
        if not np.isin(node.voxels, np.arange(min([self.low.size, *firsts]), self.low.size)).all():
            raise ValueError("a cut is about no indicator")
        on_doses, on_others = self.G[used][:, :voxels], self.G[used][:, voxels:]
        on_weights, low = self.plans.column_sums(signed @ on_doses), self.low[voxels:]
        error = 4 * (self.error + used.size * EPSILON)
        spare = error * (abs(signed) @ self._sizes(used)) + TINY
        rows, constants = [csr_array((0, self.low.size))], [np.zeros(0)]
        for first in range(0, node.voxels.size, 64):
            some = slice(first, first + 64)
            positive, remainder = signed[some].maximum(0), -(signed[some] @ on_others).toarray()
            remainder[:, : on_weights.shape[1]] -= on_weights[some]
            own = np.arange(len(remainder)), node.voxels[some] - voxels
            lengths = signed[some] @ self.h[used] - remainder @ low - remainder[own]
            remainder[own] = 0
            rest = (positive @ on_others).toarray() + (remainder := np.maximum(remainder, 0))
            rest[own] -= lengths
            rows.append(hstack([positive @ on_doses, csr_array(rest)], "csr"))
            constants.append(positive @ self.h[used] - remainder @ low + spare[some])
        return vstack(rows, "csr"), np.concatenate(constants)

    def _sizes(self, slacks: Array) -> Array:
        """The most that the terms of each of these slacks can add up to, with no cancelling."""
        ends = np.r_[self.reach + self.high[: self.reach.size], self.high[self.reach.size :]]
        return abs(self.G[slacks]) @ ends + np.abs(self.h[slacks])

    def _steps(
        self, one: Structure, slopes: Array, gains: Array
    ) -> Iterator[tuple[Array, "Charge"]]:
        """An indicator of one of these voxels gains only beyond its dose, as do equal rows."""
        same = self.plans.same
        for first, node in self.indicators:
            own = np.flatnonzero(
                (one.voxels.start <= node.voxels) & (node.voxels < one.voxels.stop)
            )
            gains[first + own], sets = 0.0, same[one.voxels]
            paid = np.bincount(same[node.voxels[own]], -slopes[first + own], same.size)[sets]
            edge = node.variable, node.at
            yield paid / np.bincount(sets, one.shares)[sets], Charge(0.0, size=0.0, edge=edge)

    def value(self, nodes: Sequence[Node]) -> float:
        """The largest value of any leaf of a certificate. Below 0, no plan is left."""
        system = self._extended_once([x for x in nodes if x.kind in _EXTENDING])
        waiting = [system.ranges([x for x in nodes if x.kind in ("floor", "cap", "caps")])]
        sums = iter(self.column_sums([node for node in nodes if node.kind == "leaf"]))
        value = -np.inf
        for node in nodes:
            if node.kind == "split":
                waiting += self.split(node, *waiting.pop())[::-1]
            elif node.kind == "leaf":
                value = max(value, system.leaf(node, *waiting.pop(), next(sums)))
        return value if all((low > high).any() for low, high in waiting) else np.inf

    def _extended_once(self, nodes: Sequence[Node]) -> "System":
        """Neighbouring claims share their nodes, and a point adds no slack of its own."""
        if not nodes or (self.denial and self.denial.most is None):
            return self.extended(nodes)
        key, remembered = [id(self.box), *map(id, nodes)], self.plans.remembered
        if remembered.get("extended", [None])[0] != key:
            remembered.pop("extended", None)
            remembered["extended"] = key, self.extended(nodes), nodes
        return remembered["extended"][1].denying(self.denial)  # type: ignore[no-any-return]

    def column_sums(self, leaves: Sequence[Node]) -> Array:
        """Each leaf's prices, times the matrix."""
        voxels, prices = (
            np.concatenate([Node._field_defaults[x], *(getattr(leaf, x) for leaf in leaves)])
            for x in ("voxels", "prices")
        )
        owners = np.repeat(np.arange(len(leaves)), [leaf.voxels.size for leaf in leaves])
        return self.plans.column_sums(
            csr_array((prices, (owners, voxels)), (len(leaves), self.weights.start))
        )

    def split(self, node: Node, low: Array, high: Array) -> list[tuple[Array, Array]]:
        """The ranges in which a variable is at most `at`, and at least `at`."""
        same, chosen = self.plans.same, np.arange(low.size) == node.variable
        if 0 <= node.variable < same.size:
            chosen[: same.size] = same == same[node.variable]
        if math.isnan(node.at):
            raise ValueError("a split is at no number")
        below, above = np.minimum(high, node.at), np.maximum(low, node.at)
        return [(low, np.where(chosen, below, high)), (np.where(chosen, above, low), high)]

    def caps(self, node: Node) -> Array:
        """A dose is at most itself plus any slacks, and that is linear in the weights."""
        used, places = np.unique(node.slacks, return_inverse=True)
        shape, voxels = (node.voxels.size, used.size), self.weights.start
        multipliers = csr_array((np.maximum(node.multipliers, 0), places, node.starts), shape)
        multipliers.check_format()
        slacks = self.G[used]
        # The weights come first. A tail has a variable for each voxel, and few or none are used.
        variables = np.union1d(np.r_[self.weights], slacks.indices[slacks.indices >= voxels])
        rows = slacks[:, variables].toarray()
        rows[:, : self.weights.stop - voxels] += self.plans.column_sums(slacks[:, :voxels])
        size = multipliers @ self._sizes(used) + self.reach[node.voxels]
        caps = multipliers @ self.h[used] + self.error * size
        for first in range(0, node.voxels.size, 1000):
            some = slice(first, first + 1000)
            net = multipliers[some] @ rows
            net[:, : self.weights.stop - voxels] += self.plans.matrix[
                self.plans.rows[node.voxels[some]]
            ].toarray()
            caps[some] += np.maximum(net, 0) @ self.high[variables] * (1 + self.error)
        return caps

    @np.errstate(all="ignore")
    def leaf(self, node: Node, low: Array, high: Array, sums: Array) -> float:
        """The most that multipliers × slacks + prices × (d − A w) can be. A plan has 0 or more."""
        if (low > high).any():
            return -np.inf
        terms, voxels = node.terms.reshape(-1, 3), self.weights.start
        if not ((node.multipliers >= 0).all() and (terms[:, 1] >= 0).all()):
            return np.inf
        slacks, constants = self.G[node.slacks], self.h[node.slacks]
        slopes, scales = node.multipliers @ slacks, node.multipliers @ abs(slacks)
        slopes[:voxels] += np.bincount(node.voxels, node.prices, voxels)
        scales[:voxels] += (prices := np.bincount(node.voxels, np.abs(node.prices), voxels))
        slopes[self.weights] -= sums
        gains = np.maximum(slopes * low, slopes * high)
        total = node.multipliers @ constants
        size = node.multipliers @ np.abs(constants) + scales @ high + prices @ self.reach
        if self.plans.max_spg:  # A weight whose range ends at 0 opens no aperture.
            open_ = np.where(high[self.weights] > 0, slopes[self.weights], -np.inf)
            if (swept := self.plans.best_aperture(open_)) < gains[self.weights].sum():
                gains[self.weights], total = 0.0, total + swept
                size += self.plans.max_spg * np.abs(slopes[self.weights]).sum()
                size += self.plans.max_spg * (
                    scales[self.weights].sum() + prices @ self.plans.row_sums
                )
        by_structure: dict[int, list[tuple[int, float, float]]] = {}
        for number, multiplier, level in terms[terms[:, 1] > 0].tolist():
            if 0 <= number < len(self.plans.limits) or (number == -1 and self.denial):
                at = int(number) % len(self.limits)
                by_structure.setdefault(self.limits[at].structure, []).append(
                    (at, multiplier, level)
                )
        for number, listed in by_structure.items():
            one = self.plans.structures[number]
            charges = [
                (multiplier, self.charge(at, level, low, high)) for at, multiplier, level in listed
            ]
            total += sum(multiplier * charge.budget for multiplier, charge in charges)
            charges += self._steps(one, slopes, gains)
            best, sizes = _best_gains(
                charges, slopes[one.voxels] / one.shares, low[one.voxels], high[one.voxels]
            )
            gains[one.voxels], size = one.shares * best, size + one.shares @ sizes
        value = total + gains.sum() + self.error * size + TINY
        return np.inf if np.isnan(value) else float(value)

    def charge(self, number: int, level: float, low: Array, high: Array) -> "Charge":
        """A charge on each voxel whose mean a limit bounds. `level` chooses among several."""
        limit = self.limits[number]
        at, budget, sign, end = float(limit.at), float(limit.budget), limit.sign, limit.end
        if (most := limit.most) is not None:
            return Charge(float(most), edge=(limit.side, at + limit.side * (2e-15 * at + TINY)))
        if limit.kind == "eud":
            level, raised = (
                level * (level > 0) * (at > 0 and limit.convex),
                float(self.plans.raised(limit.structure)),
            )
            base = np.float64(level / budget) ** at if level else 0.0
            tilt, way = level and at * base / level, sign * end

            def power(dose: Array) -> tuple[Array, Array]:
                ratio = np.maximum(dose, level) / budget
                height = ratio**at - base - tilt * (np.maximum(dose, level) - level)
                return way * height, way * (at * ratio ** (at - 1) / budget - tilt)

            room = 1 - base - tilt * (raised - level)
            return Charge(way * room, power, way > 0, tilt, 1 + base + tilt * (raised + level))
        way, start = limit.side * end if limit.kind != "mean" else sign, at
        if limit.kind in ("moh", "moc"):
            near = start = level
            if way > 0:
                near, start = (low[self.starts[number]], high[self.starts[number]])[::end]
            budget, size = at * end * (budget - near), abs(near) + abs(start) + budget
        else:
            size = at + budget

        def hinge(dose: Array) -> tuple[Array, Array]:
            past = end * (dose - start)
            return way * np.maximum(past, 0), way * end * (past >= 0)

        return Charge(way * budget, hinge, way > 0 and limit.kind != "mean", 1.0, size)


class Charge(NamedTuple):
    """Its mean is at most `budget`. It is a curve of values and slopes, or 1 past an edge."""

    budget: float
    curve: Callable[[Array], tuple[Array, Array]] | None = None
    convex: bool = False  # Otherwise its chord is below it.
    slope_size: float = 0.0  # These two bound what cancels within it.
    size: float = 1.0
    edge: tuple[int, float] | None = None  # a side and a dose


def _best_gains(charges: list[tuple[Array, Charge]], prices: Array, low: Array, high: Array) -> Any:
    """For each voxel, at least the largest price × dose − charges, and the size of its terms."""
    offsets, sizes = (
        0 * prices,
        sum(m * (x.size + abs(x.budget) + x.slope_size * high) for m, x in charges),
    )
    for multiplier, charge in charges:
        if charge.curve and not charge.convex:
            first, last = charge.curve(low)[0], charge.curve(high)[0]
            chord = multiplier * np.where(high > low, (last - first) / (high - low), 0.0)
            prices, offsets = prices - chord, offsets + chord * low - multiplier * first
            sizes = sizes + multiplier * (np.abs(first) + np.abs(last)) + 2 * np.abs(chord) * high
    curves = [(multiplier, x.curve) for multiplier, x in charges if x.curve and x.convex]

    def charged(dose: Array) -> Array:
        return sum((m * np.array(curve(dose)) for m, curve in curves), np.zeros((2, dose.size)))

    distinct, which = np.unique(prices, return_inverse=True) if curves else (prices, slice(None))
    left, right = (np.full(distinct.size, end) for end in (low.min(), high.max()))
    while curves and (right - left > 1e-13 * right + 1e-25 * high.max()).any():
        middle = (left + right) / 2
        rising = distinct > charged(middle)[1]
        left, right = np.where(rising, middle, left), np.where(rising, right, middle)
    steps = [(multiplier, *x.edge) for multiplier, x in charges if x.edge]
    edges, best = (
        sorted({-np.inf, np.inf, *(edge for *_, edge in steps)}),
        np.full(prices.size, -np.inf),
    )
    for start, end in pairwise(edges):
        paid = sum(m for m, side, edge in steps if (start >= edge if side > 0 else end <= edge))
        first, last = np.clip(start, low, high), np.clip(end, low, high)
        # The gain is concave, so its slopes at any two doses bound it. Good ones make that tight.
        near, far = np.clip(left[which], first, last), np.clip(right[which], first, last)
        (cost, slope), (_, next_slope) = charged(near), charged(far)
        gain = prices * near - cost - paid + np.maximum(slope - prices, 0) * (near - first)
        gain += np.maximum(prices - slope, 0) * (far - near) + np.maximum(
            prices - next_slope, 0
        ) * (last - far)
        best = np.where((start <= high) & (low <= end), np.maximum(best, gain), best)
        for multiplier, curve in curves:
            (value, tilt), (_, next_tilt) = curve(near), curve(far)
            sizes = sizes + multiplier * (np.abs(value) + (np.abs(tilt) + np.abs(next_tilt)) * high)
    return best + offsets, sizes


# ---- A saved result ------------------------------------------------------------------------------


class Finding(NamedTuple):
    """One claim, in words. It has a `fault`, or is `proven`, or rests on a solver's word."""

    about: str  # as "point 3", "criterion 0", "plan" or "conflict"
    text: str
    fault: bool = False
    proven: bool = True


def check(result: dict[str, Any], plans: Plans, proofs: dict[str, Certificate]) -> list[Finding]:
    """Every claim of a saved sweep, audit, plan or tightening."""
    points, answers = result.get("points", []), result.get("criteria", result.get("checks", []))
    listed = [one.get("weights") for one in (result, *points, *answers)]
    listed += [] if result.get("conflict_is_smallest") else result["witnesses"]
    distinct, found = {tuple(one) for one in listed if one is not None}, []
    if any(len(one) != plans.matrix.shape[1] for one in distinct):
        return [Finding("plan", f"a plan must have {plans.matrix.shape[1]} weights", True)]
    columns = np.array([*distinct], dtype=float).reshape(-1, plans.matrix.shape[1]).T
    doses = dict(zip(distinct, plans.doses(columns).T, strict=True))
    for weights, dose in doses.items():
        fault = plans.fault(np.array(weights), dose)
        found += [Finding("plan", fault, True)] if fault else []

    def claim(about: str, holds: bool, text: str, fault: str) -> None:
        found.append(Finding(about, text if holds else fault, not holds))

    nothing = result.get("status") == "infeasible" or result.get("conflict_is_proven")
    if nothing or any(one["proven"] is None or one["status"] == "infeasible" for one in points):
        holds = plans.rules_out(None, proofs.get("conflict"))
        claim("conflict", holds, "No plan obeys the limits.", "nothing shows that there is no plan")
    if (bound := result.get("bound")) is not None:
        holds = plans.rules_out(plans.read(0, "Dmean>=0Gy", bound).denied(), proofs.get("bound"))
        text = f"No plan gives {plans.names[0]} a mean dose below {bound:.6g}."
        claim("bound", holds, text, f"the proofs do not give the bound, {bound:.6g}")
    for at, goal in enumerate(result.get("goals", ())):
        if (best := goal.get("best_possible")) is not None:
            number, name = (
                plans.names.index(goal["structure"]),
                f"{goal['structure']} {goal['criterion']}",
            )
            better = 1 - 1e-11 * plans.direction(number, goal["criterion"])
            denial = plans.read(number, goal["criterion"], best * better)
            holds = (not best and better < 1) or plans.rules_out(denial, proofs.get(f"goal {at}"))
            text = f"{name}: no plan that keeps the higher goals is better than {best:.6g}."
            claim(f"goal {at}", holds, text, f"{name}: the proofs do not give {best:.6g}")
    for at in range(len(points)):
        found += _check_point(result, at, plans, proofs.get(f"point {at}"), doses)
    for at, answer in enumerate(answers):
        about, proof = f"criterion {at}", proofs.get(f"criterion {at}")
        number, text = plans.names.index(answer["structure"]), answer["criterion"]
        criterion, name = plans.read(number, text), f"{answer['structure']} {text}"
        quantity, one = plans.read(number, text, 1), plans.structures[number]
        known = []
        if (worst := answer.get("proven")) is not None:
            denial = worse_than(criterion, worst)
            if quantity.most is None:
                denial = plans.read(number, text, worst * (1 + quantity.sign * 1e-11)).denied()
            if plans.rules_out(denial, proof, free=answer["proof"] == "geometry-free"):
                known.append(denial.denied())
            else:
                claim(about, False, "", f"{name}: the proofs do not give {worst:.6g}")
        if answer["answer"] == "guaranteed":
            holds = rule_out(known, criterion.denied()) or plans.rules_out(
                criterion.denied(), proof
            )
            claim(about, holds, f"{name}: every plan meets it.", f"{name}: no proof guarantees it")
        elif answer["answer"] != "undecided":
            own = doses.get(tuple(answer["weights"] or ()))
            holds = answer["answer"] == "can_be_violated" and own is not None
            holds = holds and plans.breaks(criterion, own)
            claim(
                about, holds, f"{name}: a plan breaks it.", f"{name}: no plan is shown to break it"
            )
        if (worst := answer.get("attained")) is not None:
            if quantity.most is None:
                values = [quantity.value(dose[one.voxels], one.shares) for dose in doses.values()]
                holds = bool(np.isclose(values, worst, 1e-9, 1e-12 * plans.unit).any())
            else:
                holds = any(_attains(plans, criterion, dose, worst) for dose in doses.values())
            if not holds:
                claim(about, False, "", f"{name}: no plan gives {worst:.6g}")
    return found


def _check_point(result: Any, at: int, plans: Plans, proof: Any, doses: Any) -> Iterator[Finding]:
    """One threshold: its plan, its bound, and its bound without geometry."""
    about, point = f"point {at}", result["points"][at]

    def place(point: Any) -> tuple[int, int]:
        side = {"over": 1, "under": -1}[point.get("side", result.get("side", "over"))]
        return plans.names.index(point.get("structure", plans.names[0])), side

    (number, side), tau, proven = place(point), point["tau"], point["proven"]
    limit = plans.read(number, f"V{tau!r}Gy{'<' if side > 0 else '>'}=0%")
    counted = limit._replace(at=Fraction(tau - TOLERANCE * plans.unit))
    if (point["weights"] is None) != (point["attained"] is None):
        yield Finding(about, "attained and weights must both be given, or neither", True)
    elif point["weights"] is not None:
        if not _attains(plans, counted, doses[tuple(point["weights"])], point["attained"]):
            yield Finding(
                about, f"the plan gives another volume than {point['attained']:.6g}", True
            )
        if proven is None or side * (point["attained"] - proven) > 1e-9:
            yield Finding(about, "the plan exceeds the proven bound", True)
    if not plans.rules_out(worse_than(limit, point["moment_only"]), free=True):
        yield Finding(about, "the geometry-free bound does not hold", True)
    if proven is None:
        return
    denial, text = worse_than(limit, proven), f"{plans.names[number]}: every plan has at"
    text += f" {'most' if side > 0 else 'least'} {proven:.2%} of the volume at {tau:.6g} or above."
    if plans.rules_out(denial, proof, free=point["proof"] == "geometry-free"):
        yield Finding(about, text)
        return
    vouched = any(
        bound is not None and bound <= (proven if side > 0 else 1 - proven) + 1e-12
        for other, bound in zip(result["points"], result["solver_bounds"], strict=True)
        if place(other) == (number, side) and side * (tau - other["tau"]) >= 0
    )
    vouched &= point["proof"] in ("solver", "neighbour")
    yield Finding(
        about, text if vouched else f"the proofs do not give {proven:.6g}", not vouched, False
    )


def worse_than(point: Limit, volume: float) -> Limit:
    """That the DVH is worse than `volume` at a point's dose, by more than a sum's rounding."""
    share = Fraction(volume) if point.kind == "v" else 1 - Fraction(volume)
    return point._replace(budget=share + Fraction(point.sign, 10**12), strict=False).denied()


def _attains(plans: Plans, point: Limit, doses: Array, volume: float) -> bool:
    """Whether a plan's DVH has this volume at a point's dose, but for rounding."""
    one, bad = plans.structures[point.structure], volume if point.side > 0 else 1 - volume
    ends = [one.shares @ point.beyond(doses[one.voxels] * x) for x in (1 - 1e-13, 1 + 1e-13)]
    return bool(min(ends) - 1e-9 <= bad <= max(ends) + 1e-9)


def read_certificates(path: Path) -> list[Certificate]:
    """A file has a row for each node, and then for each certificate, which lists its nodes."""
    import pyarrow as pa

    table = pa.ipc.open_file(pa.BufferReader(path.read_bytes())).read_all()
    table.validate(full=True)
    if int(table.schema.metadata[VERSION_KEY]) != VERSION:
        raise ValueError(f"it is not of format version {VERSION}")
    nodes = [
        Node(
            *(table[name][row].as_py() for name in Node._fields[:3]),
            *(np.array(table[name][row].values) for name in Node._fields[3:]),
        )
        for row in range(table.num_rows)
    ]
    pairs = zip(table["nodes"].to_pylist(), table["keeps"].to_pylist(), strict=True)
    return [
        Certificate([nodes[at] for at in own], keeps) for own, keeps in pairs if own is not None
    ]


def read_store(path: Path) -> tuple[Any, dict[str | None, Any]]:
    """The first matrix of an Arrow store of version 2, and each structure's rows and volumes."""
    import pyarrow as pa

    file = pa.ipc.open_file(pa.memory_map(str(path)))
    header, batch = json.loads(file.schema.metadata[b"fastdvh"]), file.get_batch(0)
    arrays = {name: batch[name].values.to_numpy() for name in batch.schema.names}
    starts, width, wholes = arrays["starts"], header["matrices"][0]["beamlets"], {}
    starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
    matrix = csr_array((arrays["doses"], arrays["columns"], starts), (starts.size - 1, width))
    matrix.check_format()
    if not (np.isfinite(matrix.data).all() and matrix.data.min(initial=0) >= 0):
        raise ValueError("a dose is negative, or is no number")
    rows, volumes = arrays["rows"], arrays["volumes"]
    for one in (one for one in header["structures"] if one["beamlets"] == width):
        own, rows = np.split(rows, [one["voxels"]])
        sizes, volumes = np.split(volumes, [one["voxels"] * one["volumes"]])
        wholes[one["name"]] = own, sizes if one["volumes"] else None
    return matrix, wholes


def main(path: str, case: str | None = None) -> bool:
    """Print what a result's file proves, and say whether any claim failed."""
    folder, result = Path(path).parent, json.loads(Path(path).read_text(encoding="utf-8"))
    named = [one["name"] for one in result["statement"]["structures"] if not one.get("of")]
    files = [Path(case) if case else folder / one["paths"][0] for one in result["files"].values()]
    stores = {file: read_store(file) for file in dict.fromkeys(files)}
    firsts = dict(
        zip(stores, np.cumsum([0, *(x.shape[0] for x, _ in stores.values())]), strict=False)
    )
    wholes = []
    for name, file in zip(named, files, strict=True):
        held = stores[file][1]
        rows, volumes = held[name] if len(held) > 1 else next(iter(held.values()))
        wholes.append((rows + firsts[file], volumes))
    matrices = [matrix for matrix, _ in stores.values()]
    plans = Plans(
        result["statement"], vstack(matrices, "csr") if matrices[1:] else matrices[0], wholes
    )
    held = {name: read_certificates(folder / name) for name, _ in result["proofs"].values()}
    findings = check(
        result, plans, {key: held[name][at] for key, (name, at) in result["proofs"].items()}
    )
    for one in result["statement"]["structures"]:
        print(f"Limits on {one['name']}: {', '.join(one['limits']) or 'none'}.")
    for _, text, fault, proven in findings:
        print("FAILED:" if fault else "Proven:" if proven else "A solver's word:", text)
    return any(finding.fault for finding in findings)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:3]))
