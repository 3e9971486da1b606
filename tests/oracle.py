"""A brute-force worst-case DVH and a plan checker that share no code with fastdvh.

Everything is a raw NumPy input, with doses in one unit of the caller's choice:

    case = Case(matrix, (doses, volumes), reading="upper", cvars=[0.9])
    brute_force(case, tau)      # the optimum, or None if no plan obeys the limits
    check_plan(case, weights)   # asserts that the plan obeys them
    dvh(case, weights, tau)
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import clarabel
import numpy as np
import scipy.sparse

TOLERANCE = 1e-6
MAX_VOXELS = 16


@dataclass(frozen=True, eq=False)
class Case:
    matrix: object
    reference: tuple  # a cumulative DVH from volume 1 to 0: (doses, volumes)
    reading: str = "dominated"
    max_dose: float | None = None  # by default the reference's last dose
    volumes: object = None
    moments: tuple = (2,)
    shifts: tuple | None = None  # by default 0.35 and 0.5 of the maximum dose
    mean_tails: tuple = ()
    cvars: tuple = ()
    target: object = None
    target_dose: tuple | None = None

    def but(self, **changes):
        return replace(self, **changes)

    @property
    def cap(self):
        return float(self.max_dose or self.reference[0][-1])

    @property
    def shares(self):
        sizes = np.ones(self.matrix.shape[0]) if self.volumes is None else np.array(self.volumes)
        return sizes / sizes.sum()

    @cached_property
    def budgets(self):
        """The reference's own values in normalised dose, from antiderivatives."""
        doses, volumes = np.array(self.reference[0]) / self.cap, np.array(self.reference[1])
        pieces = list(zip(pairwise(doses), -np.diff(volumes), strict=True))

        def power(order, start=0.0):
            def at(dose, exponent):
                return max(dose - start, 0.0) ** exponent

            return sum(
                mass * (at(b, order + 1) - at(a, order + 1)) / ((order + 1) * (b - a))
                if b > a
                else mass * at(a, order)
                for (a, b), mass in pieces
            )

        def cvar(level):
            start = np.interp(level, 1 - volumes, doses)
            return start + power(1, start) / (1 - level)

        shifts = (0.35, 0.5) if self.shifts is None else np.divide(self.shifts, self.cap)
        return {
            "mean": power(1),
            "moments": [(order, power(order)) for order in self.moments if order > 1],
            "shifts": [(at, power(1, at)) for at in shifts],
            "mean_tails": [(at, power(1, at)) for at in np.divide(self.mean_tails, self.cap)],
            "cvars": [(level, cvar(level)) for level in self.cvars],
        }


def dvh(case, weights, tau):
    dose = _dose(case.matrix, weights) / case.cap
    return float(case.shares[dose >= tau / case.cap - TOLERANCE].sum())


def violations(case, weights):
    """By how much the plan passes each limit, in normalised dose. Negative is inside."""
    weights = np.asarray(weights, dtype=float)
    dose, shares, budgets = _dose(case.matrix, weights) / case.cap, case.shares, case.budgets
    mean = shares @ dose
    over = {"weights": np.inf if weights.min() < 0 else 0.0, "cap": dose.max() - 1}
    over["mean"] = mean - budgets["mean"]
    bound = dose
    if case.reading == "relaxed":
        over["mean"] = abs(over["mean"])
    elif case.reading == "dominated" and mean < budgets["mean"]:
        low, high = 0.0, 1.0
        for _ in range(60):
            level = (low + high) / 2
            short = shares @ np.maximum(dose, level) < budgets["mean"]
            low, high = (level, high) if short else (low, level)
        bound = np.maximum(dose, low)
    for order, budget in budgets["moments"]:
        over[f"moment {order}"] = shares @ bound**order - budget
    for at, budget in budgets["shifts"]:
        over[f"shift {at}"] = shares @ np.maximum(bound - at, 0) - budget
    for at, budget in budgets["mean_tails"]:
        over[f"mean tail {at}"] = shares @ np.maximum(dose - at, 0) - budget
    for level, budget in budgets["cvars"]:
        order = np.argsort(dose)
        start = dose[order][np.argmax(np.cumsum(shares[order]) >= level)]
        over[f"cvar {level}"] = start + shares @ np.maximum(dose - start, 0) / (1 - level) - budget
    if case.target is not None:
        treated, (low, high) = _dose(case.target, weights), case.target_dose
        over["target"] = max(low - treated.min(), treated.max() - high) / case.cap
    return over


def check_plan(case, weights, tolerance=TOLERANCE):
    broken = {name: by for name, by in violations(case, weights).items() if not by <= tolerance}
    assert not broken, f"the plan passes its limits: {broken}"


def brute_force(case, tau):
    """The largest volume that a plan holds at `tau` or above, or None if there is no plan.

    A hot set is possible if some plan within the limits gives all of it tau − TOLERANCE. A cone
    program finds the highest dose that the set can be held at. Supersets of an impossible set are
    impossible, which prunes the search.
    """
    shares = case.shares
    assert shares.size <= MAX_VOXELS
    level, highest = tau / case.cap - TOLERANCE, _highest_dose(case)
    if highest(()) is None:
        return None
    if level <= 0:
        return 1.0
    candidates = [voxel for voxel in np.argsort(-shares) if highest((voxel,)) >= level]
    best = 0.0

    def search(hot, rest):
        nonlocal best
        best = max(best, shares[list(hot)].sum())
        for position, voxel in enumerate(rest):
            if shares[[*hot, *rest[position:]]].sum() <= best + 1e-13:
                return
            if highest((*hot, voxel)) >= level:
                search((*hot, voxel), rest[position + 1 :])

    search((), candidates)
    return float(best)


def random_case(seed, voxels=8, *, reading="dominated", unequal=False, tails=False, target=False):
    """A small organ in Gy, with a repeated row and an empty one now and then."""
    rng = np.random.default_rng(seed)
    beamlets = int(rng.integers(2, 7))
    matrix = rng.random((voxels, beamlets)) ** 2 * (rng.random((voxels, beamlets)) < 0.7)
    if rng.random() < 0.3:
        matrix[-1] = matrix[0]
    if rng.random() < 0.3:
        matrix[1] = 0
    doses = np.r_[0, np.sort(rng.uniform(5, 45, 3)), 50]
    volumes = np.r_[1, np.sort(rng.uniform(0.05, 0.95, 3))[::-1], 0]
    case = Case(matrix, (doses, volumes), reading, moments=((2,), (1.5, 4), (2, 8))[seed % 3])
    if unequal:
        case = case.but(volumes=rng.uniform(0.2, 3, voxels))
    if tails:
        case = case.but(mean_tails=(rng.uniform(25, 42),), cvars=(rng.uniform(0.5, 0.9),))
    if target:
        rows = rng.uniform(0.3, 1.2, (3, beamlets))
        case = case.but(target=rows, target_dose=(rng.uniform(25, 50), rng.uniform(65, 95)))
    return case


def _dose(matrix, weights):
    return matrix.astype(np.float64) @ np.asarray(weights, dtype=np.float64)


def _dense(matrix):
    return np.array(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix, dtype=float)


def _highest_dose(case):
    """A function from a hot set to the highest dose that all of it can get, or None."""
    organ, shares, budgets = _dense(case.matrix), case.shares, case.budgets
    voxels, beamlets = organ.shape
    target = np.zeros((0, beamlets)) if case.target is None else _dense(case.target)
    scales = np.vstack([organ, target]).max(axis=0)
    scales[scales == 0] = 1
    blocks = 1 + sum(len(budgets[kind]) for kind in ("moments", "shifts", "mean_tails", "cvars"))
    width = 1 + beamlets + blocks * voxels + len(budgets["cvars"])
    unused = iter(np.eye(width + 1))  # An affine form is its coefficients, then its constant.

    def variables(count):
        return np.array([next(unused) for _ in range(count)])

    level, weights, free = variables(1)[0], variables(beamlets), variables(voxels)
    one = np.eye(width + 1)[-1]
    dose = organ / scales @ weights
    bound = free if case.reading == "dominated" else dose
    mean = shares @ bound - budgets["mean"] * one
    positive = [
        weights,
        3 * one - weights,
        one - bound,
        free - dose,
        one - free,
        one - level,
        -mean,
    ]
    zero = [] if case.reading == "upper" else [positive.pop()]
    if case.target is not None:
        treated, (low, high) = target / scales @ weights, np.divide(case.target_dose, case.cap)
        positive[1] = max(3, high) * one - weights
        positive += [treated - low * one, high * one - treated]
    for kind, of in (("shifts", bound), ("mean_tails", dose), ("cvars", dose)):
        for at, budget in budgets[kind]:
            excess, start = variables(voxels), variables(1)[0] if kind == "cvars" else at * one
            used = start + shares @ excess / (1 - at) if kind == "cvars" else shares @ excess
            positive += [excess, excess - of + start, budget * one - used]
    curved, powers = [], []
    for order, budget in budgets["moments"]:
        terms = variables(voxels)
        positive.append(one - shares @ terms)
        for term, voxel in zip(terms, bound, strict=True):
            curved += [term, one, voxel / budget ** (1 / order)]
            powers.append(clarabel.PowerConeT(1 / order))
    no_square = scipy.sparse.csc_matrix((width, width))
    answers = {}

    def highest(hot):
        if hot not in answers:
            answers[hot] = solve(np.vstack([*positive, dose[list(hot)] - level]))
        return answers[hot]

    def solve(linear):
        forms = np.vstack([*zero, linear, *curved])
        cones = [clarabel.ZeroConeT(len(zero)), clarabel.NonnegativeConeT(len(linear)), *powers]
        matrix = scipy.sparse.csc_matrix(-forms[:, :-1])
        for step in (0.99, 0.8, 0.5):  # Shorter steps get it past a stall on the power cones.
            settings = clarabel.DefaultSettings()
            settings.verbose, settings.max_step_fraction = False, step
            arguments = no_square, -level[:-1], matrix, forms[:, -1], cones, settings
            found = clarabel.DefaultSolver(*arguments).solve()
            if "PrimalInfeasible" in str(found.status):
                return None
            if str(found.status) == "Solved":
                return found.x[0]
        assert str(found.status) == "AlmostSolved", found.status
        return found.x[0]

    return highest
