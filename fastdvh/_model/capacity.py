"""Refusing a model that cannot fit, before anything is allocated."""

from contextlib import suppress
from pathlib import Path

from fastdvh._core.errors import InputError
from fastdvh._model.sparse_model import ModelSize

MAX_INDEX = 2**31 - 1
_ALWAYS_FITS = 64 << 20
_CGROUP = Path("/sys/fs/cgroup")
_ADVICE = "use fewer bins or voxels, or the threshold formulation"


def available_memory() -> int:
    """The bytes that this process can still take: the machine's, or its container's if fewer."""
    import psutil

    free = int(psutil.virtual_memory().available)
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):  # No such file, or "max".
            free = min(free, int((_CGROUP / name).read_text()) - psutil.Process().memory_info().rss)
    return free


def check_capacity(size: ModelSize, copies: float = 1.0) -> None:
    """Raise InputError unless the indices fit 32 bits and `copies` of the arrays fit in memory."""
    if max(size) > MAX_INDEX:
        raise InputError(
            f"the model has {size}, past the solvers' index range of {MAX_INDEX:,}; {_ADVICE}"
        )
    needed = size.nbytes * copies
    if needed > _ALWAYS_FITS and needed > (free := available_memory()):
        raise InputError(
            f"the model has {size} and needs about {needed / 1e9:.2g} GB of memory, but "
            f"{free / 1e9:.2g} GB is free; {_ADVICE}"
        )
