"""A ``.mat`` file: a matRad case, a TROTS case, or matrices in plain variables."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fastdvh._core.errors import InputError
from fastdvh._core.matrix import DoseMatrix
from fastdvh._io.guards import check_whole
from fastdvh._io.matrix import mat_v5, matrad, trots
from fastdvh._io.matrix.mat_values import EMPTY, Compressed, Matrix, Value
from fastdvh._io.matrix_file import MatrixChoices, MatrixFile
from fastdvh._io.names import listed

_HDF5_OFFSET = 512


@contextmanager
def open_variables(path: Path) -> Iterator[tuple[str, dict[str, Value]]]:
    """The file's version and variables."""
    with path.open("rb") as file:
        head = file.read(_HDF5_OFFSET + 4)
    if head[_HDF5_OFFSET:] == b"\x89HDF" or head.startswith(b"MATLAB 7.3"):
        from fastdvh._io.matrix import mat_v73

        with mat_v73.variables(path) as variables:
            yield "v7.3", variables
    else:
        yield "v5", mat_v5.variables(path)


@contextmanager
def open_case(path: Path, choices: MatrixChoices) -> Iterator[MatrixFile]:
    """Open the file as whichever case its variables make it."""
    with open_variables(path) as (version, variables):
        if "dij" in variables and not isinstance(variables["dij"], Matrix):
            yield matrad.read_case(path, version, variables, choices)
        elif variables.get("data", EMPTY).field("matrix").size:
            yield trots.read_case(path, variables)
        elif "cst" in variables:
            raise InputError("this matRad case has no dij; calculate the dose influence, then save")
        else:
            yield _plain_case(version, variables)


def _plain_case(version: str, variables: dict[str, Value]) -> MatrixFile:
    """Vectors and scalars beside a matrix are taken for its weights and notes."""
    arrays = {name: value for name, value in variables.items() if isinstance(value, Matrix)}
    matrices = {
        name: value
        for name, value in arrays.items()
        if len(value.shape) == 2 and (isinstance(value, Compressed) or min(value.shape) > 1)
    }
    if not matrices and len(arrays) != 1:
        raise InputError(
            "it holds no matRad case, TROTS case or dose matrix, or is truncated. Its variables: "
            f"{listed(variables) or 'none'}"
        )
    values = list((matrices or arrays).values())
    names = [None] if len(values) == 1 else list(matrices)

    def load(at: int) -> DoseMatrix:
        check_whole(values[at].shape[0], values[at].shape[1])
        return DoseMatrix(values[at].read(), name=names[at])

    return MatrixFile(f"MATLAB {version}", names, load)
