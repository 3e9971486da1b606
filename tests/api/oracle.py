"""Whole protocols by brute force. It shares no code with fastdvh, and reads limits by itself.

A case is a dictionary of dense matrices, and a protocol is shaped like the TOML file.
"""

import re
from itertools import combinations, product

import clarabel
import numpy as np
import scipy.sparse

_LIMIT = re.compile(r"([A-Za-z_]+)\(?(-?[\d.]*)(?:Gy|%)?\)?(<=|>=)([\d.]+)(?:Gy|%)")


def read(text):
    kind, at, sign, budget = _LIMIT.fullmatch(text).groups()
    return kind, float(at or 0), 1 if sign == "<=" else -1, float(budget)


def value(text, dose):
    """A limit's quantity for equal voxels. Volumes are in percent."""
    kind, at, _, _ = read(text)

    def first_mean(ordered, share):
        edges = np.minimum(np.arange(dose.size + 1) / dose.size, share)
        return np.diff(edges) @ ordered / share

    hottest = np.sort(dose)[::-1]
    return {
        "Dmax": dose.max,
        "Dmin": dose.min,
        "Dmean": dose.mean,
        "gEUD": lambda: np.mean(np.maximum(dose, 1e-9) ** at) ** (1 / at),
        "tail": lambda: np.maximum(dose - at, 0).mean(),
        "cold_tail": lambda: np.maximum(at - dose, 0).mean(),
        "CVaR": lambda: first_mean(hottest, 1 - at),
        "MOH": lambda: first_mean(hottest, at / 100),
        "MOC": lambda: first_mean(hottest[::-1], at / 100),
        "V": lambda: 100 * np.mean(dose >= at),
        "D": lambda: hottest[max(int(np.ceil(at / 100 * dose.size - 1e-9)) - 1, 0)],
    }[kind]()


def excess(text, dose):
    return read(text)[2] * (value(text, dose) - read(text)[3])


def tables(case, protocol):
    """Each structure's name, rows and table."""
    for name, table in protocol.items():
        if isinstance(table, dict):
            rows = case[table["of"]][table["voxels"]] if "of" in table else case[name]
            yield name, rows, table


def highest_dose(protocol):
    def dose(text):
        kind, at, _, budget = read(text)
        return at if kind == "V" else budget + at * ("tail" in kind)

    own = (table for table in protocol.values() if isinstance(table, dict))
    return max(dose(text) for t in own for text in t.get("limits", []) + t.get("criteria", []))


def check_plan(case, protocol, weights):
    weights, slack = np.asarray(weights), 1e-6 * highest_dose(protocol)
    assert 0 <= weights.min() <= weights.max() <= protocol.get("max_weight", np.inf)
    for name, rows, table in tables(case, protocol):
        for text in table.get("limits", []):
            assert excess(text, rows @ weights) <= slack, (name, text)


class Programme:
    """The plans of a protocol, as a cone programme. An affine form ends in its constant."""

    def __init__(self, case, protocol, spare=0):
        listed = list(tables(case, protocol))
        beamlets = listed[0][1].shape[1]
        extra = sum((len(rows) + 1) * len(t.get("limits", [])) for _, rows, t in listed) + spare
        basis = np.eye(1 + beamlets + extra + 1)
        self.one, self.level, self.weights = basis[-1], basis[0], basis[1 : 1 + beamlets]
        self._unused = iter(basis[1 + beamlets : -1])
        self._positive = [self.weights, protocol.get("max_weight", 1e4) * self.one - self.weights]
        self._positive += [1e3 * self.one - self.level, 1e3 * self.one + self.level]
        self._curved, self._cones = [], []
        for _, rows, table in listed:
            for text in table.get("limits", []):
                self._add(text, rows @ self.weights)

    def _add(self, text, dose):
        kind, at, side, budget = read(text)
        one, end = self.one, budget * self.one
        pivot, *terms = (next(self._unused) for _ in range(len(dose) + 1))
        terms = np.array(terms)
        self._positive += [terms, 1e3 * one - terms, pivot, 1e3 * one - pivot]
        if kind in ("Dmax", "Dmin", "Dmean"):
            self._positive.append(side * (end - (dose.mean(0) if kind == "Dmean" else dose)))
        elif "tail" in kind:
            beyond = (dose - at * one) * (-1 if "cold" in kind else 1)
            self._positive += [terms - beyond, end - terms.mean(0)]
        elif kind == "gEUD":
            self._positive.append(one - terms.mean(0))
            for term, ratio in zip(terms, dose / budget, strict=True):
                self._curved += [term, one, ratio] if at > 0 else [term, ratio, one]
                self._cones.append(clarabel.PowerConeT(1 / at if at > 0 else 1 / (1 - at)))
        else:
            share = 1 - at if kind == "CVaR" else at / 100
            room = side * (end - pivot) - terms.mean(0) / share
            self._positive += [terms - side * (dose - pivot), room]

    def maximum(self, objective, *positive):
        """None if there is no plan."""
        linear = np.vstack([*self._positive, *positive])
        forms, width = np.vstack([linear, *self._curved]), self.one.size - 1
        cones = [clarabel.NonnegativeConeT(len(linear)), *self._cones]
        matrices = scipy.sparse.csc_matrix((width, width)), scipy.sparse.csc_matrix(-forms[:, :-1])
        for step, scaled in product((0.99, 0.8, 0.5), (True, False)):  # Power cones can stall.
            settings = clarabel.DefaultSettings()
            settings.verbose, settings.max_step_fraction = False, step
            settings.equilibrate_enable = scaled
            arguments = matrices[0], -objective[:-1], matrices[1], forms[:, -1], cones, settings
            found = clarabel.DefaultSolver(*arguments).solve()
            if "PrimalInfeasible" in str(found.status):
                return None
            if str(found.status) == "Solved":
                break
        assert abs(found.obj_val - found.obj_val_dual) + found.r_prim < 1e-4, found.status
        self.last_plan = self.weights @ np.r_[found.x, 1]
        return objective @ np.r_[found.x, 1]

    def held(self, rows, tau, side):
        """The rows that keep these voxels at `level` beyond a dose, on one side."""
        return side * (rows @ self.weights - tau * self.one) - self.level

    def ramp_bound(self, rows, tau, side, lenient):
        """The LP's bad volume, with a ramp from each voxel's most `lenient` dose to `tau`."""
        credits = np.array([next(self._unused) for _ in rows])
        risen = side * (rows @ self.weights - np.outer(lenient, self.one))
        lengths = np.maximum(side * (tau - lenient), 0)[:, None]
        return self.maximum(credits.mean(0), credits, self.one - credits, risen - lengths * credits)

    def worst_dvh(self, rows, tau, side):
        """The highest, or with side −1 the lowest, volume at `tau` or above."""
        possible, count = {()}, 0
        while possible:
            sets = (
                chosen
                for chosen in combinations(range(len(rows)), count + 1)
                if all(fewer in possible for fewer in combinations(chosen, count))
            )
            possible = {
                chosen
                for chosen in sets
                if self.maximum(self.level, self.held(rows[list(chosen)], tau, side)) > 0
            }
            count += bool(possible)
        return count / len(rows) if side > 0 else 1 - count / len(rows)


UPPER = ("Dmean<=", "gEUD(2)<=", "gEUD(6)<=", "tail({low}Gy)<=", "CVaR(0.6)<=", "MOH30%<=")
LOWER = ("Dmin>=", "Dmean>=", "MOC30%>=", "gEUD(-8)>=", "cold_tail({high}Gy)<=")


def random_patient(seed, voxels=6):
    """Two or three structures that share voxels, under limits that one random plan obeys."""
    random = np.random.default_rng(seed)
    beamlets = int(random.integers(3, 7))
    treated = random.uniform(0.1, 1, (voxels, beamlets)) ** 2
    spared = random.random((2 * voxels, beamlets)) ** 2 * (random.random((2 * voxels, 1)) + 0.2)
    spared *= random.random(spared.shape) < 0.75
    case = {"PTV": treated, "Organ": np.vstack([treated[:1], spared[: voxels - 1]])}
    if seed % 2:
        case["Ring"] = np.vstack([case["Organ"][-2:], spared[voxels:-2]])
    weights = random.uniform(0.5, 1, beamlets)
    weights *= 60 / (treated @ weights).mean()
    protocol = {"max_weight": round(1.8 * weights.max(), 2)} if seed % 3 else {}
    for number, (name, rows) in enumerate(case.items()):
        dose, limits = rows @ weights, []
        heads = [UPPER[(seed + number) % len(UPPER)], *["Dmax<="] * (name != "Ring")]
        heads += [LOWER[seed % len(LOWER)], LOWER[seed // 5 % len(LOWER)]] * (name == "PTV")
        for head in dict.fromkeys(heads):
            head = head.format(low=round(0.8 * dose.mean()), high=round(dose.mean()))
            room = random.uniform(1.1, 1.3) ** (1 if "<" in head else -1)
            limits.append(f"{head}{value(f'{head}1Gy', dose) * room + 0.01:.3f}Gy")
        protocol[name] = {"limits": limits}
    return case, protocol, weights
