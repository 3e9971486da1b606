"""How each formulation's cost grows with the number of voxels."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Integral
from typing import TypeAlias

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
from fastdvh._formulations.options import ModelOptions
from fastdvh._io.protocol.reading import ProtocolLike, Sheets
from fastdvh._profiling.phantom import phantom, phantom_bytes
from fastdvh._profiling.sampling import CaseSampler, sample
from fastdvh._report.profiles.data import ProfileRow
from fastdvh._report.profiles.scale import ScaleResult, scale_result
from fastdvh._sweep.record import Question

_BySize: TypeAlias = Iterator[tuple[int, Question]]
PHANTOM_VOXELS = (10, 100, 1000, 10_000)
_MAX_BEAMLETS = 1_000_000


def scale(
    matrix: MatrixLike | None = None,
    reference: ReferenceLike | None = None,
    *,
    protocol: ProtocolLike | None = None,
    side: str = "over",
    prescription: float | None = None,
    sheet: Sheets = None,
    skip_missing: bool = False,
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
        matrix: The organ whose voxels are sampled, in nested samples. With a `protocol`, the whole
            case, of which each structure keeps about the same share. Without it, a phantom is made
            on ever finer grids.
        reference: The DVH that sets the budgets. With no `protocol`, the default is the stand-in
            for the paper's, in normalised dose.
        voxels: The sizes. By default there are four. With a `protocol`, a size counts the voxels of
            all its structures, each once.
        beamlets: About how many beamlets the phantom has, by default 500.
        seed: Fixes the samples or the phantom.
        formulations: Each as `sweep`'s `formulation`. By default threshold, frequency and voxel,
            and with a `protocol` only threshold.

    >>> result = scale(voxels=[100, 1000], formulations=["frequency"], time_limit=0)
    >>> round(result.exponents["frequency, big-m, highs"]["binaries"], 6)
    1.0
    """
    if formulations is None and protocol is not None:
        formulations = ("threshold",)
    elif formulations is None and reading in (None, "dominated"):
        formulations = ("threshold", "frequency", "voxel")
    subject = Subject.of(locals())
    shared = ModelOptions(bins=bins, relative_edges=relative_edges, tail_form=tail_form)
    chosen = comparison.variants(formulations, assignments, solvers, shared, reading)
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"`seed` must be a whole number, at least 0, not {seed!r}")
    if matrix is not None and beamlets is not None:
        raise InputError("`beamlets` sizes the phantom, so leave it out when you give a matrix")
    if protocol is None:
        questions = _of_one_organ(subject, voxels, beamlets, seed)
    else:
        questions = _of_case(subject, voxels, seed)
    rows: list[ProfileRow] = []
    for count, asked in questions:
        rows += comparison.measured_rows(asked, chosen, reading, time_limit, gap, progress, count)
    return scale_result(tuple(rows), matrix, reference, protocol, int(seed))


def _of_case(subject: Subject, voxels: ArrayLike | None, seed: int) -> _BySize:
    if subject.matrix is None:
        raise InputError("a `protocol` needs a case to sample: the phantom is one organ")
    whole = comparison.compared_question(subject)
    sampler = CaseSampler(whole.protocol, seed)
    if voxels is None:
        voxels = np.geomspace(max(sampler.voxels / 64, sampler.fewest), sampler.voxels, 4).round()
    counts = _voxel_counts(voxels, sampler.voxels, "the protocol's structures'")
    if counts[0] < sampler.fewest:
        raise InputError(
            f"`voxels` {counts[0]:,} is too few: one for each structure takes {sampler.fewest}"
        )
    for count in counts:
        yield count, replace(whole, protocol=sampler.sample(count))


def _of_one_organ(
    subject: Subject, voxels: ArrayLike | None, beamlets: int | None, seed: int
) -> _BySize:
    whole = None if subject.matrix is None else subject.read_matrices()[0].matrix
    if whole is None:
        counts = _voxel_counts(PHANTOM_VOXELS if voxels is None else voxels)
        beamlets = _phantom_beamlets(beamlets, counts[-1])
        if any(
            x is not None for x in (subject.target, subject.target_structure, subject.target_dose)
        ):
            raise InputError("a target needs the organ's matrix: the phantom has its own beams")
    else:
        if voxels is None:
            voxels = np.geomspace(min(10, whole.voxels / 4 + 0.75), whole.voxels, 4).round()
        counts = _voxel_counts(voxels, whole.voxels, "the matrix's")
    if subject.reference is None:
        curve = as_reference(PAPER_REFERENCE)
    else:
        curve = as_reference(subject.reference, subject.structure)
    for count in counts:
        if whole is None:
            organ = phantom(count, beamlets=beamlets or 0, seed=seed)
        else:
            organ = sample(whole, count, seed)
        yield count, comparison.compared_question(replace(subject, matrix=organ, reference=curve))


def _voxel_counts(voxels: ArrayLike, most: float = np.inf, whose: str = "") -> list[int]:
    counts = np.unique(finite_vector(voxels, "`voxels`"))
    if not counts.size or counts[0] < 1 or (counts % 1).any():
        raise InputError("`voxels` must be whole numbers, at least 1")
    if counts[-1] > most:
        raise InputError(f"`voxels` {counts[-1]:,.0f} is more than {whose} {most:,}")
    return [int(count) for count in counts]


def _phantom_beamlets(beamlets: int | None, voxels: int) -> int:
    beamlets = 500 if beamlets is None else beamlets
    if not isinstance(beamlets, Integral) or not 1 <= beamlets <= _MAX_BEAMLETS:
        raise InputError(f"`beamlets` must be a whole number from 1 to {_MAX_BEAMLETS:,}")
    require_memory(phantom_bytes(voxels, beamlets), f"a phantom of {voxels:,} voxels")
    return beamlets
