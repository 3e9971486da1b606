"""The planning model, with the target's highest dose as its unit.

A gEUD enters as tangents under each voxel's term. On a large organ every convex limit enters as
cuts on the weights, so that the model stays small. Both only relax the model, and are refined
until the plan obeys the true limits.
"""

from collections.abc import Collection
from threading import Event
from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Bools, Floats, Ints, Sparse
from fastdvh._core.clinic import Constraint
from fastdvh._core.errors import InputError
from fastdvh._core.limits import TOLERANCE
from fastdvh._core.rows import column_maxima
from fastdvh._model.builder import Model
from fastdvh._model.expressions import Constraint as Row
from fastdvh._model.sparse_model import Variables
from fastdvh._planning.rules import DOSE_VOLUME, SAME_VOLUME, value_of
from fastdvh._planning.structures import Item, Request

LARGE_ORGAN = 3000
_ROW_SCALE = 100.0  # Rows that average over voxels, so that small shares stay well above zero.
_HOTTEST_AT_ONCE = 300
_FEW_TERMS = 200
_ROUND_A_GUESS = (1 - 4e-4, 1 + 4e-4)
_CURVED_MARGIN = 20  # Tangents close in slowly, so a gEUD keeps more room than a linear limit.


class Point(NamedTuple):
    """A dose-volume point: voxels that are not `hot` stay below `dose`."""

    hot: Variables
    voxel_doses: Variables
    shares: Floats
    volume: float

    def hottest(self, dose: Floats) -> Bools:
        """The hottest voxels that fit in the volume."""
        order = np.argsort(dose)[::-1]
        chosen = np.zeros(dose.size, dtype=bool)
        chosen[order[np.cumsum(self.shares[order]) <= self.volume]] = True
        return chosen


class _Curved(NamedTuple):
    rule: Constraint
    dose: Variables
    terms: Variables
    shares: Floats

    def tangents(self, voxels: Ints, ratios: Floats) -> Row:
        """Under (dose / limit)^order, touching it at these ratios."""
        order = self.rule.at or 1.0
        slopes = order * ratios ** (order - 1) / self.rule.limit
        return self.terms[voxels] >= slopes * self.dose[voxels] + (1 - order) * ratios**order

    def ratios(self, dose: Floats) -> Floats:
        """dose / limit, kept where a voxel's term is at most twice the whole budget."""
        order = self.rule.at or 1.0
        end = (2 / self.shares) ** (1 / order)
        ratios = dose / self.rule.limit
        return np.asarray(np.minimum(ratios, end) if order > 0 else np.maximum(ratios, end))


class Programme:
    """The model for some of a request's limits, each tightened by the share `margin`."""

    def __init__(self, request: Request, items: Collection[Item], margin: float) -> None:
        self.model, self.points = Model(), list[Point]()
        self._curved, self._lazy = list[_Curved](), list[tuple[Constraint, Sparse, Floats]]()
        self._margin, self._unit = margin, request.high
        steepest = column_maxima(request.structures[-1].matrix.csr)
        self._columns = np.flatnonzero(steepest)  # A beamlet that misses the target only harms.
        if not self._columns.size:
            raise InputError("no beamlet reaches the target: its matrix is all zero")
        self._scales, self._beamlets = 1 / steepest[self._columns], steepest.size
        self.weights = self.model.variables("weight", self._columns.size, upper=1.0)
        last = len(request.structures) - 1
        for s, structure in enumerate(request.structures):
            rules = [one for r, one in enumerate(structure.rules) if (s, r) in items]
            if not (rules or s in (0, last)):
                continue
            rows = structure.matrix.csr[:, self._columns].astype(np.float64)
            rows.data *= self._scales[rows.indices]
            if s == 0:
                self.model.minimise((structure.shares @ rows) @ self.weights)
            if s == last:
                self._add_target(rows, structure.shares, rules, request.low / request.high)
            else:
                self._add_organ(f"organ{s}", rows, structure.shares, rules, request.scale(s))

    def user_weights(self, weights: Floats) -> Floats:
        """One weight per column of the user's matrices."""
        full = np.zeros(self._beamlets)
        full[self._columns] = np.maximum(weights, 0.0) * self._scales * self._unit
        return full

    def cuts(self, values: Floats) -> list[Row]:
        """Rows that rule this point out, where it passes a limit that the model only relaxes."""
        rows, weights = [], values[self.weights.indices]
        for curved in self._curved:
            dose, order = np.maximum(values[curved.dose.indices], 0.0), curved.rule.at or 1.0
            if self._passes(curved.rule, dose, curved.shares):
                ratios = curved.ratios(dose)
                errors = ratios**order - values[curved.terms.indices]
                voxels = np.flatnonzero(errors > max(0.05 * errors.max() / dose.size, 2e-9))
                rows += [curved.tangents(voxels, ratios[voxels])] if voxels.size else []
        for one, matrix, shares in self._lazy:
            dose = np.maximum(matrix @ weights, 0.0)
            if self._passes(one, dose, shares):
                rows.append(self._cut(one, matrix, shares, dose))
        return rows

    def guessed_cuts(self, values: Floats, seconds: float, stop: Event) -> list[Row]:
        """Tangents on both sides of a guess at the optimum, if a gEUD of many voxels is passed."""
        passed = (
            c.dose.size
            for c in self._curved
            if self._passes(c.rule, np.maximum(values[c.dose.indices], 0.0), c.shares)
        )
        if sum(passed) <= _FEW_TERMS:
            return []
        from fastdvh._planning.conic_guess import conic_guess

        powers = [
            (c.terms.indices, c.dose.indices, c.rule.limit, c.rule.at or 1.0) for c in self._curved
        ]
        if (guess := conic_guess(self.model.assemble(), powers, seconds, stop)) is None:
            return []
        return [
            c.tangents(np.arange(c.dose.size), c.ratios(side * np.abs(guess[c.dose.indices])))
            for c in self._curved
            for side in _ROUND_A_GUESS
        ]

    def _passes(self, one: Constraint, dose: Floats, shares: Floats) -> bool:
        excess = np.sign(one.at if one.kind == "geud" and one.at else 1) * (
            value_of(one, dose, shares) - one.limit
        )
        room = self._margin * (_CURVED_MARGIN if one.kind == "geud" else 1) * one.limit
        return bool(excess > max(0.9 * room, 2e-8))

    def _cut(self, one: Constraint, matrix: Sparse, shares: Floats, dose: Floats) -> Row:
        at, limit = one.at or 0.0, one.limit
        if one.kind == "max":
            hottest = np.argsort(dose)[-_HOTTEST_AT_ONCE:]
            return matrix[hottest[dose[hottest] > limit]] @ self.weights <= limit
        if one.kind == "tail":
            slopes = shares * (dose > at)
            limit += at * slopes.sum()
        elif one.kind == "cvar":
            order, slopes = np.argsort(dose)[::-1], np.zeros(dose.size)
            taken = np.diff(np.minimum(np.cumsum(shares[order]), 1 - at), prepend=0.0)
            slopes[order] = taken / (1 - at)
        else:
            slopes = shares * (dose / value_of(one, dose, shares)) ** (at - 1)
        gradient: Floats = _ROW_SCALE * slopes @ matrix
        return self.weights @ gradient <= _ROW_SCALE * limit

    def _scaled(self, one: Constraint) -> Constraint:
        """A convex rule in the model's unit, less the margin."""
        at = one.at or 0.0
        margin = self._margin * (_CURVED_MARGIN * np.sign(at) if one.kind == "geud" else 1)
        if one.kind == "geud" and at > 0 and (at == 1 or not one.limit):
            one = one._replace(kind="mean")
        limit = float(one.limit * (1 - margin) / self._unit)
        return one._replace(at=at / self._unit if one.kind == "tail" else at, limit=limit)

    def _add_target(
        self, rows: Sparse, shares: Floats, rules: list[Constraint], low: float
    ) -> None:
        room = min(self._margin, (1 - low) / 2)
        low, high = low and low + room, 1 - room
        if not (rules := [one for one in rules if one.limit]):
            self.model.constrain("target", (rows @ self.weights).between(low, high))
            return
        dose = self.model.variables("target_dose", rows.shape[0], lower=low, upper=high)
        self.model.constrain("target", rows @ self.weights == dose)
        for number, one in enumerate(rules):
            self._add_geud(f"target_limit{number}", self._scaled(one), dose, shares)

    def _add_organ(
        self, name: str, rows: Sparse, shares: Floats, rules: list[Constraint], scale: float
    ) -> None:
        points = [one for one in rules if one.kind in DOSE_VOLUME]
        convex = []
        for number, one in enumerate(self._scaled(one) for one in rules if one not in points):
            if one.kind == "mean":
                mean = (_ROW_SCALE * shares @ rows) @ self.weights
                self.model.constrain(f"{name}_mean{number}", mean <= _ROW_SCALE * one.limit)
            elif rows.shape[0] > LARGE_ORGAN:
                self._lazy.append((one, rows, shares))
            else:
                convex.append(one)
        if not (convex or points):
            return
        caps = [one.limit for one in convex if one.kind == "max"]
        reach = np.minimum(np.asarray(rows.sum(axis=1)) * (1 + 1e-9), min(caps, default=np.inf))
        dose = self.model.variables(f"{name}_dose", rows.shape[0], upper=reach)
        self.model.constrain(name, rows @ self.weights == dose)
        for number, one in enumerate(convex):
            if one.kind == "geud":
                self._add_geud(f"{name}_limit{number}", one, dose, shares)
            elif one.kind != "max":
                self._add_tail(f"{name}_limit{number}", one, dose, shares, reach)
        for number, one in enumerate(points):
            self._add_point(f"{name}_point{number}", one, dose, shares, reach, scale)

    def _add_geud(self, name: str, one: Constraint, dose: Variables, shares: Floats) -> None:
        terms = self.model.variables(name, dose.shape, upper=1 / shares)
        self.model.constrain(name, (_ROW_SCALE * shares) @ terms <= _ROW_SCALE)
        curved = _Curved(one, dose, terms, shares)
        self.model.constrain(
            f"{name}_line", curved.tangents(np.arange(dose.size), np.ones(dose.size))
        )
        self._curved.append(curved)

    def _add_tail(
        self, name: str, one: Constraint, dose: Variables, shares: Floats, reach: Floats
    ) -> None:
        at, excess = one.at or 0.0, self.model.variables(name, dose.shape, upper=reach)
        total = (_ROW_SCALE * shares) @ excess
        if one.kind == "tail":
            self.model.constrain(f"{name}_above", excess >= dose - at)
        else:
            start = self.model.variables(f"{name}_start", upper=one.limit)
            self.model.constrain(f"{name}_above", excess >= dose - start)
            total = _ROW_SCALE * start + total / (1 - at)
        self.model.constrain(name, total <= _ROW_SCALE * one.limit)

    def _add_point(
        self,
        name: str,
        one: Constraint,
        dose: Variables,
        shares: Floats,
        reach: Floats,
        scale: float,
    ) -> None:
        """Lee, Fox and Crocker's rows. A DVH counts a voxel at τ, so the rest are held below it."""
        assert one.point is not None
        tau, volume = one.point
        if one.kind == "volume" and not one.strict:
            volume *= 1 + SAME_VOLUME / 2
        else:
            volume *= 1 - 2 * SAME_VOLUME
        # The solver's tolerance must not admit one more voxel.
        if np.ptp(shares) == 0:
            volume = min(np.floor(volume * shares.size) + 0.25, shares.size) / shares.size
            volume *= 1 + SAME_VOLUME
        cold = max(tau - 2 * TOLERANCE * scale, 0.0) / self._unit
        hot = self.model.binaries(name, dose.shape)
        self.model.constrain(f"{name}_cold", dose <= cold + np.maximum(reach - cold, 0.0) * hot)
        self.model.constrain(name, (shares.size * shares) @ hot <= shares.size * volume)
        self.points.append(Point(hot, dose, shares, volume))
