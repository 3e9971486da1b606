"""Array types, and the conversion of a user's numbers to them."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastdvh._core.errors import InputError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Floats: TypeAlias = NDArray[np.float64]
Singles: TypeAlias = NDArray[np.float32]
Reals: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = "csr_array[Any, tuple[int, int]]"


def finite_vector(values: object, what: str) -> Floats:
    """A fresh one-dimensional array of finite numbers. A lone number becomes one entry."""
    try:
        if np.iscomplexobj(values):  # type: ignore[arg-type]
            raise TypeError
        vector = np.array(values, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be real numbers") from None
    if vector.ndim != 1:
        raise InputError(f"{what} must be a flat list of numbers, not of shape {vector.shape}")
    if not np.isfinite(vector).all():
        raise InputError(f"{what} must be finite, not NaN or infinite")
    return vector
