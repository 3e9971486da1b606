"""What a job asks of a worker: memory, and the time after which a task counts as hung."""

import warnings

from fastdvh._core.cpus import usable_memory
from fastdvh._core.errors import FastDVHWarning
from fastdvh._core.sizes import LARGEST_AIDING_MODEL, LARGEST_PROOF, MOST_CUT_BEAMLETS
from fastdvh._sweep.job import Job

_INTERPRETER = 250e6  # with NumPy, SciPy, Numba and a solver loaded
_SEARCH_PER_ROW = 700
_PER_TILED_ENTRY = 3  # Under half of a large case is tiled.
_PER_PROOF_ENTRY = 32
_PER_CUT_PAIR = 12  # of beamlets
_SOLVER_PER_ENTRY = 150
_SOLVER_PER_BINARY = 1500

_OVERRUN_SECONDS = 20.0
_SECONDS_PER_ENTRY = 1e-6  # The steps that cannot be interrupted are passes over the matrix.
_COMPILE_SECONDS = 120.0


def shared_bytes(job: Job) -> int:
    """The memory of the one copy that a machine's workers share."""
    whole = job.problem.blocks[0].rows.whole
    return int(whole.data.nbytes + whole.indices.nbytes + whole.indptr.nbytes)


def worker_bytes(job: Job) -> int:
    """An estimate of one worker's own memory at its peak."""
    rows, entries = job.problem.rows, job.problem.entries
    if not job.exact:
        edges = job.options.relative_edges
        binaries = job.problem.shares.size * (job.options.bins if edges is None else len(edges))
        return int(_INTERPRETER + _SOLVER_PER_ENTRY * entries + _SOLVER_PER_BINARY * binaries)
    columns = job.problem.columns.size
    cutting = _PER_CUT_PAIR * columns**2 * (columns <= MOST_CUT_BEAMLETS)
    return int(
        _INTERPRETER
        + _SEARCH_PER_ROW * rows
        + _PER_TILED_ENTRY * entries
        + max(_PER_PROOF_ENTRY * min(rows * columns, LARGEST_PROOF), cutting)
        + _SOLVER_PER_ENTRY * entries * (entries <= LARGEST_AIDING_MODEL)
    )


def workers_that_fit(job: Job, wanted: int) -> int:
    """As many of the wanted workers as the free memory holds, and at least one. It warns."""
    each, free = worker_bytes(job), usable_memory() - shared_bytes(job)
    if (fitting := min(max(free // each, 1), wanted)) < wanted:
        message = (
            f"each worker needs about {each / 1e9:.2g} GB of memory and {free / 1e9:.2g} GB is "
            f"free; running {fitting} of {wanted} workers"
        )
        warnings.warn(message, FastDVHWarning, stacklevel=2)
    return fitting


def patience(job: Job, seconds: float, *, warm: bool) -> float:
    """How long a busy worker may take over a task that should end in `seconds`.

    Until it is `warm`, having finished a task of that kind, it may be compiling kernels, loading
    a model or tiling a matrix, and such a set-up may take a share of the whole sweep's time.
    """
    allowed = 2 * seconds + _OVERRUN_SECONDS + _SECONDS_PER_ENTRY * job.problem.entries
    return float(allowed if warm else allowed + _COMPILE_SECONDS + job.seconds / 3)
