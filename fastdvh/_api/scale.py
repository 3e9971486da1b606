"""How each formulation's cost grows with the number of voxels."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from fastdvh._api import comparison
from fastdvh._api.comparison import FormulationLike, Progress
from fastdvh._api.inputs import MatrixLike, ReferenceLike, as_reference
from fastdvh._api.questions import Subject
from fastdvh._core.arrays import finite_vector
from fastdvh._core.bundled import PAPER_REFERENCE
from fastdvh._core.cpus import require_memory
from fastdvh._core.errors import InputError
from fastdvh._core.matrix import DoseMatrix
from fastdvh._formulations.options import ModelOptions
from fastdvh._profiling.phantom import phantom, phantom_bytes
from fastdvh._report.profiles.data import ProfileRow
from fastdvh._report.profiles.scale import ScaleResult

PHANTOM_VOXELS = (10, 100, 1000, 10_000)
_MAX_BEAMLETS = 1_000_000


def scale(
    matrix: MatrixLike | None = None,
    reference: ReferenceLike | None = None,
    *,
    voxels: ArrayLike | None = None,
    beamlets: int | None = None,
    seed: int = 0,
    formulations: Sequence[FormulationLike] | None = None,
    assignments: Sequence[str] = ("big-m",),
    solvers: Sequence[str] = ("highs",),
    tau: ArrayLike | None = None,
    time_limit: float = 5.0,
    gap: float = 0.0,
    bins: int = 20,
    relative_edges: Sequence[float] | None = None,
    tail_form: str = "voxel",
    structure: str | None = None,
    max_dose: float | None = None,
    moments: ArrayLike | None = None,
    shifts: ArrayLike | None = None,
    mean_tails: ArrayLike = (),
    cvars: ArrayLike = (),
    reading: str | None = None,
    target: MatrixLike | None = None,
    target_structure: str | None = None,
    target_dose: tuple[float, float] | None = None,
    progress: Progress | None = None,
) -> ScaleResult:
    """Run `profile` at each number of `voxels`, and fit each figure's growth exponent.

    The other arguments are `profile`'s.

    Args:
        matrix: The organ whose voxels are sampled, in nested samples. Without it, a phantom is made
            on ever finer grids.
        reference: The DVH that sets the budgets. By default, the stand-in for the paper's, in
            normalised dose.
        voxels: The sizes. By default there are four.
        beamlets: About how many beamlets the phantom has, by default 500.
        seed: Fixes the samples or the phantom.
        formulations: Each as `sweep`'s `formulation`. By default threshold, frequency and voxel.

    >>> result = scale(voxels=[100, 1000], formulations=["frequency"], time_limit=0)
    >>> round(result.exponents["frequency, big-m, highs"]["binaries"], 6)
    1.0
    """
    if formulations is None and reading in (None, "dominated"):
        formulations = ("threshold", "frequency", "voxel")
    subject = Subject.of(locals())
    shared = ModelOptions(bins=bins, relative_edges=relative_edges, tail_form=tail_form)
    chosen = comparison.variants(formulations, assignments, solvers, shared, reading)
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"`seed` must be a whole number, at least 0, not {seed!r}")
    whole = None if matrix is None else subject.read_matrices()[0].matrix
    counts = _voxel_counts(voxels, whole)
    if whole is None:
        beamlets = _phantom_beamlets(beamlets, counts[-1])
        if not (target is None and target_structure is None and target_dose is None):
            raise InputError("a target needs the organ's matrix: the phantom has its own beams")
    elif beamlets is not None:
        raise InputError("`beamlets` sizes the phantom, so leave it out when you give a matrix")
    curve = (
        as_reference(PAPER_REFERENCE) if reference is None else as_reference(reference, structure)
    )
    rows: list[ProfileRow] = []
    for count in counts:
        if whole is None:
            organ = phantom(count, beamlets=beamlets or 0, seed=seed)
        else:
            organ = sample(whole, count, seed)
        question = comparison.compared_question(replace(subject, matrix=organ, reference=curve))
        rows += comparison.measured_rows(question, chosen, reading, time_limit, gap, progress)
    return ScaleResult(
        tuple(rows), "phantom" if whole is None else "sample", int(seed), reference is None
    )


def sample(matrix: DoseMatrix, voxels: int, seed: int) -> DoseMatrix:
    """Some of a matrix's voxels. With one seed, a larger sample holds every smaller one."""
    rows = np.sort(np.random.default_rng(seed).permutation(matrix.voxels)[:voxels])
    return DoseMatrix(
        matrix.csr[rows], volumes=None if matrix.volumes is None else matrix.volumes[rows]
    )


def _voxel_counts(voxels: ArrayLike | None, whole: DoseMatrix | None) -> list[int]:
    if voxels is None:
        voxels = PHANTOM_VOXELS
        if whole is not None:
            voxels = np.geomspace(min(10, whole.voxels / 4 + 0.75), whole.voxels, 4).round()
    counts = np.unique(finite_vector(voxels, "`voxels`"))
    if not counts.size or counts[0] < 1 or (counts % 1).any():
        raise InputError("`voxels` must be whole numbers, at least 1")
    if whole is not None and counts[-1] > whole.voxels:
        raise InputError(f"`voxels` {counts[-1]:,.0f} is more than the matrix's {whole.voxels:,}")
    return [int(count) for count in counts]


def _phantom_beamlets(beamlets: int | None, voxels: int) -> int:
    beamlets = 500 if beamlets is None else beamlets
    if not isinstance(beamlets, Integral) or not 1 <= beamlets <= _MAX_BEAMLETS:
        raise InputError(f"`beamlets` must be a whole number from 1 to {_MAX_BEAMLETS:,}")
    require_memory(phantom_bytes(voxels, beamlets), f"a phantom of {voxels:,} voxels")
    return beamlets
