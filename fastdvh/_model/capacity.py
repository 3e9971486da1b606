"""Refusing a model that cannot fit, before anything is allocated."""

from fastdvh._core.cpus import require_memory
from fastdvh._core.errors import InputError
from fastdvh._model.sparse_model import ModelSize

MAX_INDEX = 2**31 - 1
_ADVICE = "use fewer bins or voxels, or the threshold formulation"


def check_capacity(size: ModelSize, copies: float = 1.0) -> None:
    """Raise InputError unless the indices fit 32 bits and `copies` of the arrays fit in memory."""
    if max(size) > MAX_INDEX:
        raise InputError(
            f"the model has {size}, past the solvers' index range of {MAX_INDEX:,}; {_ADVICE}"
        )
    require_memory(size.nbytes * copies, f"the model has {size} and", _ADVICE)
