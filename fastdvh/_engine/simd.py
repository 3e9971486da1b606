"""One float32 per lane, held in a vector register.

Numba does not keep a short array in registers across a sparse row, so these few operations are
given to LLVM directly. LLVM splits the vector to fit whatever processor it compiles for.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, cast

import numba  # First and whole, since another thread may be halfway through importing it.
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

# A tuple with an entry for each lane. Numba compiles a kernel afresh for each length.
Width: TypeAlias = tuple[int, ...]


class _LaneType(numba.types.Type):  # type: ignore[misc]
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(name=f"fastdvh_lanes_{count}")


def _vector(lanes: Any) -> Any:
    return ir.VectorType(ir.FloatType(), lanes.count)


register_model(_LaneType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _vector(kind)))


def _operation(definition: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(definition))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Where row arguments[1] of the C-ordered, lane-wide array arguments[0] starts."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    row = context.cast(builder, arguments[1], signature.args[1], numba.types.intp)
    lanes = signature.args[2]
    offset = builder.mul(row, context.get_constant(numba.types.intp, lanes.count))
    return builder.bitcast(builder.gep(array.data, [offset]), _vector(lanes).as_pointer())


def _holds_lanes(array: Any) -> bool:
    return bool(array.dtype == numba.types.float32 and array.ndim == 2 and array.layout == "C")


@_operation
def zeros(_typing: Any, width: Any) -> Any:
    """Zero in every lane."""
    return _LaneType(width.count)(width), lambda *_: cgutils.get_null_value(_vector(width))


@_operation
def load(_typing: Any, array: Any, row: Any, width: Any) -> Any:
    """array[row]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return (_LaneType(width.count)(array, row, width), emit) if _holds_lanes(array) else None


@_operation
def store(_typing: Any, array: Any, row: Any, value: Any) -> Any:
    """array[row] = value."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return (numba.types.void(array, row, value), emit) if _holds_lanes(array) else None


@_operation
def add_scaled(_typing: Any, total: Any, factor: Any, value: Any) -> Any:
    """total + factor × value, for a scalar factor."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scalar = context.cast(builder, arguments[1], signature.args[1], numba.types.float32)
        first = builder.insert_element(_vector(total)(ir.Undefined), scalar, ir.IntType(32)(0))
        everywhere = ir.VectorType(ir.IntType(32), total.count)([0] * total.count)
        spread = builder.shuffle_vector(first, first, everywhere)
        product = builder.fmul(spread, arguments[2], flags=["contract"])
        return builder.fadd(arguments[0], product, flags=["contract"])

    return total(total, factor, value), emit
