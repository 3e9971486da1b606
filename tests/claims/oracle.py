"""Small random patients, and an oracle that looks for a plan which contradicts a claim.

It shares no code with fastdvh, and uses no solver. With at most three beamlets, it tries every
corner at which that many limits, thresholds or voxels meet, and points near and between those.
Floats nominate a plan, and exact fractions confirm it.
"""

import re
from fractions import Fraction
from itertools import combinations

import numpy as np

SPELLINGS = {
    "volume": "V{dose}Gy",
    "dose": "D{volume}",
    "spared": "CV{dose}Gy",
    "max": "Dmax",
    "min": "Dmin",
    "mean": "Dmean",
    "geud": "gEUD({order})",
    "mean_tail": "tail({dose}Gy)",
    "cvar": "CVaR({level})",
    "moh": "MOH{volume}",
    "moc": "MOC{volume}",
    "cold_tail": "cold_tail({dose}Gy)",
}
TEXT = re.compile(
    r"([A-Za-z_]+)\(?(-?[\d.]+(?:e-?\d+)?)?(Gy|%|cc)?\)?([<>])(=?)([-\d.e+]+)(Gy|%|cc)"
)


class Demand:
    """A limit or a criterion on some rows."""

    def __init__(self, text, rows, volumes):
        self.text, self.rows, volumes = text, rows, list(map(Fraction, volumes))
        self.kind, at, unit, sign, equal, budget, own = TEXT.fullmatch(text).groups()
        sizes = {"%": Fraction(1, 100), "cc": 1 / sum(volumes)}
        self.at, self.budget = (
            Fraction(at or 0) * sizes.get(unit, 1),
            Fraction(budget) * sizes.get(own, 1),
        )
        self.sign, self.strict = 1 if sign == "<" else -1, not equal
        self.shares = np.array([volume / sum(volumes) for volume in volumes])
        self.is_volume = self.kind in ("V", "CV")
        self.dose = float(
            self.at * (self.is_volume or "tail" in self.kind) + self.budget * (not self.is_volume)
        )

    @property
    def is_convex(self):
        if self.kind == "gEUD":
            return self.at == 1 or (self.at > 0) == (self.sign > 0)
        upper = {"Dmax": 1, "tail": 1, "cold_tail": 1, "CVaR": 1, "MOH": 1, "Dmin": -1, "MOC": -1}
        return self.kind == "Dmean" or upper.get(self.kind) == self.sign

    def value(self, doses):
        """For a row of doses per plan, in floats or in fractions."""
        exact = doses.dtype == object
        at, shares = (
            (self.at, self.shares) if exact else (float(self.at), self.shares.astype(float))
        )
        if self.is_volume:
            return (doses >= at if self.kind == "V" else doses <= at) @ shares
        if self.kind == "gEUD" and at != 1:
            far = (doses.max(axis=1) if at > 0 else doses.min(axis=1))[:, None]
            ratios = np.where(far > 0, doses / np.where(far > 0, far, 1), 1).astype(float)
            return (
                far[:, 0]
                * np.array(
                    [
                        1 if (x == 1).all() else (x ** float(at) @ shares) ** (1 / float(at))
                        for x in ratios
                    ]
                )
                if exact
                else far[:, 0] * (ratios**at @ shares) ** (1 / at)
            )
        if self.kind in ("Dmean", "gEUD", "tail", "cold_tail"):
            at = at if "tail" in self.kind else 0
            return np.maximum(at - doses if self.kind == "cold_tail" else doses - at, 0) @ shares
        order = np.argsort(doses if self.kind in ("MOC", "Dmin") else -doses, axis=1)
        ordered, reached = np.take_along_axis(doses, order, 1), np.cumsum(shares[order], axis=1)
        if self.kind in ("D", "Dmax", "Dmin"):
            first = (reached >= at - (0 if exact else 1e-13)).argmax(axis=1)
            return ordered[np.arange(len(doses)), first]
        at = 1 - at if self.kind == "CVaR" else at
        return (np.diff(np.minimum(reached, at), axis=1, prepend=0) * ordered).sum(axis=1) / at

    def values(self, plans):
        return self.value(plans @ self.rows.T)

    def exact(self, plan):
        doses = [
            [
                sum(Fraction(a) * Fraction(w) for a, w in zip(row, plan, strict=True))
                for row in self.rows
            ]
        ]
        return self.value(np.array(doses))[0]

    def holds(self, plan, doubt=False):
        """Exactly. A gEUD of uneven doses is a float, and then a near tie gives `doubt`."""
        value = self.exact(plan)
        if isinstance(value, float) and abs(value - self.budget) < 1e-12 * value:
            return doubt
        excess = self.sign * (value - self.budget)
        return excess < 0 if self.strict else excess <= 0

    def nearly_holds(self, plan, slack):
        """With each dose, or else the quantity, moved by `slack`."""
        doses = self.rows @ plan
        if not self.is_volume:
            return self.sign * (self.value(doses[None])[0] - float(self.budget)) <= slack
        moved = doses - slack * self.sign * (1 if self.kind == "V" else -1)
        excess = self.sign * (self.value(np.array([list(map(Fraction, moved))]))[0] - self.budget)
        return excess < 0 if self.strict else excess <= 0


class Oracle:
    def __init__(self, case, protocol, thresholds=()):
        """`case` has each structure's rows and volumes."""
        self.most, self.limits, self.criteria = protocol.get("max_weight", np.inf), [], []
        self.structures = {}
        for name, table in protocol.items():
            if isinstance(table, dict):
                rows, volumes = case[table.get("of", name)]
                own = table.get("voxels", range(len(rows)))
                self.structures[name] = rows[list(own)], [volumes[at] for at in own]
                self.limits += [self.demand(name, text) for text in table.get("limits", ())]
                self.criteria += [self.demand(name, text) for text in table.get("criteria", ())]
        self.top = max([one.dose for one in self.limits + self.criteria] + list(thresholds)) or 1.0
        self.corners = self._corners(thresholds)
        self.plans = self.within(self.corners, self.limits)

    def demand(self, name, text):
        return Demand(text, *self.structures[name])

    def within(self, plans, demands):
        for one in demands:
            plans = plans[one.sign * (one.values(plans) - float(one.budget)) <= 1e-13 * self.top]
        return plans

    def plan_for(self, demands, plans=None):
        """A plan that meets these exactly, if one is found."""
        plans = self.within(self.corners if plans is None else plans, demands)
        some = (
            plans[np.unique(np.linspace(0, len(plans) - 1, 12).astype(int))] if len(plans) else ()
        )
        return next((plan for plan in some if all(one.holds(plan) for one in demands)), None)

    def worst(self, demand, sign, also=()):
        """The worst plan found that obeys the limits exactly, after its exact value."""
        plans = self.within(self.plans, also)
        ranked = plans[np.argsort(-sign * demand.values(plans), kind="stable")]
        for plan in (
            ranked[np.unique(np.geomspace(1, len(ranked), 14).astype(int)) - 1]
            if len(ranked)
            else ()
        ):
            if all(one.holds(plan) for one in (*self.limits, *also)):
                return demand.exact(plan), plan
        return None, None

    def check_plan(self, weights):
        assert 0 <= weights.min() <= weights.max() <= self.most
        for limit in self.limits:
            assert limit.nearly_holds(weights, 1.0001e-6 * self.top), limit.text

    def _corners(self, thresholds):
        rows = np.unique(np.vstack([rows for rows, _ in self.structures.values()]), axis=0)
        count, demands = rows.shape[1], self.limits + self.criteria
        planes = [(row, end) for row in np.eye(count) for end in (0, self.most) if end < np.inf]
        for one in demands:
            doses = {one.dose, float(one.at) * ("tail" in one.kind), *thresholds}
            planes += [(row, dose) for row in one.rows for dose in doses if dose]
            planes.append((one.shares.astype(float) @ one.rows, one.dose))
        planes += [(one - other, 0) for one, other in combinations(rows[:4], 2)]
        planes = np.unique([[*row, end] for row, end in planes if row.any()], axis=0)
        random = np.random.default_rng(0)
        chosen = np.array(list(combinations(range(len(planes)), count)))
        systems = planes[random.permutation(chosen)[:3000]]
        systems /= 2.0 ** np.round(np.log2(np.abs(systems[:, :, :-1]).max(axis=2, keepdims=True)))
        systems = systems[np.abs(np.linalg.det(systems[:, :, :-1])) > 1e-14]
        corners = np.linalg.solve(systems[:, :, :-1], systems[:, :, -1:])[:, :, 0]
        corners = np.unique(np.clip(corners[(corners > -1e-9).all(axis=1)], 0, self.most), axis=0)
        pool = corners
        for _ in range(2):  # Then again, between the plans that obey the limits.
            pairs = random.integers(len(pool), size=(2, 1500))
            shares = random.choice([0.5, 1e-5, 0.03, 0.3, -0.01, -0.3], (1500, 1))
            between = pool[pairs[0]] + shares * (pool[pairs[1]] - pool[pairs[0]])
            scaled = pool[pairs[0, :500]] * random.choice(
                [1 - 1e-9, 1 + 1e-9, 0.8, 1.2, 30], (500, count)
            )
            corners = np.clip(np.vstack([corners, between, scaled]), 0, self.most)
            pool = np.vstack([self.within(corners, self.limits), corners[:1]])
        return corners


def random_patient(seed):
    """A case and a protocol. One plan sits on or near most limits, so that ties are common."""
    random = np.random.default_rng(seed)

    def pick(*options):
        return options[random.integers(len(options))]

    count, is_round = pick(1, 2, 2, 2, 3), random.random() < 0.5
    scales = 2.0 ** random.integers(-27, 34, pick(1, 1, count)) if random.random() < 0.4 else 1.0
    case, plan = {}, random.choice([0, 8, 20, 20, 32, 40], count) / scales
    for name in ("A", "B")[: pick(1, 2, 2)]:
        shape = random.integers(1, 6), count
        rows = random.choice([0, 0, 0.25, 0.5, 1, 1, 1.5], shape)
        if not is_round:
            rows = np.where(rows > 0, random.random(shape) * 2, 0) * pick(
                1, 1, 10.0 ** random.integers(-6, 1, shape)
            )
        sizes = pick([1], [1], [0.1, 0.2, 0.3, 0.7], [5, 1.5, 1, 0.2], [0.123, 0.4567, 2.89])
        case[name] = rows * scales, [Fraction(str(pick(*sizes))) for _ in rows]
    protocol = {name: {} for name in case}
    if random.random() < 0.25 and (size := len(case["A"][1])) > 1:
        protocol["Part"] = {
            "of": "A",
            "voxels": sorted(random.permutation(size)[: size // 2 + 1].tolist()),
        }
    for name, table in protocol.items():
        rows, volumes = case[table.get("of", name)]
        own = table.get("voxels", range(len(rows)))
        rows, volumes = rows[list(own)], [volumes[at] for at in own]
        for key, wanted in (
            ("limits", pick(0, 1, 2, 2, 3)),
            ("criteria", pick(0, 1, 2) + (name == "A")),
        ):
            table[key] = []
            while len(table[key]) < wanted:
                text = _random_demand(random, pick, rows, volumes, plan, key)
                if key == "criteria" or Demand(text, rows, volumes).is_convex:
                    table[key].append(text)
    if random.random() < 0.5:
        protocol["max_weight"] = float(
            pick(plan.max() or 1.0, 2 * plan.max() + 1, 1e10 / np.min(scales))
        )
    return case, protocol


def _random_demand(random, pick, rows, volumes, plan, key):
    some = f"{float(sum(volumes[: random.integers(len(volumes)) + 1])):.10g}cc"
    doses = (rows @ plan).round(2).tolist()
    spelt = pick(*SPELLINGS.values()).format(
        dose=f"{pick(*doses, *doses, 0, 10, 25.5):g}",
        volume=pick("20%", "50%", "95%", "100%", "33.3%", some),
        order=pick(1, 2, 2.5, 8, -2, -10),
        level=pick(0, 0.5, 0.8),
    )
    sign = pick("<", ">")
    room = pick(1, 1, 1.02, 1.3, 2, 0.9 if key == "limits" else 0.6) ** (1 if sign == "<" else -1)
    if spelt.startswith(("V", "CV")) and "CVaR" not in spelt:
        budget = pick("0%", "20%", "50%", "60%", "100%", some, some)
    else:
        value = Demand(f"{spelt}<=1Gy", rows, volumes).values(plan[None])[0] * room
        budget = f"{pick(*[value] * 12, 0, 12):.{pick(4, 8)}g}Gy"
    is_impossible = sign == "<" and not float(re.sub("[Gyc%]", "", budget))
    return f"{spelt}{sign}{'=' if is_impossible else pick('=', '=', '')}{budget}"
