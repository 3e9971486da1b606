"""The sizes that each method suits, and what the engine, which takes any size, costs."""

LARGEST_PROOF = 12_000_000  # clusters × beamlets in the clustered LP, which is dense
LARGEST_CLUSTERED = 3000  # rows outside the studied structure, past which clusters lose too much
LARGEST_AIDING_MODEL = 3_000_000  # non-zeros, past which a solver only wastes a worker
LARGEST_QUICK_MODEL = 300_000  # non-zeros, up to which a solver plans in moments
LARGEST_TRIAL_MODEL = 30_000  # non-zeros, up to which it can try goals one by one
FEW_LANES, LANES = 4, 16  # Up to the first, memory sets a step's pace, and past it arithmetic.
STEPS_PER_ROUND = 10
MOST_CUT_BEAMLETS = 12_000  # The search for cuts has a dense factor of this order.
MOST_CUT_ROWS = 20_000  # of a studied structure, each of which has an indicator
MOST_RANKS = 10  # Each adds to the certificate, and to the time that checking it takes.
MOST_CUT_LANES = 1024  # Each is one voxel's, and gives one cut.
CUT_PLAN_ENTRIES = 16_000_000  # of the rows that bind the plan while cuts are sought


def round_work(entries: int, rows: int, lanes: int) -> float:
    """About the seconds of one round of the engine. No clock is read, so that runs can repeat."""
    return STEPS_PER_ROUND * (1e-4 + (lanes + 12) * 6e-11 * entries + lanes * 1.2e-8 * rows)


def cut_round_work(entries: int, studied_rows: int, beamlets: int) -> float:
    """About the seconds of one round of the search for cuts."""
    lanes = min(studied_rows, MOST_CUT_LANES)
    return 0.05 + 2.5e-7 * min(entries, CUT_PLAN_ENTRIES) + 3e-6 * lanes * (beamlets + 2 * lanes)
