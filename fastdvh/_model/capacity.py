"""Refusing a model that cannot fit, before anything is allocated."""

from fastdvh._core.cpus import usable_memory
from fastdvh._core.errors import InputError
from fastdvh._model.sparse_model import ModelSize

MAX_INDEX = 2**31 - 1
_ALWAYS_FITS = 64 << 20
_ADVICE = "use fewer bins or voxels, or the threshold formulation"


def check_capacity(size: ModelSize, copies: float = 1.0) -> None:
    """Raise InputError unless the indices fit 32 bits and `copies` of the arrays fit in memory."""
    if max(size) > MAX_INDEX:
        raise InputError(
            f"the model has {size}, past the solvers' index range of {MAX_INDEX:,}; {_ADVICE}"
        )
    needed = size.nbytes * copies
    if needed > _ALWAYS_FITS and needed > (free := usable_memory()):
        raise InputError(
            f"the model has {size} and needs about {needed / 1e9:.2g} GB of memory, but "
            f"{free / 1e9:.2g} GB is free; {_ADVICE}"
        )
