"""The sizes past which a method is not used. The estimate of a worker's memory shares them."""

from fastdvh._core.problem import Problem

LARGEST_INVERSE = 6000  # the side of the search's dense inverse
LARGEST_PROOF = 12_000_000  # clusters × beamlets in the clustered LP, which is dense
LARGEST_AIDING_MODEL = 3_000_000  # non-zeros, past which a solver only wastes a worker
LARGEST_QUICK_MODEL = 300_000  # non-zeros, up to which a solver plans in moments
LARGEST_TILED = 80_000_000  # non-zeros, past which no worker makes its own tiled copy
LARGEST_CLUSTERED = 3000  # the rows of a whole protocol, past which clusters lose too much


def step_seconds(problem: Problem) -> float:
    """About how long one step of the splitting takes. No clock is read, so that runs can repeat."""
    side = min(problem.rows, problem.columns.size)
    solving = 4e-10 * side**2 if side <= LARGEST_INVERSE else 4e-9 * problem.entries
    return float(5e-5 + 1.2e-9 * problem.entries + 2e-7 * problem.rows + solving)
